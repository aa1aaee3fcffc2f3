// The values that the kernels can take, for the Python modules and the C++ library alike.
// Each check calls refuse(cause), which must throw.
#pragma once

#include <algorithm>
#include <cmath>
#include <string>

#include "common/wave.hpp"

namespace pcaet {

// A plan's sizes are below this, which keeps every product of them within 64 bits.
constexpr Index kSizeLimit = Index(1) << 20;

template <class Refuse>
void check_grid(const WaveGrid& grid, const Refuse& refuse) {
  if (lesser(grid.ny, grid.nx) < 1 || grid.kept_slices < 0 ||
      greater(grid.kept_slices, greater(grid.ny, grid.nx)) >= kSizeLimit) {
    refuse("the wave's sizes must be positive and below 2^20");
  }
  const auto usable = [](double length) { return length > 1e-30 && length < 1e30; };
  if (!usable(grid.sampling)) refuse("pixel_size must be between 1e-30 and 1e30 Å");
  if (!usable(grid.wavelength)) refuse("the wavelength must be between 1e-30 and 1e30 Å");
  if (!(grid.band_limit >= 0)) refuse("band_limit must be at least 0");
}

template <class Refuse>
void check_modes(Index modes, const Refuse& refuse) {
  if (modes < 1 || modes >= 1 << 16) refuse("probes must have from 1 to 65535 modes");
}

// Over a longer distance a double has lost the phase of any frequency that matters.
template <class Refuse>
void check_distances(const char* name, const double* values, Index count, const Refuse& refuse) {
  if (!std::all_of(values, values + count, [](double value) { return std::abs(value) <= 1e12; })) {
    refuse(std::string(name) + " must be finite and within 1e12 Å");
  }
}

}  // namespace pcaet
