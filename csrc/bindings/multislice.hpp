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

inline void require_all_apart(const std::vector<Extent>& outputs, std::vector<Extent> inputs) {
  for (const Extent& out : outputs) {
    for (const Extent& other : inputs) require_apart({out}, {other});
    inputs.push_back(out);
  }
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
      if (lens_.diffuse) camera_->set_attenuation(specimen.slices.over(specimen.attenuation), 0);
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
    const Comparison comparison = checked_comparison(exposures, measured, losses, moments, by_blur);
    const Loss kind = checked_loss(loss);
    std::vector<Extent> outputs, inputs;
    add_extents(comparison, outputs, inputs);
    require_all_apart(outputs, inputs);
    run([&] {
      require(sent_, "misfit", "needs a forward pass");
      camera_->misfit({comparison}, kind);
      seeded_ = true;
    });
  }

  void backward(py::handle slices, float scale, py::handle spacing, py::handle out,
                float absorption, py::handle attenuation, py::handle by_attenuation,
                py::handle by_incident, bool accumulate) {
    const Specimen specimen = checked_specimen(slices, scale, spacing, absorption, attenuation);
    Gradients gradients = checked_gradients(specimen, out, by_attenuation);
    gradients.accumulate = accumulate;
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
        camera_->add_attenuation_gradient(first.over(gradients.attenuation), 0);
      }
    });
  }

  // A batch of waves through one specimen. Without `exposures`, `out` gets the exit waves, and
  // otherwise their images. `incident` is [wave, y, x], or None for one plane wave. Only a batch of
  // one can be kept.
  void send(py::handle slices, py::handle spacing, float absorption, py::handle attenuation,
            py::handle incident, py::handle exposures, py::handle out, bool keep) {
    Specimen batch = checked_specimen(slices, 1, spacing, absorption, attenuation);
    const Complex* waves = checked_waves(incident, batch);
    const auto results = checked_results<float>(out, "out", batch.waves, exposures);
    require(!keep || (batch.waves == 1 && batch.slices.nz <= grid_.kept_slices), "slices",
            "are more than the plan can keep");
    require_all_apart({results.extent}, inputs_of(batch, waves, results.exposures));
    run([&] {
      forget();
      waves_->for_passes(batch, [&](Index first, const Specimen& part) {
        waves_->forward(part, advanced(waves, first * pixels()), keep);
        const Stack result = results.of(first);
        results.exposures ? camera_->intensities(results.exposures, result)
                          : waves_->exit_wave(reinterpret_cast<Complex*>(result.data));
      });
      sent_ = batch.waves == 1;
      if (keep) kept_ = batch.slices;
    });
  }

  // The gradients of send(). `seeds` are the cotangents of its results, or with `exposures` what
  // `loss` takes as measured. Then `losses` is [wave, exposure], and any `moments` have those axes
  // first. With `kept`, the plan still holds the forward pass.
  void send_back(py::handle slices, py::handle spacing, float absorption, py::handle attenuation,
                 py::handle incident, py::handle exposures, py::handle seeds, int loss,
                 py::handle losses, py::handle moments, py::handle out, py::handle by_attenuation,
                 py::handle by_incident, bool kept) {
    Specimen batch = checked_specimen(slices, 1, spacing, absorption, attenuation);
    const Complex* waves = checked_waves(incident, batch);
    const auto given = checked_results<const float>(seeds, "seeds", batch.waves, exposures);
    const Loss kind = checked_loss(loss);
    const Index count = lens_.exposures, images = batch.waves * count;
    double* sums = given.exposures
                       ? view<Memory, double>(losses, "losses", {batch.waves, count}).data
                       : nullptr;
    LensMoments* lens = given.exposures ? checked_moments(moments, {batch.waves, count}) : nullptr;
    Gradients gradients = checked_gradients(batch, out, by_attenuation);
    const Stack by_slices = gradients.slices;
    require_alike(by_slices, "out", batch.slices);
    Complex* by_waves = nullptr;
    if (!by_incident.is_none()) {
      require_shape(batch.slices, "slices", batch.slices.nz, grid_.ny, grid_.nx);
      by_waves =
          view<Memory, Complex>(by_incident, "by_incident", {batch.waves, grid_.ny, grid_.nx}).data;
    }
    require(batch.slices.nz <= grid_.kept_slices, "slices", "are more than the plan can keep");
    std::vector<Extent> inputs = inputs_of(batch, waves, given.exposures);
    inputs.push_back(given.extent);
    require_all_apart({{"out", by_slices},
                       {"by_attenuation", by_slices.over(gradients.attenuation)},
                       {"by_incident", by_waves, batch.waves * pixels()},
                       {"losses", sums, images},
                       {"moments", lens, images}},
                      inputs);
    run([&] {
      if (kept) {
        require(kept_.nz > 0 && batch.waves == 1, "kept",
                "needs a forward pass that kept its waves");
        require_shape(batch.slices, "slices", kept_.nz, kept_.ny, kept_.nx);
      }
      forget();
      waves_->for_passes(batch, [&](Index first, const Specimen& part) {
        if (!kept) waves_->forward(part, advanced(waves, first * pixels()), true);
        std::vector<Comparison> each;
        for (Index n = first; given.exposures && n < first + part.waves; ++n) {
          each.push_back(
              {given.exposures, given.of(n), sums + n * count, advanced(lens, n * count), nullptr});
        }
        given.exposures ? camera_->misfit(each, kind)
                        : waves_->seed(reinterpret_cast<const Complex*>(given.of(first).data));
        gradients.incident = advanced(by_waves, first * pixels());
        gradients.accumulate = first > 0;
        waves_->backward(part, gradients);
      });
    });
  }

  // Plane waves through a batch of specimens, whose slices are replaced by the gradients. Each is
  // (slices, exposures, measured, losses), and then perhaps (moments, by_blur, its own last
  // spacing, attenuation, by_attenuation). They go together if they lie evenly in memory.
  void gradients(const py::list& batch, float scale, py::handle spacing, int loss,
                 float absorption) {
    require(!batch.empty(), "batch", "must not be empty");
    const Loss kind = checked_loss(loss);
    std::vector<Specimen> specimens;
    std::vector<Gradients> results;
    std::vector<Comparison> comparisons;
    std::vector<double> last;
    std::vector<Extent> outputs, inputs;
    for (const py::handle item : batch) {
      require(py::isinstance<py::tuple>(item) && (py::len(item) == 4 || py::len(item) == 9),
              "batch", "must hold tuples of 4 or 9");
      const auto parts = item.cast<py::tuple>();
      const auto part = [&](std::size_t k) {
        return k < parts.size() ? py::object(parts[k]) : py::none();
      };
      if (!specimens.empty()) {
        require_alike(stack<Memory, const float>(part(0), "slices"), "slices", specimens[0].slices);
      }
      const Specimen specimen = checked_specimen(part(0), scale, spacing, absorption, part(7));
      const Gradients result = checked_gradients(specimen, part(0), part(8));
      Comparison comparison = checked_comparison(part(1), part(2), part(3), part(4), part(5));
      last.push_back(part(6).is_none() ? specimen.last_spacing(0)
                                       : part(6).template cast<double>());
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
      add_extents(comparison, outputs, inputs);
      outputs.insert(outputs.end(), {{"slices", result.slices},
                                     {"by_attenuation", result.slices.over(result.attenuation)}});
      inputs.emplace_back("attenuation", specimen.slices.over(specimen.attenuation));
    }
    const Specimen first = specimens[0];
    const auto count = Index(specimens.size());
    check_distances("spacing", last.data(), count, refuse);
    require(first.slices.nz <= grid_.kept_slices, "slices", "are more than the plan can keep");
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
    run([&] {
      forget();
      for (Index start = 0; start < count; start += even ? count : 1) {
        Specimen group = specimens[start];
        group.waves = even ? count : 1, group.stride = stride;
        group.last = alike ? nullptr : &last[start];
        waves_->for_passes(group, [&](Index n, const Specimen& part) {
          const Gradients& result = results[start + n];
          const auto compared = comparisons.begin() + start + n;
          waves_->forward(part, nullptr, true);
          if (lens_.diffuse) camera_->set_attenuation(part.slices.over(part.attenuation), stride);
          camera_->misfit({compared, compared + part.waves}, kind);
          waves_->backward(part, result);
          if (lens_.diffuse && result.attenuation) {
            camera_->add_attenuation_gradient(result.slices.over(result.attenuation), stride);
          }
        });
      }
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

  Index pixels() const { return grid_.ny * grid_.nx; }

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

  // The last axes are those of a LensMoments. Null for None.
  static LensMoments* checked_moments(py::handle moments, std::vector<Index> shape) {
    using M = LensMoments;
    if (moments.is_none()) return nullptr;
    shape.insert(shape.end(), {M::kWeights, M::kOrders, M::kOrders});
    return reinterpret_cast<M*>(view<Memory, double>(moments, "moments", shape).data);
  }

  Comparison checked_comparison(py::handle exposures, py::handle measured, py::handle losses,
                                py::handle moments, py::handle by_blur) const {
    const ConstStack images = stack<Memory, const float>(measured, "measured");
    Comparison comparison{checked_exposures(exposures, images, "measured"), images,
                          view<Memory, double>(losses, "losses", {images.nz}).data,
                          checked_moments(moments, {images.nz}), nullptr};
    if (by_blur.is_none()) return comparison;
    require(detector_.modulation, "by_blur", "needs a detector with a modulation");
    comparison.by_blur = view<Memory, float>(by_blur, "by_blur", {detector_.ny, detector_.nx}).data;
    return comparison;
  }

  void add_extents(const Comparison& comparison, std::vector<Extent>& outputs,
                   std::vector<Extent>& inputs) const {
    const Index count = comparison.measured.nz;
    outputs.insert(outputs.end(), {{"losses", comparison.losses, count},
                                   {"moments", comparison.moments, count},
                                   {"by_blur", comparison.by_blur, detector_.ny * detector_.nx}});
    inputs.insert(inputs.end(),
                  {{"measured", comparison.measured}, {"exposures", comparison.exposures, count}});
  }

  Gradients checked_gradients(const Specimen& specimen, py::handle out,
                              py::handle by_attenuation) const {
    Gradients gradients{stack<Memory, float>(out, "out")};
    if (by_attenuation.is_none()) return gradients;
    require(specimen.attenuation, "by_attenuation", "needs an attenuation");
    const Stack second = stack<Memory, float>(by_attenuation, "by_attenuation");
    require_alike(second, "by_attenuation", gradients.slices);
    require(!lens_.diffuse || second.packed, "by_attenuation", "must be packed");
    gradients.attenuation = second.data;
    return gradients;
  }

  // Also sets the batch's count of waves.
  const Complex* checked_waves(py::handle incident, Specimen& batch) const {
    require(!lens_.diffuse, "a batch of waves", "needs a lens without a diffuse background");
    if (incident.is_none()) return nullptr;
    const auto waves = view<Memory, const Complex>(incident, "wave", {kAny, grid_.ny, grid_.nx});
    require(waves.shape[0] > 0, "wave", "must not be empty");
    batch.waves = waves.shape[0];
    return waves.data;
  }

  std::vector<Extent> inputs_of(const Specimen& batch, const Complex* waves,
                                const Exposure* exposures) const {
    return {{"slices", batch.slices},
            {"attenuation", batch.slices.over(batch.attenuation)},
            {"spacing", batch.spacing, batch.slices.nz},
            {"wave", waves, batch.waves * pixels()},
            {"exposures", exposures, lens_.exposures}};
  }

  // What a batch's read-out gives, or is seeded with: images, or without exposures complex waves.
  template <class T>
  struct Results {
    const Exposure* exposures;
    BasicStack<T> first;  // wave's
    Extent extent;

    BasicStack<T> of(Index wave) const { return first.over(first.data + wave * first.size()); }
  };

  template <class T>
  Results<T> checked_results(py::handle array, const char* name, Index waves,
                             py::handle exposures) const {
    if (exposures.is_none()) {
      using Pair = std::conditional_t<std::is_const_v<T>, const Complex, Complex>;
      Pair* data = view<Memory, Pair>(array, name, {waves, grid_.ny, grid_.nx}).data;
      return {nullptr,
              {reinterpret_cast<T*>(data), 1, grid_.ny, 2 * grid_.nx, false},
              {name, data, waves * pixels()}};
    }
    const auto images = view<Memory, T>(array, name, {waves, kAny, kAny, kAny});
    const BasicStack<T> first{images.data, images.shape[1], images.shape[2], images.shape[3],
                              false};
    require(first.size() > 0, name, "must not be empty");
    return {
        checked_exposures(exposures, first, name), first, {name, first.data, waves * first.size()}};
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
      .def("send", &Plan::send)
      .def("send_back", &Plan::send_back)
      .def("gradients", &Plan::gradients)
      .def("backward", &Plan::backward, "slices"_a, "scale"_a, "spacing"_a, "out"_a,
           "absorption"_a = 0.0f, "attenuation"_a = py::none(), "by_attenuation"_a = py::none(),
           "by_incident"_a = py::none(), "accumulate"_a = false);
}

}  // namespace pcaet::bindings
