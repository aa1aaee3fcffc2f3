// The two forms of a slice.
#include "cuda/stepper.cuh"

#include "cuda/layout.cuh"

namespace pcaet::cuda {
namespace {

__global__ void tabulate_rates(Index count, WaveGrid grid, double* rates) {
  const Index i = element();
  if (i < count) rates[i] = grid.rate(i / grid.nx, i % grid.nx);
}

__global__ void tabulate_propagator(Index count, Propagator propagator, Wave* table) {
  const Index i = element();
  if (i < count) table[i] = propagator.computed(i);
}

// Covers the first ny rows and nx columns of waves that have `size` pixels in rows of `pitch`.
__global__ void transmit_pixels(Grid grid, Slice slice, Index ny, Index nx, Index pitch, Index size,
                                Wave* waves) {
  const Cell at = pixel(grid, slice.slices.packed);
  const Index i = at.z * size + at.y * pitch + at.x;
  if (at.y < ny && at.x < nx) waves[i] = slice(waves, i, at.z, at.y, at.x);
}

__global__ void propagate_frequencies(Grid grid, Propagator propagator, Index size, Wave* spectra) {
  const Cell cell = grid.cell();
  const Index k = cell.x * kThreads + threadIdx.x;
  if (k < size) spectra[cell.y * size + k] = propagator(spectra[cell.y * size + k], cell.y, k);
}

// The table travels as a kernel's argument, since a copy from the host may wait for the stream.
__global__ void write_table(Index count, StepTable table, StepTable* out) {
  const Index s = element();
  if (s >= count) return;
  out->slices[s] = table.slices[s];
  out->propagators[s] = table.propagators[s];
  if (s == 0) out->arrays = table.arrays;
}

}  // namespace

Stepper::Stepper(const Queue& queue, const WaveGrid& grid, Index tilts)
    : queue_(queue),
      ny_(grid.ny),
      nx_(grid.nx),
      size_(ny_ * nx_),
      tilts_(tilts),
      rates_(queue, size_),
      propagators_(queue, 2 * size_),
      tabulated_(std::size_t(2 + tilts), NAN),
      waves_(queue, room()),
      fft_(queue, ny_, nx_, tilts) {
  queue.launch_each(tabulate_rates, size_, grid, rates_.get());
  if (queue.client().fusion != Fusion::kNever) choose_form();
}

void Stepper::prepare(const Specimen& specimen) {
  tabulate(0, specimen.spacing[0]);
  if (!specimen.last || tilts_ == 1) return tabulate(1, specimen.last_spacing(0));
  if (!own_tables_.get()) queue_.clear(own_tables_.reserve(queue_, tilts_ * size_), tilts_ * size_);
  for (Index n = 0; n < specimen.waves; ++n) tabulate(2 + n, specimen.last[n]);
}

void Stepper::tabulate(Index n, double distance) {
  if (distance == tabulated_[std::size_t(n)]) return;
  Wave* table = n < 2 ? propagators_.get() + n * size_ : own_tables_.get() + (n - 2) * size_;
  queue_.launch_each(tabulate_propagator, size_, over(distance), table);
  tabulated_[std::size_t(n)] = distance;
}

Propagator Stepper::over(double distance) const {
  return {rates_.get(), distance, float(1 / double(size_))};
}

Propagator Stepper::after(const Specimen& specimen, Index m, bool back) const {
  const double* spacing = specimen.spacing;
  Propagator propagator = over(spacing[m]);
  propagator.sense = back ? -1 : 1;
  if (m == specimen.slices.nz - 1) {
    const bool own = specimen.last && tilts_ > 1;
    propagator.table = own ? own_tables_.get() : propagators_.get() + size_;
    propagator.tilt_stride = own ? size_ : 0;
  } else if (spacing[m] == spacing[0]) {
    propagator.table = propagators_.get();
  }
  return propagator;
}

void Stepper::transmit(const Slice& slice) const {
  // Vacuum leaves the wave alone, once there is one.
  const Index ny = slice.plane_wave ? ny_ : slice.slices.ny;
  const Index nx = slice.plane_wave ? nx_ : slice.slices.nx;
  queue_.launch(transmit_pixels, squares(ny, nx, tilts_), kThreads, slice, ny, nx, nx_, size_,
                wave());
}

void Stepper::propagate(const Propagator& propagator, Wave* spectrum) const {
  const Grid grid(ceil_div(size_, kThreads), tilts_);
  queue_.launch(propagate_frequencies, grid, kThreads, propagator, size_, spectrum);
}

void Stepper::run(const std::vector<Step>& steps, Wave* spectrum) const {
  fused_ ? run_callbacks(steps, spectrum) : run_kernels(steps, spectrum);
}

void Stepper::run_kernels(const std::vector<Step>& steps, Wave* spectrum) const {
  for (const Step& step : steps) {
    if (&step != &steps.front()) fft_.inverse(spectrum, wave());
    transmit(step.slice);
    fft_.forward(wave(), spectrum);
    propagate(step.propagator, spectrum);
  }
}

// The waves' places count up from 0 and the spectra's down to it, so that neither end needs a copy.
void Stepper::run_callbacks(const std::vector<Step>& steps, Wave* spectrum) const {
  Wave* latest = nullptr;
  for (std::size_t first = 0; first < steps.size(); first += StepTable::kSteps) {
    const Index used = lesser(StepTable::kSteps, Index(steps.size() - first));
    StepTable table{};
    table.arrays = {wave(), spectrum, unsigned(ny_), unsigned(nx_)};
    // A spare entry is safe to run and gives zero, so that a trial notices if cuFFT reaches one.
    for (Propagator& spare : table.propagators) spare.rates = rates_.get();
    for (Index s = 0; s < used; ++s) {
      table.slices[s] = steps[first + std::size_t(s)].slice;
      table.propagators[used - 1 - s] = steps[first + std::size_t(s)].propagator;
    }
    queue_.launch_each(write_table, StepTable::kSteps, table, fused_->table());
    for (Index s = 0; s < used; ++s) {
      Wave* in = wave() + s * StepTable::kPitch;
      if (latest) fft_.inverse(latest, in);
      latest = spectrum + (used - 1 - s) * StepTable::kPitch;
      fused_->forward(in, latest);
    }
  }
}

}  // namespace pcaet::cuda
