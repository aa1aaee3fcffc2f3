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

}  // namespace

void Camera::filter(const float* factors, Wave* recorded) const {
  const Index size = field_ny_ * field_nx_;
  Wave* blurred = work_->blurred.get();
  queue_.launch_each(modulate, waves_.held() * pixels(), factors, size, float(1 / double(size)),
                     blurred, recorded);
  work_->fft.inverse(blurred, blurred);
}

void Camera::record(Wave* recorded) const {
  Wave* blurred = work_->blurred.get();
  if (!blurred) return;
  queue_.launch_each(square_waves, waves_.held() * pixels(), view(0));
  work_->fft.forward(blurred, blurred);
  filter(modulation_.get(), recorded);
}

void Camera::compare(const Comparisons& comparisons, Loss loss) const {
  Workspace& work = *work_;
  const Index count = waves_.held();
  Wave* blurred = work.blurred.get();
  Wave* recorded =
      comparisons[0].by_blur ? work.recorded.reserve(queue_, work.room * pixels()) : nullptr;
  record(recorded);
  const Grid fields = squares(field_ny_, field_nx_, exposures_);
  const bool weighted = weights_.get() && loss == Loss::kAmplitude;
  if (weighted) {
    for (Index n = 0; n < count; ++n) {
      queue_.launch(take_residuals, fields, kThreads, view(n), comparisons[n].measured,
                    work.residuals.get() + n * pixels());
    }
    work.fft.forward(blurred, blurred);
    filter(weights_.get());
  }
  for (Index n = 0; n < count; ++n) {
    if (weighted) {
      queue_.launch(compare_weighted, fields, kThreads, view(n),
                    work.residuals.get() + n * pixels(), work.partial.get());
    } else {
      queue_.launch(compare_white, fields, kThreads, view(n), comparisons[n].measured, loss,
                    work.partial.get());
    }
    queue_.launch(sum_rows<1>, Grid(exposures_), kThreads, work.partial.get(),
                  fields.blocks() / exposures_, comparisons[n].losses);
  }
  if (!blurred) return;
  work.fft.forward(blurred, blurred);
  for (Index n = 0; recorded && n < count; ++n) {
    queue_.launch_each(add_blur_gradient, field_ny_ * field_nx_, exposures_, blurred + n * pixels(),
                       recorded + n * pixels(), comparisons[n].by_blur);
  }
  filter(modulation_.get());
  queue_.launch_each(weigh_waves, count * pixels(), view(0));
}

void Camera::intensities(const Exposure* exposures, Stack out) {
  const DeviceScope scope(queue_.client().device);
  follow_waves();
  std::vector<Exposure> all;
  for (Index n = 0; n < waves_.held(); ++n)
    all.insert(all.end(), exposures, exposures + exposures_);
  set_exposures(all);
  expose(waves_.spectrum());
  record(nullptr);
  for (Index n = 0; n < waves_.held(); ++n, out.data += out.size()) {
    queue_.launch(detect, squares(out.ny, out.nx, out.nz), kThreads, view(n), out);
  }
}

// A caller that wants the moments is fitting the exposures, which then seldom recur. So they are
// set ahead of the graph, and stay out of its key. Otherwise that launch is part of the graph.
void Camera::misfit(const Comparisons& comparisons, Loss loss) {
  const DeviceScope scope(queue_.client().device);
  follow_waves();
  std::vector<Exposure> fixed;
  for (const Comparison& each : comparisons) {
    fixed.insert(fixed.end(), each.exposures, each.exposures + exposures_);
  }
  if (comparisons[0].moments) set_exposures(std::exchange(fixed, {}));
  work_->graphs.run([this](const auto&... all) { queue_misfit(all...); }, waves_.spectrum(),
                    waves_.cotangent(), fixed, comparisons, loss);
}

void Camera::queue_misfit(const Wave* spectra, Wave* cotangents, const std::vector<Exposure>& fixed,
                          const Comparisons& comparisons, Loss loss) const {
  set_exposures(fixed);
  expose(spectra);
  compare(comparisons, loss);
  pull_back(spectra, cotangents, comparisons);
}

}  // namespace pcaet::cuda
