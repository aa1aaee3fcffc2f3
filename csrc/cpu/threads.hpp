// The CPU back end's thread pool.
#pragma once

#include "common/views.hpp"

namespace pcaet::cpu {

// More threads than this are not started.
constexpr int kMostThreads = 256;

// A host program's OpenMP runtime: its GOMP_parallel and omp_get_thread_num.
struct OpenMp {
  void (*parallel)(void (*body)(void*), void* context, unsigned threads, unsigned flags);
  int (*thread_number)();
};

// From now on, the calling thread's tasks run on that runtime's team. Nulls bring the pool back.
void use_openmp(OpenMp runtime);

using TaskFunction = void (*)(const void* context, Index task, int worker);

void run_tasks(int threads, Index tasks, TaskFunction function, const void* context);

// Calls body(task, worker) once for each task, with worker < min(threads, tasks) naming the
// scratch space that the call may use. A worker gets the same tasks from call to call unless
// another runs out, which keeps its data in its own cache. On x86-64, denormals count as zero.
template <class Body>
void parallel_for(int threads, Index tasks, const Body& body) {
  const TaskFunction call = [](const void* context, Index task, int worker) {
    (*static_cast<const Body*>(context))(task, worker);
  };
  run_tasks(threads, tasks, call, &body);
}

}  // namespace pcaet::cpu
