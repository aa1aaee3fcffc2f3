// The Python face of a back end, written once. Each function checks its arrays, so that no call
// can reach outside them, and releases the GIL around the kernel alone.
#pragma once

#include <algorithm>

#include "bindings/arrays.hpp"
#include "bindings/interpreter.hpp"
#include "bindings/multislice.hpp"
#include "bindings/scan.hpp"
#include "common/backend.hpp"
#include "common/momentum.hpp"

namespace pcaet::bindings {

inline Rotation checked_rotation(ConstStack from, ConstStack to, double angle, int taps,
                                 Index depth, Index factor, double radius, int axis) {
  require(axis == 1 || ((axis == 0 || axis == 2) && !from.packed && !to.packed), "axis",
          "must be 1, or for plain stacks 0 or 2");
  const Exchanged<const float> volume(from, axis), slices(to, axis);
  require_finite(angle, "angle");
  require(taps == kLinearTaps || taps == kSincTaps, "taps", "must be 2 or 6");
  require(depth > 0 && factor > 0, "depth and factor", "must be positive");
  require(radius >= 0, "radius", "must not be negative");
  require_shape(slices, "slices", (depth - 1) / factor + 1, volume.ny, slices.nx);
  // The kernels' tables grow with the depth. A grid this deep is empty far beyond the volume, so a
  // single slice loses nothing by being cut down on both sides.
  const Index deepest = 4 * (volume.nz + volume.nx) + 4096;
  if (depth > deepest && slices.nz == 1) depth = deepest + depth % 2;
  require(depth <= deepest + 1 || factor == 1, "depth", "must not be far beyond the volume's size");
  return {angle, taps, depth, lesser(factor, depth), radius, axis};
}

// The angles are copied, so that no other thread can change them after the check.
inline std::vector<double> checked_views(ConstStack volume, py::handle angles, int taps,
                                         ConstStack images) {
  require(taps == kLinearTaps || taps == kSincTaps, "taps", "must be 2 or 6");
  require(!volume.packed && !images.packed, "volume and images", "must be plain");
  require_shape(images, "images", images.nz, volume.ny, images.nx);
  const double* given = view<HostMemory, const double>(angles, "angles", {images.nz}).data;
  std::vector<double> views(given, given + images.nz);
  for (const double angle : views) require_finite(angle, "angles");
  return views;
}

inline Index checked_binning(ConstStack volume, ConstStack slices, Index factor) {
  require(factor > 0, "factor", "must be positive");
  require(!volume.packed && !slices.packed, "volume and slices", "must be plain");
  factor = lesser(factor, volume.nz);
  require_shape(slices, "slices", ceil_div(volume.nz, factor), volume.ny, volume.nx);
  return factor;
}

inline void require_iterations(Index iterations) {
  require(iterations > 0 && iterations <= kMostIterations, "iterations",
          "must be from 1 to " + std::to_string(kMostIterations));
}

template <class Memory>
AtomList checked_atoms(py::handle positions, py::handle coefficients, py::handle profiles,
                       ConstStack slices) {
  const auto at = view<Memory, const double>(positions, "positions", {kAny, 3});
  const Index count = at.shape[0];
  const auto table = view<Memory, const float>(profiles, "profiles", {kAny, kPowers, kAny});
  const Index terms = table.shape[0];
  require(terms == kTerms || terms == kFewTerms, "profiles", "must have 4 or 6 terms");
  require(table.shape[2] > 0 && table.shape[2] % 2 == 0, "profiles", "must have an even window");
  require(slices.packed, "slices", "must be packed");
  return {count,
          at.data,
          view<Memory, const float>(coefficients, "coefficients", {count, terms}).data,
          table.data,
          table.shape[2],
          terms};
}

inline Affine checked_affine(py::handle map) {
  Affine affine;
  const double* values = view<HostMemory, const double>(map, "map", {3, 4}).data;
  for (int k = 0; k < 12; ++k) affine.rows[k / 4][k % 4] = values[k];
  return affine;
}

inline void require_apart(const Extent& out, const AtomList& atoms) {
  require_apart({out}, {{"positions", atoms.positions, 3 * atoms.count},
                        {"coefficients", atoms.coefficients, atoms.terms * atoms.count},
                        {"profiles", atoms.profiles, atoms.terms * kPowers * atoms.window}});
}

// Returns the class, for the module to add its constructor. `Device` is Backend or derives from it.
template <class Memory, class Device>
py::class_<Device> bind_backend(py::module_& module) {
  using py::handle;
  using namespace py::literals;
  constexpr auto input = stack<Memory, const float>;
  constexpr auto output = stack<Memory, float>;

  find_main_thread();
  bind_multislice<Memory>(module);
  bind_scanner<Memory>(module);
  py::class_<Device> type(module, "Kernels", py::module_local());

  type.def("copy", [=](Device& self, handle source, handle out) {
    const ConstStack from = input(source, "source");
    const Stack to = output(out, "out");
    require_shape(to, "out", from.nz, from.ny, from.nx);
    require_apart({{"out", to}}, {replaceable("source", from, to)});
    const Unlocked unlocked;
    if (from.data != to.data) self.copy(from, to);
  });
  type.def("permute", [=](Device& self, handle source, int z, int y, int x, handle out) {
    const ConstStack from = input(source, "source");
    const Stack to = output(out, "out");
    const int order[3] = {z, y, x}, axes[3] = {0, 1, 2};
    require(std::is_permutation(order, order + 3, axes), "the order", "must hold 0, 1 and 2");
    require(from.packed && to.packed, "source and out", "must be packed");
    const Index sizes[3] = {from.nz, from.ny, from.nx};
    require_shape(to, "out", sizes[z], sizes[y], sizes[x]);
    require_apart({{"out", to}}, {{"source", from}});
    const Unlocked unlocked;
    self.permute(from, order, to);
  });
  type.def("all_finite", [](Device& self, handle values) {
    const auto array = view<Memory, const float>(values, "values", {kAny});
    const Unlocked unlocked;
    return self.all_finite(array.data, array.shape[0]);
  });

  type.def(
      "project",
      [=](Device& self, handle volume, double angle, int taps, Index depth, Index factor,
          double radius, handle out, int axis) {
        const ConstStack from = input(volume, "volume");
        const Stack to = output(out, "out");
        const Rotation rotation =
            checked_rotation(from, to, angle, taps, depth, factor, radius, axis);
        require_apart({{"out", to}}, {{"volume", from}});
        const Unlocked unlocked;
        self.project(from, rotation, to);
      },
      "volume"_a, "angle"_a, "taps"_a, "depth"_a, "factor"_a, "radius"_a, "out"_a, "axis"_a = 1);
  type.def(
      "project_adjoint",
      [=](Device& self, handle slices, double angle, int taps, Index depth, Index factor,
          double radius, float scale, bool accumulate, handle out, int axis) {
        const ConstStack from = input(slices, "slices");
        const Stack to = output(out, "out");
        const Rotation rotation =
            checked_rotation(to, from, angle, taps, depth, factor, radius, axis);
        require_finite(scale, "scale");
        require_apart({{"out", to}}, {{"slices", from}});
        const Unlocked unlocked;
        self.project_adjoint(from, rotation, scale, accumulate, to);
      },
      "slices"_a, "angle"_a, "taps"_a, "depth"_a, "factor"_a, "radius"_a, "scale"_a, "accumulate"_a,
      "out"_a, "axis"_a = 1);
  type.def("line_integrals", [=](Device& self, handle volume, handle angles, int taps, handle out) {
    const ConstStack from = input(volume, "volume");
    const Stack to = output(out, "out");
    const std::vector<double> views = checked_views(from, angles, taps, to);
    require_apart({{"out", to}}, {{"volume", from}});
    const Unlocked unlocked;
    self.line_integrals(from, views.data(), taps, to);
  });
  type.def("line_integrals_adjoint",
           [=](Device& self, handle images, handle angles, int taps, handle out) {
             const ConstStack from = input(images, "images");
             const Stack to = output(out, "out");
             const std::vector<double> views = checked_views(to, angles, taps, from);
             require_apart({{"out", to}}, {{"images", from}});
             const Unlocked unlocked;
             self.line_integrals_adjoint(from, views.data(), taps, to);
           });
  type.def("plane_moments", [=](Device& self, handle slices, handle gradient, handle out) {
    const ConstStack planes = input(slices, "slices"), by_planes = input(gradient, "gradient");
    require(planes.packed, "slices", "must be packed");
    require_alike(by_planes, "gradient", planes);
    double* sums = view<Memory, double>(out, "out", {planes.nz, PlaneMoments::kSums}).data;
    require_apart({{"out", sums, planes.nz * PlaneMoments::kSums}},
                  {{"slices", planes}, {"gradient", by_planes}});
    const Unlocked unlocked;
    self.plane_moments(planes, by_planes, reinterpret_cast<PlaneMoments*>(sums));
  });
  type.def("shift_planes",
           [=](Device& self, handle source, handle offsets, float scale, handle out) {
             const ConstStack from = input(source, "source");
             const Stack to = output(out, "out");
             require(from.packed && to.packed, "source and out", "must be packed");
             require(from.nz == 1 || to.nz == 1 || from.nz == to.nz, "source or out",
                     "must have one plane, or as many as the other");
             require_finite(scale, "scale");
             const Index count = greater(from.nz, to.nz);
             const double* pairs = view<Memory, const double>(offsets, "offsets", {count, 2}).data;
             require_apart({{"out", to}}, {{"source", from}, {"offsets", pairs, 2 * count}});
             const Unlocked unlocked;
             self.shift_planes(from, reinterpret_cast<const Offset*>(pairs), scale, to);
           });
  type.def("projection_misfit", [=](Device& self, handle images, handle measured, float sparsity,
                                    Index span, handle gradient, handle losses, handle moments) {
    const ConstStack predicted = input(images, "images"), pixels = input(measured, "measured");
    const Stack to = output(gradient, "gradient");
    require(predicted.packed, "images", "must be packed");
    require_alike(pixels, "measured", predicted);
    require_alike(to, "gradient", predicted);
    require_finite(sparsity, "sparsity");
    require(span >= 0 && span < 1 << 20, "span", "must be at least 0 and below 2^20");
    double* out = view<Memory, double>(losses, "losses", {to.nz}).data;
    const std::vector<Index> shape{to.nz, sizeof(ImageMoments) / sizeof(double)};
    auto* each = reinterpret_cast<ImageMoments*>(
        moments.is_none() ? nullptr : view<Memory, double>(moments, "moments", shape).data);
    require_apart({{"gradient", to}, {"losses", out, to.nz}, {"moments", each, to.nz}},
                  {{"images", predicted}, {"measured", pixels}});
    const Unlocked unlocked;
    self.projection_misfit(predicted, pixels, sparsity, span, to, out, each);
  });
  type.def("bin_slices", [=](Device& self, handle volume, Index factor, handle out) {
    const ConstStack from = input(volume, "volume");
    const Stack to = output(out, "out");
    factor = checked_binning(from, to, factor);
    require_apart({{"out", to}}, {{"volume", from}});
    const Unlocked unlocked;
    self.bin_slices(from, factor, to);
  });
  type.def("bin_slices_adjoint", [=](Device& self, handle slices, Index factor, handle out) {
    const ConstStack from = input(slices, "slices");
    const Stack to = output(out, "out");
    factor = checked_binning(to, from, factor);
    require_apart({{"out", to}}, {{"slices", from}});
    const Unlocked unlocked;
    self.bin_slices_adjoint(from, factor, to);
  });

  type.def("prox_tv", [=](Device& self, handle volume, float weight, Index iterations,
                          bool nonnegative, handle out) {
    const ConstStack from = input(volume, "volume");
    const Stack to = output(out, "out");
    require_shape(to, "out", from.nz, from.ny, from.nx);
    require(weight >= 0, "weight", "must be at least 0");
    require_iterations(iterations);
    require_apart({{"out", to}}, {replaceable("volume", from, to)});
    const Unlocked unlocked;
    self.prox_tv(from, weight, iterations, nonnegative, to);
  });
  type.def("tv_bytes", [](const Device& self, Index nz, Index ny, Index nx, Index iterations) {
    require(lesser(nz, lesser(ny, nx)) >= 0 && greater(nz, greater(ny, nx)) < Index(1) << 48,
            "the sizes", "must be from 0 to 2^48");
    require_iterations(iterations);
    return self.tv_bytes(nz, ny, nx, iterations);
  });
  type.def("prox_l1", [=](Device& self, handle volume, float weight, bool nonnegative, handle out) {
    const ConstStack from = input(volume, "volume");
    const Stack to = output(out, "out");
    require_alike(to, "out", from);
    require(weight >= 0, "weight", "must be at least 0");
    require_apart({{"out", to}}, {replaceable("volume", from, to)});
    const Unlocked unlocked;
    self.prox_l1(from, weight, nonnegative, to);
  });
  type.def("extrapolate",
           [=](Device& self, handle current, handle previous, float momentum, handle out) {
             const ConstStack now = input(current, "current"), before = input(previous, "previous");
             const Stack to = output(out, "out");
             require_alike(before, "previous", now);
             require_alike(to, "out", now);
             require_finite(momentum, "momentum");
             require_apart({{"out", to}},
                           {replaceable("current", now, to), replaceable("previous", before, to)});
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
      require_apart({{"volume", to}}, {replaceable("mask", given, to)});
      flags = given.data;
    }
    const Unlocked unlocked;
    self.confine(to, radius, flags);
  });

