// Runs waves through steps of transmit, transform, propagate: by callbacks inside cuFFT, or by two
// kernels around it. The waves of several tilts lie end to end, and share each transform.
#pragma once

#include <optional>
#include <vector>

#include "common/wave.hpp"
#include "cuda/fft.cuh"

namespace pcaet::cuda {

class Stepper {
 public:
  // Waits for the device if this is the first of its size there: see fusion.cu.
  Stepper(const Queue& queue, const WaveGrid& grid, Index tilts);

  // The real-space waves that run() starts from, and overwrites.
  Wave* wave() const { return waves_.get(); }
  // The elements that an array of spectra must have room for.
  Index room() const { return tilts_ * size_ + StepTable::kSteps * StepTable::kPitch; }
  const Fft& fft() const { return fft_; }

  // Tabulates the propagators of the first and the last distance, unless it has them. Evenly spaced
  // slices have no other.
  void prepare(const Specimen& specimen);
  // The propagator after its slice m. The last is always its table, so work that was captured
  // with one last distance serves any other.
  Propagator after(const Specimen& specimen, Index m, bool back) const;

  // Leaves the normalised spectra after the last step. There must be one.
  void run(const std::vector<Step>& steps, Wave* spectrum) const;
  // The halves of a step, in place.
  void transmit(const Slice& slice) const;
  void propagate(const Propagator& propagator, Wave* spectrum) const;

 private:
  Propagator over(double distance) const;
  void tabulate(Index n, double distance);
  void run_kernels(const std::vector<Step>& steps, Wave* spectrum) const;
  void run_callbacks(const std::vector<Step>& steps, Wave* spectrum) const;
  // In fusion.cu.
  void choose_form();
  bool callbacks_are_right();

  const Queue& queue_;
  Index ny_, nx_, size_, tilts_;
  Buffer<double> rates_;
  Buffer<Wave> propagators_;       // two tables
  Buffer<Wave> own_tables_;        // the last one of each tilt; empty until they differ
  std::vector<double> tabulated_;  // the distances of all those
  Buffer<Wave> waves_;
  Fft fft_;
  std::optional<Fft> fused_;  // the plan with callbacks, if they are used
};

}  // namespace pcaet::cuda
