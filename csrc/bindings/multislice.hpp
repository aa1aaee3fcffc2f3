// The Python face of a multislice plan.
#pragma once

#include <algorithm>
#include <memory>
#include <mutex>

#include "bindings/arrays.hpp"
#include "bindings/interpreter.hpp"
#include "common/backend.hpp"

namespace pcaet::bindings {

inline void require_lengths(const double* lengths, Index count, const char* name) {
  const auto fits = [](double length) { return std::abs(length) <= kLongestDistance; };
  require(std::all_of(lengths, lengths + count, fits), name, "must be finite and within 1e12 Å");
}

inline Loss checked_loss(int number) {
  require(number >= 0 && number <= int(Loss::kLinear), "loss", "must be 0, 1 or 2");
  return Loss(number);
}

// A plan, with what is needed to check the calls made on it.
template <class Memory>
class CheckedPlan {
 public:
  // `lens` is None, or a tuple that holds the fields of a Lens under their names.
  CheckedPlan(Backend& backend, const WaveGrid& grid, py::handle lens) : grid_(grid) {
    require(grid.ny > 0 && grid.nx > 0 && grid.kept_slices >= 0 && grid.ny < kSizeLimit &&
                grid.nx < kSizeLimit && grid.kept_slices < kSizeLimit,
            "the wave's sizes", "must be positive and below 2^20");
    const auto usable = [](double length) { return length > 1e-30 && length < 1e30; };
    require(usable(grid.sampling) && usable(grid.wavelength), "the pixel size and the wavelength",
            "must be between 1e-30 and 1e30 Å");
    require(grid.band_limit >= 0, "band_limit", "must not be negative");
    if (!lens.is_none()) lens_ = checked_lens(lens);
    const Unlocked unlocked;
    plan_ = backend.multislice(grid, lens_.exposures ? &lens_ : nullptr);
  }

  void forward(py::handle slices, float scale, py::handle spacing, py::handle incident, bool keep,
               float absorption, py::handle attenuation) {
    const Specimen specimen = checked_specimen(slices, scale, spacing, absorption, attenuation);
    const Complex* wave = incident.is_none() ? nullptr : image<const Complex>(incident, "wave");
    require(!keep || specimen.slices.nz <= grid_.kept_slices, "slices",
            "are more than the plan can keep");
    run([&] {
      forget();
      plan_->forward(specimen, wave, keep);
      sent_ = true;
      if (keep) kept_ = specimen.slices;
    });
  }

  void exit_wave(py::handle out) {
    Complex* wave = image<Complex>(out, "out");
    run([&] {
      require(sent_, "exit_wave", "needs a forward pass");
      plan_->exit_wave(wave);
    });
  }

  void set_lens(py::handle response, py::handle rays, py::handle modulation, py::handle weights) {
    const WaveGrid period = lens_.period(grid_);
    const std::vector<Index> waves{period.ny, period.nx}, field{lens_.field_ny, lens_.field_nx};
    const LensTables tables{replacement(response, "response", lens_.response, waves),
                            replacement(rays, "rays", lens_.rays, waves),
                            replacement(modulation, "modulation", lens_.modulation, field),
                            replacement(weights, "weights", lens_.weights, field)};
    require(lens_.exposures > 0, "the plan", "has no lens");
    run([&] { plan_->set_lens(tables); });
  }

  void intensities(py::handle exposures, py::handle out) {
    const Stack images = stack<Memory, float>(out, "out");
    const Exposure* shots = checked_exposures(exposures, images, "out");
    require_apart({{"out", images}}, {{"exposures", shots, images.nz}});
    run([&] {
      require(sent_, "intensities", "needs a forward pass");
      plan_->intensities(shots, images);
    });
  }

  void seed(py::handle cotangent) {
    const Complex* wave = image<const Complex>(cotangent, "cotangent");
    run([&] {
      require(!lens_.diffuse, "seed", "needs a lens without a diffuse background");
      require(kept_.nz > 0, "seed", "needs a forward pass that kept its waves");
      plan_->seed(wave);
      seeded_ = true;
    });
  }