  type.def("deposit",
           [=](Device& self, handle positions, handle coefficients, handle profiles, handle out) {
             const Stack to = output(out, "out");
             const AtomList atoms = checked_atoms<Memory>(positions, coefficients, profiles, to);
             require_apart({"out", to}, atoms);
             const Unlocked unlocked;
             self.deposit(atoms, to);
           });
  type.def(
      "deposit_gradient", [=](Device& self, handle positions, handle coefficients, handle profiles,
                              handle cotangent, handle by_position, handle by_coefficient) {
        const ConstStack from = input(cotangent, "cotangent");
        const AtomList atoms = checked_atoms<Memory>(positions, coefficients, profiles, from);
        const AtomGradient to{
            view<Memory, double>(by_position, "by_position", {atoms.count, 3}).data,
            view<Memory, float>(by_coefficient, "by_coefficient", {atoms.count, atoms.terms}).data};
        const Extent first{"by_position", to.positions, 3 * atoms.count};
        const Extent second{"by_coefficient", to.coefficients, atoms.terms * atoms.count};
        require_apart({first, second}, {{"cotangent", from}});
        require_apart(first, atoms);
        require_apart(second, atoms);
        const Unlocked unlocked;
        self.deposit_gradient(atoms, from, to);
      });
  type.def("turn_atoms", [](Device& self, handle positions, handle map, handle out) {
    const auto from = view<Memory, const double>(positions, "positions", {kAny, 3});
    const Index count = from.shape[0];
    double* to = view<Memory, double>(out, "out", from.shape).data;
    const Affine affine = checked_affine(map);
    require_apart({{"out", to, 3 * count}}, {{"positions", from.data, 3 * count}});
    const Unlocked unlocked;
    self.turn_atoms(count, from.data, affine, to);
  });
  type.def("add_atom_gradients", [](Device& self, handle positions, handle map, handle by_index,
                                    handle by_coefficient, handle position_sums,
                                    handle coefficient_sums, handle wrench) {
    const auto by_term = view<Memory, const float>(by_coefficient, "by_coefficient", {kAny, kAny});
    const Index count = by_term.shape[0], terms = by_term.shape[1];
    const AtomPullBack atoms{
        count,
        terms,
        view<Memory, const double>(positions, "positions", {count, 3}).data,
        checked_affine(map),
        view<Memory, const double>(by_index, "by_index", {count, 3}).data,
        by_term.data,
        {view<Memory, double>(position_sums, "position_sums", {count, 3}).data,
         view<Memory, float>(coefficient_sums, "coefficient_sums", {count, terms}).data}};
    double* total = view<Memory, double>(wrench, "wrench", {kWrench}).data;
    require_apart({{"position_sums", atoms.sums.positions, 3 * count},
                   {"coefficient_sums", atoms.sums.coefficients, terms * count},
                   {"wrench", total, kWrench}},
                  {{"positions", atoms.positions, 3 * count},
                   {"by_index", atoms.by_index, 3 * count},
                   {"by_coefficient", by_term.data, terms * count}});
    const Unlocked unlocked;
    self.add_atom_gradients(atoms, total);
  });

  type.def(
      "multislice",
      [](Device& self, Index ny, Index nx, double sampling, double wavelength, double band_limit,
         Index kept_slices, handle camera) {
        return std::make_unique<CheckedPlan<Memory>>(
            self, WaveGrid{ny, nx, sampling, wavelength, band_limit, kept_slices}, camera);
      },
      py::keep_alive<0, 1>());
  type.def(
      "scanner",
      [](Device& self, Index ny, Index nx, double sampling, double wavelength, double band_limit,
         Index kept_slices, Index modes) {
        return std::make_unique<CheckedScanner<Memory>>(
            self, WaveGrid{ny, nx, sampling, wavelength, band_limit, kept_slices}, modes);
      },
      py::keep_alive<0, 1>());
  return type;
}

}  // namespace pcaet::bindings
