// The form of a multislice plan, and the checks of Python's arguments against it.
#pragma once

#include "bindings/arrays.hpp"
#include "common/backend.hpp"
#include "common/limits.hpp"

namespace pcaet::bindings {

inline Loss checked_loss(int number) {
  require(number >= 0 && number <= int(Loss::kLinear), "loss", "must be 0, 1 or 2");
  return Loss(number);
}

template <class Memory>
class PlanForm {
 public:
  // `camera` is None, or a dictionary: see _kernels.pyi.
  PlanForm(const WaveGrid& given, py::handle camera) : grid(given) {
    check_grid(grid, refuse);
    if (camera.is_none()) return;
    lens = checked_lens(camera);
    detector = checked_detector(camera);
  }

  WaveGrid grid;
  // Their tables may have been freed: a pointer only says whether the camera has that table.
  Lens lens{};
  Detector detector{};

  Index pixels() const { return grid.ny * grid.nx; }

  template <class T>
  T* image(py::handle array, const char* name) const {
    return view<Memory, T>(array, name, {grid.ny, grid.nx}).data;
  }

  template <class T>
  static const T* replacement(py::handle table, const char* name, const T* old,
                              const std::vector<Index>& shape) {
    if (table.is_none()) return nullptr;
    require(old, name, "must be None, as the plan was made without it");
    return view<Memory, const T>(table, name, shape).data;
  }

  Specimen checked_specimen(py::handle slices, float scale, py::handle spacing, float absorption,
                            py::handle attenuation) const {
    const ConstStack planes = stack<Memory, const float>(slices, "slices");
    require(planes.ny <= grid.ny && planes.nx <= grid.nx, "slices", "must fit in the wave");
    const double* steps = view<HostMemory, const double>(spacing, "spacing", {planes.nz}).data;
    check_distances("spacing", steps, planes.nz, refuse);
    require_finite(scale, "scale");
    require_finite(absorption, "absorption");
    require(!lens.diffuse || (planes.packed && !attenuation.is_none()), "slices",
            "must be packed and come with an attenuation, as the lens has a diffuse background");
    if (attenuation.is_none()) return {planes, {scale, absorption}, steps, nullptr};
    const ConstStack second = stack<Memory, const float>(attenuation, "attenuation");
    require_alike(second, "attenuation", planes);
    return {planes, {scale, absorption}, steps, second.data};
  }

  const Exposure* checked_exposures(py::handle exposures, ConstStack images,
                                    const char* name) const {
    require(lens.exposures > 0, "the plan", "has no lens");
    require(images.nz == lens.exposures && images.ny <= detector.ny && images.nx <= detector.nx,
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
    require(detector.modulation, "by_blur", "needs a detector with a modulation");
    comparison.by_blur = view<Memory, float>(by_blur, "by_blur", {detector.ny, detector.nx}).data;
    return comparison;
  }

  void add_extents(const Comparison& comparison, std::vector<Extent>& outputs,
                   std::vector<Extent>& inputs) const {
    const Index count = comparison.measured.nz;
    outputs.insert(outputs.end(), {{"losses", comparison.losses, count},
                                   {"moments", comparison.moments, count},
                                   {"by_blur", comparison.by_blur, detector.ny * detector.nx}});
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
    require(!lens.diffuse || second.packed, "by_attenuation", "must be packed");
    gradients.attenuation = second.data;
    return gradients;
  }

 private:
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
    require(ny >= grid.ny && nx >= grid.nx && greater(ny, nx) < kSizeLimit, "response",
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
    require(ny > 0 && ny <= lens.ny && nx > 0 && nx <= lens.nx, "the detector's field",
            "must be no larger than the response");
    const Detector result{ny, nx, table<float>(camera, "modulation", {ny, nx}),
                          table<float>(camera, "weights", {ny, nx})};
    require(result.modulation || !result.weights, "weights", "must come with a modulation");
    return result;
  }
};

}  // namespace pcaet::bindings
