// The module pcaet._cpu: the CPU back end, the host kernels of tracing, and the numbers and layouts
// that all back ends share.
#include <pybind11/numpy.h>
#include <pybind11/stl.h>

#include <cstddef>

#include "bindings/backend.hpp"
#include "common/workspace.hpp"
#include "cpu/dispatch.hpp"
#include "cpu/threads.hpp"
#include "cpu/tracing.hpp"

namespace pcaet::bindings {
namespace {

std::unique_ptr<Backend> make_backend(const std::string& instruction_set, int threads) {
  auto backend = cpu::make_backend(instruction_set, threads);
  backend->poll = poll_signals;
  return backend;
}

template <class T>
BasicStack<T> plain(py::handle object, const char* name) {
  const auto result = stack<HostMemory, T>(object, name);
  require(!result.packed, name, "must be plain");
  return result;
}

// T is cpu::Blob, or const cpu::Blob.
template <class T>
Array<T> checked_blobs(py::handle object) {
  using Number = std::conditional_t<std::is_const_v<T>, const double, double>;
  const auto array = view<HostMemory, Number>(object, "blobs", {kAny, 5});
  for (Index i = 0; i < 5 * array.shape[0]; ++i) {
    require(std::isfinite(array.data[i]) && (i % 5 != 4 || array.data[i] > 0), "blobs",
            "must be finite, with positive widths");
  }
  return {reinterpret_cast<T*>(array.data), array.shape};
}

cpu::Aspect checked_aspect(const std::array<double, 3>& given) {
  for (const double value : given) {
    require(value > 1e-3 && value < 1e3, "aspect", "must be between 1e-3 and 1e3");
  }
  return {given[0], given[1], given[2]};
}

void bind_common(py::module_& module) {
  module.attr("LANES") = kLanes;
  module.attr("LINEAR_TAPS") = kLinearTaps;
  module.attr("SINC_TAPS") = kSincTaps;
  module.attr("AMPLITUDE") = int(Loss::kAmplitude);
  module.attr("POISSON") = int(Loss::kPoisson);
  module.attr("LINEAR") = int(Loss::kLinear);
  module.attr("LENS_MOMENTS") =
      py::make_tuple(int(LensMoments::kWeights), LensMoments::kOrders, LensMoments::kOrders);
  module.attr("PLANE_MOMENTS") = int(PlaneMoments::kSums);
  module.attr("WRENCH") = kWrench;

  // An ImageMoments is a row of doubles. The two of a pair are (x, y).
  const auto column = [](std::size_t offset) { return py::ssize_t(offset / sizeof(double)); };
  const auto pair = [&](std::size_t x) { return py::slice(column(x), column(x) + 2, 1); };
  module.attr("IMAGE_MOMENTS") = column(sizeof(ImageMoments));
  module.attr("BACKGROUND") = column(offsetof(ImageMoments, background));
  module.attr("BY_SHIFT") = pair(offsetof(ImageMoments, by_x));
  module.attr("SHIFT_CURVATURE") = pair(offsetof(ImageMoments, curvature_x));

  module.attr("REST_ENERGY") = kRestEnergy;
  module.attr("LEAST_ENERGY") = kLeastEnergy;
  module.def("wavelength", &wavelength);
  module.def("plan_bytes", [](std::array<double, 2> shape, double kept_slices, double exposures) {
    return py::int_(py::float_(plan_bytes(shape[0], shape[1], kept_slices, exposures)));
  });
}

void bind_tracing(py::module_& module) {
  using py::handle;

  module.def("difference_of_gaussians",
             [](handle volume, double narrow, double wide, handle out, int threads) {
               const ConstStack from = plain<const float>(volume, "volume");
               const Stack to = plain<float>(out, "out");
               require_alike(to, "out", from);
               require(1e-6 < narrow && narrow < wide && wide < 1e4, "the widths",
                       "must ascend, between 1e-6 and 1e4 voxels");
               require_apart({{"out", to}}, {{"volume", from}});
               const Unlocked unlocked;
               cpu::difference_of_gaussians(from, narrow, wide, to, threads);
             });
  module.def("local_maxima", [](handle volume, float threshold, int threads) {
    const ConstStack from = plain<const float>(volume, "volume");
    std::vector<Index> found;
    {
      const Unlocked unlocked;
      found = cpu::local_maxima(from, threshold, threads);
    }
    return py::array_t<Index>(py::ssize_t(found.size()), found.data());
  });
  module.def("subtract_blobs", [](handle volume, handle blobs, std::array<double, 3> aspect,
                                  handle out, int threads) {
    const ConstStack from = plain<const float>(volume, "volume");
    const Stack to = plain<float>(out, "out");
    require_alike(to, "out", from);
    const auto list = checked_blobs<const cpu::Blob>(blobs);
    require_apart({{"out", to}}, {{"volume", from}, {"blobs", list.data, list.shape[0]}});
    const cpu::Aspect stretch = checked_aspect(aspect);
    const Unlocked unlocked;
    cpu::subtract_blobs(from, list.data, list.shape[0], stretch, to, threads);
  });
  module.def("fit_blobs",
             [](handle residual, handle blobs, std::array<double, 3> aspect, double radius,
                double least_width, double most_width, int steps, int threads) {
               const ConstStack from = plain<const float>(residual, "residual");
               const auto list = checked_blobs<cpu::Blob>(blobs);
               require(radius > 0 && least_width > 0 && least_width <= most_width, "the limits",
                       "must be positive and in order");
               require(steps >= 0 && steps <= 10'000, "steps", "must be from 0 to 10000");
               require_apart({{"blobs", list.data, list.shape[0]}}, {{"residual", from}});
               const cpu::Aspect stretch = checked_aspect(aspect);
               const Unlocked unlocked;
               cpu::fit_blobs(from, list.data, list.shape[0], stretch,
                              {radius, least_width, most_width, steps}, threads);
             });
}

}  // namespace
}  // namespace pcaet::bindings

PYBIND11_MODULE(_cpu, module) {
  using namespace pcaet;
  module.attr("MOST_THREADS") = cpu::kMostThreads;
  module.def("instruction_sets", &cpu::instruction_sets);
  module.def("use_openmp", [](std::uintptr_t parallel, std::uintptr_t thread_number) {
    cpu::use_openmp({reinterpret_cast<decltype(cpu::OpenMp::parallel)>(parallel),
                     reinterpret_cast<decltype(cpu::OpenMp::thread_number)>(thread_number)});
  });
  bindings::bind_backend<bindings::HostMemory, Backend>(module).def(
      pybind11::init(&bindings::make_backend));
  bindings::bind_common(module);
  bindings::bind_tracing(module);
}
