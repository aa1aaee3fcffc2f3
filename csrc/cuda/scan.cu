// Scanned probes, their far field, and the way back.
//
// Each mode at each position is one wave of a batch, and gets its own copy of the window. The
// gradients replace those copies. Every sum is a gather in the order of the positions.
#include <optional>

#include "cuda/fft.cuh"
#include "cuda/kernels.cuh"
#include "cuda/layout.cuh"
#include "cuda/multislice.cuh"
#include "cuda/sum.cuh"

namespace pcaet::cuda {
namespace {

struct Place {
  Window rows, columns;
};

// The positions of one pass, as the kernels see them.
struct Pass {
  Index ny, nx, modes, count;
  const Place* places;
  // The first wave's window. Any attenuation follows it, and then the next wave's.
  Stack window;
  Index stride;

  __device__ Index size() const { return ny * nx; }
  __device__ Index element(Index position, Index mode, Index k) const {
    return (position * modes + mode) * size() + k;
  }
  // Of bin k, in turns for each pixel.
  __device__ float along_y(Index k) const {
    return float(WaveGrid::signed_bin(k / nx, ny)) / float(ny);
  }
  __device__ float along_x(Index k) const {
    return float(WaveGrid::signed_bin(k % nx, nx)) / float(nx);
  }
  // The Fourier shift by the rest of a position.
  __device__ Wave ramp(Index position, Index k) const {
    const Place place = places[position];
    return half_turns(-2 * (along_y(k) * place.rows.rest + along_x(k) * place.columns.rest));
  }
};

// For a grid of the blocks along a pattern, by the positions.
__device__ inline Index frequency(Grid grid) { return grid.cell().x * kThreads + threadIdx.x; }

// The Scan's spacing is on the host, so it must be null here.
__global__ void place_windows(Index count, Scan scan, WaveGrid grid, Place* places) {
  const Index n = element();
  if (n < count) places[n] = {scan.rows(grid, n), scan.columns(grid, n)};
}

__global__ void cut_windows(Grid grid, Pass pass, ConstPhases phases) {
  const Cell at = pixel(grid, false);
  if (at.y >= pass.ny || at.x >= pass.nx) return;
  const Index position = at.z / phases.nz, m = at.z % phases.nz;
  const Place place = pass.places[position];
  const float* in =
      phases.at(m, (place.rows.first + at.y) % phases.ny, (place.columns.first + at.x) % phases.nx);
  float* out = pass.window.at(m, at.y, at.x) + position * pass.modes * pass.stride;
  for (Index mode = 0; mode < pass.modes; ++mode, out += pass.stride) {
    for (Index part = 0; part < phases.parts; ++part) out[part * pass.window.size()] = in[part];
  }
}

// How far a pixel of the slices lies past the start of a window, which may wrap.
__device__ inline Index past(Window window, Index pixel, Index period) {
  return pixel - window.first + (pixel < window.first ? period : 0);
}

// The transpose of cut_windows, added to `sums`. A window that is larger than the slices meets a
// pixel several times.
__global__ void add_windows(Grid grid, Pass pass, Phases sums) {
  // Most squares of large slices are far from all the windows of a pass.
  __shared__ unsigned near;
  const Cell square = grid.cell();
  if (threadIdx.x == 0) near = 0;
  __syncthreads();
  for (Index n = threadIdx.x; n < pass.count; n += kThreads) {
    const Index y = past(pass.places[n].rows, square.y * kLanes, sums.ny);
    const Index x = past(pass.places[n].columns, square.x * kLanes, sums.nx);
    if ((y < pass.ny || y + kLanes > sums.ny) && (x < pass.nx || x + kLanes > sums.nx))
      atomicAdd(&near, 1u);
  }
  __syncthreads();
  const Cell at = pixel(grid, false);
  if (!near || at.y >= sums.ny || at.x >= sums.nx) return;
  for (Index part = 0; part < sums.parts; ++part) {
    float sum = sums.at(at.z, at.y, at.x)[part];
    for (Index n = 0; n < pass.count; ++n) {
      const Place place = pass.places[n];
      for (Index y = past(place.rows, at.y, sums.ny); y < pass.ny; y += sums.ny) {
        for (Index x = past(place.columns, at.x, sums.nx); x < pass.nx; x += sums.nx) {
          const float* in =
              pass.window.at(at.z, y, x) + part * pass.window.size() + n * pass.modes * pass.stride;
          for (Index mode = 0; mode < pass.modes; ++mode) sum += in[mode * pass.stride];
        }
      }
    }
    sums.at(at.z, at.y, at.x)[part] = sum;
  }
}

// `spectra` are the modes', and are not normalised.
__global__ void shift_probes(Grid grid, Pass pass, const Wave* spectra, Wave* shifted) {
  const Index k = frequency(grid), position = grid.cell().y;
  if (k >= pass.size()) return;
  const Wave ramp = pass.ramp(position, k) * (1 / float(pass.size()));
  for (Index mode = 0; mode < pass.modes; ++mode) {
    shifted[pass.element(position, mode, k)] = spectra[pass.element(0, mode, k)] * ramp;
  }
}

// The transpose of shift_probes, added to `by_spectra`.
__global__ void add_probes(Index count, Pass pass, const Wave* by_shifted, Wave* by_spectra) {
  const Index i = element();
  if (i >= count) return;
  Wave sum = by_spectra[i];
  for (Index n = 0; n < pass.count; ++n) {
    sum = sum + by_shifted[n * count + i] * conjugate(pass.ramp(n, i % pass.size())) *
                    (1 / float(pass.size()));
  }
  by_spectra[i] = sum;
}

// A step of the position turns each frequency in proportion to itself.
__global__ void sum_turns(Grid grid, Pass pass, float sampling, const Wave* spectra,
                          const Wave* by_shifted, double* partial) {
  const Index k = frequency(grid), position = grid.cell().y;
  float sums[2] = {};
  if (k < pass.size()) {
    const Wave ramp = pass.ramp(position, k) * (float(2 * kPi) / (sampling * float(pass.size())));
    float turn = 0;
    for (Index mode = 0; mode < pass.modes; ++mode) {
      turn += (spectra[pass.element(0, mode, k)] * ramp *
               conjugate(by_shifted[pass.element(position, mode, k)]))
                  .im;
    }
    sums[0] = turn * pass.along_x(k), sums[1] = turn * pass.along_y(k);
  }
  write_sums(sums, partial + 2 * Index(blockIdx.x));
}

__device__ inline float far_field(const Pass& pass, const Wave* spectra, Index position, Index k) {
  float power = 0;
  for (Index mode = 0; mode < pass.modes; ++mode)
    power += intensity(spectra[pass.element(position, mode, k)]);
  return power * float(pass.size());
}

__global__ void detect_patterns(Grid grid, Pass pass, const Wave* spectra, float* patterns) {
  const Index k = frequency(grid), position = grid.cell().y;
  if (k < pass.size()) patterns[position * pass.size() + k] = far_field(pass, spectra, position, k);
}

__global__ void compare_patterns(Grid grid, Pass pass, const Wave* spectra, const float* measured,
                                 Loss loss, Wave* cotangents, double* partial) {
  const Index k = frequency(grid), position = grid.cell().y;
  float value[1] = {};
  if (k < pass.size()) {
    const auto term = pixel_loss<Math>(loss, far_field(pass, spectra, position, k),
                                       measured[position * pass.size() + k]);
    value[0] = term.value;
    for (Index mode = 0; mode < pass.modes; ++mode) {
      const Index i = pass.element(position, mode, k);
      cotangents[i] = term.slope * float(pass.size()) * spectra[i];
    }
  }
  write_sums(value, partial + blockIdx.x);
}

class Plan final : public Scanner {
 public:
  Plan(const Queue& queue, std::unique_ptr<Multislice> waves, Index modes)
      : queue_(queue),
        waves_(static_cast<Waves*>(waves.release())),
        grid_(waves_->grid()),
        modes_(modes),
        size_(grid_.ny * grid_.nx),
        blocks_(ceil_div(size_, kThreads)),
        spectra_(queue, modes * size_),
        by_spectra_(queue, modes * size_),
        modes_fft_(queue, grid_.ny, grid_.nx, modes) {}

