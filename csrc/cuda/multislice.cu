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

// A pass takes up to so many pixels, which fill a GPU, and keeps up to so many, which is 1 GiB.
constexpr Index kPassPixels = Index(1) << 22, kKeptPixels = Index(1) << 27;

// `parts` are plain, and lie `stride` floats apart.
__global__ void add_parts(Grid grid, ConstStack parts, Index count, Index stride, bool accumulate,
                          Stack sums) {
  const Cell at = pixel(grid, sums.packed);
  if (at.y >= sums.ny || at.x >= sums.nx) return;
  float sum = accumulate ? *sums.at(at.z, at.y, at.x) : 0.0f;
  for (Index n = 0; n < count; ++n) sum += parts.at(at.z, at.y, at.x)[n * stride];
  *sums.at(at.z, at.y, at.x) = sum;
}

// Room for the waves of one or more tilts, whose slices are alike.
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
  Wave* spectrum() const { return spectrum_.get(); }
  Wave* cotangent() { return cotangent_.reserve(queue_, stepper_.room()); }

  // Starts from the stepper's waves, unless from a plane wave.
  void forward(const Specimen& specimen, bool plane_wave, bool keep) {
    stepper_.prepare(specimen);
    graphs_.run([this](const auto&... all) { queue_forward(all...); }, specimen, plane_wave, keep);
  }

  // Leaves the gradient by the incident waves in the stepper's. The others lie `stride` apart.
  void backward(const Specimen& specimen, const Gradients& gradients, Index stride) {
    stepper_.prepare(specimen);
    graphs_.run([this](const auto&... all) { queue_backward(all...); }, specimen, gradients,
                stride);
  }

 private:
  Slice through(const Specimen& specimen, Index m, bool keep) const {
    Slice result{specimen.slices, m, specimen.transmission, false, nullptr, {}};
    result.kept = keep ? kept_.get() + m * tilts_ * size_ : nullptr;
    result.attenuation = specimen.attenuation;
    result.tilt_stride = specimen.stride;
    result.tilts = specimen.waves;
    return result;
  }

  void queue_forward(const Specimen& specimen, bool plane_wave, bool keep) const {
    std::vector<Step> steps;
    for (Index m = 0; m < specimen.slices.nz; ++m) {
      steps.push_back({through(specimen, m, keep), stepper_.after(specimen, m, false)});
    }
    steps.front().slice.plane_wave = plane_wave;
    stepper_.run(steps, spectrum());
  }

  // Going back, a slice's propagation comes before its transmission. So a step pairs each
  // transmission with the propagation of the slice before, and half a step is left at each end.
  void queue_backward(const Specimen& specimen, const Gradients& gradients, Index stride) {
    const auto back_through = [&](Index m) {
      Slice result = through(specimen, m, true);
      result.gradient_stride = stride;
      result.gradient = gradients.slices;
      result.by_attenuation = gradients.attenuation;
      result.accumulate = gradients.accumulate;
      return result;
    };
    const Index last = specimen.slices.nz - 1;
    const auto back_to = [&](Index m) { return stepper_.after(specimen, m, true); };
    stepper_.propagate(back_to(last), cotangent());
    stepper_.fft().inverse(cotangent(), stepper_.wave());
    if (last > 0) {
      std::vector<Step> steps;
      for (Index m = last; m > 0; --m) steps.push_back({back_through(m), back_to(m - 1)});
      stepper_.run(steps, cotangent());
      stepper_.fft().inverse(cotangent(), stepper_.wave());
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
  Index held() const override { return count_; }
  Index room() const override { return held_->tilts(); }
  const Wave* spectrum() const override { return held_->spectrum(); }
  Wave* cotangent() override { return held_->cotangent(); }

  Index take(const Specimen& batch) override {
    return take_groups(batch.waves, 1, batch.slices.nz);
  }

  // The largest pass so far keeps its workspace, and a smaller one uses a part of it.
  Index take_groups(Index groups, Index group, Index slices) override {
    const Index pixels = lesser(kPassPixels, kKeptPixels / greater(slices, grid_.kept_slices));
    const Index passes = ceil_div(groups, greater(pixels / (group * size_), 1));
    const Index most = group * ceil_div(groups, passes);
    if (most > (batch_ ? batch_->tilts() : 1)) {
      const DeviceScope scope(queue_.client().device);
      held_ = &single_, count_ = 1;
      batch_.emplace(queue_, grid_, most);
    }
    return most;
  }

  // Callers' waves are copied in and out, as they need not be aligned for cuFFT.
  void forward(const Specimen& specimen, const Complex* incident, bool keep) override {
    const DeviceScope scope(queue_.client().device);
    count_ = specimen.waves;
    held_ = count_ > 1 ? &*batch_ : &single_;
    if (incident) queue_.copy(incident, count_ * size_, wave());
    held_->forward(specimen, !incident, keep);
  }

  void exit_wave(Complex* out) override {
    const DeviceScope scope(queue_.client().device);
    held_->stepper().fft().inverse(held_->spectrum(), wave());
    queue_.copy(wave(), count_ * size_, out);
  }

  void seed(const Complex* cotangent) override {
    const DeviceScope scope(queue_.client().device);
    queue_.copy(cotangent, count_ * size_, wave());
    held_->stepper().fft().forward(wave(), held_->cotangent());
  }

  void backward(const Specimen& specimen, const Gradients& gradients) override {
    const DeviceScope scope(queue_.client().device);
    const Stack out = gradients.slices;
    for (Index n = 0; !gradients.accumulate && n < (specimen.stride ? count_ : 1); ++n) {
      const Index offset = n * specimen.stride;
      if (out.data != specimen.slices.data) clear_padding(queue_, out.over(out.data + offset));
      if (gradients.attenuation) clear_padding(queue_, out.over(gradients.attenuation + offset));
    }
    if (count_ > 1 && !specimen.stride) {
      backward_shared(specimen, gradients);
    } else {
      held_->backward(specimen, gradients, specimen.stride);
    }
    if (gradients.incident) queue_.copy(wave(), count_ * size_, gradients.incident);
  }

 private:
  Wave* wave() const { return held_->stepper().wave(); }

  // Each wave writes gradients of its own, which are then added in order.
  void backward_shared(const Specimen& specimen, const Gradients& gradients) {
    const Stack out = gradients.slices;
    const Index size = out.nz * out.ny * out.nx, stride = gradients.attenuation ? 2 * size : size;
    const Stack parts{parts_.reserve(queue_, count_ * stride), out.nz, out.ny, out.nx, false};
    held_->backward(specimen, {parts, gradients.attenuation ? parts.data + size : nullptr}, stride);
    for (Index first = 0; first < stride; first += size) {
      queue_.launch(add_parts, squares(out.ny, out.nx, out.nz), kThreads,
                    parts.over(parts.data + first), count_, stride, gradients.accumulate,
                    first ? out.over(gradients.attenuation) : out);
    }
  }

  const Queue& queue_;
  WaveGrid grid_;
  Index size_;
  Buffer<float> parts_;
  Batch single_;
  std::optional<Batch> batch_;
  // Of the last pass.
  Batch* held_ = &single_;
  Index count_ = 1;
};

}  // namespace

std::unique_ptr<Multislice> Kernels::multislice(const WaveGrid& grid) {
  const DeviceScope scope(queue_.client().device);
  return std::make_unique<Plan>(queue_, grid);
}

}  // namespace pcaet::cuda
