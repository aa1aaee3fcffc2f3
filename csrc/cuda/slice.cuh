// What one slice does to one pixel. The kernels and the cuFFT callbacks both call this.
#pragma once

#include <cuda_runtime.h>

#include "common/wave.hpp"

namespace pcaet::cuda {

// As Complex, but aligned as cuFFT needs, and read in one access.
struct alignas(8) Wave {
  float re, im;
};

PCAET_HD Wave operator+(Wave a, Wave b) { return {a.re + b.re, a.im + b.im}; }
PCAET_HD Wave operator*(float a, Wave b) { return {a * b.re, a * b.im}; }
PCAET_HD Wave operator*(Wave a, float b) { return b * a; }
PCAET_HD Wave operator*(Wave a, Wave b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
PCAET_HD Wave conjugate(Wave a) { return {a.re, -a.im}; }
PCAET_HD float intensity(Wave a) { return a.re * a.re + a.im * a.im; }

// exp(iπx). Unlike sincosf it has no slow path for large arguments.
PCAET_HD Wave half_turns(float x) {
  Wave value;
  sincospif(x, &value.im, &value.re);
  return value;
}
// exp(2πi turns), with the whole turns taken off in double precision.
PCAET_HD Wave unit(double turns) { return half_turns(2 * float(turns - rint(turns))); }

// For the formulas in csrc/common.
struct Math {
  static PCAET_HD float rsqrt(float x) { return rsqrtf(x); }
  static PCAET_HD float log(float x) { return logf(x); }
  static PCAET_HD float exp(float x) { return expf(x); }
  static PCAET_HD float at_least(float x, float least) { return fmaxf(x, least); }
  static PCAET_HD Wave exp_i(float phase) { return half_turns(phase * float(1 / kPi)); }
};

// Slice m acting on the wave, or, with a gradient to write, its transpose on the cotangent.
struct Slice {
  ConstStack slices;
  Index m;
  Transmission transmission;
  bool plane_wave;  // the wave is 1, and is not read
  Wave* kept;       // the wave just after this slice; null if it is not wanted
  Stack gradient;   // may be the slices; its data is null in the forward pass
  // As in Specimen and Gradients.
  bool accumulate = false;
  const float* attenuation = nullptr;
  float* by_attenuation = nullptr;
  // From one tilt's slices to the next's, and from its gradients to the next's.
  Index tilt_stride = 0, gradient_stride = 0;
  Index tilts = 1;  // that have slices. A pass may leave the rest of its batch unused.

  // Must be called once for each pixel (y, x) of each tilt, which is element i of the waves.
  __device__ Wave operator()(const Wave* wave, Index i, Index tilt, Index y, Index x) const {
    if (tilt >= tilts) return {0, 0};
    const Wave value = plane_wave ? Wave{1, 0} : wave[i];
    if (y >= slices.ny || x >= slices.nx) return value;
    const Index voxel = slices.at(m, y, x) - slices.data + tilt * tilt_stride;
    const bool absorbs = transmission.absorption != 0 || attenuation;
    const Wave factor =
        transmission.of<Math>(slices.data[voxel], attenuation ? attenuation[voxel] : 0.0f, absorbs);
    if (gradient.data) {
      const Wave product = value * conjugate(kept[i]);
      const Index place = gradient.at(m, y, x) - gradient.data + tilt * gradient_stride;
      write(gradient.data[place], transmission.by_value(product.re, product.im, absorbs));
      if (by_attenuation) write(by_attenuation[place], transmission.by_attenuation(product.re));
      return value * conjugate(factor);
    }
    const Wave transmitted = value * factor;
    if (kept) kept[i] = transmitted;
    return transmitted;
  }

  __device__ void write(float& out, float value) const { out = accumulate ? out + value : value; }
};

// Free space acting on the spectrum.
struct Propagator {
  const double* rates;  // WaveGrid::rate of each frequency
  double distance;      // not read if there is a table
  float norm;           // cuFFT does not normalise
  float sense = 1;      // -1 on the way back, which makes it the transpose
  // Null, or the factors of the way forward, which spare the double precision.
  const Wave* table = nullptr;
  Index tilt_stride = 0;  // from one tilt's table to the next's

  __device__ Wave computed(Index k) const {
    const double rate = rates[k];
    return rate > 0 ? Wave{0, 0} : norm * unit(rate * distance);
  }
  __device__ Wave operator()(Wave value, Index tilt, Index k) const {
    const Wave factor = table ? table[tilt * tilt_stride + k] : computed(k);
    return value * Wave{factor.re, sense * factor.im};
  }
};

// Transmit, transform, propagate. The backward pass is a run of these too.
struct Step {
  Slice slice;
  Propagator propagator;
};

// The callbacks' argument. Its address is fixed when cuFFT plans, and rewriting it for each slice
// would cost the launch that the callbacks save. So it holds several steps, and entry s is used on
// an array that starts s * kPitch elements into its buffer, from which a callback finds s.
struct StepTable {
  static constexpr int kSteps = 16;
  static constexpr int kPitch = 32;

  struct {
    const Wave *waves, *spectra;
    unsigned ny, nx;
  } arrays;
  Slice slices[kSteps];
  Propagator propagators[kSteps];

  // The remainder keeps a pointer that cuFFT should not have passed from causing a fault.
  __device__ static std::size_t entry(const void* array, const Wave* buffer) {
    return std::size_t(static_cast<const Wave*>(array) - buffer) / kPitch % kSteps;
  }
};

}  // namespace pcaet::cuda