  // The waves of a scan are kept if it is a single pass.
  void intensities(const Scan& scan, bool keep, float* patterns) override {
    const DeviceScope scope(queue_.client().device);
    for_passes(scan, keep ? kKeepAll : kDrop, [&](Index first, const Pass& pass, const Specimen&) {
      queue_.launch(detect_patterns, Grid(blocks_, pass.count), kThreads, pass, waves_->spectrum(),
                    patterns + first * size_);
    });
  }

  void misfit(const Scan& scan, bool kept, const float* measured, Loss loss, double* losses,
              const ScanGradients& gradients) override {
    const DeviceScope scope(queue_.client().device);
    const Phases sums = scan.phases.over(gradients.phases);
    queue_.clear(sums.data, sums.size());
    if (gradients.probes) queue_.clear(by_spectra_.get(), modes_ * size_);
    for_passes(
        scan, kept ? kReuse : kKeep, [&](Index first, const Pass& pass, const Specimen& windows) {
          const Grid patterns(blocks_, pass.count);
          queue_.launch(compare_patterns, patterns, kThreads, pass, waves_->spectrum(),
                        measured + first * size_, loss, waves_->cotangent(), partial_.get());
          queue_.launch(sum_rows<1>, Grid(pass.count), kThreads, partial_.get(), blocks_,
                        losses + first);
          // A pixel's thread reads its attenuation before it writes the gradient.
          waves_->backward(windows, {pass.window, const_cast<float*>(windows.attenuation),
                                     gradients.probes ? incident() : nullptr});
          queue_.launch(add_windows, squares(sums.ny, sums.nx, sums.nz), kThreads, pass, sums);
          if (!gradients.probes) return;
          fft_->forward(shifted_.get(), shifted_.get());
          queue_.launch_each(add_probes, modes_ * size_, pass, shifted_.get(), by_spectra_.get());
          queue_.launch(sum_turns, patterns, kThreads, pass, float(grid_.sampling), spectra_.get(),
                        shifted_.get(), partial_.get());
          queue_.launch(sum_rows<2>, Grid(pass.count), kThreads, partial_.get(), blocks_,
                        gradients.positions + 2 * first);
        });
    if (!gradients.probes) return;
    modes_fft_.inverse(by_spectra_.get(), by_spectra_.get());
    queue_.copy(by_spectra_.get(), modes_ * size_, gradients.probes);
  }

