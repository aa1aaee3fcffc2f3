// "Device" memory: pages that are closed to the host, and opened as a kernel or a copy faults on
// them. An allocation ends at a page that never opens, starts as NaN, and is never reused, so a
// read past the end, before a write or after a free goes wrong visibly.
#include <setjmp.h>
#include <signal.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstring>
#include <map>

#include "machine.hpp"

namespace standin {

State standin_state{0, 0, kNone, -1, 0, 0, 0, 0, 0, 0, 0, 0};
std::recursive_mutex mutex;
thread_local int current_device = 0;
thread_local bool has_context = false;

namespace {

constexpr int kDevices = 2;
#ifdef __SANITIZE_ADDRESS__
constexpr int kSizeBits = 45;  // the sanitizer maps the addresses below for itself
#else
constexpr int kSizeBits = 40;
#endif
constexpr std::size_t kArenaBytes = std::size_t(1) << 39;
const std::size_t kPage = std::size_t(sysconf(_SC_PAGESIZE));

char* map_closed(char* at, std::size_t bytes) {
  const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | (at ? MAP_FIXED : 0);
  return static_cast<char*>(mmap(at, bytes, PROT_NONE, flags, -1, 0));
}

struct Allocation {
  char *pages, *end;
  std::size_t bytes;
  int device;
  bool open;
  Allocation* next_open;

  void protect(int access) const { mprotect(pages, std::size_t(end - pages), access); }
  char* data() const { return end - (bytes + 15) / 16 * 16; }
};

char* const arena = map_closed(nullptr, kArenaBytes);
std::size_t arena_used = kPage;
auto& allocations = *new std::map<const char*, Allocation>;  // by their ends; outlives Python
Allocation* opened = nullptr;
jmp_buf abandoned;
thread_local const char* last_error = "";
thread_local bool host_copy_pending = false;

bool in_arena(const void* address) { return address >= arena && address < arena + kArenaBytes; }

Allocation* find(const void* address) {
  const auto found = allocations.upper_bound(static_cast<const char*>(address));
  return found != allocations.end() && address >= found->second.pages ? &found->second : nullptr;
}

void on_fault(int, siginfo_t* info, void*) {
  Allocation* allocation = find(info->si_addr);
  if (!allocation || allocation->open) abandon("an access outside device memory");
  if (allocation->device != current_device) abandon("an access to another device's memory");
  allocation->protect(PROT_READ | PROT_WRITE);
  allocation->open = true;
  allocation->next_open = std::exchange(opened, allocation);
}

}  // namespace

cudaError_t fail(const char* message) {
  last_error = message;
  return cudaErrorStandIn;
}

void abandon(const char* message) {
  last_error = message;
  _longjmp(abandoned, 1);
}

cudaError_t on_device(cudaStream_t stream, const std::function<void()>& work) {
  const State& state = standin_state;
  has_context = true;
  if (std::exchange(host_copy_pending, false)) return fail("no wait after a copy of host memory");
  if (state.stream >= 0 && state.stream != reinterpret_cast<std::intptr_t>(stream)) {
    return fail("work on the wrong stream");
  }
  if (state.dry) return cudaSuccess;
  struct sigaction ours = {}, theirs = {};
  ours.sa_sigaction = on_fault;
  ours.sa_flags = SA_SIGINFO | SA_NODEFER;
  sigaction(SIGSEGV, &ours, &theirs);
  volatile bool finished = false;
  if (!_setjmp(abandoned)) work(), finished = true;
  sigaction(SIGSEGV, &theirs, nullptr);
  for (; opened; opened = opened->next_open) opened->protect(PROT_NONE), opened->open = false;
  return finished ? cudaSuccess : cudaErrorStandIn;
}

bool is_device_memory(const void* data, std::size_t bytes) {
  const Allocation* allocation = find(data);
  return allocation && allocation->device == current_device && data >= allocation->data() &&
         static_cast<const char*>(data) + bytes <= allocation->data() + allocation->bytes;
}

bool points_to_host(const void* object, std::size_t bytes) {
  for (std::size_t at = 0; at + 8 <= bytes; at += 8) {
    std::uintptr_t word;
    std::memcpy(&word, static_cast<const char*>(object) + at, 8);
    // Smaller words are sizes, and larger ones floating-point numbers.
    if (word >> kSizeBits == 0 || word >> 48 != 0 || in_arena(reinterpret_cast<void*>(word)))
      continue;
    if (msync(reinterpret_cast<void*>(word / kPage * kPage), kPage, MS_ASYNC) == 0) return true;
  }
  return false;
}

// For the stand-in cupy.
#pragma GCC visibility push(default)
extern "C" {

State* standin_get_state() { return &standin_state; }
int standin_get_device() { return current_device; }
void standin_set_device(int device) { current_device = device; }

void* standin_allocate(std::size_t bytes) {
  const std::lock_guard<std::recursive_mutex> lock(mutex);
  const std::size_t size = (bytes / kPage + 1) * kPage;
  if (arena == MAP_FAILED || size + kPage > kArenaBytes - arena_used) return nullptr;
  char* pages = arena + std::exchange(arena_used, arena_used + size + kPage);
  const Allocation allocation{pages, pages + size, bytes, current_device, false, nullptr};
  allocations[allocation.end] = allocation;
  State& state = standin_state;
  if (!state.dry) {
    allocation.protect(PROT_READ | PROT_WRITE);
    std::memset(pages, 0xff, size);
    allocation.protect(PROT_NONE);
    char* const beyond = allocation.data() + bytes;
    poison(pages, std::size_t(allocation.data() - pages), true);
    poison(beyond, std::size_t(allocation.end - beyond), true);
  }
  state.allocations += 1, state.bytes += std::int64_t(bytes);
  state.peak_bytes = std::max(state.peak_bytes, state.bytes);
  return allocation.data();
}

void standin_free(void* data) {
  const std::lock_guard<std::recursive_mutex> lock(mutex);
  const Allocation allocation = *find(data);
  map_closed(allocation.pages, std::size_t(allocation.end - allocation.pages));
  standin_state.bytes -= std::int64_t(allocation.bytes);
  allocations.erase(allocation.end);
}

// The device that holds an address, or -1.
int standin_device_of(void* data) {
  const std::lock_guard<std::recursive_mutex> lock(mutex);
  const Allocation* allocation = find(data);
  return allocation ? allocation->device : -1;
}

// Lets the host at the allocation around an address, or shuts it out again.
void standin_open(void* data, bool open) {
  const std::lock_guard<std::recursive_mutex> lock(mutex);
  find(data)->protect(open ? PROT_READ | PROT_WRITE : PROT_NONE);
}
}
#pragma GCC visibility pop

}  // namespace standin

