// The Python face of a plan: a Multislice, with its read-out.
#pragma once

#include <memory>
#include <mutex>

#include "bindings/arrays.hpp"
#include "bindings/interpreter.hpp"
#include "common/backend.hpp"
#include "common/limits.hpp"

namespace pcaet::bindings {

[[noreturn]] inline void refuse(const std::string& cause) { throw py::value_error(cause); }

inline Loss checked_loss(int number) {
  require(number >= 0 && number <= int(Loss::kLinear), "loss", "must be 0, 1 or 2");
  return Loss(number);
}

// A plan, with what is needed to check the calls made on it.
template <class Memory>
class CheckedPlan {
 public:
  // `camera` is None, or a dictionary: see _kernels.pyi.
  CheckedPlan(Backend& backend, const WaveGrid& grid, py::handle camera) : grid_(grid) {
    check_grid(grid, refuse);
    if (!camera.is_none()) {
      lens_ = checked_lens(camera);
      detector_ = checked_detector(camera);
    }
    const Unlocked unlocked;
    waves_ = backend.multislice(grid);
    if (lens_.exposures) camera_ = backend.camera(*waves_, lens_, detector_);
  }

  void forward(py::handle slices, float scale, py::handle spacing, py::handle incident, bool keep,
               float absorption, py::handle attenuation) {
    const Specimen specimen = checked_specimen(slices, scale, spacing, absorption, attenuation);
    const Complex* wave = incident.is_none() ? nullptr : image<const Complex>(incident, "wave");
    require(!keep || specimen.slices.nz <= grid_.kept_slices, "slices",
            "are more than the plan can keep");
    run([&] {
      forget();
      waves_->forward(specimen, wave, keep);
      if (lens_.diffuse) camera_->set_attenuation(specimen.slices.over(specimen.attenuation));
      sent_ = true;
      if (keep) kept_ = specimen.slices;
    });
  }

  void exit_wave(py::handle out) {
    Complex* wave = image<Complex>(out, "out");
    run([&] {
      require(sent_, "exit_wave", "needs a forward pass");
      waves_->exit_wave(wave);
    });
  }

  void set_lens(py::handle response, py::handle rays, py::handle modulation, py::handle weights) {
    const std::vector<Index> waves{lens_.ny, lens_.nx}, field{detector_.ny, detector_.nx};
    const CameraTables tables{replacement(response, "response", lens_.response, waves),
                              replacement(rays, "rays", lens_.rays, waves),
                              replacement(modulation, "modulation", detector_.modulation, field),
                              replacement(weights, "weights", detector_.weights, field)};
    require(lens_.exposures > 0, "the plan", "has no lens");
    run([&] { camera_->set_tables(tables); });
  }

  void intensities(py::handle exposures, py::handle out) {
    const Stack images = stack<Memory, float>(out, "out");
    const Exposure* shots = checked_exposures(exposures, images, "out");
    require_apart({{"out", images}}, {{"exposures", shots, images.nz}});
    run([&] {
      require(sent_, "intensities", "needs a forward pass");
      camera_->intensities(shots, images);
    });
  }

