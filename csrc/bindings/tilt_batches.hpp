// A plan's call for the solvers: the losses and the gradients of a batch of tilts.
#pragma once

#include "bindings/plan.hpp"

namespace pcaet::bindings {

// Plane waves through a batch of specimens, whose slices are replaced by the gradients. Each is
// (slices, exposures, measured, losses), and then perhaps (moments, by_blur, its own last
// spacing, attenuation, by_attenuation). They go together if they lie evenly in memory.
template <class Memory>
void gradients(CheckedPlan<Memory>& plan, const py::list& batch, float scale, py::handle spacing,
               int loss, float absorption) {
  require(!batch.empty(), "batch", "must not be empty");
  const Loss kind = checked_loss(loss);
  std::vector<Specimen> specimens;
  std::vector<Gradients> results;
  std::vector<Comparison> comparisons;
  std::vector<double> last;
  std::vector<Extent> outputs, inputs;
  for (const py::handle item : batch) {
    require(py::isinstance<py::tuple>(item) && (py::len(item) == 4 || py::len(item) == 9), "batch",
            "must hold tuples of 4 or 9");
    const auto parts = item.cast<py::tuple>();
    const auto part = [&](std::size_t k) {
      return k < parts.size() ? py::object(parts[k]) : py::none();
    };
    if (!specimens.empty()) {
      require_alike(stack<Memory, const float>(part(0), "slices"), "slices", specimens[0].slices);
    }
    const Specimen specimen =
        plan.form.checked_specimen(part(0), scale, spacing, absorption, part(7));
    const Gradients result = plan.form.checked_gradients(specimen, part(0), part(8));
    Comparison comparison =
        plan.form.checked_comparison(part(1), part(2), part(3), part(4), part(5));
    last.push_back(part(6).is_none() ? specimen.last_spacing(0) : part(6).template cast<double>());
    specimens.push_back(specimen), results.push_back(result);
    const bool shared =
        std::any_of(comparisons.begin(), comparisons.end(),
                    [&](const Comparison& other) { return other.by_blur == comparison.by_blur; });
    comparisons.push_back(comparison);
    require(!comparison.moments == !comparisons[0].moments &&
                !comparison.by_blur == !comparisons[0].by_blur &&
                !specimen.attenuation == !specimens[0].attenuation &&
                !result.attenuation == !results[0].attenuation,
            "batch", "must give the same arrays for each specimen");
    if (shared) comparison.by_blur = nullptr;
    plan.form.add_extents(comparison, outputs, inputs);
    outputs.insert(outputs.end(), {{"slices", result.slices},
                                   {"by_attenuation", result.slices.over(result.attenuation)}});
    inputs.emplace_back("attenuation", specimen.slices.over(specimen.attenuation));
  }
  const Specimen first = specimens[0];
  const auto count = Index(specimens.size());
  check_distances("spacing", last.data(), count, refuse);
  require(first.slices.nz <= plan.form.grid.kept_slices, "slices",
          "are more than the plan can keep");
  inputs.emplace_back("spacing", first.spacing, first.slices.nz);
  require_all_apart(outputs, inputs);

  const Index stride = count > 1 ? specimens[1].slices.data - first.slices.data : 0;
  bool even = true, alike = true;
  for (Index n = 0; n < count; ++n) {
    even &= specimens[n].slices.data == first.slices.data + n * stride &&
            specimens[n].attenuation == advanced(first.attenuation, n * stride) &&
            results[n].attenuation == advanced(results[0].attenuation, n * stride);
    alike &= last[n] == first.last_spacing(0);
  }
  plan.run([&] {
    plan.forget();
    for (Index start = 0; start < count; start += even ? count : 1) {
      Specimen group = specimens[start];
      group.waves = even ? count : 1, group.stride = stride;
      group.last = alike ? nullptr : &last[start];
      plan.waves->for_passes(group, [&](Index n, const Specimen& part) {
        const Gradients& result = results[start + n];
        const auto compared = comparisons.begin() + start + n;
        plan.waves->forward(part, nullptr, true);
        if (plan.form.lens.diffuse)
          plan.camera->set_attenuation(part.slices.over(part.attenuation), stride);
        plan.camera->misfit({compared, compared + part.waves}, kind);
        plan.waves->backward(part, result);
        if (plan.form.lens.diffuse && result.attenuation) {
          plan.camera->add_attenuation_gradient(result.slices.over(result.attenuation), stride);
        }
      });
    }
  });
}

}  // namespace pcaet::bindings
