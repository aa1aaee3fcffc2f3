// 4D-STEM: probes scanned over periodic slices, and the far field of each.
#pragma once

#include "common/wave.hpp"

namespace pcaet {

// Along one axis, a probe sees a window of whole pixels, and is moved by the rest.
struct Window {
  Index first;  // within the slices, round which the window may wrap
  float rest;   // in pixels, from -1/2 up to 1/2

  Window() = default;
  // For a probe whose centre is `position` pixels from that of the slices. Any number is safe.
  PCAET_HD Window(double position, Index probe, Index slices) {
    const double corner = (fabs(position) < 1e15 ? position : 0) + 0.5 * double(slices - probe);
    const double whole = floor(corner + 0.5);
    first = (Index(whole) % slices + slices) % slices;
    rest = float(corner - whole);
  }
};

// The phases of a specimen in radians, plain. A complex one has an attenuation beside each value.
template <class T>
struct BasicPhases {
  T* data;
  Index nz, ny, nx;
  Index parts;  // the floats in a pixel: 1 or 2

  PCAET_HD Index size() const { return nz * ny * nx * parts; }
  PCAET_HD T* at(Index z, Index y, Index x) const { return data + ((z * ny + y) * nx + x) * parts; }
  template <class U>
  PCAET_HD BasicPhases<U> over(U* other) const {
    return {other, nz, ny, nx, parts};
  }
};
using Phases = BasicPhases<float>;
using ConstPhases = BasicPhases<const float>;

struct Scan {
  ConstPhases phases;
  float absorption;
  const double* spacing;    // host
  const Complex* probes;    // [mode][y][x], on the scanner's grid
  const double* positions;  // [position][(x, y)]: the probes' centres, in Å from the slices'
  Index count;              // of the positions

  PCAET_HD Window rows(const WaveGrid& grid, Index position) const {
    return {positions[2 * position + 1] / grid.sampling, grid.ny, phases.ny};
  }
  PCAET_HD Window columns(const WaveGrid& grid, Index position) const {
    return {positions[2 * position] / grid.sampling, grid.nx, phases.nx};
  }
};

// Shaped as their namesakes in the Scan. The last two are null together, which saves a transform.
struct ScanGradients {
  float* phases;
  Complex* probes;
  double* positions;
};

}  // namespace pcaet
