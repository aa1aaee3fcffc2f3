// Rotation about y, binning along z, and the two fused.
#pragma once

#include "pcaet/view.hpp"

namespace pcaet {

enum class Interpolation { kSinc, kLinear };  // six taps, or two

// Turns a volume by θ = `angle` degrees about +y through its centre, so that a point moves to
// x' = x cos θ + z sin θ, z' = -x sin θ + z cos θ. `out` has the volume's shape, and whatever
// leaves the grid is lost.
PCAET_API void rotate(ConstRealView volume, double angle, RealView out,
                      Interpolation interpolation = Interpolation::kSinc, int threads = 0);

// The exact transpose of rotate(), which is not its inverse.
PCAET_API void rotate_adjoint(ConstRealView volume, double angle, RealView out,
                              Interpolation interpolation = Interpolation::kSinc, int threads = 0);

// Sums every `factor` planes. `out` has ceil(nz / factor) planes, as the last bin may be short.
PCAET_API void bin_slices(ConstRealView volume, std::int64_t factor, RealView out, int threads = 0);

// The transpose of bin_slices(): repeats each slice `factor` times, up to the depth of `out`.
PCAET_API void bin_slices_adjoint(ConstRealView slices, std::int64_t factor, RealView out,
                                  int threads = 0);

// rotate() and then bin_slices() in one pass, with no rotated volume.
PCAET_API void project(ConstRealView volume, double angle, std::int64_t factor, RealView out,
                       Interpolation interpolation = Interpolation::kSinc, int threads = 0);

// The exact transpose of project(). With `accumulate`, the result is added to `out`.
PCAET_API void project_adjoint(ConstRealView slices, double angle, std::int64_t factor,
                               RealView out, bool accumulate = false,
                               Interpolation interpolation = Interpolation::kSinc, int threads = 0);

}  // namespace pcaet
