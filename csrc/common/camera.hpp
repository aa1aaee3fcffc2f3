// What a camera is made from: a lens, and a detector behind it.
//
// Tables are in FFT order. A camera copies them from host memory when it is made.
#pragma once

#include "common/wave.hpp"

namespace pcaet {

// One image of an exit wave. The image's first pixel lies at (shift_y, shift_x) Å from the wave's,
// and its intensity is multiplied by `gain`.
struct Exposure {
  double defocus, shift_y, shift_x, gain;
};

// Turns of phase that defocus and shift give to frequency q along one axis. They are separable.
PCAET_HD double exposure_turns(double wavelength, double defocus, double shift, double q) {
  return (0.5 * wavelength * defocus * q + shift) * q;
}

struct Lens {
  // The period on which it works, in pixels of the wave, and the shape of its tables. Beyond the
  // wave it holds a plane wave of 1, so that multislice need not carry the vacuum over which the
  // lens spreads.
  Index ny, nx;
  Index exposures;          // images of each exit wave
  const Complex* response;  // aperture, focal-spread envelope and exp(-iχ) at zero defocus
  const Complex* rays;      // ray displacement x + iy in Å at zero defocus; null if coherent
  double ray_damping;       // the convergence envelope is exp(-|ray_damping (ray - λ defocus q)|²)
  // A table for each exposure, or null. It takes the spectrum of the specimen's attenuation, summed
  // along the beam, to that of a background, which is added to the intensity before the gain and
  // the blur. The lens's moments leave the background out.
  const Complex* diffuse;

  // The grid of the period, for a wave on `grid`.
  WaveGrid period(WaveGrid grid) const {
    grid.ny = ny;
    grid.nx = nx;
    return grid;
  }
};

struct Detector {
  // Its field: the points at which it samples the lens's whole period, no more than that has, and
  // the shape of its tables. Images are the first rows and columns.
  Index ny, nx;
  // Even: multiplies the spectrum of the intensity. Null for no blur.
  const float* modulation;
  // Even: the reciprocal of the noise's power. The amplitude loss is then the sum of
  // r (weights * r), for the residual r and a convolution. Null for white noise; needs a blur.
  const float* weights;
};

// As in Lens and Detector.
struct CameraTables {
  const Complex *response, *rays;
  const float *modulation, *weights;
};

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
