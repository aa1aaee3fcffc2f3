// What one slice does to one pixel. The kernels and the cuFFT callbacks both call this.
#pragma once

#include <cuda_runtime.h>

#include "common/views.hpp"

namespace pcaet::cuda {

// As Complex, but aligned as cuFFT needs, and read in one access.
struct alignas(8) Wave {
  float re, im;
};

__device__ inline Wave operator+(Wave a, Wave b) { return {a.re + b.re, a.im + b.im}; }
__device__ inline Wave operator*(float a, Wave b) { return {a * b.re, a * b.im}; }
__device__ inline Wave operator*(Wave a, Wave b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
__device__ inline Wave conjugate(Wave a) { return {a.re, -a.im}; }
__device__ inline float intensity(Wave a) { return a.re * a.re + a.im * a.im; }

// exp(iπx). Unlike sincosf it has no slow path for large arguments.
__device__ inline Wave half_turns(float x) {
  Wave value;
  sincospif(x, &value.im, &value.re);
  return value;
}
// exp(2πi turns), with the whole turns taken off in double precision.
__device__ inline Wave unit(double turns) { return half_turns(2 * float(turns - rint(turns))); }

// Slice m acting on the wave, or, with a gradient to write, its transpose on the cotangent.
struct Transmission {
  ConstStack slices;
  Index m;
  float scale;
  bool plane_wave;  // the wave is 1, and is not read
  Wave* kept;       // the wave just after this slice; null if it is not wanted
  Stack gradient;   // may be the slices; its data is null in the forward pass
  // As in Specimen and Gradients.
  float absorption = 0;
  bool accumulate = false;
  const float* attenuation = nullptr;
  float* by_attenuation = nullptr;
  Index tilt_stride = 0;  // from one tilt's slices to the next's, and likewise their gradients

  // Must be called once for each pixel (y, x) of each tilt, which is element i of the waves.
  __device__ Wave operator()(const Wave* wave, Index i, Index tilt, Index y, Index x) const {
    const Wave value = plane_wave ? Wave{1, 0} : wave[i];
    if (y >= slices.ny || x >= slices.nx) return value;
    const Index voxel = slices.at(m, y, x) - slices.data + tilt * tilt_stride;
    const float phase = scale * slices.data[voxel];
    Wave transmission = half_turns(phase * float(1 / kPi));
    if (absorption != 0 || attenuation) {
      const float decay = absorption * phase + (attenuation ? scale * attenuation[voxel] : 0.0f);
      transmission = expf(-decay) * transmission;
    }
    if (gradient.data) {
      const Wave product = scale * (value * conjugate(kept[i]));
      const Index place = gradient.at(m, y, x) - gradient.data + tilt * tilt_stride;
      write(gradient.data[place], product.im - absorption * product.re);
      if (by_attenuation) write(by_attenuation[place], -product.re);
      return value * conjugate(transmission);
    }
    const Wave transmitted = value * transmission;
    if (kept) kept[i] = transmitted;
    return transmitted;
  }

  __device__ void write(float& out, float value) const { out = accumulate ? out + value : value; }
};

// Marks a frequency that does not propagate. True rates are never positive.
constexpr double kBlocked = 1;

// Free space acting on the spectrum. Its transpose is the same over the opposite distance.
struct Propagation {
  const double* rates;  // turns of phase per Å, for each frequency
  double distance;
  float norm;  // cuFFT does not normalise
  // Null, or the factors of this distance or of its opposite, which spare the double precision.
  const Wave* table = nullptr;
  bool opposite = false;

  __device__ Wave computed(Index k) const {
    const double rate = rates[k];
    return rate > 0 ? Wave{0, 0} : norm * unit(rate * distance);
  }
  __device__ Wave operator()(Wave value, Index k) const {
    if (!table) return value * computed(k);
    return value * (opposite ? conjugate(table[k]) : table[k]);
  }
};

// Transmit, transform, propagate. The backward pass is a run of these too.
struct Step {
  Transmission transmission;
  Propagation propagation;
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
  Transmission transmissions[kSteps];
  Propagation propagations[kSteps];

  // The remainder keeps a pointer that cuFFT should not have passed from causing a fault.
  __device__ static std::size_t entry(const void* array, const Wave* buffer) {
    return std::size_t(static_cast<const Wave*>(array) - buffer) / kPitch % kSteps;
  }
};

}  // namespace pcaet::cuda
