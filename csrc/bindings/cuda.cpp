// The module pcaet._cuda: the CUDA back end, on memory and a stream that Python supplies.
#include "bindings/backend.hpp"
#include "cuda/dispatch.hpp"

namespace pcaet::bindings {
namespace {

struct DeviceMemory {
  static constexpr const char* kInterface = "__cuda_array_interface__";
};

// `allocate(count)` returns a device array of that many float32, which lives as long as the
// pointer. The back end calls it, and drops the pointer, with or without the GIL.
std::shared_ptr<void> allocate_with(const py::object& allocate, std::size_t bytes) {
  const py::gil_scoped_acquire locked;
  const Index count = ceil_div(Index(bytes), sizeof(float));
  py::object array = allocate(count);
  float* data = view<DeviceMemory, float>(array, "the workspace", {count}).data;
  return {data, [owner = array.release()](void*) {
            const py::gil_scoped_acquire relocked;
            owner.dec_ref();
          }};
}

void warn(const std::string& message) {
  const py::gil_scoped_acquire locked;
  if (PyErr_WarnEx(PyExc_RuntimeWarning, message.c_str(), 1) < 0) throw py::error_already_set();
}

// `callbacks` is True or False, or None by default.
std::unique_ptr<Backend> make_backend(int device, std::uintptr_t stream, py::object allocate,
                                      py::object callbacks, bool graphs) {
  using cuda::Fusion;
  const Fusion fusion = callbacks.is_none()      ? Fusion::kIfRight
                        : callbacks.cast<bool>() ? Fusion::kAsked
                                                 : Fusion::kNever;
  const auto from_pool = [allocate](std::size_t bytes) { return allocate_with(allocate, bytes); };
  auto backend = cuda::make_backend({device, stream, from_pool, warn, fusion, graphs});
  backend->poll = poll_signals;
  return backend;
}

py::list fusion_trials() {
  using namespace py::literals;
  py::list trials;
  for (const cuda::FusionTrial& trial : cuda::fusion_trials()) {
    trials.append(py::dict("device"_a = trial.device,
                           "shape"_a = py::make_tuple(trial.tilts, trial.ny, trial.nx),
                           "fused"_a = trial.right, "refused"_a = !trial.refusal.empty(),
                           "reason"_a = trial.reason()));
  }
  return trials;
}

}  // namespace
}  // namespace pcaet::bindings

PYBIND11_MODULE(_cuda, module) {
  using namespace pcaet;
  module.def("device_count", &cuda::device_count);
  module.def("describe_device", &cuda::describe_device);
  module.def("describe_libraries", &cuda::describe_libraries);
  module.def("device_uuid", [](int device) { return pybind11::bytes(cuda::device_uuid(device)); });
  module.def("fusion_trials", &bindings::fusion_trials);
  module.def("callback_fatbin", [] { return pybind11::bytes(cuda::callback_fatbin()); });
  bindings::bind_backend<bindings::DeviceMemory, Backend>(module).def(
      pybind11::init(&bindings::make_backend));
}
