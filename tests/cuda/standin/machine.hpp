// The state of the stand-in, which its runtime and its cuFFT share.
#pragma once

#include <cuda_runtime.h>

#include <cstdint>
#include <mutex>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

namespace standin {

// Python reads and writes this through ctypes: keep it in step with module.py.
struct State {
  // Settings.
  std::int64_t reversed;       // run threads and blocks from last to first
  std::int64_t dry;            // check and count, but neither run kernels nor touch memory
  std::int64_t callback_flaw;  // a CallbackFlaw
  std::int64_t stream;         // if not negative, work on any other stream fails
  // Counts.
  std::int64_t launches, transforms, copies, waits, plans, allocations, bytes, peak_bytes;
};
enum CallbackFlaw { kNone, kDoNotLink, kLoadTwice, kSkipStore };

extern "C" State standin_state;
extern std::recursive_mutex mutex;
extern thread_local int current_device;
// False in a new thread, until it sets a device or queues work.
extern thread_local bool has_context;

// Records the message for cudaGetErrorString.
cudaError_t fail(const char* message);

// Runs `work` with the current device's memory open. Fails if it touches any other memory that the
// stand-in manages, or calls abandon().
cudaError_t on_device(cudaStream_t stream, const std::function<void()>& work);
[[noreturn]] void abandon(const char* message);

// Whether the bytes lie within one allocation of the current device.
bool is_device_memory(const void* data, std::size_t bytes);

// Under AddressSanitizer, forbids or allows any access to the bytes.
#ifdef __SANITIZE_ADDRESS__
inline void poison(const void* data, std::size_t bytes, bool forbidden) {
  (forbidden ? __asan_poison_memory_region : __asan_unpoison_memory_region)(data, bytes);
}
#else
inline void poison(const void*, std::size_t, bool) {}
#endif

}  // namespace standin
