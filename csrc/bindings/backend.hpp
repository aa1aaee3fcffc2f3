// The Python face of a back end, written once. Each function checks its arrays, so that no call
// can reach outside them, and releases the GIL around the kernel alone.
#pragma once

#include <algorithm>
#include <cmath>

#include "bindings/arrays.hpp"
#include "bindings/multislice.hpp"
#include "common/backend.hpp"

namespace pcaet::bindings {

inline Projection checked_projection(ConstStack volume, ConstStack slices, double angle, int taps,
                                     Index depth, Index factor, double radius) {
  require(std::isfinite(angle), "angle", "must be finite");
  require(taps == kLinearTaps || taps == kSincTaps, "taps", "must be 2 or 6");
  require(depth > 0 && factor > 0 && radius >= 0, "depth, factor and radius", "must be positive");
  require_shape(slices, "slices", ceil_div(depth, lesser(factor, depth)), volume.ny, slices.nx);
  return {angle, taps, depth, lesser(factor, depth), radius};
}

inline Index checked_binning(ConstStack volume, ConstStack slices, Index factor) {
  require(factor > 0, "factor", "must be positive");
  require(!volume.packed && !slices.packed, "volume and slices", "must be plain");
  factor = lesser(factor, volume.nz);
  require_shape(slices, "slices", ceil_div(volume.nz, factor), volume.ny, volume.nx);
  return factor;
}

template <class Memory>
AtomList checked_atoms(py::handle positions, py::handle coefficients, py::handle profiles,
                       ConstStack slices) {
  const auto at = view<Memory, const double>(positions, "positions", {kAny, 3});
  const Index count = at.shape[0];
  const auto table = view<Memory, const float>(profiles, "profiles", {kTerms, kPowers, kAny});
  require(table.shape[2] > 0 && table.shape[2] % 2 == 0, "profiles", "must have an even window");
  require(slices.packed, "slices", "must be packed");
  return {count, at.data,
          view<Memory, const float>(coefficients, "coefficients", {count, kTerms}).data, table.data,
          table.shape[2]};
}

// Returns the class, for the module to add its constructor. `Device` is Backend or derives from it.
template <class Memory, class Device>
py::class_<Device> bind_backend(py::module_& module) {
  using py::handle;
  using Unlocked = py::gil_scoped_release;
  constexpr auto input = stack<Memory, const float>;
  constexpr auto output = stack<Memory, float>;

  bind_multislice<Memory>(module);
  py::class_<Device> type(module, "Kernels", py::module_local());

  type.def("copy", [=](Device& self, handle source, handle out) {
    const ConstStack from = input(source, "source");
    const Stack to = output(out, "out");
    require_shape(to, "out", from.nz, from.ny, from.nx);
    const Unlocked unlocked;
    self.copy(from, to);
  });
  type.def("permute", [=](Device& self, handle source, int z, int y, int x, handle out) {
    const ConstStack from = input(source, "source");
    const Stack to = output(out, "out");
    const int order[3] = {z, y, x}, axes[3] = {0, 1, 2};
    require(std::is_permutation(order, order + 3, axes), "the order", "must hold 0, 1 and 2");
    require(from.packed && to.packed, "source and out", "must be packed");
    const Index sizes[3] = {from.nz, from.ny, from.nx};
    require_shape(to, "out", sizes[z], sizes[y], sizes[x]);
    const Unlocked unlocked;
    self.permute(from, order, to);
  });
  type.def("all_finite", [](Device& self, handle values) {
    const auto array = view<Memory, const float>(values, "values", {kAny});
    const Unlocked unlocked;
    return self.all_finite(array.data, array.shape[0]);
  });

  type.def("project", [=](Device& self, handle volume, double angle, int taps, Index depth,
                          Index factor, double radius, handle out) {
    const ConstStack from = input(volume, "volume");
    const Stack to = output(out, "out");
    const Projection projection = checked_projection(from, to, angle, taps, depth, factor, radius);
    const Unlocked unlocked;
    self.project(from, projection, to);
  });
  type.def("project_adjoint", [=](Device& self, handle slices, double angle, int taps, Index depth,
                                  Index factor, double radius, float scale, bool accumulate,
                                  handle out) {
    const ConstStack from = input(slices, "slices");
    const Stack to = output(out, "out");
    const Projection projection = checked_projection(to, from, angle, taps, depth, factor, radius);
    const Unlocked unlocked;
    self.project_adjoint(from, projection, scale, accumulate, to);
  });
  type.def("plane_moments", [=](Device& self, handle slices, handle gradient, handle out) {
    const ConstStack planes = input(slices, "slices"), by_planes = input(gradient, "gradient");
    require(planes.packed, "slices", "must be packed");
    require_alike(by_planes, "gradient", planes);
    double* sums = view<Memory, double>(out, "out", {planes.nz, PlaneMoments::kSums}).data;
    const Unlocked unlocked;
    self.plane_moments(planes, by_planes, reinterpret_cast<PlaneMoments*>(sums));
  });
  type.def("bin_slices", [=](Device& self, handle volume, Index factor, handle out) {
    const ConstStack from = input(volume, "volume");
    const Stack to = output(out, "out");
    factor = checked_binning(from, to, factor);
    const Unlocked unlocked;
    self.bin_slices(from, factor, to);
  });
  type.def("bin_slices_adjoint", [=](Device& self, handle slices, Index factor, handle out) {
    const ConstStack from = input(slices, "slices");
    const Stack to = output(out, "out");
    factor = checked_binning(to, from, factor);
    const Unlocked unlocked;
    self.bin_slices_adjoint(from, factor, to);
  });

  type.def("prox_tv", [=](Device& self, handle volume, float weight, Index iterations,
                          bool nonnegative, handle out) {
    const ConstStack from = input(volume, "volume");
    const Stack to = output(out, "out");
    require_shape(to, "out", from.nz, from.ny, from.nx);
    require(iterations > 0, "iterations", "must be positive");
    const Unlocked unlocked;
    self.prox_tv(from, weight, iterations, nonnegative, to);
  });
  type.def("prox_l1", [=](Device& self, handle volume, float weight, bool nonnegative, handle out) {
    const ConstStack from = input(volume, "volume");
    const Stack to = output(out, "out");
    require_alike(to, "out", from);
    const Unlocked unlocked;
    self.prox_l1(from, weight, nonnegative, to);
  });
  type.def("extrapolate",
           [=](Device& self, handle current, handle previous, float momentum, handle out) {
             const ConstStack now = input(current, "current"), before = input(previous, "previous");
             const Stack to = output(out, "out");
             require_alike(before, "previous", now);
             require_alike(to, "out", now);
             const Unlocked unlocked;
             self.extrapolate(now, before, momentum, to);
           });
  type.def("confine", [=](Device& self, handle volume, double radius, handle mask) {
    const Stack to = output(volume, "volume");
    require(radius >= 0, "radius", "must not be negative");
    const float* flags = nullptr;
    if (!mask.is_none()) {
      const ConstStack given = input(mask, "mask");
      require_alike(given, "mask", to);
      flags = given.data;
    }
    const Unlocked unlocked;
    self.confine(to, radius, flags);
  });

  type.def("deposit",
           [=](Device& self, handle positions, handle coefficients, handle profiles, handle out) {
             const Stack to = output(out, "out");
             const AtomList atoms = checked_atoms<Memory>(positions, coefficients, profiles, to);
             const Unlocked unlocked;
             self.deposit(atoms, to);
           });
  type.def("deposit_gradient",
           [=](Device& self, handle positions, handle coefficients, handle profiles,
               handle cotangent, handle by_position, handle by_coefficient) {
             const ConstStack from = input(cotangent, "cotangent");
             const AtomList atoms = checked_atoms<Memory>(positions, coefficients, profiles, from);
             const AtomGradient to{
                 view<Memory, double>(by_position, "by_position", {atoms.count, 3}).data,
                 view<Memory, float>(by_coefficient, "by_coefficient", {atoms.count, kTerms}).data};
             const Unlocked unlocked;
             self.deposit_gradient(atoms, from, to);
           });

  type.def(
      "multislice",
      [](Device& self, Index ny, Index nx, double sampling, double wavelength, double band_limit,
         Index kept_slices, handle lens) {
        return std::make_unique<CheckedPlan<Memory>>(
            self, WaveGrid{ny, nx, sampling, wavelength, band_limit, kept_slices}, lens);
      },
      py::keep_alive<0, 1>());
  return type;
}

}  // namespace pcaet::bindings
