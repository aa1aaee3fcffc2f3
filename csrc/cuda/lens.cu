// The lens, the detector and the losses. Every sum is a gather or a tree of fixed shape.
#include <algorithm>

#include "cuda/layout.cuh"
#include "cuda/lens.cuh"
#include "cuda/sum.cuh"

namespace pcaet::cuda {

// The camera as its kernels see it.
struct Camera::View {
  Index ny, nx, field_ny, field_nx, exposures;
  float ray_damping;
  const Wave *response, *rays;
  const AxisFactor* factors;
  Wave *fields, *blurred;  // the second is null for a sharp detector
  Wave* backgrounds;       // null for none
  Index response_stride;   // between exposures

  __device__ Index place(Index j, Index y, Index x) const {
    return (j * field_ny + y) * field_nx + x;
  }
  __device__ Wave& field(Index j, Index y, Index x) const { return fields[place(j, y, x)]; }
  // The intensity that arrives at the detector, and the one that it reports.
  __device__ float arrived(Index i) const {
    return intensity(fields[i]) + (backgrounds ? backgrounds[i].re : 0.0f);
  }
  __device__ float recorded(Index i) const { return blurred ? blurred[i].re : arrived(i); }
  // The transpose of arrived, in place, for twice the gradient by the intensity.
  __device__ void send_back(Index i, float slope) const {
    fields[i] = slope * fields[i];
    if (backgrounds) backgrounds[i] = {0.5f * slope, 0};
  }

  __device__ AxisFactor along_y(Index j, Index ky) const { return factors[j * (ny + nx) + ky]; }
  __device__ AxisFactor along_x(Index j, Index kx) const { return along_y(j, ny + kx); }

  // The ray displacement times ray_damping. The lens must have rays.
  __device__ Wave damped_ray(Index j, Index ky, Index kx) const {
    return ray_damping * (rays[ky * nx + kx] + Wave{along_x(j, kx).ray, along_y(j, ky).ray});
  }

