// From the exit wave's spectrum to images and their loss, and back. All exposures go together.
// The methods are in lens.cu and detector.cu. Every sum is a gather or a tree of fixed shape.
#pragma once

#include <optional>

#include "cuda/diffuse.cuh"
#include "cuda/fft.cuh"
#include "cuda/graph.cuh"
#include "cuda/multislice.cuh"
#include "cuda/padding.cuh"

namespace pcaet::cuda {

// What one exposure gives to one frequency along one axis.
struct alignas(16) AxisFactor {
  Wave phase;       // along y, times the root of the gain
  float ray;        // Å
  float frequency;  // 1/Å
};

class Camera final : public pcaet::Camera {
 public:
  Camera(const Queue& queue, Waves& waves, const Lens& lens, const Detector& detector);

  void set_tables(const CameraTables& tables) override;
  void intensities(const Exposure* exposures, Stack out) override;
  // It is a graph. The memory for the moments and for `by_blur` is taken when first needed.
  void misfit(const Exposure* exposures, ConstStack measured, Loss loss, double* losses,
              LensMoments* moments, float* by_blur) override;
  void set_attenuation(ConstStack attenuation) override;
  void add_attenuation_gradient(Stack by_attenuation) override;

  struct View;

 private:
  View view() const;
  // The background's way to the detector, as that of a wave with a response for each exposure.
  View diffuse_view() const;
  void set_exposures(const Exposure* exposures) const;
  // From the exit wave's spectrum to the fields; and from their gradients back to its cotangent.
  void expose(const Wave* spectrum) const;
  void pull_back(const Wave* spectrum, Wave* cotangent, LensMoments* moments);
  // Behind a blur, leaves the intensity in `blurred_`, and its spectrum in any `recorded`.
  void record(Wave* recorded) const;
  // Writes the losses, and replaces the fields by their gradients.
  void compare(ConstStack measured, Loss loss, double* losses, float* by_blur);
  void queue_misfit(const Wave* spectrum, Wave* cotangent, const std::vector<Exposure>& fixed,
                    ConstStack measured, Loss loss, double* losses, LensMoments* moments,
                    float* by_blur);
  // Multiplies the spectrum of `blurred_` by `factors`, in real space before and after. It is
  // copied to `recorded` after that, or else multiplied with it into `by_blur` before. Both may be
  // null.
  void filter(const float* factors, Wave* recorded = nullptr, float* by_blur = nullptr) const;

  const Queue& queue_;
  Waves& waves_;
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
  // Null for white noise: the weights, and each pixel's residual.
  Buffer<float> weights_;
  Buffer<PixelTerm<float>> residuals_;
  // Empty without a diffuse background: its source, and its own response, factors and fields.
  std::optional<DiffuseSource> diffuse_;
  Buffer<Wave> diffuse_response_;
  Buffer<AxisFactor> diffuse_factors_;
  Buffer<Wave> backgrounds_;
  Fft fft_;
  Graphs graphs_;
};

// The camera as its kernels see it.
struct Camera::View {
  Index ny, nx, field_ny, field_nx, exposures;
  float ray_damping;
  const Wave *response, *rays;
  const AxisFactor* factors;
  Wave *fields, *blurred;  // the second is null for a sharp detector
  Wave* backgrounds;       // null for none
  Index response_stride;   // between exposures

  __device__ Index place(Index j, Index y, Index x) const {
    return (j * field_ny + y) * field_nx + x;
  }
  __device__ Wave& field(Index j, Index y, Index x) const { return fields[place(j, y, x)]; }
  // The intensity that arrives at the detector, and the one that it reports.
  __device__ float arrived(Index i) const {
    return intensity(fields[i]) + (backgrounds ? backgrounds[i].re : 0.0f);
  }
  __device__ float recorded(Index i) const { return blurred ? blurred[i].re : arrived(i); }
  // The transpose of arrived, in place, for twice the gradient by the intensity.
  __device__ void send_back(Index i, float slope) const {
    fields[i] = slope * fields[i];
    if (backgrounds) backgrounds[i] = {0.5f * slope, 0};
  }

  __device__ AxisFactor along_y(Index j, Index ky) const { return factors[j * (ny + nx) + ky]; }
  __device__ AxisFactor along_x(Index j, Index kx) const { return along_y(j, ny + kx); }

  // The ray displacement times ray_damping. The lens must have rays.
  __device__ Wave damped_ray(Index j, Index ky, Index kx) const {
    return ray_damping * (rays[ky * nx + kx] + Wave{along_x(j, kx).ray, along_y(j, ky).ray});
  }

  __device__ Wave transfer(Index j, Index ky, Index kx) const {
    const Wave value =
        response[j * response_stride + ky * nx + kx] * along_x(j, kx).phase * along_y(j, ky).phase;
    return rays ? expf(-intensity(damped_ray(j, ky, kx))) * value : value;
  }
};

}  // namespace pcaet::cuda
