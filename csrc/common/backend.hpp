// The kernels that every back end supplies.
//
// Arrays are on the back end's device unless marked "host". Callers have checked all shapes.
// Stacks may be plain or packed, in any mix, unless said otherwise, and outputs do not overlap
// inputs unless said otherwise. No result depends on the number of threads.
#pragma once

#include <memory>
#include <vector>

#include "common/atoms.hpp"
#include "common/camera.hpp"
#include "common/loss.hpp"
#include "common/projection.hpp"
#include "common/rigid.hpp"
#include "common/scan.hpp"
#include "common/shear.hpp"
#include "common/views.hpp"
#include "common/wave.hpp"

namespace pcaet {

// Null stays null.
template <class T>
PCAET_HD T* advanced(T* pointer, Index count) {
  return pointer ? pointer + count : nullptr;
}

// After slice m the wave travels spacing[m] Å.
struct Specimen {
  ConstStack slices;
  Transmission transmission;
  const double* spacing;               // host
  const float* attenuation = nullptr;  // shaped and laid out as the slices; null for none
  // A batch of waves has a specimen for each. The next one's arrays, and their gradients, lie
  // `stride` floats on. With a stride of 0 the waves share the slices, and their gradients add up.
  Index waves = 1, stride = 0;
  const double* last = nullptr;  // host; null, or each wave's own last spacing

  bool absorbs() const { return transmission.absorption != 0 || attenuation; }
  double last_spacing(Index wave) const { return last ? last[wave] : spacing[slices.nz - 1]; }
  // Of `count` waves from `first` on.
  Specimen part(Index first, Index count) const {
    return {slices.over(slices.data + first * stride),
            transmission,
            spacing,
            advanced(attenuation, first * stride),
            count,
            stride,
            advanced(last, first)};
  }
};

// Where the gradients of a loss go. Those that are null are not wanted.
struct Gradients {
  Stack slices;                  // may be the specimen's own, unless `accumulate`
  float* attenuation = nullptr;  // shaped and laid out as `slices`; needs a specimen that has one
  Complex* incident = nullptr;   // [wave][ny][nx]; needs slices as large as the wave
  bool accumulate = false;       // adds to the first two
};

// The way of waves through a specimen and back. It owns its workspace, and holds the exit waves of
// one pass and their cotangents, both as spectra. A read-out, such as a Camera, takes the first to
// its measurements, and sets the second.
class Multislice {
 public:
  virtual ~Multislice() = default;

  // Makes room for a batch of waves, and returns the most of them that one pass may take. Those of
  // a pass share its transforms on a GPU, and each has a thread on a CPU.
  virtual Index take(const Specimen& batch) = 0;
  // Calls body(first wave, specimen) for each pass of a batch.
  template <class Body>
  void for_passes(const Specimen& batch, const Body& body) {
    for (Index first = 0, most = take(batch); first < batch.waves; first += most) {
      body(first, batch.part(first, lesser(most, batch.waves - first)));
    }
  }

  // Sends `incident` ([wave][ny][nx]; null for plane waves) through the specimen. With `keep`,
  // stores what backward() needs.
  virtual void forward(const Specimen& specimen, const Complex* incident, bool keep) = 0;
  // Writes the gradients of the loss, and uses up the cotangents.
  virtual void backward(const Specimen& specimen, const Gradients& gradients) = 0;

  // The plainest read-out: the waves in real space, and the loss Re<cotangent, exit waves>.
  virtual void exit_wave(Complex* out) = 0;
  virtual void seed(const Complex* cotangent) = 0;
};

// One exit wave's images against measured ones.
struct Comparison {
  const Exposure* exposures;  // host
  ConstStack measured;        // a plane for each
  double* losses;             // one for each
  LensMoments* moments;       // null, or one for each
  // Null, or the gradient by the logarithm of each entry of the modulation is added to it.
  float* by_blur;
};

// The read-out that takes images of a Multislice's exit waves, through a lens and a detector.
class Camera {
 public:
  virtual ~Camera() = default;

  // Here the tables are on the device, and null for no change.
  virtual void set_tables(const CameraTables& tables) = 0;
  // Writes the intensity of each exposure (host) to a plane of `out`. The images of each further
  // wave follow in a stack like it.
  virtual void intensities(const Exposure* exposures, Stack out) = 0;
  // Takes a comparison for each wave, and sets the cotangents for the sum of the losses. All or
  // none must have moments, and likewise `by_blur`, which they may share.
  virtual void misfit(const std::vector<Comparison>& comparisons, Loss loss) = 0;

  // For a lens with a diffuse background, and packed stacks: the background's source, ahead of the
  // two above; and after misfit(), the gradient by that source, which is added. `stride` is that
  // of the Specimen.
  virtual void set_attenuation(ConstStack attenuation, Index stride) = 0;
  virtual void add_attenuation_gradient(Stack by_attenuation, Index stride) = 0;
};

// The read-out of 4D-STEM: for each position of a scan, the intensity of the exit waves'
// orthonormal spectra, summed over the probe's modes. A pattern is [ky][kx], in FFT order. It takes
// the waves through the slices and back many at a time, so it owns them.
class Scanner {
 public:
  virtual ~Scanner() = default;

  // With `keep`, it holds as many of the waves as it has room for.
  virtual void intensities(const Scan& scan, bool keep, float* patterns) = 0;
  // Writes the loss of each pattern against its `measured` one, and the gradients of their sum.
  // `kept` says that the last call kept the waves of this same scan.
  virtual void misfit(const Scan& scan, bool kept, const float* measured, Loss loss, double* losses,
                      const ScanGradients& gradients) = 0;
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

  // Beck and Teboulle's fast gradient projection, from a zero dual field, with step 1/12. `out`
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
  // `waves` is a new one of this back end, and must outlive the camera.
  virtual std::unique_ptr<Camera> camera(Multislice& waves, const Lens& lens,
                                         const Detector& detector) = 0;
  // For probes on `grid`. It must not outlive the back end.
  virtual std::unique_ptr<Scanner> scanner(const WaveGrid& grid, Index modes) = 0;
};

}  // namespace pcaet
