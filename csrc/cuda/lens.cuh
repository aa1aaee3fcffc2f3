// From the exit wave's spectrum to images and their loss, and back. All exposures go together.
#pragma once

#include <optional>

#include "common/wave.hpp"
#include "cuda/diffuse.cuh"
#include "cuda/fft.cuh"
#include "cuda/padding.cuh"

namespace pcaet::cuda {

// What one exposure gives to one frequency along one axis.
struct alignas(16) AxisFactor {
  Wave phase;       // along y, times the root of the gain
  float ray;        // Å
  float frequency;  // 1/Å
};

class Camera {
 public:
  Camera(const Queue& queue, const WaveGrid& grid, const Lens& lens);

  void set_tables(const LensTables& tables);

  // The spectra are normalised: an inverse transform with no scaling gives the wave.
  void intensities(const Wave* spectrum, const Exposure* exposures, Stack out) const;
  void misfit(const Wave* spectrum, const Exposure* exposures, ConstStack measured, Loss loss,
              double* losses, float* by_blur);
  // After misfit: the gradient of its losses by the spectrum. `moments` may be null.
  void pull_back(const Wave* spectrum, Wave* cotangent, LensMoments* moments);
  // Null unless the lens has a diffuse background. pull_back writes its gradient too.
  const DiffuseSource* diffuse() const { return diffuse_ ? &*diffuse_ : nullptr; }

  struct View;

 private:
  View view() const;
  // The background's way to the detector, as that of a wave with a response for each exposure.
  View diffuse_view() const;
  void expose(const Wave* spectrum, const Exposure* exposures, Wave* recorded) const;
  // Multiplies the spectrum of `blurred_` by `factors`, in real space before and after. It is
  // copied to `recorded` after that, or else multiplied with it into `by_blur` before. Both may be
  // null.
  void filter(const float* factors, Wave* recorded = nullptr, float* by_blur = nullptr) const;

  const Queue& queue_;
  WaveGrid grid_;  // of the period
  std::optional<Padding> padding_;
  Index field_ny_, field_nx_, exposures_;
  float ray_damping_;
  Buffer<Wave> response_, rays_;
  Buffer<AxisFactor> factors_;  // [exposure][ny + nx]
  Buffer<Wave> fields_;         // [exposure][field_ny][field_nx]
  Buffer<double> partial_;      // the loss of each square of each field
  Buffer<float> columns_;       // the moments' sums along ky; empty until they are wanted
  // Null for a sharp detector: its modulation, and what is being blurred, shaped as the fields.
  Buffer<float> modulation_;
  Buffer<Wave> blurred_;
  Buffer<Wave> recorded_;  // the blurred intensities' spectra; empty until they are wanted
  // Null for white noise: the weights, and each pixel's residual beside 1 / its amplitude.
  Buffer<float> weights_;
  Buffer<Wave> residuals_;
  // Empty without a diffuse background: its source, and its own response, factors and fields.
  std::optional<DiffuseSource> diffuse_;
  Buffer<Wave> diffuse_response_;
  Buffer<AxisFactor> diffuse_factors_;
  Buffer<Wave> backgrounds_;
  Fft fft_;
};

}  // namespace pcaet::cuda
