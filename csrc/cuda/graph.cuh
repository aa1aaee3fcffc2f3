// CUDA graphs: work that a plan is asked for again is replayed by one call.
#pragma once

#include <map>
#include <type_traits>
#include <vector>

#include "cuda/queue.cuh"

namespace pcaet::cuda {

// Waits for the current device. CUDA forbids that during a capture, on whichever thread.
cudaError_t synchronize_device();

// The values that some work depends on, as bytes. A structure is taken apart, since its padding is
// undefined; so a new field does not compile until it is part of the key.
class GraphKey {
 public:
  const std::string& bytes() const { return bytes_; }

  // A pointer must be to the device. What the host holds goes in a vector.
  template <class T, class = std::enable_if_t<std::is_scalar_v<T>>>
  void add(T value) {
    append(&value, 1);
  }
  template <class T>
  void add(const std::vector<T>& values) {
    add(values.size());
    append(values.data(), values.size());
  }
  template <class T>
  void add(const BasicStack<T>& stack) {
    const auto& [data, nz, ny, nx, packed] = stack;
    add_all(data, nz, ny, nx, packed);
  }
  // The last distance is left out, as it reaches the kernels through a table: see Stepper::after.
  // It changes whenever a specimen off the axis turns.
  void add(const Specimen& specimen) {
    const auto& [slices, transmission, spacing, attenuation, waves, stride, last] = specimen;
    const auto& [scale, absorption] = transmission;
    add_all(slices, scale, absorption, attenuation, waves, stride, bool(last));
    append(spacing, std::size_t(slices.nz - 1));
  }
  void add(const Gradients& gradients) {
    const auto& [slices, attenuation, incident, accumulate] = gradients;
    add_all(slices, attenuation, incident, accumulate);
  }
  // The exposures are left out: see Camera::misfit.
  void add(const std::vector<Comparison>& comparisons) {
    add(comparisons.size());
    for (const auto& [exposures, measured, losses, moments, by_blur] : comparisons) {
      add_all(measured, losses, moments, by_blur);
    }
  }
  template <class... Values>
  void add_all(const Values&... values) {
    (add(values), ...);
  }

 private:
  template <class T>
  void append(const T* values, std::size_t count) {
    bytes_.append(reinterpret_cast<const char*>(values), count * sizeof(T));
  }

  std::string bytes_;
};

// The graphs of one owner. They must be destroyed before the buffers and cuFFT plans that they use.
class Graphs {
 public:
  explicit Graphs(const Queue& queue) : queue_(queue), wanted_(queue.client().graphs) {}

  // Queues work(arguments...): directly the first time, and as a graph when the arguments recur.
  // So no graph is replayed on a caller's array that has moved. The work must not wait, and must
  // depend on nothing but the arguments and its owner's buffers. If one of those is allocated, all
  // the graphs are dropped.
  template <class Work, class... Arguments>
  void run(const Work& work, const Arguments&... arguments) {
    static_assert(sizeof(Work) <= sizeof(void*), "the work may capture only its owner");
    static char this_work;  // one for each lambda
    GraphKey key;
    key.add_all(&this_work, arguments...);
    run_by_key(key.bytes(), [&] { work(arguments...); });
  }

 private:
  struct Destroy {
    void operator()(cudaGraphExec_t graph) const { static_cast<void>(cudaGraphExecDestroy(graph)); }
  };
  using Graph = std::unique_ptr<std::remove_pointer_t<cudaGraphExec_t>, Destroy>;

  void run_by_key(const std::string& key, const std::function<void()>& work);
  void run_directly(const std::string& key, const std::function<void()>& work);
  Graph capture(const std::function<void()>& work) const;

  const Queue& queue_;
  bool wanted_;
  std::map<std::string, Graph> graphs_;  // null for work that has come once
};

}  // namespace pcaet::cuda
