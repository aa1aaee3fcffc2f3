// Streams and graphs. Work runs only when the host waits for it, and no other work does.
//
// The order between streams is kept in vector clocks (Fidge and Mattern). Work is refused if it
// touches an allocation whose last use, on another stream, is not ordered before it.
#include <cstring>
#include <list>
#include <map>
#include <memory>
#include <thread>
#include <tuple>

#include "machine.hpp"

using namespace standin;

namespace {

// For each stream, the last place that is known to come before.
struct Clock {
  std::map<int, std::uint64_t> counts;

  bool follows(Place place) const {
    const auto found = counts.find(place.stream);
    return place.count <= (found == counts.end() ? 0 : found->second);
  }
  void merge(const Clock& other) {
    for (const auto& [stream, count] : other.counts) {
      counts[stream] = std::max(counts[stream], count);
    }
  }
};

}  // namespace

struct CUgraph_st {
  std::vector<Work> nodes;
  bool invalidated = false;
};
struct CUgraphExec_st {
  std::vector<Work> nodes;
};

namespace {

// A handle says what kind of stream it is: cupy.py makes them in the same way.
constexpr std::uintptr_t kLegacy = 1, kPerThread = 2, kNonBlockingBit = 8;

struct Stream {
  int number, device;
  std::uintptr_t handle;
  Clock clock;
  CUgraph_st* capture = nullptr;
};

struct Task {
  Place place;
  int device;
  std::function<void()> run;
};

// These outlive Python.
auto& streams = *new std::map<std::tuple<int, std::uintptr_t, std::thread::id>, Stream>;
auto& pending = *new std::list<Task>;
auto& host = *new Clock;
std::uint64_t places = 0;
const char* fault = nullptr;  // of work that has run, for the next wait to report
thread_local std::int64_t cupys_streams[kMostDevices] = {};  // the current one of each device

Stream& stream_of(cudaStream_t given) {
  const std::uintptr_t handle = std::max(reinterpret_cast<std::uintptr_t>(given), kLegacy);
  const auto thread = handle == kPerThread ? std::this_thread::get_id() : std::thread::id();
  const Stream first{int(streams.size()), current_device, handle, {}};
  return streams.try_emplace({current_device, handle, thread}, first).first->second;
}

// The legacy stream waits for every blocking stream, and each of those for it.
Place next_place(Stream& stream) {
  has_context = true;
  for (const auto& [key, other] : streams) {
    const bool blocking = !((stream.handle | other.handle) & kNonBlockingBit);
    const bool legacy = (stream.handle == kLegacy) != (other.handle == kLegacy);
    if (blocking && legacy && other.device == stream.device) stream.clock.merge(other.clock);
  }
  return {stream.number, stream.clock.counts[stream.number] = ++places};
}

void run_up_to(const Clock& clock) {
  for (auto task = pending.begin(); task != pending.end();) {
    if (!clock.follows(task->place) && !host.follows(task->place)) {
      ++task;
      continue;
    }
    const char* reason = on_device(task->device, task->run);
    if (!fault) fault = reason;
    task = pending.erase(task);
  }
  close_memory();
}

cudaError_t wait_for(const Clock& clock) {
  host.merge(clock);
  run_up_to(host);
  return fault ? fail(std::exchange(fault, nullptr)) : cudaSuccess;
}

const char* objection(const Stream& stream, const Pointers& pointers, const char* if_freed) {
  for (const void* pointer : pointers.device) {
    const Allocation* allocation = find(pointer);
    if (!allocation) continue;
    if (allocation->freed) return if_freed;
    if (!stream.clock.follows(allocation->last_use) && !host.follows(allocation->last_use)) {
      return "work on the wrong stream: another may still be using its memory";
    }
  }
  return nullptr;
}

cudaError_t queue(cudaStream_t handle, const std::vector<Work>& works, const char* if_freed) {
  const std::int64_t wanted =
      state.stream == kCupysStream ? cupys_streams[current_device] : state.stream;
  if (wanted != kAnyStream && wanted != reinterpret_cast<std::intptr_t>(handle)) {
    return fail("work on the wrong stream");
  }
  Stream& stream = stream_of(handle);
  const Place place = next_place(stream);
  for (const Work& work : works) {
    if (const char* message = objection(stream, work.pointers, if_freed)) return fail(message);
  }
  for (const Work& work : works) {
    for (const void* pointer : work.pointers.device) {
      if (Allocation* allocation = find(pointer)) allocation->last_use = place;
    }
    state.threads += work.threads, state.transformed += work.transformed;
    if (!state.dry) pending.push_back({place, stream.device, work.run});
  }
  return cudaSuccess;
}

cudaError_t invalidate(Stream& stream) {
  stream.capture->invalidated = true;
  return fail("a wait for a stream that is capturing");
}

}  // namespace

