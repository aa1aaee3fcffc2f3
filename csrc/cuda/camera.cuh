// From the exit waves' spectra to images and their loss, and back. All the exposures of all the
// waves of a pass share each transform.
//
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
  // Runs as a CUDA graph. The memory for the moments and `by_blur` is taken when first needed.
  void misfit(const std::vector<Comparison>& comparisons, Loss loss) override;
  void set_attenuation(ConstStack attenuation, Index stride) override;
  void add_attenuation_gradient(Stack by_attenuation, Index stride) override;

  struct View;

 private:
  // For passes with room for so many waves. An image is one exposure of one wave.
  struct Workspace {
    Workspace(const Camera& camera, Index waves);

    Index room;
    std::optional<Padding> padding;
    Buffer<AxisFactor> factors;  // [image][ny + nx]
    Buffer<Wave> fields;         // [image][field_ny][field_nx]
    Buffer<double> partial;      // the loss of each square of each field of one wave
    Buffer<float> columns;       // the moments' sums along ky; empty until they are wanted
    Buffer<Wave> blurred;        // what is being blurred, shaped as the fields; null if sharp
    Buffer<Wave> recorded;       // the blurred intensities' spectra; empty until they are wanted
    Buffer<PixelTerm<float>> residuals;  // of each pixel; null for white noise
    // Empty without a diffuse background: its source, and its own factors and fields.
    std::optional<DiffuseSource> diffuse;
    Buffer<AxisFactor> diffuse_factors;
    Buffer<Wave> backgrounds;
    Fft fft;
    Graphs graphs;
  };
  using Comparisons = std::vector<Comparison>;

  // Points `work_` to the workspace for the last pass of the waves.
  void follow_waves();
  // The pixels in the fields of one wave.
  Index pixels() const { return exposures_ * field_ny_ * field_nx_; }
  View view(Index wave) const;
  // The background's way to the detector, as that of a wave with a response for each exposure.
  View diffuse_view(Index wave) const;
  // Those of each wave in turn.
  void set_exposures(const std::vector<Exposure>& exposures) const;
  // From the exit waves' spectra to the fields; and from their gradients back to the cotangents.
  void expose(const Wave* spectra) const;
  void pull_back(const Wave* spectra, Wave* cotangents, const Comparisons& comparisons) const;
  // Behind a blur, leaves the intensity in `blurred`, and its spectrum in any `recorded`.
  void record(Wave* recorded) const;
  // Writes the losses, and replaces the fields by their gradients.
  void compare(const Comparisons& comparisons, Loss loss) const;
  void queue_misfit(const Wave* spectra, Wave* cotangents, const std::vector<Exposure>& fixed,
                    const Comparisons& comparisons, Loss loss) const;
  // The end of a convolution of `blurred`: multiplies its spectrum by `factors`, copies that to any
  // `recorded`, and transforms it back.
  void filter(const float* factors, Wave* recorded = nullptr) const;

  const Queue& queue_;
  Waves& waves_;
  WaveGrid grid_;  // of the period
  Index field_ny_, field_nx_, exposures_;
  float ray_damping_;
  // Null where the Lens's or the Detector's table is.
  Buffer<Wave> response_, rays_, diffuse_response_;
  Buffer<float> modulation_, weights_;
  Workspace single_;
  std::optional<Workspace> batch_;
  Workspace* work_ = &single_;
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
