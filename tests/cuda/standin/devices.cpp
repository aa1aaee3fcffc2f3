// The stand-in's devices, and its errors.
#include "machine.hpp"

namespace standin {
namespace {

thread_local const char* last_error = "";

State first_state() {
  State first{};
  first.devices = 1, first.stream = kCupysStream;
  return first;
}

}  // namespace

State state = first_state();
std::recursive_mutex mutex;
thread_local int current_device = 0;
thread_local bool has_context = false;

cudaError_t fail(const char* message) {
  last_error = message;
  return cudaErrorStandIn;
}

STANDIN_EXPORT State* standin_get_state() { return &state; }
STANDIN_EXPORT int standin_get_device() { return current_device; }
STANDIN_EXPORT bool standin_set_device(int device) {
  return device >= 0 && device < std::min<std::int64_t>(state.devices, kMostDevices) &&
         (current_device = device, true);
}

}  // namespace standin

using namespace standin;

const char* cudaGetErrorString(cudaError_t) { return last_error; }
cudaError_t cudaGetLastError() { return cudaSuccess; }
cudaError_t cudaDriverGetVersion(int* version) { return *version = CUDART_VERSION, cudaSuccess; }

// As CUDA does, this fails and leaves the count unwritten if there is no device.
cudaError_t cudaGetDeviceCount(int* count) {
  if (state.devices == 0) return fail("no CUDA-capable device is detected"), cudaErrorNoDevice;
  return *count = int(state.devices), cudaSuccess;
}

cudaError_t cudaGetDevice(int* device) {
  const Call call;
  return *device = current_device, cudaSuccess;
}

cudaError_t cudaSetDevice(int device) {
  const Call call;
  if (!standin_set_device(device)) return fail("no such device");
  return has_context = true, cudaSuccess;
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int device) {
  return *properties = {"host stand-in", {{char(device)}}, 0, 0, 0}, cudaSuccess;
}
