// Running a kernel: blocks one after another, and a block's threads as fibres that each run to the
// next barrier in turn. A missing barrier shows in only one of the two orders, so there are both.
#include <dlfcn.h>
#include <setjmp.h>
#include <ucontext.h>

#include <memory>
#include <set>

#include "machine.hpp"

namespace standin {
namespace {

constexpr unsigned kMostThreads = 1024;
constexpr std::size_t kStackBytes = 1 << 16;
constexpr int kFinished = 0;

// ucontext only starts a fibre. Switching by longjmp saves a system call each time.
struct Fibre {
  jmp_buf resume;
  std::unique_ptr<char[]> stack;
  bool started = false;
  int line = kFinished;  // of the barrier at which it waits
};

Fibre fibres[kMostThreads];
Fibre* running = nullptr;  // null in the plain loop
jmp_buf scheduler;
auto& launched = *new std::set<void*>;  // outlives Python
const std::function<void()>* kernel = nullptr;

#ifdef __SANITIZE_ADDRESS__
// libc's own longjmp. AddressSanitizer's would take a switch for the end of the frames it leaves.
const auto jump =
    reinterpret_cast<void (*)(jmp_buf, int)>(dlsym(dlopen("libc.so.6", RTLD_LAZY), "_longjmp"));
#else
constexpr auto jump = _longjmp;
#endif

void yield(int line) {
  running->line = line;
  if (!_setjmp(running->resume)) jump(scheduler, 1);
}

void fibre_main() {
  for (;;) (*kernel)(), yield(kFinished);
}

// Never returns, so AddressSanitizer would never clear the marks of its frame.
[[gnu::no_sanitize_address]] void start(Fibre& fibre) {
  if (!fibre.stack) fibre.stack.reset(new char[kStackBytes]);
  poison(fibre.stack.get(), kStackBytes, false);  // an abandoned kernel leaves its marks
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {};
  context.uc_stack.ss_sp = fibre.stack.get();
  context.uc_stack.ss_size = kStackBytes;
  makecontext(&context, fibre_main, 0);
  fibre.started = true;
  setcontext(&context);
}

// Runs a thread to its next barrier, and returns that barrier's line.
int advance(unsigned thread) {
  threadIdx.x = thread;
  running = &fibres[thread];
  if (!_setjmp(scheduler)) running->started ? jump(running->resume, 1) : start(*running);
  return std::exchange(running, nullptr)->line;
}

unsigned nth(unsigned n, unsigned count) { return state.reversed ? count - 1 - n : n; }

void run_block(unsigned threads) {
  int line = advance(nth(0, threads));
  if (line == kFinished) {
    for (unsigned n = 1; n < threads; ++n) threadIdx.x = nth(n, threads), (*kernel)();
    return;
  }
  for (;; line = advance(nth(0, threads))) {
    for (unsigned n = 1; n < threads; ++n) {
      if (advance(nth(n, threads)) != line) abandon("threads disagree on a barrier");
    }
    if (line == kFinished) return;
  }
}

}  // namespace

void barrier(int line) {
  if (!running) abandon("threads disagree on a barrier");
  yield(line);
}

cudaError_t launch(const cudaLaunchConfig_t& config, void* function, Pointers pointers,
                   std::function<void()> thread) {
  const Call call;
  const dim3 grid = config.gridDim, block = config.blockDim;
  if (grid.x == 0 || grid.x >> 31 || block.x == 0 || block.x > kMostThreads) {
    return fail("a grid or a block beyond CUDA's limits");
  }
  if (grid.y * grid.z * block.y * block.z != 1 || config.dynamicSmemBytes) {
    return fail("the stand-in has one axis and only static shared memory");
  }
  if (pointers.host) return fail("a host pointer among a kernel's arguments");
  ++state.launches;
  launched.insert(function);
  const std::int64_t threads = std::int64_t(grid.x) * block.x;
  auto run = [=, body = std::move(thread)] {
    if (std::exchange(kernel, &body)) {  // the one before was abandoned
      running = nullptr;
      for (Fibre& fibre : fibres) fibre.started = false;
    }
    for (unsigned n = 0; n < grid.x; ++n) blockIdx.x = nth(n, grid.x), run_block(block.x);
    kernel = nullptr;
  };
  return submit(config.stream, {std::move(run), std::move(pointers), threads});
}

// Takes one from the set of kernels that have been launched. Null if none is left.
STANDIN_EXPORT void* standin_pop_launched() {
  const std::lock_guard<std::recursive_mutex> lock(mutex);
  return launched.empty() ? nullptr : launched.extract(launched.begin()).value();
}

}  // namespace standin
