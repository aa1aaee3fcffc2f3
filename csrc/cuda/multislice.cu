// Multislice and its backward pass.
//
// Device memory is taken when the plan is made, or for a batch when it is first asked for. No
// method waits for the device, but to try a new size of batch. Each pass is a graph.
#include "cuda/multislice.cuh"

#include "cuda/graph.cuh"
#include "cuda/kernels.cuh"
#include "cuda/layout.cuh"
#include "cuda/stepper.cuh"

namespace pcaet::cuda {
namespace {

// The waves of one or more tilts, whose slices are alike and `stride` floats apart.
class Batch {
 public:
  Batch(const Queue& queue, const WaveGrid& grid, Index tilts)
      : queue_(queue),
        size_(grid.ny * grid.nx),
        tilts_(tilts),
        kept_(queue, grid.kept_slices * tilts * size_),
        stepper_(queue, grid, tilts),
        spectrum_(queue, stepper_.room()),
        cotangent_(queue, grid.kept_slices ? stepper_.room() : 0),
        graphs_(queue) {}

  Index tilts() const { return tilts_; }
  const Stepper& stepper() const { return stepper_; }
  Wave* spectrum(Index tilt) const { return spectrum_.get() + tilt * size_; }
  Wave* cotangent(Index tilt) { return cotangent_.reserve(queue_, stepper_.room()) + tilt * size_; }

  // Starts from the stepper's waves, unless from a plane wave.
  void forward(const Specimen& specimen, Index stride, bool plane_wave, bool keep) {
    stepper_.prepare(specimen.spacing, specimen.slices.nz);
    graphs_.run([this](const auto&... all) { queue_forward(all...); }, specimen, stride, plane_wave,
                keep);
  }

  // Leaves the gradient by the incident waves in the stepper's.
  void backward(const Specimen& specimen, Index stride, const Gradients& gradients) {
    stepper_.prepare(specimen.spacing, specimen.slices.nz);
    graphs_.run([this](const auto&... all) { queue_backward(all...); }, specimen, stride,
                gradients);
  }

 private:
  Slice through(const Specimen& specimen, Index stride, Index m, bool keep) const {
    Slice result{specimen.slices, m, specimen.transmission, false, nullptr, {}};
    result.kept = keep ? kept_.get() + m * tilts_ * size_ : nullptr;
    result.attenuation = specimen.attenuation;
    result.tilt_stride = stride;
    return result;
  }

  void queue_forward(const Specimen& specimen, Index stride, bool plane_wave, bool keep) const {
    std::vector<Step> steps;
    for (Index m = 0, count = specimen.slices.nz; m < count; ++m) {
      steps.push_back(
          {through(specimen, stride, m, keep), stepper_.after(specimen.spacing, count, m, false)});
    }
    steps.front().slice.plane_wave = plane_wave;
    stepper_.run(steps, spectrum(0));
  }

  // Going back, a slice's propagation comes before its transmission. So a step pairs each
  // transmission with the propagation of the slice before, and half a step is left at each end.
  void queue_backward(const Specimen& specimen, Index stride, const Gradients& gradients) {
    const auto back_through = [&](Index m) {
      Slice result = through(specimen, stride, m, true);
      result.gradient = gradients.slices;
      result.by_attenuation = gradients.attenuation;
      result.accumulate = gradients.accumulate;
      return result;
    };
    const Index last = specimen.slices.nz - 1;
    const auto back_to = [&](Index m) {
      return stepper_.after(specimen.spacing, last + 1, m, true);
    };
    stepper_.propagate(back_to(last), cotangent(0));
    stepper_.fft().inverse(cotangent(0), stepper_.wave());
    if (last > 0) {
      std::vector<Step> steps;
      for (Index m = last; m > 0; --m) steps.push_back({back_through(m), back_to(m - 1)});
      stepper_.run(steps, cotangent(0));
      stepper_.fft().inverse(cotangent(0), stepper_.wave());
    }
    stepper_.transmit(back_through(0));
  }

  const Queue& queue_;
  Index size_, tilts_;
  // [slice][tilt]: the wave just after it. It comes first, so that too much fails before a trial.
  Buffer<Wave> kept_;
  Stepper stepper_;
  Buffer<Wave> spectrum_, cotangent_;
  Graphs graphs_;
};

class Plan final : public Waves {
 public:
  Plan(const Queue& queue, const WaveGrid& grid)
      : queue_(queue), grid_(grid), size_(grid.ny * grid.nx), single_(queue, grid, 1) {}

  const WaveGrid& grid() const override { return grid_; }
  const Wave* spectrum() const override { return held_->spectrum(tilt_); }
  Wave* cotangent() override { return held_->cotangent(tilt_); }

  // Callers' waves are copied in and out, as they need not be aligned for cuFFT.
  void forward(const Specimen& specimen, const Complex* incident, bool keep) override {
    const DeviceScope scope(queue_.client().device);
    held_ = &single_, tilt_ = 0;
    if (incident) queue_.copy(incident, size_, wave());
    single_.forward(specimen, 0, !incident, keep);
  }

  void exit_wave(Complex* out) override {
    const DeviceScope scope(queue_.client().device);
    single_.stepper().fft().inverse(single_.spectrum(0), wave());
    queue_.copy(wave(), size_, out);
  }

  void seed(const Complex* cotangent) override {
    const DeviceScope scope(queue_.client().device);
    queue_.copy(cotangent, size_, wave());
    single_.stepper().fft().forward(wave(), single_.cotangent(0));
  }

  void backward(const Specimen& specimen, const Gradients& gradients) override {
    const DeviceScope scope(queue_.client().device);
    if (!gradients.accumulate) {
      if (gradients.slices.data != specimen.slices.data) clear_padding(queue_, gradients.slices);
      if (gradients.attenuation)
        clear_padding(queue_, gradients.slices.over(gradients.attenuation));
    }
    single_.backward(specimen, 0, gradients);
    if (gradients.incident) queue_.copy(wave(), size_, gradients.incident);
  }

  // The largest batch so far keeps its workspace. A smaller one, as at the end of a pass, is a
  // loop.
  void gradients(const Specimen& first, const std::vector<float*>& slices,
                 const std::function<void(std::size_t)>& read_out) override {
    const auto count = Index(slices.size());
    const Index stride = count > 1 ? slices[1] - slices[0] : 0;
    bool batched = count >= (batch_ ? batch_->tilts() : 2);
    for (Index n = 0; n < count; ++n) batched &= slices[std::size_t(n)] == slices[0] + n * stride;
    if (!batched) return Multislice::gradients(first, slices, read_out);

    const DeviceScope scope(queue_.client().device);
    if (!batch_ || batch_->tilts() < count) batch_.emplace(queue_, grid_, count);
    batch_->forward(first, stride, true, true);
    held_ = &*batch_;
    for (tilt_ = 0; tilt_ < count; ++tilt_) read_out(std::size_t(tilt_));
    batch_->backward(first, stride, {writable(first.slices, slices[0])});
  }

 private:
  Wave* wave() const { return single_.stepper().wave(); }

  const Queue& queue_;
  WaveGrid grid_;
  Index size_;
  Batch single_;
  std::optional<Batch> batch_;
  // Whose exit wave a read-out gets.
  Batch* held_ = &single_;
  Index tilt_ = 0;
};

}  // namespace

std::unique_ptr<Multislice> Kernels::multislice(const WaveGrid& grid) {
  const DeviceScope scope(queue_.client().device);
  return std::make_unique<Plan>(queue_, grid);
}

}  // namespace pcaet::cuda
