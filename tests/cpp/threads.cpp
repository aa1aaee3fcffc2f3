// Stresses the thread pool, for ThreadSanitizer: several callers, changing thread counts,
// exceptions, workers that fall asleep, a host's own team, and the real kernels.
#include "cpu/threads.hpp"

#include <atomic>
#include <chrono>
#include <cmath>
#include <numeric>
#include <thread>

#include "check.hpp"

namespace {

using pcaet::Index;
using pcaet::cpu::parallel_for;

constexpr int kCallers = 3, kMostThreads = 6;

template <class Body>
void from_several_callers(const Body& body) {
  std::vector<std::thread> callers;
  for (int caller = 0; caller < kCallers; ++caller) callers.emplace_back(body, caller);
  for (std::thread& caller : callers) caller.join();
}

// The memory is plain, so a missing order between workers, or with the caller, is a data race.
void each_task_runs_once_and_each_worker_has_its_own_scratch(int caller) {
  std::mt19937 random(caller);
  for (int round = 0; round < 400; ++round) {
    const int threads = 1 + int(random() % kMostThreads);
    const Index tasks = random() % 24;
    std::vector<int> runs(tasks), scratch(pcaet::lesser(threads, tasks));
    parallel_for(threads, tasks, [&](Index task, int worker) {
      ++runs[task], ++scratch.at(worker);
      if (task % 8 == 0) std::this_thread::sleep_for(std::chrono::microseconds(20));
    });
    CHECK(runs == std::vector<int>(tasks, 1));
    CHECK(std::accumulate(scratch.begin(), scratch.end(), 0) == tasks);
    // Longer than the workers spin.
    if (round % 16 == 0) std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
}

void an_exception_reaches_its_own_caller(int caller) {
  for (int round = 0; round < 100; ++round) {
    int caught = -1;
    try {
      parallel_for(1 + round % kMostThreads, 12, [&](Index task, int) {
        std::this_thread::sleep_for(std::chrono::microseconds(20));
        if (task % 4 == round % 4) throw caller;
      });
    } catch (const int thrower) {
      caught = thrower;
    }
    CHECK(caught == caller);
  }
}

// Each task waits for all the others, so this ends only if sleeping workers wake and take part.
void workers_do_take_part() {
  for (int threads = 2; threads <= kMostThreads; ++threads) {
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
    std::atomic<int> arrived{0};
    parallel_for(threads, threads, [&](Index, int) {
      for (++arrived; arrived < threads;) std::this_thread::yield();
    });
  }
}

// An OpenMP runtime whose team is three new threads, so that jobs want both fewer and more.
thread_local int team_member = -1;

void run_team(void (*body)(void*), void* context, unsigned, unsigned) {
  from_several_callers([=](int member) { team_member = member, body(context); });
}

void a_borrowed_team_does_the_work_until_it_is_given_back() {
  pcaet::cpu::use_openmp({run_team, [] { return team_member; }});
  each_task_runs_once_and_each_worker_has_its_own_scratch(0);
  an_exception_reaches_its_own_caller(0);
  parallel_for(2, 8, [](Index, int worker) { CHECK(worker == team_member); });
  std::thread([] { parallel_for(2, 8, [](Index, int) { CHECK(team_member == -1); }); }).join();
  pcaet::cpu::use_openmp({});
  parallel_for(2, 8, [](Index, int) { CHECK(team_member == -1); });
}

constexpr pcaet::Shape kVolume{20, 50, 37}, kSlices{4, 50, 37}, kWave{1, 50, 37};

pcaet::MultislicePlan make_plan(int threads) {
  return {kSlices, 300e3, 0.5, {2.5}, INFINITY, threads};
}

// One tilt of a reconstruction.
Reals step(pcaet::MultislicePlan& plan, int threads) {
  const auto sinc = pcaet::Interpolation::kSinc;
  Reals volume(kVolume, 1), phases(kSlices), gradient(kSlices), smooth(kVolume);
  Waves wave(kWave);
  pcaet::project(volume, 33, 5, phases, sinc, threads);
  plan.forward(phases, wave);
  plan.gradient(phases, Waves(kWave, 2), gradient, wave);
  pcaet::project_adjoint(gradient, 33, 5, volume, true, sinc, threads);
  pcaet::prox_tv(volume, 0.1, smooth, true, 4, threads);
  pcaet::bin_slices(smooth, 5, phases, threads);
  pcaet::bin_slices_adjoint(phases, 5, smooth, threads);
  pcaet::prox_l1(smooth, 0.1, volume, false, threads);
  return volume;
}

void kernels_give_the_same_bits_on_any_threads_and_on_a_shared_plan() {
  auto serial = make_plan(1), shared = make_plan(3);
  const Reals expected = step(serial, 1);
  const auto compare = [&](int caller) {
    for (int threads = 2 + caller % 2; threads <= kMostThreads; threads += 2) {
      auto own = make_plan(threads);
      CHECK(step(own, threads) == expected);
    }
    CHECK(step(shared, 2) == expected);
  };
  compare(0);  // alone, since a caller that finds the pool busy does without it
  from_several_callers(compare);
}

}  // namespace

int main() {
  // First, so that the pool grows under contention.
  from_several_callers(each_task_runs_once_and_each_worker_has_its_own_scratch);
  each_task_runs_once_and_each_worker_has_its_own_scratch(kCallers);
  from_several_callers(an_exception_reaches_its_own_caller);
  workers_do_take_part();
  a_borrowed_team_does_the_work_until_it_is_given_back();
  kernels_give_the_same_bits_on_any_threads_and_on_a_shared_plan();
}