  // `loss` is the number of a Loss. `moments` is None or [exposure][weight][b][a].
  void misfit(py::handle exposures, py::handle measured, int loss, py::handle losses,
              py::handle moments, py::handle by_blur) {
    using M = LensMoments;
    const ConstStack images = stack<Memory, const float>(measured, "measured");
    const Exposure* shots = checked_exposures(exposures, images, "measured");
    const Loss kind = checked_loss(loss);
    double* out = view<Memory, double>(losses, "losses", {images.nz}).data;
    const std::vector<Index> shape{images.nz, M::kWeights, M::kOrders, M::kOrders};
    double* sums =
        moments.is_none() ? nullptr : view<Memory, double>(moments, "moments", shape).data;
    M* each = reinterpret_cast<M*>(sums);
    require(by_blur.is_none() || lens_.modulation, "by_blur", "needs a lens with a modulation");
    float* spectrum =
        by_blur.is_none()
            ? nullptr
            : view<Memory, float>(by_blur, "by_blur", {lens_.field_ny, lens_.field_nx}).data;
    require_apart({{"losses", out, images.nz},
                   {"moments", each, images.nz},
                   {"by_blur", spectrum, lens_.field_ny * lens_.field_nx}},
                  {{"measured", images}, {"exposures", shots, images.nz}});
    run([&] {
      require(sent_, "misfit", "needs a forward pass");
      plan_->misfit(shots, images, kind, out, each, spectrum);
      seeded_ = true;
    });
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
      require(!lens_.diffuse || second.packed, "by_attenuation", "must be packed");
      gradients.attenuation = second.data;
    }
    if (!by_incident.is_none()) {
      require_shape(specimen.slices, "slices", specimen.slices.nz, grid_.ny, grid_.nx);
      gradients.incident = image<Complex>(by_incident, "by_incident");
    }
    const ConstStack planes = specimen.slices;
    const Stack first = gradients.slices;
    require_apart({{"out", first},
                   {"by_attenuation", first.over(gradients.attenuation)},
                   {"by_incident", gradients.incident, grid_.ny * grid_.nx}},
                  {accumulate ? Extent{"slices", planes} : replaceable("slices", planes, first),
                   {"attenuation", planes.over(specimen.attenuation)},
                   {"spacing", specimen.spacing, planes.nz}});
    run([&] {
      require(kept_.nz > 0, "backward", "needs a forward pass that kept its waves");
      require(seeded_, "backward", "needs a new seed or misfit");
      require_shape(specimen.slices, "slices", kept_.nz, kept_.ny, kept_.nx);
      require_shape(gradients.slices, "out", kept_.nz, kept_.ny, kept_.nx);
      seeded_ = false;
      plan_->backward(specimen, gradients);
    });
  }

  // Each of `batch` is (slices, exposures, measured, losses).
  void gradients(const py::list& batch, float scale, py::handle spacing, int loss,
                 float absorption) {
    require(!batch.empty(), "batch", "must not be empty");
    const Loss kind = checked_loss(loss);
    Specimen first{};
    std::vector<Tilt> tilts;
    std::vector<Extent> outputs, inputs;
    for (const py::handle item : batch) {
      require(py::isinstance<py::tuple>(item) && py::len(item) == 4, "batch",
              "must hold tuples of 4");
      const auto parts = item.cast<py::tuple>();
      if (tilts.empty()) first = checked_specimen(parts[0], scale, spacing, absorption, py::none());
      const Stack slices = stack<Memory, float>(parts[0], "slices");
      require_alike(slices, "slices", first.slices);
      const ConstStack images = stack<Memory, const float>(parts[2], "measured");
      const Exposure* shots = checked_exposures(parts[1], images, "measured");
      double* losses = view<Memory, double>(parts[3], "losses", {images.nz}).data;
      tilts.push_back({slices.data, shots, images, losses});
      outputs.insert(outputs.end(), {{"slices", slices}, {"losses", losses, images.nz}});
      inputs.insert(inputs.end(), {{"measured", images}, {"exposures", shots, images.nz}});
    }
    require(first.slices.nz <= grid_.kept_slices, "slices", "are more than the plan can keep");
    inputs.emplace_back("spacing", first.spacing, first.slices.nz);
    for (const Extent& out : outputs) {
      for (const Extent& other : inputs) require_apart({out}, {other});
      inputs.push_back(out);
    }
    run([&] {
      forget();
      plan_->gradients(first, tilts, kind);
    });
  }

 private:
  template <class Call>
  void run(const Call& call) {
    const Unlocked unlocked;
    const std::lock_guard<std::mutex> lock(mutex_);
    call();
  }

  // Before work that overwrites what the plan holds, and may throw halfway.
  void forget() {
    sent_ = false;
    seeded_ = false;
    kept_ = {};
  }

  template <class T>
  T* image(py::handle array, const char* name) const {
    return view<Memory, T>(array, name, {grid_.ny, grid_.nx}).data;
  }

  template <class T>
  static const T* replacement(py::handle table, const char* name, const T* old,
                              const std::vector<Index>& shape) {
    if (table.is_none()) return nullptr;
    require(old, name, "must be None, as the plan was made without it");
    return view<Memory, const T>(table, name, shape).data;
  }