 private:
  // What a pass does about the waves that a backward pass needs.
  enum Keeping { kDrop, kKeep, kKeepAll, kReuse };

  Complex* incident() const { return reinterpret_cast<Complex*>(shifted_.get()); }

  // Sends the probes through the slices, and calls body(first position, pass, its windows) while
  // the exit waves of each pass are held.
  template <class Body>
  void for_passes(const Scan& scan, Keeping keeping, const Body& body) {
    const ConstPhases phases = scan.phases;
    const Index most = waves_->take_groups(scan.count, modes_, phases.nz) / modes_;
    if (most > room_) {
      room_ = 0;
      shifted_.reserve(queue_, most * modes_ * size_);
      partial_.reserve(queue_, 2 * most * blocks_);
      fft_.emplace(queue_, grid_.ny, grid_.nx, most * modes_);
      room_ = most;
    }
    const Index stride = phases.parts * phases.nz * size_;
    const Stack window{windows_.reserve(queue_, most * modes_ * stride), phases.nz, grid_.ny,
                       grid_.nx, false};
    const bool single = most >= scan.count, sent = single && keeping == kReuse;
    const bool keep = keeping == kKeepAll ? single : keeping != kDrop;
    Place* places = places_.reserve(queue_, scan.count);
    if (!sent) {
      Scan on_device = scan;
      on_device.spacing = nullptr;
      queue_.launch_each(place_windows, scan.count, on_device, grid_, places);
      queue_.copy(scan.probes, modes_ * size_, spectra_.get());
      modes_fft_.forward(spectra_.get(), spectra_.get());
    }

    for (Index first = 0; first < scan.count; first += most) {
      const Index count = lesser(most, scan.count - first);
      const Pass pass{grid_.ny, grid_.nx, modes_, count, places + first, window, stride};
      const Specimen windows{
          window,         {1, scan.absorption},
          scan.spacing,   phases.parts == 2 ? window.data + window.size() : nullptr,
          count * modes_, stride};
      if (!sent) {
        queue_.launch(cut_windows, squares(grid_.ny, grid_.nx, count * phases.nz), kThreads, pass,
                      phases);
        queue_.launch(shift_probes, Grid(blocks_, count), kThreads, pass, spectra_.get(),
                      shifted_.get());
        fft_->inverse(shifted_.get(), shifted_.get());
        waves_->forward(windows, incident(), keep);
      }
      body(first, pass, windows);
    }
  }

  const Queue& queue_;
  std::unique_ptr<Waves> waves_;
  WaveGrid grid_;
  Index modes_, size_, blocks_;  // the last two are the pixels and the blocks of a pattern
  Buffer<Wave> spectra_, by_spectra_;
  Fft modes_fft_;
  Buffer<Place> places_;
  Buffer<float> windows_;
  Index room_ = 0;  // the positions that the next three are for
  Buffer<Wave> shifted_;
  Buffer<double> partial_;
  std::optional<Fft> fft_;
};

}  // namespace

std::unique_ptr<Scanner> Kernels::scanner(const WaveGrid& grid, Index modes) {
  const DeviceScope scope(queue_.client().device);
  return std::make_unique<Plan>(queue_, multislice(grid), modes);
}

}  // namespace pcaet::cuda
