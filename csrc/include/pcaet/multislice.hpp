// Multislice on a periodic grid, and its gradient.
#pragma once

#include <limits>
#include <memory>
#include <vector>

#include "pcaet/view.hpp"

namespace pcaet {

// Each slice multiplies the wave by exp(i phase). The wave then travels the slice's spacing by the
// exact propagator, less its carrier, so a plane wave through vacuum stays 1.
//
// Phases are [slice][y][x], in radians. Waves are [wave][y][x], and all go through the same slices.
// A plan keeps its tables and workspace from call to call. Threads that share one take turns.
class PCAET_API MultislicePlan {
 public:
  // `shape` is that of the phases. `energy` is in eV, and `pixel_size` in Å. `spacing` holds the
  // distance after each slice in Å, or one for all. Each propagation removes the frequencies above
  // `band_limit`, in 1/Å.
  MultislicePlan(Shape shape, double energy, double pixel_size, std::vector<double> spacing,
                 double band_limit = std::numeric_limits<double>::infinity(), int threads = 0);
  MultislicePlan(MultislicePlan&&) noexcept;
  MultislicePlan& operator=(MultislicePlan&&) noexcept;
  ~MultislicePlan();

  // Writes the exit wave of each incident wave, or by default of one plane wave of amplitude 1.
  void forward(ConstRealView phases, WaveView out, ConstWaveView incident = {});

  // Writes the gradient of L = Re Σ conj(cotangent) forward(phases, incident) by the phases. If
  // `by_incident` is given, it gets dL/d(Re incident) + i dL/d(Im incident).
  void gradient(ConstRealView phases, ConstWaveView cotangent, RealView out,
                ConstWaveView incident = {}, WaveView by_incident = {});

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace pcaet
