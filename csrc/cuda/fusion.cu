// Choosing between the two forms of a slice. The first plan of each size on a device runs both,
// and compares their results. The outcome is kept for the life of the process.
#include <algorithm>
#include <mutex>

#include "cuda/graph.cuh"
#include "cuda/stepper.cuh"

namespace pcaet::cuda {
namespace {

constexpr Index kSlices = 3;
// Of the rms of the kernels' result. Rounding gives a few parts in ten million.
constexpr double kTolerance = 1e-4;

std::mutex trials_mutex;
std::vector<FusionTrial> trials;

// Replaces `trial` by the kept one of its device and size, if there is one. Needs the mutex.
bool look_up(FusionTrial& trial) {
  const auto found = std::find_if(trials.begin(), trials.end(), [&](const FusionTrial& kept) {
    return kept.device == trial.device && kept.ny == trial.ny && kept.nx == trial.nx &&
           kept.tilts == trial.tilts;
  });
  if (found != trials.end()) trial = *found;
  return found != trials.end();
}

// Phases from 0 to 1 with no symmetry.
__global__ void fill_phases(Index count, float* phases) {
  const Index i = element();
  if (i < count) phases[i] = float(i % 251 * (i % 241) % 239) / 239;
}

// False if either holds a NaN.
bool agree(const std::vector<float>& actual, const std::vector<float>& expected) {
  double error = 0, power = 0;
  for (std::size_t i = 0; i < actual.size(); ++i) {
    error += double(actual[i] - expected[i]) * double(actual[i] - expected[i]);
    power += double(expected[i]) * double(expected[i]);
  }
  // The floor is for a result that is rounding alone, as a gradient with no contrast is.
  return error <= kTolerance * kTolerance * std::max(power, 1e-3 * double(actual.size()));
}

}  // namespace

std::vector<FusionTrial> fusion_trials() {
  const std::lock_guard<std::mutex> lock(trials_mutex);
  return trials;
}

void Stepper::choose_form() {
  const Client& client = queue_.client();
  const DeviceScope scope(client.device);
  FusionTrial trial{client.device, ny_, nx_, tilts_};
  // The mutex is not held during a trial, which takes Python's lock to allocate.
  std::unique_lock<std::mutex> lock(trials_mutex);
  const bool known = look_up(trial);
  lock.unlock();
  if (!known) {
    try {
      if (room() > std::numeric_limits<int>::max()) throw FftError("the wave is too large");
      trial.right = callbacks_are_right();
    } catch (const FftError& error) {
      trial.refusal = error.what();
    }
    lock.lock();
    if (!look_up(trial)) trials.push_back(trial);  // unless another thread was quicker
    lock.unlock();
  }

  if (trial.right) {
    if (!fused_) fused_.emplace(queue_, ny_, nx_, tilts_, true);
    return;
  }
  fused_.reset();
  // A refusal is ordinary, but a wrong result is for someone to look into.
  if (client.fusion == Fusion::kAsked || (!known && trial.refusal.empty())) {
    client.warn("the cuFFT callbacks are not used (" + trial.reason() +
                "); using separate kernels");
  }
}

// Goes forward through the slices, and then back with the gradient written over them, which goes
// wrong if cuFFT loads any pixel twice. The callbacks run as a job will run them: on packed slices,
// directly and then as a graph.
bool Stepper::callbacks_are_right() {
  fused_.emplace(queue_, ny_, nx_, tilts_, true);
  const Index count = tilts_ * size_;
  Stack slices{nullptr, kSlices, ny_, nx_, true};
  const Index voxels = tilts_ * slices.size();
  const Buffer<float> phases(queue_, voxels);
  const Buffer<Wave> kept(queue_, kSlices * count), spectrum(queue_, room());
  slices.data = phases.get();
  const double spacing[kSlices] = {2, 5, 3};  // the second has no table
  // Each tilt has its own last table.
  std::vector<double> last(std::size_t(tilts_), spacing[kSlices - 1]);
  last.back() += 1;
  const Specimen specimen{slices,
                          {0.5f, 0},
                          spacing,
                          nullptr,
                          tilts_,
                          slices.size(),
                          tilts_ > 1 ? last.data() : nullptr};
  prepare(specimen);
  std::vector<Step> steps;
  for (Index n = 0; n < 2 * kSlices; ++n) {
    const Index m = n % kSlices;
    Slice slice{slices, m, specimen.transmission, n == 0, kept.get() + m * count, {}};
    slice.gradient = n < kSlices ? Stack{} : slices;
    slice.tilt_stride = slice.gradient_stride = slices.size();
    slice.tilts = tilts_;
    steps.push_back({slice, after(specimen, m, false)});
  }

  Graphs graphs(queue_);
  // The waves, whose pixels are of order 1, and then the gradients.
  const auto result = [&](bool callbacks) {
    std::vector<float> values(std::size_t(2 * count + voxels));
    queue_.launch_each(fill_phases, voxels, phases.get());
    // The steps never change, so their address will do as their key.
    graphs.run([this](bool fused, const std::vector<Step>* all,
                      Wave* out) { fused ? run_callbacks(*all, out) : run_kernels(*all, out); },
               callbacks, &steps, spectrum.get());
    fft_.inverse(spectrum.get(), wave());
    queue_.download(reinterpret_cast<const float*>(wave()), 2 * count, values.data());
    queue_.download(phases.get(), voxels, values.data() + 2 * count);
    return values;
  };
  const std::vector<float> expected = result(false);
  return agree(result(true), expected) && agree(result(true), expected);
}

}  // namespace pcaet::cuda
