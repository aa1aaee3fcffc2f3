// The Python face of a multislice plan.
#pragma once

#include <memory>
#include <mutex>

#include "bindings/arrays.hpp"
#include "common/backend.hpp"

namespace pcaet::bindings {

// A plan, with what is needed to check the calls made on it.
template <class Memory>
class CheckedPlan {
 public:
  // `lens` is None or (field_ny, field_nx, exposures, response, rays or None, ray_damping,
  // modulation or None).
  CheckedPlan(Backend& backend, const WaveGrid& grid, py::handle lens) : grid_(grid) {
    constexpr Index kLargest = Index(1) << 20;  // keeps every product of sizes within 64 bits
    require(grid.ny > 0 && grid.nx > 0 && grid.kept_slices >= 0 && grid.ny < kLargest &&
                grid.nx < kLargest && grid.kept_slices < kLargest,
            "the wave's sizes", "must be positive and below 2^20");
    if (!lens.is_none()) {
      const auto items = lens.cast<py::tuple>();
      const auto table = [&](py::handle array, const char* name) {
        return view<HostMemory, const Complex>(array, name, {grid.ny, grid.nx}).data;
      };
      lens_ = {items[0].cast<Index>(),
               items[1].cast<Index>(),
               items[2].cast<Index>(),
               table(items[3], "response"),
               items[4].is_none() ? nullptr : table(items[4], "rays"),
               items[5].cast<double>(),
               nullptr};
      require(lens_.field_ny > 0 && lens_.field_ny <= grid.ny && lens_.field_nx > 0 &&
                  lens_.field_nx <= grid.nx && lens_.exposures > 0,
              "the detector's field", "must be no larger than the wave");
      if (!items[6].is_none()) {
        lens_.modulation =
            view<HostMemory, const float>(items[6], "modulation", {lens_.field_ny, lens_.field_nx})
                .data;
      }
    }
    const py::gil_scoped_release unlocked;
    plan_ = backend.multislice(grid, lens_.exposures ? &lens_ : nullptr);
  }

  void forward(py::handle slices, float scale, py::handle spacing, py::handle incident, bool keep,
               float absorption, py::handle attenuation) {
    const Specimen specimen = checked_specimen(slices, scale, spacing, absorption, attenuation);
    const Complex* wave = incident.is_none() ? nullptr : image<const Complex>(incident, "wave");
    require(!keep || specimen.slices.nz <= grid_.kept_slices, "slices",
            "are more than the plan can keep");
    run([&] {
      if (keep) kept_ = specimen.slices;
      plan_->forward(specimen, wave, keep);
    });
  }

  void exit_wave(py::handle out) {
    Complex* wave = image<Complex>(out, "out");
    run([&] { plan_->exit_wave(wave); });
  }

  void intensities(py::handle exposures, py::handle out) {
    const Stack images = stack<Memory, float>(out, "out");
    const Exposure* shots = checked_exposures(exposures, images, "out");
    run([&] { plan_->intensities(shots, images); });
  }

  void seed(py::handle cotangent) {
    const Complex* wave = image<const Complex>(cotangent, "cotangent");
    require(grid_.kept_slices > 0, "the plan", "keeps no slices");
    run([&] { plan_->seed(wave); });
  }

  // `loss` is the number of a Loss. `moments` is None or [exposure][weight][b][a].
  void misfit(py::handle exposures, py::handle measured, int loss, py::handle losses,
              py::handle moments) {
    using M = LensMoments;
    const ConstStack images = stack<Memory, const float>(measured, "measured");
    const Exposure* shots = checked_exposures(exposures, images, "measured");
    require(loss >= 0 && loss <= int(Loss::kLinear), "loss", "must be 0, 1 or 2");
    double* out = view<Memory, double>(losses, "losses", {images.nz}).data;
    const std::vector<Index> shape{images.nz, M::kWeights, M::kOrders, M::kOrders};
    double* sums =
        moments.is_none() ? nullptr : view<Memory, double>(moments, "moments", shape).data;
    run([&] { plan_->misfit(shots, images, Loss(loss), out, reinterpret_cast<M*>(sums)); });
  }