  Lens checked_lens(py::handle given) const {
    require(py::isinstance<py::tuple>(given), "lens", "must be None or a named tuple");
    const auto field = [&](const char* name) {
      require(py::hasattr(given, name), "lens",
              std::string("must be None or have the field ") + name);
      return py::object(given.attr(name));
    };
    const auto period =
        view<HostMemory, const Complex>(field("response"), "response", {kAny, kAny}).shape;
    require(period[0] >= grid_.ny && period[1] >= grid_.nx &&
                greater(period[0], period[1]) < kSizeLimit,
            "response", "must be no smaller than the wave, and below 2^20 on a side");
    const auto table = [&](const char* name) {
      return view<HostMemory, const Complex>(field(name), name, period).data;
    };
    Lens lens{field("field_ny").template cast<Index>(),
              field("field_nx").template cast<Index>(),
              field("exposures").template cast<Index>(),
              table("response"),
              field("rays").is_none() ? nullptr : table("rays"),
              field("ray_damping").template cast<double>(),
              nullptr,
              nullptr,
              period[0],
              period[1]};
    require(lens.field_ny > 0 && lens.field_ny <= period[0] && lens.field_nx > 0 &&
                lens.field_nx <= period[1],
            "the detector's field", "must be no larger than the response");
    require(lens.exposures > 0 && lens.exposures < 1 << 16, "exposures", "must be from 1 to 65535");
    require(std::abs(lens.ray_damping) < 1e30, "ray_damping", "must be finite");
    const auto filter = [&](const char* name) -> const float* {
      if (field(name).is_none()) return nullptr;
      return view<HostMemory, const float>(field(name), name, {lens.field_ny, lens.field_nx}).data;
    };
    if (!field("diffuse").is_none()) {
      const std::vector<Index> shape{lens.exposures, period[0], period[1]};
      lens.diffuse = view<HostMemory, const Complex>(field("diffuse"), "diffuse", shape).data;
    }
    lens.modulation = filter("modulation");
    lens.weights = filter("weights");
    require(lens.modulation || !lens.weights, "weights", "must come with a modulation");
    return lens;
  }

  Specimen checked_specimen(py::handle slices, float scale, py::handle spacing, float absorption,
                            py::handle attenuation) const {
    const ConstStack planes = stack<Memory, const float>(slices, "slices");
    require(planes.ny <= grid_.ny && planes.nx <= grid_.nx, "slices", "must fit in the wave");
    const double* steps = view<HostMemory, const double>(spacing, "spacing", {planes.nz}).data;
    require_lengths(steps, planes.nz, "spacing");
    require_finite(scale, "scale");
    require_finite(absorption, "absorption");
    require(!lens_.diffuse || (planes.packed && !attenuation.is_none()), "slices",
            "must be packed and come with an attenuation, as the lens has a diffuse background");
    if (attenuation.is_none()) return {planes, scale, steps, absorption, nullptr};
    const ConstStack second = stack<Memory, const float>(attenuation, "attenuation");
    require_alike(second, "attenuation", planes);
    return {planes, scale, steps, absorption, second.data};
  }

  const Exposure* checked_exposures(py::handle exposures, ConstStack images,
                                    const char* name) const {
    require(lens_.exposures > 0, "the plan", "has no lens");
    require(
        images.nz == lens_.exposures && images.ny <= lens_.field_ny && images.nx <= lens_.field_nx,
        name, "must have one image for each exposure, within the detector's field");
    static_assert(sizeof(Exposure) == 4 * sizeof(double));
    const double* rows =
        view<HostMemory, const double>(exposures, "exposures", {images.nz, 4}).data;
    for (const double* row = rows; row < rows + 4 * images.nz; row += 4) {
      require_lengths(row, 3, "defocus and shifts");
      require(row[3] >= 0 && row[3] < 1e30, "gains", "must be finite and not negative");
    }
    return reinterpret_cast<const Exposure*>(rows);
  }

  WaveGrid grid_;
  Lens lens_{};
  // What the plan holds: an exit wave, a cotangent, and the waves in slices of this shape.
  bool sent_ = false, seeded_ = false;
  ConstStack kept_{};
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
      .def("set_lens", &Plan::set_lens)
      .def("intensities", &Plan::intensities)
      .def("seed", &Plan::seed)
      .def("misfit", &Plan::misfit, "exposures"_a, "measured"_a, "loss"_a, "losses"_a,
           "moments"_a = py::none(), "by_blur"_a = py::none())
      .def("gradients", &Plan::gradients)
      .def("backward", &Plan::backward, "slices"_a, "scale"_a, "spacing"_a, "out"_a,
           "absorption"_a = 0.0f, "attenuation"_a = py::none(), "by_attenuation"_a = py::none(),
           "by_incident"_a = py::none(), "accumulate"_a = false);
}

}  // namespace pcaet::bindings
