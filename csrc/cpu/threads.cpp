// A pool that spins briefly between jobs (a slice of multislice is two jobs of about 0.1 ms), never
// waits for a worker that has not started, and begins afresh after fork.
#include "cpu/threads.hpp"

#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

namespace pcaet::cpu {
namespace {

// Longer bridges more of the Python code between kernels; shorter gives the core back sooner.
constexpr auto kSpinTime = std::chrono::microseconds(200);

// Waits for up to kSpinTime without giving up the core, which on a busy machine would cost a whole
// time slice. Returns whether the condition came true.
template <class Condition>
bool spin_until(const Condition& condition) {
  const auto deadline = std::chrono::steady_clock::now() + kSpinTime;
  while (!condition()) {
    if (std::chrono::steady_clock::now() > deadline) return false;
#if defined(__x86_64__)
    _mm_pause();
#endif
  }
  return true;
}

// Makes every worker round alike, whatever the host program has set, and avoids slow denormals.
class FlushDenormals {
#if defined(__x86_64__)
 public:
  FlushDenormals() : saved_(_mm_getcsr()) { _mm_setcsr(_MM_MASK_MASK | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#endif
};

class Job {
 public:
  Job(int workers, Index tasks, TaskFunction function, const void* context)
      : shares_(std::size_t(workers)), function_(function), context_(context) {
    for (int w = 0; w < workers; ++w) {
      shares_[w].next = tasks * w / workers;
      shares_[w].end = tasks * (w + 1) / workers;
    }
  }

  int workers() const { return int(shares_.size()); }

  // Does the worker's own share, then what is left of the others'.
  void work(int worker) noexcept {
    [[maybe_unused]] const FlushDenormals flush;
    try {
      for (int k = 0; k < workers(); ++k) {
        Share& share = shares_[(worker + k) % workers()];
        for (Index task; (task = share.next++) < share.end;) function_(context_, task, worker);
      }
    } catch (...) {
      if (!failed_.exchange(true)) error_ = std::current_exception();
    }
  }

  void rethrow() const {
    if (failed_) std::rethrow_exception(error_);
  }

 private:
  struct alignas(64) Share {
    std::atomic<Index> next;
    Index end;
  };
  std::vector<Share> shares_;
  TaskFunction function_;
  const void* context_;
  std::atomic<bool> failed_{false};
  std::exception_ptr error_;
};

class Pool {
 public:
  void run(Job& job) {
    // A caller that finds the pool busy works alone, with the same result.
    const std::unique_lock<std::mutex> owner(owner_, std::try_to_lock);
    if (!owner) return job.work(0);
    grow(job.workers() - 1);
    job_ = &job;
    ++epoch_;
    if (sleepers_ > 0) {
      const std::lock_guard<std::mutex> lock(sleep_);
      for (int worker = 1; worker < job.workers(); ++worker) wake_[worker].notify_one();
    }
    job.work(0);
    job_ = nullptr;
    while (!spin_until([&] { return inside_ == 0; })) std::this_thread::yield();
  }

 private:
  void grow(int helpers) {
    try {
      for (; helpers_ < helpers; ++helpers_) {
        std::thread(&Pool::serve, this, helpers_ + 1, epoch_.load()).detach();
      }
    } catch (const std::system_error&) {
      // The process may have no more threads; those there are take over the shares.
    }
  }

  void serve(int worker, Index seen) {
    for (bool wanted = true;;) {
      if (!wanted || !spin_until([&] { return epoch_ != seen; })) {
        std::unique_lock<std::mutex> lock(sleep_);
        ++sleepers_;
        wake_[worker].wait(lock, [&] { return epoch_ != seen; });
        --sleepers_;
      }
      seen = epoch_;
      ++inside_;
      Job* job = job_;
      wanted = !job || worker < job->workers();
      if (job && wanted) job->work(worker);
      --inside_;
    }
  }

  std::mutex owner_, sleep_;
  // One for each helper, so that a job wakes none that it has no share for.
  std::condition_variable wake_[kMostThreads];
  std::atomic<Job*> job_{nullptr};
  std::atomic<Index> epoch_{0};
  std::atomic<int> inside_{0}, sleepers_{0};
  int helpers_ = 0;
};

// Never destroyed: its threads live until the process ends. A child of fork has none of them, and
// may inherit held locks, so it gets a new pool.
Pool* pool = [] {
  pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
  return new Pool;
}();

thread_local OpenMp openmp{};

// The team keeps its own size, as GNU OpenMP would end the threads that a smaller one leaves out.
void run_on_team(Job& job) {
  struct Region {
    Job& job;
    int (*thread_number)();
  } region{job, openmp.thread_number};
  const auto body = [](void* context) {
    const Region& shared = *static_cast<Region*>(context);
    if (const int worker = shared.thread_number(); worker < shared.job.workers()) {
      shared.job.work(worker);
    }
  };
  openmp.parallel(body, &region, 0, 0);
}

}  // namespace

void use_openmp(OpenMp runtime) { openmp = runtime; }

void run_tasks(int threads, Index tasks, TaskFunction function, const void* context) {
  if (tasks <= 0) return;
  Job job(int(lesser(std::clamp(threads, 1, kMostThreads), tasks)), tasks, function, context);
  if (job.workers() == 1) {
    job.work(0);
  } else if (openmp.parallel) {
    run_on_team(job);
  } else {
    pool->run(job);
  }
  job.rethrow();
}

}  // namespace pcaet::cpu
