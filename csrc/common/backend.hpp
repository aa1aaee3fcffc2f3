// The kernels that every back end supplies.
//
// Arrays are on the back end's device unless marked "host". Callers have checked all shapes.
// Stacks may be plain or packed, in any mix, unless said otherwise, and outputs do not overlap
// inputs unless said otherwise. No result depends on the number of threads.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "common/atoms.hpp"
#include "common/camera.hpp"
#include "common/loss.hpp"
#include "common/projection.hpp"
#include "common/rigid.hpp"
#include "common/shear.hpp"
#include "common/views.hpp"
#include "common/wave.hpp"

namespace pcaet {

// After slice m the wave travels spacing[m] Å.
struct Specimen {
  ConstStack slices;
  Transmission transmission;
  const double* spacing;               // host
  const float* attenuation = nullptr;  // shaped and laid out as the slices; null for none

  bool absorbs() const { return transmission.absorption != 0 || attenuation; }
};

// Where the gradients of a loss go. Those that are null are not wanted.
struct Gradients {
  Stack slices;                  // may be the specimen's own, unless `accumulate`
  float* attenuation = nullptr;  // shaped and laid out as `slices`; needs a specimen that has one
  Complex* incident = nullptr;   // [ny][nx]; needs slices as large as the wave
  bool accumulate = false;       // adds to the first two
};

// A wave's way through a specimen and back. It owns its workspace, and holds one exit wave and the
// cotangent of that wave, both as spectra. A read-out, such as a Camera, takes the first to its
// measurements, and sets the second.
class Multislice {
 public:
  virtual ~Multislice() = default;

  // Sends `incident` ([ny][nx]; null for a plane wave) through the specimen. With `keep`, stores
  // what backward() needs.
  virtual void forward(const Specimen& specimen, const Complex* incident, bool keep) = 0;
  // Writes the gradients of the loss, and uses up the cotangent.
  virtual void backward(const Specimen& specimen, const Gradients& gradients) = 0;

  // The plainest read-out: the wave in real space, and the loss Re<cotangent, exit wave>.
  virtual void exit_wave(Complex* out) = 0;
  virtual void seed(const Complex* cotangent) = 0;

  // Sends a plane wave through each of a batch of specimens, and replaces their slices by the
  // gradients. All are like `first`, which has no attenuation. read_out(n) is called while the n-th
  // exit wave is held, and must set its cotangent. A back end may take the specimens together.
  virtual void gradients(const Specimen& first, const std::vector<float*>& slices,
                         const std::function<void(std::size_t)>& read_out) {
    for (std::size_t n = 0; n < slices.size(); ++n) {
      Specimen specimen = first;
      specimen.slices.data = slices[n];
      forward(specimen, nullptr, true);
      read_out(n);
      backward(specimen, {writable(first.slices, slices[n])});
    }
  }

 protected:
  static Stack writable(ConstStack like, float* data) {
    return {data, like.nz, like.ny, like.nx, like.packed};
  }
};

// The read-out that takes images of a Multislice's exit wave, through a lens and a detector.
class Camera {
 public:
  virtual ~Camera() = default;

  // Here the tables are on the device, and null for no change.
  virtual void set_tables(const CameraTables& tables) = 0;
  // Writes the intensity of each exposure (host) to a plane of `out`.
  virtual void intensities(const Exposure* exposures, Stack out) = 0;
  // Writes the loss of each exposure (host) against its plane of `measured`, and sets the cotangent
  // for their sum. `moments` is null, or has room for each exposure's. Unless it is null, `by_blur`
  // gets the gradient by the logarithm of each entry of the modulation added to it.
  virtual void misfit(const Exposure* exposures, ConstStack measured, Loss loss, double* losses,
                      LensMoments* moments, float* by_blur) = 0;

  // For a lens with a diffuse background, and packed stacks: the background's source, ahead of the
  // two above; and after misfit(), the gradient by that source, which is added.
  virtual void set_attenuation(ConstStack attenuation) = 0;
  virtual void add_attenuation_gradient(Stack by_attenuation) = 0;
};

class Backend {
 public:
  virtual ~Backend() = default;

  // If set, a kernel that holds the host for long calls this now and then, on the caller's thread.
  // It may throw to abandon the kernel, whose output is then undefined.
  void (*poll)() = nullptr;

