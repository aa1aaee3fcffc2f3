// The Python face of a Scanner.
#pragma once

#include <array>
#include <mutex>
#include <utility>

#include "bindings/interpreter.hpp"
#include "bindings/plan_form.hpp"

namespace pcaet::bindings {

// A plain array [z, y, x] of float32 or complex64.
template <class Memory, class T>
BasicPhases<T> phases_of(py::handle object, const char* name, const std::vector<Index>& shape) {
  using Pair = std::conditional_t<std::is_const_v<T>, const Complex, Complex>;
  const py::object interface = py::getattr(object, Memory::kInterface, py::dict());
  if (py::str(interface.attr("get")("typestr")).cast<std::string>() == type_code<Complex>()) {
    const auto array = view<Memory, Pair>(object, name, shape);
    return {reinterpret_cast<T*>(array.data), array.shape[0], array.shape[1], array.shape[2], 2};
  }
  const auto array = view<Memory, T>(object, name, shape);
  return {array.data, array.shape[0], array.shape[1], array.shape[2], 1};
}

template <class Memory>
class CheckedScanner {
 public:
  CheckedScanner(Backend& backend, const WaveGrid& grid, Index modes) : grid_(grid), modes_(modes) {
    check_grid(grid, refuse);
    check_modes(modes, refuse);
    const Unlocked unlocked;
    scanner_ = backend.scanner(grid, modes);
  }

  void intensities(py::handle phases, py::handle probes, py::handle positions, py::handle spacing,
                   float absorption, py::handle out, bool keep) {
    const Scan scan = checked_scan(phases, probes, positions, spacing, absorption);
    float* patterns = view<Memory, float>(out, "out", {scan.count, grid_.ny, grid_.nx}).data;
    require_all_apart({{"out", patterns, scan.count * pixels()}}, inputs_of(scan, nullptr));
    require(!keep || scan.phases.nz <= grid_.kept_slices, "phases",
            "have more slices than the plan can keep");
    const Unlocked unlocked;
    const std::lock_guard<std::mutex> lock(mutex_);
    kept_ = {};
    scanner_->intensities(scan, keep, patterns);
    if (keep) kept_ = form_of(scan);
  }

  // `loss` is the number of a Loss. `by_probes` and `by_positions` may be None together. With
  // `kept`, the plan still holds the forward pass.
  void misfit(py::handle phases, py::handle probes, py::handle positions, py::handle spacing,
              float absorption, py::handle measured, int loss, py::handle losses,
              py::handle by_phases, py::handle by_probes, py::handle by_positions, bool kept) {
    const Scan scan = checked_scan(phases, probes, positions, spacing, absorption);
    const auto [data, nz, ny, nx, parts] = scan.phases;
    require(nz <= grid_.kept_slices, "phases", "have more slices than the plan can keep");
    const Loss kind = checked_loss(loss);
    const float* patterns =
        view<Memory, const float>(measured, "measured", {scan.count, grid_.ny, grid_.nx}).data;
    double* out = view<Memory, double>(losses, "losses", {scan.count}).data;
    const Phases first = phases_of<Memory, float>(by_phases, "by_phases", {nz, ny, nx});
    require(first.parts == parts, "by_phases", "must have the dtype of the phases");
    ScanGradients gradients{first.data, nullptr, nullptr};
    if (!by_probes.is_none() || !by_positions.is_none()) {
      gradients.probes =
          view<Memory, Complex>(by_probes, "by_probes", {modes_, grid_.ny, grid_.nx}).data;
      gradients.positions =
          view<Memory, double>(by_positions, "by_positions", {scan.count, 2}).data;
    }
    const std::vector<Extent> outputs{{"losses", out, scan.count},
                                      {"by_phases", first.data, first.size()},
                                      {"by_probes", gradients.probes, modes_ * pixels()},
                                      {"by_positions", gradients.positions, 2 * scan.count}};
    require_all_apart(outputs, inputs_of(scan, patterns));
    const Unlocked unlocked;
    const std::lock_guard<std::mutex> lock(mutex_);
    require(std::exchange(kept_, {}) == form_of(scan) || !kept, "kept",
            "needs a forward pass that kept its waves");
    scanner_->misfit(scan, kept, patterns, kind, out, gradients);
  }

 private:
  using Form = std::array<Index, 5>;
  static Form form_of(const Scan& scan) {
    return {scan.phases.nz, scan.phases.ny, scan.phases.nx, scan.phases.parts, scan.count};
  }

  Index pixels() const { return grid_.ny * grid_.nx; }

  Scan checked_scan(py::handle phases, py::handle probes, py::handle positions, py::handle spacing,
                    float absorption) const {
    const auto slices = phases_of<Memory, const float>(phases, "phases", {kAny, kAny, kAny});
    require(slices.size() > 0, "phases", "must not be empty");
    const double* steps = view<HostMemory, const double>(spacing, "spacing", {slices.nz}).data;
    check_distances("spacing", steps, slices.nz, refuse);
    require_finite(absorption, "absorption");
    const auto waves = view<Memory, const Complex>(probes, "probes", {modes_, grid_.ny, grid_.nx});
    const auto places = view<Memory, const double>(positions, "positions", {kAny, 2});
    require(places.shape[0] > 0, "positions", "must not be empty");
    return {slices, absorption, steps, waves.data, places.data, places.shape[0]};
  }

  std::vector<Extent> inputs_of(const Scan& scan, const float* measured) const {
    return {{"phases", scan.phases.data, scan.phases.size()},
            {"probes", scan.probes, modes_ * pixels()},
            {"positions", scan.positions, 2 * scan.count},
            {"spacing", scan.spacing, scan.phases.nz},
            {"measured", measured, scan.count * pixels()}};
  }

  WaveGrid grid_;
  Index modes_;
  Form kept_{};  // of the scan whose waves the plan holds
  std::unique_ptr<Scanner> scanner_;
  std::mutex mutex_;
};

template <class Memory>
void bind_scanner(py::module_& module) {
  using Plan = CheckedScanner<Memory>;
  py::class_<Plan>(module, "Scanner", py::module_local())
      .def("intensities", &Plan::intensities)
      .def("misfit", &Plan::misfit);
}

}  // namespace pcaet::bindings
