// Living with the interpreter during a kernel: its lock, and its signal handlers.
#pragma once

#include <pthread.h>
#include <pybind11/pybind11.h>
#include <unistd.h>

#include <chrono>

namespace pcaet::bindings {

// Releases the GIL for its lifetime.
class Unlocked {
 public:
  Unlocked() : state_(PyEval_SaveThread()) {}
  ~Unlocked() {
    try {
      PyEval_RestoreThread(state_);
    } catch (...) {
      // The interpreter is exiting, and ends a daemon thread by unwinding it. Out of a destructor
      // that would abort the process.
      for (;;) pause();
    }
  }
  Unlocked(const Unlocked&) = delete;
  Unlocked& operator=(const Unlocked&) = delete;

 private:
  PyThreadState* state_;
};

// The only thread on which Python runs signal handlers.
inline unsigned long main_thread;

// Call once, as the module is imported.
inline void find_main_thread() {
  const auto thread = pybind11::module_::import("threading").attr("main_thread")();
  main_thread = thread.attr("ident").cast<unsigned long>();
  // Whichever thread forks is the child's main one.
  pthread_atfork(nullptr, nullptr, [] { main_thread = PyThread_get_thread_ident(); });
}

// Runs Python's signal handlers, so that Ctrl-C need not wait for the end of a long kernel.
inline void poll_signals() {
  if (PyThread_get_thread_ident() != main_thread) return;
  // More often would spend the kernel's time on waiting for the GIL.
  constexpr auto kInterval = std::chrono::milliseconds(100);
  static auto last = std::chrono::steady_clock::now();
  if (std::chrono::steady_clock::now() - last < kInterval) return;
  const pybind11::gil_scoped_acquire locked;
  last = std::chrono::steady_clock::now();
  if (PyErr_CheckSignals() != 0) throw pybind11::error_already_set();
}

}  // namespace pcaet::bindings