  void backward(py::handle slices, float scale, py::handle spacing, py::handle out,
                float absorption, py::handle attenuation, py::handle by_attenuation,
                py::handle by_incident, bool accumulate) {
    const Specimen specimen = checked_specimen(slices, scale, spacing, absorption, attenuation);
    Gradients gradients{stack<Memory, float>(out, "out"), nullptr, nullptr, accumulate};
    if (!by_attenuation.is_none()) {
      require(specimen.attenuation, "by_attenuation", "needs an attenuation");
      const Stack second = stack<Memory, float>(by_attenuation, "by_attenuation");
      require_alike(second, "by_attenuation", gradients.slices);
      gradients.attenuation = second.data;
    }
    if (!by_incident.is_none()) {
      require_shape(specimen.slices, "slices", specimen.slices.nz, grid_.ny, grid_.nx);
      gradients.incident = image<Complex>(by_incident, "by_incident");
    }
    run([&] {
      require(kept_.nz > 0, "backward", "needs a forward pass that kept its waves");
      require_shape(specimen.slices, "slices", kept_.nz, kept_.ny, kept_.nx);
      require_shape(gradients.slices, "out", kept_.nz, kept_.ny, kept_.nx);
      plan_->backward(specimen, gradients);
    });
  }

 private:
  template <class Call>
  void run(const Call& call) {
    const py::gil_scoped_release unlocked;
    const std::lock_guard<std::mutex> lock(mutex_);
    call();
  }

  template <class T>
  T* image(py::handle array, const char* name) const {
    return view<Memory, T>(array, name, {grid_.ny, grid_.nx}).data;
  }

  Specimen checked_specimen(py::handle slices, float scale, py::handle spacing, float absorption,
                            py::handle attenuation) const {
    const ConstStack planes = stack<Memory, const float>(slices, "slices");
    require(planes.ny <= grid_.ny && planes.nx <= grid_.nx, "slices", "must fit in the wave");
    const double* steps = view<HostMemory, const double>(spacing, "spacing", {planes.nz}).data;
    if (attenuation.is_none()) return {planes, scale, steps, absorption, nullptr};
    const ConstStack second = stack<Memory, const float>(attenuation, "attenuation");
    require_alike(second, "attenuation", planes);
    return {planes, scale, steps, absorption, second.data};
  }

  const Exposure* checked_exposures(py::handle exposures, ConstStack images,
                                    const char* name) const {
    require(
        images.nz == lens_.exposures && images.ny <= lens_.field_ny && images.nx <= lens_.field_nx,
        name, "must have one image for each exposure, within the detector's field");
    static_assert(sizeof(Exposure) == 4 * sizeof(double));
    return reinterpret_cast<const Exposure*>(
        view<HostMemory, const double>(exposures, "exposures", {images.nz, 4}).data);
  }

  WaveGrid grid_;
  Lens lens_{};
  ConstStack kept_{};  // only its shape is used
  std::unique_ptr<Multislice> plan_;
  std::mutex mutex_;
};

template <class Memory>
void bind_multislice(py::module_& module) {
  using Plan = CheckedPlan<Memory>;
  using namespace py::literals;
  py::class_<Plan>(module, "Multislice", py::module_local())
      .def("forward", &Plan::forward, "slices"_a, "scale"_a, "spacing"_a, "incident"_a, "keep"_a,
           "absorption"_a = 0.0f, "attenuation"_a = py::none())
      .def("exit_wave", &Plan::exit_wave)
      .def("intensities", &Plan::intensities)
      .def("seed", &Plan::seed)
      .def("misfit", &Plan::misfit, "exposures"_a, "measured"_a, "loss"_a, "losses"_a,
           "moments"_a = py::none())
      .def("backward", &Plan::backward, "slices"_a, "scale"_a, "spacing"_a, "out"_a,
           "absorption"_a = 0.0f, "attenuation"_a = py::none(), "by_attenuation"_a = py::none(),
           "by_incident"_a = py::none(), "accumulate"_a = false);
}

}  // namespace pcaet::bindings