  void seed(py::handle cotangent) {
    const Complex* wave = image<const Complex>(cotangent, "cotangent");
    run([&] {
      require(!lens_.diffuse, "seed", "needs a lens without a diffuse background");
      require(kept_.nz > 0, "seed", "needs a forward pass that kept its waves");
      waves_->seed(wave);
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
    require(by_blur.is_none() || detector_.modulation, "by_blur",
            "needs a detector with a modulation");
    float* spectrum =
        by_blur.is_none()
            ? nullptr
            : view<Memory, float>(by_blur, "by_blur", {detector_.ny, detector_.nx}).data;
    require_apart({{"losses", out, images.nz},
                   {"moments", each, images.nz},
                   {"by_blur", spectrum, detector_.ny * detector_.nx}},
                  {{"measured", images}, {"exposures", shots, images.nz}});
    run([&] {
      require(sent_, "misfit", "needs a forward pass");
      camera_->misfit(shots, images, kind, out, each, spectrum);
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
      waves_->backward(specimen, gradients);
      if (lens_.diffuse && gradients.attenuation) {
        camera_->add_attenuation_gradient(first.over(gradients.attenuation));
      }
    });
  }

  // Each of `batch` is (slices, exposures, measured, losses).
  void gradients(const py::list& batch, float scale, py::handle spacing, int loss,
                 float absorption) {
    require(!batch.empty(), "batch", "must not be empty");
    const Loss kind = checked_loss(loss);
    Specimen first{};
    struct Tilt {
      const Exposure* exposures;
      ConstStack measured;
      double* losses;
    };
    std::vector<Tilt> tilts;
    std::vector<float*> specimens;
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
      specimens.push_back(slices.data);
      tilts.push_back({shots, images, losses});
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
      waves_->gradients(first, specimens, [&](std::size_t n) {
        const Tilt& tilt = tilts[n];
        camera_->misfit(tilt.exposures, tilt.measured, kind, tilt.losses, nullptr, nullptr);
      });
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

  // None if it is absent.
  static py::object field(py::handle camera, const char* name) {
    require(py::isinstance<py::dict>(camera), "camera", "must be None or a dictionary");
    return camera.attr("get")(name);
  }

  // Null for None.
  template <class T>
  static const T* table(py::handle camera, const char* name, const std::vector<Index>& shape) {
    const py::object given = field(camera, name);
    return given.is_none() ? nullptr : view<HostMemory, const T>(given, name, shape).data;
  }

  Lens checked_lens(py::handle camera) const {
    const auto response =
        view<HostMemory, const Complex>(field(camera, "response"), "response", {kAny, kAny});
    const Index ny = response.shape[0], nx = response.shape[1];
    require(ny >= grid_.ny && nx >= grid_.nx && greater(ny, nx) < kSizeLimit, "response",
            "must be no smaller than the wave, and below 2^20 on a side");
    const auto exposures = field(camera, "exposures").template cast<Index>();
    require(exposures > 0 && exposures < 1 << 16, "exposures", "must be from 1 to 65535");
    const auto damping = field(camera, "ray_damping").template cast<double>();
    require(std::abs(damping) < 1e30, "ray_damping", "must be finite");
    const Complex* rays = table<Complex>(camera, "rays", response.shape);
    const Complex* diffuse = table<Complex>(camera, "diffuse", {exposures, ny, nx});
    return {ny, nx, exposures, response.data, rays, damping, diffuse};
  }

  Detector checked_detector(py::handle camera) const {
    const auto ny = field(camera, "field_ny").template cast<Index>();
    const auto nx = field(camera, "field_nx").template cast<Index>();
    require(ny > 0 && ny <= lens_.ny && nx > 0 && nx <= lens_.nx, "the detector's field",
            "must be no larger than the response");
    const Detector detector{ny, nx, table<float>(camera, "modulation", {ny, nx}),
                            table<float>(camera, "weights", {ny, nx})};
    require(detector.modulation || !detector.weights, "weights", "must come with a modulation");
    return detector;
  }

  Specimen checked_specimen(py::handle slices, float scale, py::handle spacing, float absorption,
                            py::handle attenuation) const {
    const ConstStack planes = stack<Memory, const float>(slices, "slices");
    require(planes.ny <= grid_.ny && planes.nx <= grid_.nx, "slices", "must fit in the wave");
    const double* steps = view<HostMemory, const double>(spacing, "spacing", {planes.nz}).data;
    check_distances("spacing", steps, planes.nz, refuse);
    require_finite(scale, "scale");
    require_finite(absorption, "absorption");
    require(!lens_.diffuse || (planes.packed && !attenuation.is_none()), "slices",
            "must be packed and come with an attenuation, as the lens has a diffuse background");
    if (attenuation.is_none()) return {planes, {scale, absorption}, steps, nullptr};
    const ConstStack second = stack<Memory, const float>(attenuation, "attenuation");
    require_alike(second, "attenuation", planes);
    return {planes, {scale, absorption}, steps, second.data};
  }

  const Exposure* checked_exposures(py::handle exposures, ConstStack images,
                                    const char* name) const {
    require(lens_.exposures > 0, "the plan", "has no lens");
    require(images.nz == lens_.exposures && images.ny <= detector_.ny && images.nx <= detector_.nx,
            name, "must have one image for each exposure, within the detector's field");
    static_assert(sizeof(Exposure) == 4 * sizeof(double));
    const double* rows =
        view<HostMemory, const double>(exposures, "exposures", {images.nz, 4}).data;
    for (const double* row = rows; row < rows + 4 * images.nz; row += 4) {
      check_distances("defocus and shifts", row, 3, refuse);
      require(row[3] >= 0 && row[3] < 1e30, "gains", "must be finite and not negative");
    }
    return reinterpret_cast<const Exposure*>(rows);
  }

  WaveGrid grid_;
  // Their tables are the caller's, and only say which the camera has.
  Lens lens_{};
  Detector detector_{};
  // What the plan holds: an exit wave, a cotangent, and the waves in slices of this shape.
  bool sent_ = false, seeded_ = false;
  ConstStack kept_{};
  std::unique_ptr<Multislice> waves_;
  std::unique_ptr<Camera> camera_;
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