namespace standin {

cudaError_t submit(cudaStream_t stream, Work work) {
  CUgraph_st* graph = stream_of(stream).capture;
  if (graph) return graph->nodes.push_back(std::move(work)), cudaSuccess;
  return queue(stream, {std::move(work)}, "a pointer to freed memory");
}

void follow(Place place, int device, std::function<void()> chore) {
  pending.push_back({place, device, std::move(chore)});
}

int number_of(cudaStream_t stream) { return stream_of(stream).number; }
bool is_capturing(cudaStream_t stream) { return stream_of(stream).capture; }

// cupy has made a stream current, on this thread and the current device.
STANDIN_EXPORT void standin_use(cudaStream_t stream) {
  cupys_streams[current_device] = reinterpret_cast<std::intptr_t>(stream);
}

// These three return what went wrong, or null.

// Finishes all work, and forgets the pools' idle blocks and cupy's streams.
STANDIN_EXPORT const char* standin_reset() {
  const std::lock_guard<std::recursive_mutex> lock(mutex);
  std::fill_n(cupys_streams, kMostDevices, 0);
  Clock all;
  for (const auto& [key, stream] : streams) all.merge(stream.clock);
  const cudaError_t status = wait_for(all);
  for (auto& [key, stream] : streams) stream.clock = {};
  empty_pools();
  return status ? cudaGetErrorString(status) : nullptr;
}

STANDIN_EXPORT const char* standin_wait(cudaStream_t stream) {
  const std::lock_guard<std::recursive_mutex> lock(mutex);
  next_place(stream_of(stream));
  const cudaError_t status = wait_for(stream_of(stream).clock);
  return status ? cudaGetErrorString(status) : nullptr;
}

// A copy in the order of a stream, to or from memory of the caller's. A source on the host is
// staged at once, as cupy does. A read runs the stream's work, but the host is not taken to know.
STANDIN_EXPORT const char* standin_copy(void* to, const char* from, std::size_t bytes,
                                        cudaStream_t stream) {
  const std::lock_guard<std::recursive_mutex> lock(mutex);
  const bool upload = !in_arena(from);
  const auto staged =
      std::make_shared<std::vector<char>>(from, from + (upload && !state.dry ? bytes : 0));
  const auto copy = [=] { std::memcpy(to, upload ? staged->data() : from, bytes); };
  const cudaError_t status = submit(stream, {copy, {{to, from}}});
  if (!upload) run_up_to(stream_of(stream).clock);
  return status ? cudaGetErrorString(status) : nullptr;
}

// Makes `later` wait for what `earlier` holds now, as an event does.
STANDIN_EXPORT void standin_order(cudaStream_t earlier, cudaStream_t later) {
  const std::lock_guard<std::recursive_mutex> lock(mutex);
  next_place(stream_of(earlier));
  stream_of(later).clock.merge(stream_of(earlier).clock);
}

}  // namespace standin

// The handles are odd, so that none is one of cupy's.
cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned flags) {
  const Call call;
  static std::uintptr_t last = 1;
  last += 16;
  *stream = reinterpret_cast<cudaStream_t>(last | (flags ? kNonBlockingBit : 0));
  return cudaSuccess;
}

cudaError_t cudaStreamSynchronize(cudaStream_t handle) {
  const Call call;
  ++state.waits;
  Stream& stream = stream_of(handle);
  if (stream.capture) return invalidate(stream);
  next_place(stream);
  return wait_for(stream.clock);
}

cudaError_t cudaDeviceSynchronize() {
  const Call call;
  ++state.waits;
  Clock all;
  for (auto& [key, stream] : streams) {
    if (stream.device != current_device) continue;
    if (stream.capture) return invalidate(stream);
    all.merge(stream.clock);
  }
  return wait_for(all);
}

cudaError_t cudaStreamBeginCapture(cudaStream_t handle, cudaStreamCaptureMode) {
  const Call call;
  Stream& stream = stream_of(handle);
  if (stream.handle == kLegacy) return fail("the legacy stream cannot capture");
  if (stream.capture) return fail("the stream is capturing already");
  ++state.captures;
  return stream.capture = new CUgraph_st, cudaSuccess;
}

cudaError_t cudaStreamEndCapture(cudaStream_t handle, cudaGraph_t* graph) {
  const Call call;
  std::unique_ptr<CUgraph_st> captured(std::exchange(stream_of(handle).capture, nullptr));
  *graph = nullptr;
  if (!captured || captured->invalidated) return fail("the capture was invalidated");
  return *graph = captured.release(), cudaSuccess;
}

cudaError_t cudaGraphInstantiateWithFlags(cudaGraphExec_t* executable, cudaGraph_t graph,
                                          unsigned long long) {
  const Call call;
  *executable = new CUgraphExec_st{graph->nodes};
  return cudaSuccess;
}

cudaError_t cudaGraphLaunch(cudaGraphExec_t executable, cudaStream_t stream) {
  const Call call;
  if (is_capturing(stream)) return fail("a graph was launched into a capture");
  ++state.replays;
  return queue(stream, executable->nodes, "a stale pointer in a graph");
}

cudaError_t cudaGraphDestroy(cudaGraph_t graph) {
  const Call call;
  return delete graph, cudaSuccess;
}

cudaError_t cudaGraphExecDestroy(cudaGraphExec_t executable) {
  const Call call;
  return delete executable, cudaSuccess;
}
