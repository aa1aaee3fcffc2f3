// A Multislice with its read-out, and the calls that take one wave through it step by step.
#pragma once

#include <memory>
#include <mutex>

#include "bindings/interpreter.hpp"
#include "bindings/plan_form.hpp"

namespace pcaet::bindings {

template <class Memory>
class CheckedPlan {
 public:
  CheckedPlan(Backend& backend, const WaveGrid& grid, py::handle tables) : form(grid, tables) {
    const Unlocked unlocked;
    waves = backend.multislice(grid);
    if (form.lens.exposures) camera = backend.camera(*waves, form.lens, form.detector);
  }

  void forward(py::handle slices, float scale, py::handle spacing, py::handle incident, bool keep,
               float absorption, py::handle attenuation) {
    const Specimen specimen =
        form.checked_specimen(slices, scale, spacing, absorption, attenuation);
    const Complex* wave =
        incident.is_none() ? nullptr : form.template image<const Complex>(incident, "wave");
    require(!keep || specimen.slices.nz <= form.grid.kept_slices, "slices",
            "are more than the plan can keep");
    run([&] {
      forget();
      waves->forward(specimen, wave, keep);
      if (form.lens.diffuse) camera->set_attenuation(specimen.slices.over(specimen.attenuation), 0);
      sent = true;
      if (keep) kept = specimen.slices;
    });
  }

  void exit_wave(py::handle out) {
    Complex* wave = form.template image<Complex>(out, "out");
    run([&] {
      require(sent, "exit_wave", "needs a forward pass");
      waves->exit_wave(wave);
    });
  }

  void set_lens(py::handle response, py::handle rays, py::handle modulation, py::handle weights) {
    const std::vector<Index> period{form.lens.ny, form.lens.nx},
        field{form.detector.ny, form.detector.nx};
    const CameraTables tables{
        form.replacement(response, "response", form.lens.response, period),
        form.replacement(rays, "rays", form.lens.rays, period),
        form.replacement(modulation, "modulation", form.detector.modulation, field),
        form.replacement(weights, "weights", form.detector.weights, field)};
    require(form.lens.exposures > 0, "the plan", "has no lens");
    run([&] { camera->set_tables(tables); });
  }

  void intensities(py::handle exposures, py::handle out) {
    const Stack images = stack<Memory, float>(out, "out");
    const Exposure* shots = form.checked_exposures(exposures, images, "out");
    require_apart({{"out", images}}, {{"exposures", shots, images.nz}});
    run([&] {
      require(sent, "intensities", "needs a forward pass");
      camera->intensities(shots, images);
    });
  }

  void seed(py::handle cotangent) {
    const Complex* wave = form.template image<const Complex>(cotangent, "cotangent");
    run([&] {
      require(!form.lens.diffuse, "seed", "needs a lens without a diffuse background");
      require(kept.nz > 0, "seed", "needs a forward pass that kept its waves");
      waves->seed(wave);
      seeded = true;
    });
  }

  // `loss` is the number of a Loss. `moments` is None or [exposure][weight][b][a].
  void misfit(py::handle exposures, py::handle measured, int loss, py::handle losses,
              py::handle moments, py::handle by_blur) {
    const Comparison comparison =
        form.checked_comparison(exposures, measured, losses, moments, by_blur);
    const Loss kind = checked_loss(loss);
    std::vector<Extent> outputs, inputs;
    form.add_extents(comparison, outputs, inputs);
    require_all_apart(outputs, inputs);
    run([&] {
      require(sent, "misfit", "needs a forward pass");
      camera->misfit({comparison}, kind);
      seeded = true;
    });
  }

  void backward(py::handle slices, float scale, py::handle spacing, py::handle out,
                float absorption, py::handle attenuation, py::handle by_attenuation,
                py::handle by_incident, bool accumulate) {
    const Specimen specimen =
        form.checked_specimen(slices, scale, spacing, absorption, attenuation);
    Gradients gradients = form.checked_gradients(specimen, out, by_attenuation);
    gradients.accumulate = accumulate;
    if (!by_incident.is_none()) {
      require_shape(specimen.slices, "slices", specimen.slices.nz, form.grid.ny, form.grid.nx);
      gradients.incident = form.template image<Complex>(by_incident, "by_incident");
    }
    const ConstStack planes = specimen.slices;
    const Stack first = gradients.slices;
    require_apart({{"out", first},
                   {"by_attenuation", first.over(gradients.attenuation)},
                   {"by_incident", gradients.incident, form.grid.ny * form.grid.nx}},
                  {accumulate ? Extent{"slices", planes} : replaceable("slices", planes, first),
                   {"attenuation", planes.over(specimen.attenuation)},
                   {"spacing", specimen.spacing, planes.nz}});
    run([&] {
      require(kept.nz > 0, "backward", "needs a forward pass that kept its waves");
      require(seeded, "backward", "needs a new seed or misfit");
      require_shape(specimen.slices, "slices", kept.nz, kept.ny, kept.nx);
      require_shape(gradients.slices, "out", kept.nz, kept.ny, kept.nx);
      seeded = false;
      waves->backward(specimen, gradients);
      if (form.lens.diffuse && gradients.attenuation) {
        camera->add_attenuation_gradient(first.over(gradients.attenuation), 0);
      }
    });
  }

  template <class Call>
  void run(const Call& call) {
    const Unlocked unlocked;
    const std::lock_guard<std::mutex> lock(mutex_);
    call();
  }

  // Before work that overwrites what the plan holds, and may throw halfway.
  void forget() {
    sent = false;
    seeded = false;
    kept = {};
  }

  const PlanForm<Memory> form;
  // Only a call within run() may touch the rest.
  std::unique_ptr<Multislice> waves;
  std::unique_ptr<Camera> camera;
  // What the plan holds: an exit wave, a cotangent, and the waves in slices of this shape.
  bool sent = false, seeded = false;
  ConstStack kept{};

 private:
  std::mutex mutex_;
};

}  // namespace pcaet::bindings
