#include "pcaet/rotation.hpp"

#include <cmath>
#include <limits>

#include "library/call.hpp"

namespace pcaet {
namespace {

using library::Call;
using library::text;

// The shape of the slices that `factor` makes of a volume.
Shape binned(const Call& call, Shape volume, Index factor) {
  if (factor < 1) call.refuse("factor must be at least 1, got " + std::to_string(factor));
  return {ceil_div(volume.nz, lesser(factor, volume.nz)), volume.ny, volume.nx};
}

// The output of an adjoint. Its depth is the caller's to choose, among those that give the slices.
Stack unbinned(Call& call, ConstStack slices, Index factor, RealView out) {
  const Stack volume = call.output("out", out, {out.shape.nz, slices.ny, slices.nx});
  const Index expected = binned(call, out.shape, factor).nz;
  if (slices.nz != expected) {
    call.refuse("out's depth " + std::to_string(volume.nz) + " and factor " +
                std::to_string(factor) + " make " + std::to_string(expected) +
                " slices, but slices has " + std::to_string(slices.nz));
  }
  return volume;
}

Rotation checked_rotation(const Call& call, double angle, Interpolation interpolation, Index depth,
                          Index factor) {
  if (!std::isfinite(angle)) call.refuse("angle must be finite, got " + text(angle));
  if (interpolation != Interpolation::kSinc && interpolation != Interpolation::kLinear) {
    call.refuse("interpolation must be kSinc or kLinear");
  }
  const int taps = interpolation == Interpolation::kSinc ? kSincTaps : kLinearTaps;
  return {angle, taps, depth, lesser(factor, depth), std::numeric_limits<double>::infinity()};
}

void turn(Call call, ConstRealView volume, double angle, Index factor, RealView out,
          Interpolation interpolation) {
  const ConstStack from = call.input("volume", volume);
  const Stack to = call.output("out", out, binned(call, volume.shape, factor));
  call.kernels().project(from, checked_rotation(call, angle, interpolation, from.nz, factor), to);
}

}  // namespace

void rotate(ConstRealView volume, double angle, RealView out, Interpolation interpolation,
            int threads) {
  turn(Call("rotate", threads), volume, angle, 1, out, interpolation);
}

void rotate_adjoint(ConstRealView volume, double angle, RealView out, Interpolation interpolation,
                    int threads) {
  Call call("rotate_adjoint", threads);
  const ConstStack from = call.input("volume", volume);
  const Stack to = call.output("out", out, volume.shape);
  call.kernels().project_adjoint(from, checked_rotation(call, angle, interpolation, to.nz, 1), 1,
                                 false, to);
}

void bin_slices(ConstRealView volume, Index factor, RealView out, int threads) {
  Call call("bin_slices", threads);
  const ConstStack from = call.input("volume", volume);
  const Stack to = call.output("out", out, binned(call, volume.shape, factor));
  call.kernels().bin_slices(from, lesser(factor, from.nz), to);
}

void bin_slices_adjoint(ConstRealView slices, Index factor, RealView out, int threads) {
  Call call("bin_slices_adjoint", threads);
  const ConstStack from = call.input("slices", slices);
  const Stack to = unbinned(call, from, factor, out);
  call.kernels().bin_slices_adjoint(from, lesser(factor, to.nz), to);
}

void project(ConstRealView volume, double angle, Index factor, RealView out,
             Interpolation interpolation, int threads) {
  turn(Call("project", threads), volume, angle, factor, out, interpolation);
}

void project_adjoint(ConstRealView slices, double angle, Index factor, RealView out,
                     bool accumulate, Interpolation interpolation, int threads) {
  Call call("project_adjoint", threads);
  const ConstStack from = call.input("slices", slices);
  const Stack to = unbinned(call, from, factor, out);
  call.kernels().project_adjoint(from, checked_rotation(call, angle, interpolation, to.nz, factor),
                                 1, accumulate, to);
}

}  // namespace pcaet
