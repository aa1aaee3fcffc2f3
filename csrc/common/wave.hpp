// What a multislice plan is made from, and the phases that need double precision.
#pragma once

#include <cmath>

#include "common/views.hpp"

namespace pcaet {

// A plan's sizes are below this, which keeps every product of them within 64 bits.
constexpr Index kSizeLimit = Index(1) << 20;
// In Å. Over a longer distance a double has lost the phase of any frequency that matters.
constexpr double kLongestDistance = 1e12;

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
  // Turns of phase per Å of free space, less the carrier's: sqrt(1/λ² - q²) - 1/λ.
  PCAET_HD double turns_per_length(double q2) const {
    return -wavelength * q2 / (1 + sqrt(1 - wavelength * wavelength * q2));
  }
};

// One image of an exit wave. The image's first pixel lies at (shift_y, shift_x) Å from the wave's,
// and its intensity is multiplied by `gain`.
struct Exposure {
  double defocus, shift_y, shift_x, gain;
};

// Turns of phase that defocus and shift give to frequency q along one axis. They are separable.
PCAET_HD double exposure_turns(double wavelength, double defocus, double shift, double q) {
  return (0.5 * wavelength * defocus * q + shift) * q;
}

// The lens and the detector. The detector samples the lens's whole period at field_ny by field_nx
// points, no more than the period has; images are the first rows and columns of that field.
// The tables are in host memory, in FFT order, and are copied by the plan. The first two have
// the shape of the period.
struct Lens {
  Index field_ny, field_nx;
  Index exposures;          // images of each exit wave
  const Complex* response;  // aperture, focal-spread envelope and exp(-iχ) at zero defocus
  const Complex* rays;      // ray displacement x + iy in Å at zero defocus; null if coherent
  double ray_damping;       // the convergence envelope is exp(-|ray_damping (ray - λ defocus q)|²)
  // [field_ny][field_nx], even: multiplies the spectrum of the intensity. Null for no blur.
  const float* modulation;
  // The same shape, even: the reciprocal of the noise's power. The amplitude loss is then the sum
  // of r (weights * r), for the residual r and a convolution. Null for white noise; needs a blur.
  const float* weights;
  // The period in pixels of the wave, or 0 for the wave's own. A longer one is filled up with a
  // plane wave of 1, so that multislice need not carry the vacuum over which the lens spreads.
  Index period_ny = 0, period_nx = 0;
  // [exposure][y][x] over the period, or null. It takes the spectrum of the specimen's attenuation,
  // summed along the beam, to that of a background, which is added to the intensity before the gain
  // and the blur. The lens's moments leave the background out.
  const Complex* diffuse = nullptr;

  // The grid of the period, for a wave on `grid`.
  WaveGrid period(WaveGrid grid) const {
    grid.ny = greater(grid.ny, period_ny);
    grid.nx = greater(grid.nx, period_nx);
    return grid;
  }
};

// As in Lens.
struct LensTables {
  const Complex *response, *rays;
  const float *modulation, *weights;
};

// How a predicted intensity I is compared with a pixel m. The first two ignore a pixel with m < 0,
// and take I < 0 as zero.
enum class Loss {
  kAmplitude,  // (√I - m)², with m an amplitude
  kPoisson,    // (I - m - m log(I / m)) / 2, with m an intensity
  kLinear,     // m I, with m the cotangent of some other loss
};
// Added to I, so that a dark pixel gives a finite loss and gradient.
constexpr float kDarkest = 1e-12f;

// What the loss of one exposure owes to each frequency q of the wave, as sums over q of
// weight(q) qy^b qx^a, indexed [weight][b][a]. They give its gradient by any polynomial change of
// the aberration phase, and a bound on its curvature.
//
// With S(q) the normalised spectrum after the lens and the gain, and R(q) the unnormalised
// transform of the loss's gradient by the wave at the detector, let c = conj(R) S. `ray` is the
// displacement at the exposure's defocus, times ray_damping², and zero if the lens has no rays.
struct LensMoments {
  enum Weight { kImaginary, kReal, kRealRayX, kRealRayY, kPower, kWeights };  // of c; and |S|²
  static constexpr int kOrders = 9;
  double sums[kWeights][kOrders][kOrders];
};

}  // namespace pcaet
