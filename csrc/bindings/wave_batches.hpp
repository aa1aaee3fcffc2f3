// A plan's calls for the public ops: a batch of waves through one specimen, and back.
#pragma once

#include "bindings/plan.hpp"

namespace pcaet::bindings {

// Also sets the batch's count of waves.
template <class Memory>
const Complex* checked_waves(const PlanForm<Memory>& form, py::handle incident, Specimen& batch) {
  require(!form.lens.diffuse, "a batch of waves", "needs a lens without a diffuse background");
  if (incident.is_none()) return nullptr;
  const auto waves =
      view<Memory, const Complex>(incident, "wave", {kAny, form.grid.ny, form.grid.nx});
  require(waves.shape[0] > 0, "wave", "must not be empty");
  batch.waves = waves.shape[0];
  return waves.data;
}

template <class Memory>
std::vector<Extent> inputs_of(const PlanForm<Memory>& form, const Specimen& batch,
                              const Complex* waves, const Exposure* exposures) {
  return {{"slices", batch.slices},
          {"attenuation", batch.slices.over(batch.attenuation)},
          {"spacing", batch.spacing, batch.slices.nz},
          {"wave", waves, batch.waves * form.pixels()},
          {"exposures", exposures, form.lens.exposures}};
}

// What a batch's read-out gives, or is seeded with: images, or without exposures complex waves.
template <class T>
struct Results {
  const Exposure* exposures;
  BasicStack<T> first;  // the first wave's
  Extent extent;

  BasicStack<T> of(Index wave) const { return first.over(first.data + wave * first.size()); }
};

template <class T, class Memory>
Results<T> checked_results(const PlanForm<Memory>& form, py::handle array, const char* name,
                           Index waves, py::handle exposures) {
  if (exposures.is_none()) {
    using Pair = std::conditional_t<std::is_const_v<T>, const Complex, Complex>;
    Pair* data = view<Memory, Pair>(array, name, {waves, form.grid.ny, form.grid.nx}).data;
    return {nullptr,
            {reinterpret_cast<T*>(data), 1, form.grid.ny, 2 * form.grid.nx, false},
            {name, data, waves * form.pixels()}};
  }
  const auto images = view<Memory, T>(array, name, {waves, kAny, kAny, kAny});
  const BasicStack<T> first{images.data, images.shape[1], images.shape[2], images.shape[3], false};
  require(first.size() > 0, name, "must not be empty");
  return {form.checked_exposures(exposures, first, name),
          first,
          {name, first.data, waves * first.size()}};
}

// A batch of waves through one specimen. Without `exposures`, `out` gets the exit waves, and
// otherwise their images. `incident` is [wave, y, x], or None for one plane wave. Only a batch of
// one can be kept.
template <class Memory>
void send(CheckedPlan<Memory>& plan, py::handle slices, py::handle spacing, float absorption,
          py::handle attenuation, py::handle incident, py::handle exposures, py::handle out,
          bool keep) {
  Specimen batch = plan.form.checked_specimen(slices, 1, spacing, absorption, attenuation);
  const Complex* waves = checked_waves(plan.form, incident, batch);
  const auto results = checked_results<float>(plan.form, out, "out", batch.waves, exposures);
  require(!keep || (batch.waves == 1 && batch.slices.nz <= plan.form.grid.kept_slices), "slices",
          "are more than the plan can keep");
  require_all_apart({results.extent}, inputs_of(plan.form, batch, waves, results.exposures));
  plan.run([&] {
    plan.forget();
    plan.waves->for_passes(batch, [&](Index first, const Specimen& part) {
      plan.waves->forward(part, advanced(waves, first * plan.form.pixels()), keep);
      const Stack result = results.of(first);
      results.exposures ? plan.camera->intensities(results.exposures, result)
                        : plan.waves->exit_wave(reinterpret_cast<Complex*>(result.data));
    });
    plan.sent = batch.waves == 1;
    if (keep) plan.kept = batch.slices;
  });
}

// The gradients of send(). `seeds` are the cotangents of its results, or with `exposures` what
// `loss` takes as measured. Then `losses` is [wave, exposure], and any `moments` have those axes
// first. With `kept`, the plan still holds the forward pass.
template <class Memory>
void send_back(CheckedPlan<Memory>& plan, py::handle slices, py::handle spacing, float absorption,
               py::handle attenuation, py::handle incident, py::handle exposures, py::handle seeds,
               int loss, py::handle losses, py::handle moments, py::handle out,
               py::handle by_attenuation, py::handle by_incident, bool kept) {
  Specimen batch = plan.form.checked_specimen(slices, 1, spacing, absorption, attenuation);
  const Complex* waves = checked_waves(plan.form, incident, batch);
  const auto given =
      checked_results<const float>(plan.form, seeds, "seeds", batch.waves, exposures);
  const Loss kind = checked_loss(loss);
  const Index count = plan.form.lens.exposures, images = batch.waves * count;
  double* sums =
      given.exposures ? view<Memory, double>(losses, "losses", {batch.waves, count}).data : nullptr;
  LensMoments* lens =
      given.exposures ? plan.form.checked_moments(moments, {batch.waves, count}) : nullptr;
  Gradients gradients = plan.form.checked_gradients(batch, out, by_attenuation);
  const Stack by_slices = gradients.slices;
  require_alike(by_slices, "out", batch.slices);
  Complex* by_waves = nullptr;
  if (!by_incident.is_none()) {
    require_shape(batch.slices, "slices", batch.slices.nz, plan.form.grid.ny, plan.form.grid.nx);
    by_waves = view<Memory, Complex>(by_incident, "by_incident",
                                     {batch.waves, plan.form.grid.ny, plan.form.grid.nx})
                   .data;
  }
  require(batch.slices.nz <= plan.form.grid.kept_slices, "slices",
          "are more than the plan can keep");
  std::vector<Extent> inputs = inputs_of(plan.form, batch, waves, given.exposures);
  inputs.push_back(given.extent);
  require_all_apart({{"out", by_slices},
                     {"by_attenuation", by_slices.over(gradients.attenuation)},
                     {"by_incident", by_waves, batch.waves * plan.form.pixels()},
                     {"losses", sums, images},
                     {"moments", lens, images}},
                    inputs);
  plan.run([&] {
    if (kept) {
      require(plan.kept.nz > 0 && batch.waves == 1, "kept",
              "needs a forward pass that kept its waves");
      require_shape(batch.slices, "slices", plan.kept.nz, plan.kept.ny, plan.kept.nx);
    }
    plan.forget();
    plan.waves->for_passes(batch, [&](Index first, const Specimen& part) {
      if (!kept) plan.waves->forward(part, advanced(waves, first * plan.form.pixels()), true);
      std::vector<Comparison> each;
      for (Index n = first; given.exposures && n < first + part.waves; ++n) {
        each.push_back(
            {given.exposures, given.of(n), sums + n * count, advanced(lens, n * count), nullptr});
      }
      given.exposures ? plan.camera->misfit(each, kind)
                      : plan.waves->seed(reinterpret_cast<const Complex*>(given.of(first).data));
      gradients.incident = advanced(by_waves, first * plan.form.pixels());
      gradients.accumulate = first > 0;
      plan.waves->backward(part, gradients);
    });
  });
}

}  // namespace pcaet::bindings
