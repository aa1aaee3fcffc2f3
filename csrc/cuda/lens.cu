// The camera's lens: from the exit wave's spectrum to each exposure's wave, and back.
#include <algorithm>

#include "cuda/camera.cuh"
#include "cuda/kernels.cuh"
#include "cuda/layout.cuh"
#include "cuda/sum.cuh"

namespace pcaet::cuda {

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

Camera::Camera(const Queue& queue, Waves& waves, const Lens& lens, const Detector& detector)
    : queue_(queue),
      waves_(waves),
      grid_(lens.period(waves.grid())),
      field_ny_(detector.ny),
      field_nx_(detector.nx),
      exposures_(lens.exposures),
      ray_damping_(float(lens.ray_damping)),
      response_(uploaded<Wave>(queue, lens.response, grid_.ny * grid_.nx)),
      rays_(uploaded<Wave>(queue, lens.rays, grid_.ny * grid_.nx)),
      diffuse_response_(uploaded<Wave>(queue, lens.diffuse, exposures_ * grid_.ny * grid_.nx)),
      modulation_(uploaded<float>(queue, detector.modulation, field_ny_ * field_nx_)),
      weights_(uploaded<float>(queue, detector.weights, field_ny_ * field_nx_)),
      single_(*this, 1) {}

Camera::Workspace::Workspace(const Camera& camera, Index waves)
    : room(waves),
      fft(camera.queue_, camera.field_ny_, camera.field_nx_, waves * camera.exposures_),
      graphs(camera.queue_) {
  const Queue& queue = camera.queue_;
  const WaveGrid &period = camera.grid_, &grid = camera.waves_.grid();
  const Index axes = waves * camera.exposures_ * (period.ny + period.nx),
              pixels = waves * camera.pixels();
  if (period.ny > grid.ny || period.nx > grid.nx) padding.emplace(queue, grid, period, waves);
  factors.reserve(queue, axes);
  fields.reserve(queue, pixels);
  partial.reserve(queue, squares(camera.field_ny_, camera.field_nx_, camera.exposures_).blocks());
  if (camera.modulation_.get()) blurred.reserve(queue, pixels);
  if (camera.weights_.get()) residuals.reserve(queue, pixels);
  if (!camera.diffuse_response_.get()) return;
  diffuse.emplace(queue, period, waves);
  diffuse_factors.reserve(queue, axes);
  backgrounds.reserve(queue, pixels);
}

void Camera::follow_waves() {
  work_ = &single_;
  if (waves_.room() == 1) return;
  if (!batch_ || batch_->room != waves_.room()) batch_.emplace(*this, waves_.room());
  work_ = &*batch_;
}

void Camera::set_tables(const CameraTables& tables) {
  const Index waves = grid_.ny * grid_.nx, field = field_ny_ * field_nx_;
  if (tables.response) queue_.copy(tables.response, waves, response_.get());
  if (tables.rays) queue_.copy(tables.rays, waves, rays_.get());
  if (tables.modulation) queue_.copy(tables.modulation, field, modulation_.get());
  if (tables.weights) queue_.copy(tables.weights, field, weights_.get());
}

void Camera::set_attenuation(ConstStack attenuation, Index stride) {
  const DeviceScope scope(queue_.client().device);
  follow_waves();
  work_->diffuse->project(attenuation, waves_.held(), stride);
}

void Camera::add_attenuation_gradient(Stack by_attenuation, Index stride) {
  const DeviceScope scope(queue_.client().device);
  work_->diffuse->add_gradient(by_attenuation, waves_.held(), stride);
}

View Camera::view(Index wave) const {
  return {grid_.ny,
          grid_.nx,
          field_ny_,
          field_nx_,
          exposures_,
          ray_damping_,
          response_.get(),
          rays_.get(),
          work_->factors.get() + wave * exposures_ * (grid_.ny + grid_.nx),
          work_->fields.get() + wave * pixels(),
          advanced(work_->blurred.get(), wave * pixels()),
          advanced(work_->backgrounds.get(), wave * pixels()),
          0};
}

View Camera::diffuse_view(Index wave) const {
  View result = view(wave);
  result.response = diffuse_response_.get();
  result.response_stride = grid_.ny * grid_.nx;
  result.rays = nullptr;
  result.factors = work_->diffuse_factors.get() + wave * exposures_ * (grid_.ny + grid_.nx);
  result.fields = result.backgrounds;
  return result;
}

void Camera::set_exposures(const std::vector<Exposure>& exposures) const {
  const Index length = grid_.ny + grid_.nx, images = Index(exposures.size());
  for (Index first = 0; first < images; first += ExposureBatch::kMost) {
    const Index count = lesser(ExposureBatch::kMost, images - first);
    ExposureBatch batch{};
    std::copy_n(exposures.begin() + first, count, batch.items);
    queue_.launch(set_exposure, Grid(ceil_div(length, kThreads), count), kThreads, grid_, batch,
                  work_->factors.get() + first * length);
    if (!work_->diffuse) continue;
    // The background is an intensity, and its response holds the defocus.
    for (Exposure& each : batch.items)
      each = {0, each.shift_y, each.shift_x, each.gain * each.gain};
    queue_.launch(set_exposure, Grid(ceil_div(length, kThreads), count), kThreads, grid_, batch,
                  work_->diffuse_factors.get() + first * length);
  }
}

void Camera::expose(const Wave* spectra) const {
  const Workspace& work = *work_;
  const Grid fields = squares(field_ny_, field_nx_, exposures_);
  const Index size = grid_.ny * grid_.nx;
  if (work.diffuse) {
    for (Index n = 0; n < waves_.held(); ++n) {
      queue_.launch(apply_lens, fields, kThreads, diffuse_view(n),
                    work.diffuse->spectrum() + n * size);
    }
    work.fft.inverse(work.backgrounds.get(), work.backgrounds.get());
  }
  if (work.padding) {
    work.padding->pad(spectra);
    spectra = work.padding->padded();
  }
  for (Index n = 0; n < waves_.held(); ++n) {
    queue_.launch(apply_lens, fields, kThreads, view(n), spectra + n * size);
  }
  work.fft.inverse(work.fields.get(), work.fields.get());
}

void Camera::pull_back(const Wave* spectra, Wave* cotangents,
                       const Comparisons& comparisons) const {
  Workspace& work = *work_;
  const Grid period = squares(grid_.ny, grid_.nx);
  const Index size = grid_.ny * grid_.nx;
  if (work.diffuse) {
    work.fft.forward(work.backgrounds.get(), work.backgrounds.get());
    for (Index n = 0; n < waves_.held(); ++n) {
      queue_.launch(apply_lens_back, period, kThreads, diffuse_view(n),
                    work.diffuse->by_spectrum() + n * size);
    }
  }
  work.fft.forward(work.fields.get(), work.fields.get());
  for (Index n = 0; n < waves_.held(); ++n) {
    queue_.launch(apply_lens_back, period, kThreads, view(n),
                  (work.padding ? work.padding->by_padded() : cotangents) + n * size);
  }
  if (work.padding) {
    work.padding->pull_back(cotangents);
    spectra = work.padding->padded();
  }
  if (!comparisons[0].moments) return;
  float* columns =
      work.columns.reserve(queue_, exposures_ * kWeights * kOrders * kLanes * grid_.nx);
  for (Index n = 0; n < waves_.held(); ++n) {
    queue_.launch(sum_moments_along_y, squares(kLanes, grid_.nx, exposures_), kThreads, view(n),
                  spectra + n * size, columns);
    queue_.launch(sum_moments_along_x, Grid(kOrders, kWeights, exposures_), kThreads, view(n),
                  columns, comparisons[std::size_t(n)].moments);
  }
}

std::unique_ptr<pcaet::Camera> Kernels::camera(Multislice& waves, const Lens& lens,
                                               const Detector& detector) {
  const DeviceScope scope(queue_.client().device);
  return std::make_unique<Camera>(queue_, static_cast<Waves&>(waves), lens, detector);
}

}  // namespace pcaet::cuda
