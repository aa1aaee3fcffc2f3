// Batches of small waves. A thread takes whole waves, which stay in its core's own cache, each with
// a plan and a camera of its own. A single wave, or a large one, goes to a plan that the threads
// share.
#include "cpu/camera.hpp"
#include "cpu/kernels.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {
namespace {

// In pixels. A larger wave leaves a core's own cache, and has rows enough for all the threads.
constexpr Index kSmallWave = 256 * 256;
// The pixels of slices that a thread should pass, at least, between two waits for the others.
constexpr Index kLeastWork = Index(1) << 16;
// The floats in a task of adding gradients.
constexpr Index kChunk = 4096;

class Batch final : public Multislice {
 public:
  Batch(const WaveGrid& grid, int threads)
      : grid_(grid),
        pixels_(grid.ny * grid.nx),
        threads_(threads),
        shared_(make_waves(grid, threads)) {}

  bool has_camera = false;

  Waves& shared() const { return *shared_; }
  Waves& member(Index n) const { return *members_[std::size_t(n)].waves; }
  // The waves of the last pass.
  Index held() const { return held_; }

  Index take(const Specimen& batch) override {
    if (threads_ == 1 || batch.waves == 1 || pixels_ > kSmallWave) return 1;
    if (batch.stride || batch.slices.packed) return 1;
    const Index each = std::clamp<Index>(kLeastWork / (pixels_ * batch.slices.nz), 1, 8);
    const Index most = lesser(batch.waves, each * threads_);
    require_images(most * (4 + 2 * grid_.kept_slices), grid_.ny, grid_.nx);
    while (Index(members_.size()) < most) {
      members_.push_back({make_waves(grid_, 1), Buffer<float>(2 * grid_.kept_slices * pixels_)});
      if (has_camera) members_.back().waves->spectrum();
    }
    return most;
  }

  // Calls body(plan, n) for the n-th wave of the last pass.
  template <class Body>
  void for_held(const Body& body) const {
    if (held_ == 1) return body(*shared_, 0);
    parallel_for(threads_, held_, [&](Index n, int) { body(member(n), n); });
  }

  void forward(const Specimen& specimen, const Complex* incident, bool keep) override {
    held_ = specimen.waves;
    for_held([&](Waves& waves, Index n) {
      waves.forward(specimen.part(n, 1), advanced(incident, n * pixels_), keep);
    });
  }

  void exit_wave(Complex* out) override {
    for_held([&](Waves& waves, Index n) { waves.exit_wave(out + n * pixels_); });
  }

  void seed(const Complex* cotangent) override {
    for_held([&](Waves& waves, Index n) { waves.seed(cotangent + n * pixels_); });
  }

  // The gradients are added in the waves' order, which gives the bits of one wave at a time.
  void backward(const Specimen& specimen, const Gradients& gradients) override {
    if (held_ == 1) return shared_->backward(specimen, gradients);
    const Index size = gradients.slices.size(), chunks = ceil_div(size, kChunk);
    for_held([&](Waves& waves, Index n) {
      float* own = members_[std::size_t(n)].gradients.get();
      waves.backward(specimen.part(n, 1),
                     {gradients.slices.over(own), gradients.attenuation ? own + size : nullptr,
                      advanced(gradients.incident, n * pixels_)});
    });
    parallel_for(threads_, (gradients.attenuation ? 2 : 1) * chunks, [&](Index task, int) {
      const Index second = task / chunks, start = task % chunks * kChunk;
      float* sums = (second ? gradients.attenuation : gradients.slices.data) + start;
      for (Index n = 0, count = lesser(kChunk, size - start); n < held_; ++n) {
        const float* values = members_[std::size_t(n)].gradients.get() + second * size + start;
        const bool add = n > 0 || gradients.accumulate;
        for (Index i = 0; i < count; ++i) sums[i] = add ? sums[i] + values[i] : values[i];
      }
    });
  }

 private:
  // One wave of a pass, and room for both its gradients.
  struct Member {
    std::unique_ptr<Waves> waves;
    Buffer<float> gradients;
  };

  WaveGrid grid_;
  Index pixels_;
  int threads_;
  std::unique_ptr<Waves> shared_;
  std::vector<Member> members_;
  Index held_ = 1;
};

class BatchCamera final : public pcaet::Camera {
 public:
  BatchCamera(const Batch& batch, const Lens& lens, const Detector& detector, int threads)
      : batch_(batch),
        lens_(lens),
        detector_(detector),
        shared_(batch.shared(), lens, detector, threads) {
    shared_.set_tables({lens.response, lens.rays, detector.modulation, detector.weights});
  }

  void set_tables(const CameraTables& tables) override {
    shared_.set_tables(tables);
    members_.clear();
  }

  void intensities(const Exposure* exposures, Stack out) override {
    for_held([&](Single& camera, Index n) {
      camera.intensities(exposures, out.over(out.data + n * out.size()));
    });
  }

  void misfit(const std::vector<Comparison>& comparisons, Loss loss) override {
    for_held([&](Single& camera, Index n) { camera.misfit(comparisons[std::size_t(n)], loss); });
  }

  // These take packed stacks, whose waves go one at a time.
  void set_attenuation(ConstStack attenuation, Index) override {
    shared_.set_attenuation(attenuation);
  }
  void add_attenuation_gradient(Stack out, Index) override {
    shared_.add_attenuation_gradient(out);
  }

 private:
  using Single = PCAET_ISA::Camera;

  template <class Body>
  void for_held(const Body& body) {
    if (batch_.held() == 1) return body(shared_, 0);
    while (Index(members_.size()) < batch_.held()) {
      require_images(batch_.held() * (2 + lens_.exposures), detector_.ny, lens_.nx);
      Waves& waves = batch_.member(Index(members_.size()));
      members_.push_back(std::make_unique<Single>(waves, lens_, detector_, 1));
      members_.back()->copy_tables(shared_);
    }
    batch_.for_held([&](Waves&, Index n) { body(*members_[std::size_t(n)], n); });
  }

  const Batch& batch_;
  // Their tables may have been freed: a pointer only says whether the camera has that table.
  Lens lens_;
  Detector detector_;
  Single shared_;
  std::vector<std::unique_ptr<Single>> members_;
};

}  // namespace

std::unique_ptr<Multislice> Kernels::multislice(const WaveGrid& grid) {
  return std::make_unique<Batch>(grid, threads_);
}

std::unique_ptr<pcaet::Camera> Kernels::camera(Multislice& waves, const Lens& lens,
                                               const Detector& detector) {
  require_images(2 + lens.exposures, detector.ny, lens.nx);
  static_cast<Batch&>(waves).has_camera = true;
  return std::make_unique<BatchCamera>(static_cast<Batch&>(waves), lens, detector,
                                       threads_for(threads_, lens.ny, lens.nx));
}

}  // namespace pcaet::cpu::PCAET_ISA
