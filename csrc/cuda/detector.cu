// The camera's detector: from each exposure's wave to its blurred image and its loss, and back.
#include "cuda/camera.cuh"
#include "cuda/layout.cuh"
#include "cuda/sum.cuh"

namespace pcaet::cuda {
namespace {

using View = Camera::View;
using Term = PixelTerm<float>;

__global__ void detect(Grid grid, View view, Stack out) {
  const Cell at = pixel(grid, out.packed);
  if (at.x >= out.nx) return;
  if (at.y < out.ny) {
    *out.at(at.z, at.y, at.x) = view.recorded(view.place(at.z, at.y, at.x));
  } else if (out.packed) {
    *out.at(at.z, at.y, at.x) = 0;
  }
}

__global__ void square_waves(Index count, View view) {
  const Index i = element();
  if (i < count) view.blurred[i] = {view.arrived(i), 0};
}

// `norm` is that of the two transforms around it.
__global__ void modulate(Index count, const float* modulation, Index size, float norm,
                         Wave* spectra, Wave* copy) {
  const Index i = element();
  if (i >= count) return;
  spectra[i] = norm * modulation[i % size] * spectra[i];
  if (copy) copy[i] = spectra[i];
}

__global__ void add_blur_gradient(Index size, Index exposures, const Wave* slopes,
                                  const Wave* recorded, float* by_blur) {
  const Index i = element();
  if (i >= size) return;
  float sum = by_blur[i];
  for (Index k = i; k < exposures * size; k += size) {
    sum += 0.5f * (slopes[k] * conjugate(recorded[k])).re;
  }
  by_blur[i] = sum;
}

__global__ void weigh_waves(Index count, View view) {
  const Index i = element();
  if (i < count) view.send_back(i, view.blurred[i].re);
}

// Sums the loss over each square. Replaces the wave by the loss's gradient, or, behind a blur, the
// blurred intensity by the slope.
__global__ void compare_white(Grid grid, View view, ConstStack measured, Loss loss,
                              double* partial) {
  const Cell at = pixel(grid, measured.packed);
  float value[1] = {};
  if (at.y < view.field_ny && at.x < view.field_nx) {
    const Index i = view.place(at.z, at.y, at.x);
    Term term{};
    if (at.y < measured.ny && at.x < measured.nx) {
      term = pixel_loss<Math>(loss, view.recorded(i), *measured.at(at.z, at.y, at.x));
    }
    value[0] = term.value;
    if (view.blurred) {
      view.blurred[i] = {term.slope, 0};
    } else {
      view.send_back(i, term.slope);
    }
  }
  write_sums(value, partial + blockIdx.x);
}

// Replaces the blurred intensity by the amplitude's residual.
__global__ void take_residuals(Grid grid, View view, ConstStack measured, Term* residuals) {
  const Cell at = pixel(grid, measured.packed);
  if (at.y >= view.field_ny || at.x >= view.field_nx) return;
  const Index i = view.place(at.z, at.y, at.x);
  const float m = at.y < measured.ny && at.x < measured.nx ? *measured.at(at.z, at.y, at.x) : -1;
  residuals[i] = amplitude_residual<Math>(view.blurred[i].re, m);
  view.blurred[i] = {residuals[i].value, 0};
}

// Sums the weighted loss over each square, and replaces the weighted residual by the slope.
__global__ void compare_weighted(Grid grid, View view, const Term* residuals, double* partial) {
  const Cell at = pixel(grid, false);
  float value[1] = {};
  if (at.y < view.field_ny && at.x < view.field_nx) {
    const Index i = view.place(at.z, at.y, at.x);
    const Term term = amplitude_loss(residuals[i], view.blurred[i].re);
    value[0] = term.value;
    view.blurred[i] = {term.slope, 0};
  }
  write_sums(value, partial + blockIdx.x);
}

__global__ void sum_losses(Grid grid, const double* partial, Index count, double* losses) {
  const Index j = grid.cell().x;
  double sum[1] = {};
  for (Index i = threadIdx.x; i < count; i += kThreads) sum[0] += partial[j * count + i];
  write_sums(sum, losses + j);
}

}  // namespace

void Camera::filter(const float* factors, Wave* recorded, float* by_blur) const {
  const Index size = field_ny_ * field_nx_;
  fft_.forward(blurred_.get(), blurred_.get());
  if (by_blur) {
    queue_.launch_each(add_blur_gradient, size, exposures_, blurred_.get(), recorded, by_blur);
  }
  queue_.launch_each(modulate, exposures_ * size, factors, size, float(1 / double(size)),
                     blurred_.get(), by_blur ? nullptr : recorded);
  fft_.inverse(blurred_.get(), blurred_.get());
}

void Camera::record(Wave* recorded) const {
  if (!blurred_.get()) return;
  queue_.launch_each(square_waves, exposures_ * field_ny_ * field_nx_, view());
  filter(modulation_.get(), recorded);
}

void Camera::compare(ConstStack measured, Loss loss, double* losses, float* by_blur) {
  Wave* recorded =
      by_blur ? recorded_.reserve(queue_, exposures_ * field_ny_ * field_nx_) : nullptr;
  record(recorded);
  const Grid fields = squares(field_ny_, field_nx_, exposures_);
  if (weights_.get() && loss == Loss::kAmplitude) {
    queue_.launch(take_residuals, fields, kThreads, view(), measured, residuals_.get());
    filter(weights_.get());
    queue_.launch(compare_weighted, fields, kThreads, view(), residuals_.get(), partial_.get());
  } else {
    queue_.launch(compare_white, fields, kThreads, view(), measured, loss, partial_.get());
  }
  queue_.launch(sum_losses, Grid(exposures_), kThreads, partial_.get(),
                fields.blocks() / exposures_, losses);
  if (!blurred_.get()) return;
  filter(modulation_.get(), recorded, by_blur);
  queue_.launch_each(weigh_waves, exposures_ * field_ny_ * field_nx_, view());
}

void Camera::intensities(const Exposure* exposures, Stack out) {
  const DeviceScope scope(queue_.client().device);
  set_exposures(exposures);
  expose(waves_.spectrum());
  record(nullptr);
  queue_.launch(detect, squares(out.ny, out.nx, out.nz), kThreads, view(), out);
}

// A caller that wants the moments is fitting the exposures, which then seldom recur. So they are
// set ahead of the graph, and stay out of its key. Otherwise that launch is part of the graph.
void Camera::misfit(const Exposure* exposures, ConstStack measured, Loss loss, double* losses,
                    LensMoments* moments, float* by_blur) {
  const DeviceScope scope(queue_.client().device);
  if (moments) set_exposures(exposures);
  const std::vector<Exposure> fixed(exposures, exposures + (moments ? 0 : exposures_));
  graphs_.run([this](const auto&... all) { queue_misfit(all...); }, waves_.spectrum(),
              waves_.cotangent(), fixed, measured, loss, losses, moments, by_blur);
}

void Camera::queue_misfit(const Wave* spectrum, Wave* cotangent, const std::vector<Exposure>& fixed,
                          ConstStack measured, Loss loss, double* losses, LensMoments* moments,
                          float* by_blur) {
  if (!fixed.empty()) set_exposures(fixed.data());
  expose(spectrum);
  compare(measured, loss, losses, by_blur);
  pull_back(spectrum, cotangent, moments);
}

}  // namespace pcaet::cuda
