// The state of the stand-in, which its runtime and its cuFFT share.
#pragma once

#include <cuda_runtime.h>

#include <cstdint>
#include <mutex>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

// For the stand-in cupy, through ctypes.
#define STANDIN_EXPORT extern "C" __attribute__((visibility("default")))

namespace standin {

// Python reads and writes this through ctypes: keep it in step with module.py.
struct State {
  // Settings.
  std::int64_t devices;
  std::int64_t reversed;  // run threads and blocks from last to first
  std::int64_t dry;       // check and count, but neither run kernels nor touch memory
  std::int64_t fft_flaw;  // an FftFlaw
  std::int64_t stream;    // work on any other fails, even in order: a handle, or one of those below
  // What the host has asked for. `calls` counts every call of the runtime and of cuFFT.
  std::int64_t calls, launches, transforms, copies, replays, captures, waits, plans, allocations;
  // What the device has been given, from graphs too: kernels' threads and transforms' elements.
  std::int64_t threads, transformed;
  std::int64_t bytes, peak_bytes;
};
constexpr std::int64_t kCupysStream = -1;  // the default: whichever is current in cupy
constexpr std::int64_t kAnyStream = -2;
constexpr int kMostDevices = 16;

enum FftFlaw {
  kNone,
  kDoNotLink,
  kLoadTwice,
  kSkipStore,
  kLoadPackedTwice,
  kDoNotCapture,
  kStoreElsewhere
};

extern State state;
extern std::recursive_mutex mutex;
extern thread_local int current_device;
// False in a new thread, until it sets a device or queues work.
extern thread_local bool has_context;

// Held by each function of the runtime and of cuFFT.
struct Call : std::lock_guard<std::recursive_mutex> {
  Call() : lock_guard(mutex) { ++state.calls; }
};

// Records the message for cudaGetErrorString.
cudaError_t fail(const char* message);

// streams.cpp

// A place in the order of a stream. Streams are numbered, and places count up through them all.
struct Place {
  int stream = 0;
  std::uint64_t count = 0;
};

struct Work {
  std::function<void()> run;
  Pointers pointers;  // what it is known to touch
  std::int64_t threads = 0, transformed = 0;
};

// Adds work to a stream, or to the graph that it is capturing. It runs when something waits.
cudaError_t submit(cudaStream_t stream, Work work);
// Runs `chore` with the work at `place`, after all that has been submitted so far.
void follow(Place place, int device, std::function<void()> chore);
// The number of a stream of the current device.
int number_of(cudaStream_t stream);
bool is_capturing(cudaStream_t stream);

// memory.cpp

struct Allocation {
  char *pages, *end;
  std::size_t bytes;
  int device, pool;  // the pool is the number of a stream, or -1 for cudaMalloc
  bool freed, open;
  Place last_use;
  Allocation* next_open;

  char* data() const { return end - (bytes + 15) / 16 * 16; }
};

// Null if no allocation holds the address.
Allocation* find(const void* address);
bool in_arena(const void* address);
// Whether the bytes lie within one allocation of the current device.
bool is_device_memory(const void* data, std::size_t bytes);
// Gives the pools' idle blocks back. No work may be pending.
void empty_pools();

// Runs `work` with the memory of `device` open, which stays so until close_memory(). Returns why
// it was abandoned, or null: it touched other memory of the stand-in's, or called abandon().
const char* on_device(int device, const std::function<void()>& work);
[[noreturn]] void abandon(const char* message);
void close_memory();

// Under AddressSanitizer, forbids or allows any access to the bytes.
#ifdef __SANITIZE_ADDRESS__
inline void poison(const void* data, std::size_t bytes, bool forbidden) {
  (forbidden ? __asan_poison_memory_region : __asan_unpoison_memory_region)(data, bytes);
}
#else
inline void poison(const void*, std::size_t, bool) {}
#endif

}  // namespace standin
