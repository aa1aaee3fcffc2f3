// Nesterov's sequence, for the inner iterations of the TV proximal.
#pragma once

#include <cmath>
#include <vector>

#include "common/views.hpp"

namespace pcaet {

// The reciprocal of a bound on the squared norm of the 3D forward difference.
constexpr float kDualStep = 1.0f / 12;

// Bounds the table of momenta, a float for each iteration. TV has converged long before.
constexpr Index kMostIterations = 10'000'000;

// The momentum after each iteration. The last is zero, as the result comes from the dual iterate
// itself.
inline std::vector<float> dual_momenta(Index iterations) {
  std::vector<float> momenta(std::size_t(iterations), 0.0f);
  double t = 1;
  for (std::size_t k = 0; k + 1 < momenta.size(); ++k) {
    const double next = (1 + std::sqrt(1 + 4 * t * t)) / 2;
    momenta[k] = float((t - 1) / next);
    t = next;
  }
  return momenta;
}

}  // namespace pcaet