  __device__ Wave transfer(Index j, Index ky, Index kx) const {
    const Wave value =
        response[j * response_stride + ky * nx + kx] * along_x(j, kx).phase * along_y(j, ky).phase;
    return rays ? expf(-intensity(damped_ray(j, ky, kx))) * value : value;
  }
};

namespace {

using View = Camera::View;

// Exposures travel as a kernel's argument, since a copy from the host may wait for the stream.
struct ExposureBatch {
  static constexpr Index kMost = 32;
  Exposure items[kMost];
};

// Never negative. The sizes of a wave are below 2^20.
__device__ inline int modulo(Index k, Index n) { return (int(k) % int(n) + int(n)) % int(n); }

// The detector's bin for bin k of the wave's n.
__device__ inline int fold(Index k, Index n, Index onto) {
  return modulo(WaveGrid::signed_bin(k, n), onto);
}

__global__ void set_exposure(Grid grid, WaveGrid wave, ExposureBatch batch, AxisFactor* factors) {
  const Cell cell = grid.cell();
  const Index k = cell.x * kThreads + threadIdx.x;
  if (k >= wave.ny + wave.nx) return;
  const Exposure exposure = batch.items[cell.y];
  const double q = k < wave.ny ? wave.frequency(k, wave.ny) : wave.frequency(k - wave.ny, wave.nx);
  const double shift = k < wave.ny ? exposure.shift_y : exposure.shift_x;
  const float amplitude = k < wave.ny ? sqrtf(float(exposure.gain)) : 1.0f;
  factors[cell.y * (wave.ny + wave.nx) + k] = {
      amplitude * unit(exposure_turns(wave.wavelength, exposure.defocus, shift, q)),
      float(-wave.wavelength * exposure.defocus * q), float(q)};
}

// Each of the detector's frequencies adds up its aliases, which makes the image point samples.
__global__ void apply_lens(Grid grid, View view, const Wave* spectrum) {
  const Cell at = pixel(grid, false);
  if (at.y >= view.field_ny || at.x >= view.field_nx) return;
  // Signed bins run from -(n / 2) to (n - 1) / 2.
  const Index first_y = modulo(at.y + view.ny / 2, view.field_ny) - view.ny / 2;
  const Index first_x = modulo(at.x + view.nx / 2, view.field_nx) - view.nx / 2;
  Wave sum{0, 0};
  for (Index y = first_y; 2 * y < view.ny; y += view.field_ny) {
    for (Index x = first_x; 2 * x < view.nx; x += view.field_nx) {
      const Index ky = y < 0 ? y + view.ny : y, kx = x < 0 ? x + view.nx : x;
      sum = sum + view.transfer(at.z, ky, kx) * spectrum[ky * view.nx + kx];
    }
  }
  view.field(at.z, at.y, at.x) = sum;
}

// The transpose of apply_lens.
__global__ void apply_lens_back(Grid grid, View view, Wave* cotangent) {
  const Cell at = pixel(grid, false);
  if (at.y >= view.ny || at.x >= view.nx) return;
  const Index y = fold(at.y, view.ny, view.field_ny), x = fold(at.x, view.nx, view.field_nx);
  Wave sum{0, 0};
  for (Index j = 0; j < view.exposures; ++j) {
    sum = sum + view.field(j, y, x) * conjugate(view.transfer(j, at.y, at.x));
  }
  cotangent[at.y * view.nx + at.x] = sum;
}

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

// Returns the loss of a pixel, and sets `slope` to twice its derivative by the intensity.
__device__ inline float pixel_loss(Loss loss, float predicted, float m, float& slope) {
  if (loss == Loss::kLinear) {
    slope = 2 * m;
    return m * predicted;
  }
  if (!(m >= 0)) return slope = 0;
  const bool dark = predicted < 0;  // a blur may ring below zero
  predicted = (dark ? 0 : predicted) + kDarkest;
  if (loss == Loss::kAmplitude) {
    const float amplitude = sqrtf(predicted), error = amplitude - m;
    slope = dark ? 0 : 2 * error / amplitude;
    return error * error;
  }
  const float ratio = m / predicted;
  slope = dark ? 0 : 1 - ratio;
  return 0.5f * (predicted - m + m * logf(fmaxf(ratio, 1e-30f)));
}

// Sums the loss over each square. Replaces the wave by the loss's gradient, or, behind a blur, the
// blurred intensity by the slope.
__global__ void compare(Grid grid, View view, ConstStack measured, Loss loss, double* partial) {
  const Cell at = pixel(grid, measured.packed);
  float value[1] = {};
  if (at.y < view.field_ny && at.x < view.field_nx) {
    const Index i = view.place(at.z, at.y, at.x);
    float slope = 0;
    if (at.y < measured.ny && at.x < measured.nx) {
      value[0] = pixel_loss(loss, view.recorded(i), *measured.at(at.z, at.y, at.x), slope);
    }
    if (view.blurred) {
      view.blurred[i] = {slope, 0};
    } else {
      view.send_back(i, slope);
    }
  }
  write_sums(value, partial + blockIdx.x);
}

// Replaces the blurred intensity by the amplitude's residual.
__global__ void take_residuals(Grid grid, View view, ConstStack measured, Wave* residuals) {
  const Cell at = pixel(grid, measured.packed);
  if (at.y >= view.field_ny || at.x >= view.field_nx) return;
  const Index i = view.place(at.z, at.y, at.x);
  const float m = at.y < measured.ny && at.x < measured.nx ? *measured.at(at.z, at.y, at.x) : -1;
  const float predicted = view.blurred[i].re, amplitude = sqrtf(fmaxf(predicted, 0) + kDarkest);
  residuals[i] = m >= 0 ? Wave{amplitude - m, predicted < 0 ? 0 : 1 / amplitude} : Wave{0, 0};
  view.blurred[i] = {residuals[i].re, 0};
}

// Sums the weighted loss over each square, and replaces the weighted residual by the slope.
__global__ void compare_weighted(Grid grid, View view, const Wave* residuals, double* partial) {
  const Cell at = pixel(grid, false);
  float value[1] = {};
  if (at.y < view.field_ny && at.x < view.field_nx) {
    const Index i = view.place(at.z, at.y, at.x);
    const float weighted = view.blurred[i].re;
    value[0] = residuals[i].re * weighted;
    view.blurred[i] = {2 * weighted * residuals[i].im, 0};
  }
  write_sums(value, partial + blockIdx.x);
}

__global__ void sum_losses(Grid grid, const double* partial, Index count, double* losses) {
  const Index j = grid.cell().x;
  double sum[1] = {};
  for (Index i = threadIdx.x; i < count; i += kThreads) sum[0] += partial[j * count + i];
  write_sums(sum, losses + j);
}

constexpr int kWeights = LensMoments::kWeights, kOrders = LensMoments::kOrders;

// The moments are separable. A thread sums weight(q) qy^b over every kLanes-th ky of one kx, into
// columns[exposure][weight][b][ky % kLanes][kx].
__global__ void sum_moments_along_y(Grid grid, View view, const Wave* spectrum, float* columns) {
  const Cell at = pixel(grid, false);
  if (at.x >= view.nx) return;
  const Index j = at.z, kx = at.x, x = fold(kx, view.nx, view.field_nx);
  float sums[kWeights][kOrders] = {};
  for (Index ky = at.y; ky < view.ny; ky += kLanes) {
    const Wave passed = view.transfer(j, ky, kx) * spectrum[ky * view.nx + kx];
    const Wave c = passed * conjugate(view.field(j, fold(ky, view.ny, view.field_ny), x));
    const Wave ray = view.rays ? view.ray_damping * view.damped_ray(j, ky, kx) : Wave{0, 0};
    const float weights[kWeights] = {c.im, c.re, c.re * ray.re, c.re * ray.im, intensity(passed)};
    const float qy = view.along_y(j, ky).frequency;
    float height = 1;
#pragma unroll
    for (int b = 0; b < kOrders; ++b, height *= qy) {
#pragma unroll
      for (int w = 0; w < kWeights; ++w) sums[w][b] += height * weights[w];
    }
  }
  float* out = columns + (j * kWeights * kOrders * kLanes + at.y) * view.nx + kx;
#pragma unroll
  for (int n = 0; n < kWeights * kOrders; ++n) {
    out[n * kLanes * view.nx] = sums[n / kOrders][n % kOrders];
  }
}

// A block for each (b, weight, exposure).
__global__ void sum_moments_along_x(Grid grid, View view, const float* columns, LensMoments* out) {
  const Cell cell = grid.cell();
  const float* rows = columns + Index(blockIdx.x) * kLanes * view.nx;
  double sums[kOrders] = {};
  for (Index kx = threadIdx.x; kx < view.nx; kx += kThreads) {
    double term = 0;
    for (Index row = 0; row < kLanes; ++row) term += double(rows[row * view.nx + kx]);
    const double qx = view.along_x(cell.z, kx).frequency;
#pragma unroll
    for (int a = 0; a < kOrders; ++a, term *= qx) sums[a] += term;
  }
  write_sums(sums, out[cell.z].sums[cell.y][cell.x]);
}

template <class T>
Buffer<T> uploaded(const Queue& queue, const void* table, Index count) {
  Buffer<T> buffer(queue, table ? count : 0);
  if (table) queue.upload(table, count, buffer.get());
  return buffer;
}

}  // namespace

Camera::Camera(const Queue& queue, const WaveGrid& grid, const Lens& lens)
    : queue_(queue),
      grid_(lens.period(grid)),
      field_ny_(lens.field_ny),
      field_nx_(lens.field_nx),
      exposures_(lens.exposures),
      ray_damping_(float(lens.ray_damping)),
      response_(uploaded<Wave>(queue, lens.response, grid_.ny * grid_.nx)),
      rays_(uploaded<Wave>(queue, lens.rays, grid_.ny * grid_.nx)),
      factors_(queue, exposures_ * (grid_.ny + grid_.nx)),
      fields_(queue, exposures_ * field_ny_ * field_nx_),
      partial_(queue, squares(field_ny_, field_nx_, exposures_).blocks()),
      modulation_(uploaded<float>(queue, lens.modulation, field_ny_ * field_nx_)),
      blurred_(queue, lens.modulation ? exposures_ * field_ny_ * field_nx_ : 0),
      weights_(uploaded<float>(queue, lens.weights, field_ny_ * field_nx_)),
      residuals_(queue, lens.weights ? exposures_ * field_ny_ * field_nx_ : 0),
      diffuse_response_(uploaded<Wave>(queue, lens.diffuse, exposures_ * grid_.ny * grid_.nx)),
      diffuse_factors_(queue, lens.diffuse ? exposures_ * (grid_.ny + grid_.nx) : 0),
      backgrounds_(queue, lens.diffuse ? exposures_ * field_ny_ * field_nx_ : 0),
      fft_(queue, field_ny_, field_nx_, exposures_) {
  if (lens.diffuse) diffuse_.emplace(queue, grid_);
  if (grid_.ny > grid.ny || grid_.nx > grid.nx) padding_.emplace(queue, grid, grid_);
}

void Camera::set_tables(const LensTables& tables) {
  const Index waves = grid_.ny * grid_.nx, field = field_ny_ * field_nx_;
  if (tables.response) queue_.copy(tables.response, waves, response_.get());
  if (tables.rays) queue_.copy(tables.rays, waves, rays_.get());
  if (tables.modulation) queue_.copy(tables.modulation, field, modulation_.get());
  if (tables.weights) queue_.copy(tables.weights, field, weights_.get());
}

View Camera::view() const {
  return {grid_.ny,
          grid_.nx,
          field_ny_,
          field_nx_,
          exposures_,
          ray_damping_,
          response_.get(),
          rays_.get(),
          factors_.get(),
          fields_.get(),
          blurred_.get(),
          backgrounds_.get(),
          0};
}

View Camera::diffuse_view() const {
  View result = view();
  result.response = diffuse_response_.get();
  result.response_stride = grid_.ny * grid_.nx;
  result.rays = nullptr;
  result.factors = diffuse_factors_.get();
  result.fields = backgrounds_.get();
  return result;
}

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

// Leaves the wave at the detector in the fields, and its intensity in `blurred_` if there is one.
void Camera::expose(const Wave* spectrum, const Exposure* exposures, Wave* recorded) const {
  const Index length = grid_.ny + grid_.nx;
  for (Index first = 0; first < exposures_; first += ExposureBatch::kMost) {
    const Index count = lesser(ExposureBatch::kMost, exposures_ - first);
    ExposureBatch batch{};
    std::copy_n(exposures + first, count, batch.items);
    queue_.launch(set_exposure, Grid(ceil_div(length, kThreads), count), kThreads, grid_, batch,
                  factors_.get() + first * length);
    if (!diffuse_) continue;
    // The background is an intensity, and its response holds the defocus.
    for (Exposure& each : batch.items)
      each = {0, each.shift_y, each.shift_x, each.gain * each.gain};
    queue_.launch(set_exposure, Grid(ceil_div(length, kThreads), count), kThreads, grid_, batch,
                  diffuse_factors_.get() + first * length);
  }
  if (diffuse_) {
    queue_.launch(apply_lens, squares(field_ny_, field_nx_, exposures_), kThreads, diffuse_view(),
                  diffuse_->spectrum());
    fft_.inverse(backgrounds_.get(), backgrounds_.get());
  }
  if (padding_) {
    padding_->pad(spectrum);
    spectrum = padding_->padded();
  }
  queue_.launch(apply_lens, squares(field_ny_, field_nx_, exposures_), kThreads, view(), spectrum);
  fft_.inverse(fields_.get(), fields_.get());
  if (!blurred_.get()) return;
  queue_.launch_each(square_waves, exposures_ * field_ny_ * field_nx_, view());
  filter(modulation_.get(), recorded);
}

void Camera::intensities(const Wave* spectrum, const Exposure* exposures, Stack out) const {
  expose(spectrum, exposures, nullptr);
  queue_.launch(detect, squares(out.ny, out.nx, out.nz), kThreads, view(), out);
}

void Camera::misfit(const Wave* spectrum, const Exposure* exposures, ConstStack measured, Loss loss,
                    double* losses, float* by_blur) {
  Wave* recorded =
      by_blur ? recorded_.reserve(queue_, exposures_ * field_ny_ * field_nx_) : nullptr;
  expose(spectrum, exposures, recorded);
  const Grid fields = squares(field_ny_, field_nx_, exposures_);
  if (weights_.get() && loss == Loss::kAmplitude) {
    queue_.launch(take_residuals, fields, kThreads, view(), measured, residuals_.get());
    filter(weights_.get());
    queue_.launch(compare_weighted, fields, kThreads, view(), residuals_.get(), partial_.get());
  } else {
    queue_.launch(compare, fields, kThreads, view(), measured, loss, partial_.get());
  }
  queue_.launch(sum_losses, Grid(exposures_), kThreads, partial_.get(),
                fields.blocks() / exposures_, losses);
  if (!blurred_.get()) return;
  filter(modulation_.get(), recorded, by_blur);
  queue_.launch_each(weigh_waves, exposures_ * field_ny_ * field_nx_, view());
}

void Camera::pull_back(const Wave* spectrum, Wave* cotangent, LensMoments* moments) {
  if (diffuse_) {
    fft_.forward(backgrounds_.get(), backgrounds_.get());
    queue_.launch(apply_lens_back, squares(grid_.ny, grid_.nx), kThreads, diffuse_view(),
                  diffuse_->by_spectrum());
  }
  fft_.forward(fields_.get(), fields_.get());
  queue_.launch(apply_lens_back, squares(grid_.ny, grid_.nx), kThreads, view(),
                padding_ ? padding_->by_padded() : cotangent);
  if (padding_) {
    padding_->pull_back(cotangent);
    spectrum = padding_->padded();
  }
  if (!moments) return;
  float* columns = columns_.reserve(queue_, exposures_ * kWeights * kOrders * kLanes * grid_.nx);
  queue_.launch(sum_moments_along_y, squares(kLanes, grid_.nx, exposures_), kThreads, view(),
                spectrum, columns);
  queue_.launch(sum_moments_along_x, Grid(kOrders, kWeights, exposures_), kThreads, view(), columns,
                moments);
}

}  // namespace pcaet::cuda