using namespace standin;

const char* cudaGetErrorString(cudaError_t) { return last_error; }
cudaError_t cudaDriverGetVersion(int* version) { return *version = CUDART_VERSION, cudaSuccess; }
cudaError_t cudaGetDeviceCount(int* count) { return *count = kDevices, cudaSuccess; }
cudaError_t cudaGetDevice(int* device) { return *device = current_device, cudaSuccess; }

cudaError_t cudaSetDevice(int device) {
  if (device < 0 || device >= kDevices) return fail("no such device");
  return current_device = device, has_context = true, cudaSuccess;
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int) {
  return *properties = {"host stand-in", 0, 0, 0}, cudaSuccess;
}

cudaError_t cudaMemsetAsync(void* data, int value, std::size_t bytes, cudaStream_t stream) {
  const std::lock_guard<std::recursive_mutex> lock(mutex);
  if (!is_device_memory(data, bytes)) return fail("a memset outside device memory");
  ++standin_state.copies;
  return on_device(stream, [&] { std::memset(data, value, bytes); });
}

cudaError_t cudaMemcpyAsync(void* to, const void* from, std::size_t bytes, cudaMemcpyKind kind,
                            cudaStream_t stream) {
  const std::lock_guard<std::recursive_mutex> lock(mutex);
  const auto fits = [&](const void* data, bool on_host) {
    return on_host ? !in_arena(data) : is_device_memory(data, bytes);
  };
  if (!fits(from, kind == cudaMemcpyHostToDevice) || !fits(to, kind == cudaMemcpyDeviceToHost)) {
    return fail("a copy whose pointers do not match its direction");
  }
  // A copy to or from pageable memory may hold the host up.
  ++(kind == cudaMemcpyDeviceToDevice ? standin_state.copies : standin_state.waits);
  const cudaError_t status = on_device(stream, [&] { std::memcpy(to, from, bytes); });
  // Or it may not, so the host's memory is in use until the stream is waited for.
  host_copy_pending = status == cudaSuccess && kind != cudaMemcpyDeviceToDevice;
  return status;
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  const std::lock_guard<std::recursive_mutex> lock(mutex);
  ++standin_state.waits;
  host_copy_pending = false;
  return on_device(stream, [] {});
}

cudaError_t cudaDeviceSynchronize() {
  const std::lock_guard<std::recursive_mutex> lock(mutex);
  ++standin_state.waits;
  return cudaSuccess;
}