  // Copies between layouts.
  virtual void copy(ConstStack in, Stack out) = 0;
  // Axis k of `out` is axis order[k] of `in`, with the axes (z, y, x). Packed stacks only.
  virtual void permute(ConstStack in, const int (&order)[3], Stack out) = 0;
  // Waits for the device, so it has no place inside a loop over tilts.
  virtual bool all_finite(const float* values, Index count) = 0;

  // `slices` has ceil(depth / factor) planes, of any width. With factor 1 this is the rotation.
  virtual void project(ConstStack volume, const Rotation& rotation, Stack slices) = 0;
  // volume = scale * (the transpose of project)(slices), added to the volume if `accumulate`.
  virtual void project_adjoint(ConstStack slices, const Rotation& rotation, float scale,
                               bool accumulate, Stack volume) = 0;
  // Plane k of `images`, of any width, is `project` at angles[k] (host) onto one slice that is deep
  // enough to lose nothing. Plain stacks only.
  virtual void line_integrals(ConstStack volume, const double* angles, int taps, Stack images) = 0;
  virtual void line_integrals_adjoint(ConstStack images, const double* angles, int taps,
                                      Stack volume) = 0;
  // One entry of `out` for each plane of two packed stacks of one shape.
  virtual void plane_moments(ConstStack slices, ConstStack gradient, PlaneMoments* out) = 0;
  // Adds `scale` times plane k of `in`, sampled from offsets[k] on, to plane k of a zeroed `out`. A
  // stack of one plane stands for every k, so this can sum planes or spread one; the opposite
  // offsets give the transpose. Packed stacks only.
  virtual void shift_planes(ConstStack in, const Offset* offsets, float scale, Stack out) = 0;
  // Writes each image's least-squares loss against `measured`, whose NaN pixels are left out, after
  // a constant background is fitted. `gradient` gets that loss's, plus twice `sparsity` times the
  // image's rms residual. With a `span` above 0 it is that of the loss of detail instead, as are
  // the moments. Packed stacks only; `moments` may be null.
  virtual void projection_misfit(ConstStack images, ConstStack measured, float sparsity, Index span,
                                 Stack gradient, double* losses, ImageMoments* moments) = 0;
  // Plain stacks only.
  virtual void bin_slices(ConstStack volume, Index factor, Stack slices) = 0;
  virtual void bin_slices_adjoint(ConstStack slices, Index factor, Stack volume) = 0;

  // Beck and Teboulle's fast gradient rotation, from a zero dual field, with step 1/12. `out`
  // may be `in`.
  virtual void prox_tv(ConstStack in, float weight, Index iterations, bool nonnegative,
                       Stack out) = 0;
  // The workspace that prox_tv takes for a packed volume of this shape.
  virtual double tv_bytes(Index nz, Index ny, Index nx, Index iterations) const = 0;
  // The next three take stacks of one layout, and `out` may be an input.
  virtual void prox_l1(ConstStack in, float weight, bool nonnegative, Stack out) = 0;
  // out = current + momentum * (current - previous)
  virtual void extrapolate(ConstStack current, ConstStack previous, float momentum, Stack out) = 0;
  // Zeroes the voxels beyond `radius` of the axis, and those where `mask` (may be null) is zero.
  virtual void confine(Stack volume, double radius, const float* mask) = 0;

  // Packed slices only. Overwrites them.
  virtual void deposit(const AtomList& atoms, Stack slices) = 0;
  // The gradient of <cotangent, deposit(atoms)>.
  virtual void deposit_gradient(const AtomList& atoms, ConstStack cotangent, AtomGradient out) = 0;
  // Both arrays are [count][3].
  virtual void turn_atoms(Index count, const double* positions, const Affine& map,
                          double* indices) = 0;
  // The transpose of turn_atoms, added to the atoms' sums. Their wrench is added to `wrench`.
  virtual void add_atom_gradients(const AtomPullBack& atoms, double* wrench) = 0;

  // It must not outlive the back end.
  virtual std::unique_ptr<Multislice> multislice(const WaveGrid& grid) = 0;
  // `waves` is one that this back end made, and must outlive the camera.
  virtual std::unique_ptr<Camera> camera(Multislice& waves, const Lens& lens,
                                         const Detector& detector) = 0;
};

}  // namespace pcaet
