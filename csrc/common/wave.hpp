// What a multislice plan is made from, and what a slice and free space do to a wave.
#pragma once

#include <cmath>

#include "common/views.hpp"

namespace pcaet {

constexpr double kRestEnergy = 510998.95;       // eV
constexpr double kPlanckTimesC = 12398.419843;  // eV Å
// In eV. An energy up to this can only have been meant as keV.
constexpr double kLeastEnergy = 3000;

// In Å, of an electron of `energy` eV.
inline double wavelength(double energy) {
  return kPlanckTimesC / std::sqrt(energy * (2 * kRestEnergy + energy));
}

// Marks a frequency that does not propagate. True rates are never positive.
constexpr double kBlocked = 1;

// The periodic grid of the wave. Slices may be smaller: they start at its first pixel, and the
// rest is vacuum.
struct WaveGrid {
  Index ny, nx;
  double sampling;    // Å
  double wavelength;  // Å
  double band_limit;  // 1/Å; the propagator removes higher frequencies
  Index kept_slices;  // the most slices that a backward pass will go through; may be 0

  // The frequency in 1/Å of FFT bin k among n.
  PCAET_HD double frequency(Index k, Index n) const {
    return double(signed_bin(k, n)) / (double(n) * sampling);
  }
  PCAET_HD static Index signed_bin(Index k, Index n) { return 2 * k < n ? k : k - n; }

  PCAET_HD bool propagates(double q2) const {
    return q2 <= band_limit * band_limit && wavelength * wavelength * q2 < 1;
  }
  // Turns of phase per Å of free space, less the carrier's: sqrt(1/λ² - q²) - 1/λ. Or kBlocked.
  PCAET_HD double rate(Index ky, Index kx) const {
    const double qy = frequency(ky, ny), qx = frequency(kx, nx);
    return rate(qy * qy + qx * qx);
  }
  PCAET_HD double rate(double q2) const {
    if (!propagates(q2)) return kBlocked;
    return -wavelength * q2 / (1 + sqrt(1 - wavelength * wavelength * q2));
  }
};

// A slice of value v and attenuation w transmits exp(scale (i v - absorption v - w)).
// `Math` gives a back end's functions of its `Real`, which is a float or a vector of them.
struct Transmission {
  float scale, absorption;

  // Unless it `absorbs`, the absorption and the attenuation are taken as zero.
  template <class Math, class Real>
  PCAET_HD auto of(Real value, Real attenuation, bool absorbs) const {
    const Real phase = scale * value;
    const auto turn = Math::exp_i(phase);
    return absorbs ? turn * Math::exp(-absorption * phase - scale * attenuation) : turn;
  }

  // A loss's gradients, from the parts of cotangent × conj(wave), both just after the slice.
  template <class Real>
  PCAET_HD Real by_value(Real re, Real im, bool absorbs) const {
    return scale * (absorbs ? im - absorption * re : im);
  }
  template <class Real>
  PCAET_HD Real by_attenuation(Real re) const {
    return -scale * re;
  }
};

}  // namespace pcaet
