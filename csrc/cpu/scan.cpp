// The positions of a scan, shared among the threads, each with a Probe of its own.
//
// Windows overlap, so the gradients of a round of positions are held, and then added in order.
#include "cpu/kernels.hpp"
#include "cpu/probe.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {
namespace {

class Plan final : public Scanner {
 public:
  Plan(const WaveGrid& grid, Index modes, int threads, const Backend& backend)
      : grid_(grid),
        modes_(modes),
        threads_(threads),
        backend_(backend),
        far_(grid, FreeSpace(grid)),
        probes_(std::size_t(threads)),
        spectra_(modes * far_.size),
        kept_size_(Probe::kept_size(grid, modes)) {
    // A position's gradients take up to a complex image for each slice and each mode.
    const Index bytes = (grid.kept_slices + modes) * far_.size * Index(sizeof(Wave));
    round_ = threads * greater(kRoundBytes / bytes, 2);
  }

  void intensities(const Scan& scan, bool keep, float* patterns) override {
    // A single slice takes no longer to make again than to fetch.
    const Index most = kKeptBytes / greater(kept_size_ * Index(sizeof(Wave)), 1);
    const Index kept = keep && scan.phases.nz > 1 ? lesser(scan.count, most) : 0;
    kept_count_ = 0;
    if (kept > kept_room_) {
      kept_room_ = 0, kept_ = {};
      kept_ = Buffer<Wave>(kept * kept_size_), kept_room_ = kept;
    }
    transform_probes(scan);
    for_rounds(scan, [&](Index first, Index count) {
      for_each(count, [&](Index n, Probe& probe) {
        probe.forward(scan, first + n, spectra_.get(),
                      first + n < kept ? stored(first + n, kept) : Kept{});
        probe.read(patterns + (first + n) * grid_.ny * grid_.nx);
      });
    });
    kept_count_ = kept;
  }

  void misfit(const Scan& scan, bool kept, const float* measured, Loss loss, double* losses,
              const ScanGradients& gradients) override {
    const Index size = modes_ * far_.size;
    reserve(lesser(round_, scan.count));
    transform_probes(scan);
    const Phases by_phases = scan.phases.over(gradients.phases);
    parallel_for(threads_, by_phases.nz * by_phases.ny, [&](Index row, int) {
      std::fill_n(by_phases.at(0, row, 0), by_phases.nx * by_phases.parts, 0.0f);
    });
    clear(by_spectra_.get(), size);
    const auto compare = loss == Loss::kAmplitude ? &Probe::compare<Loss::kAmplitude>
                         : loss == Loss::kPoisson ? &Probe::compare<Loss::kPoisson>
                                                  : &Probe::compare<Loss::kLinear>;
    for_rounds(scan, [&](Index first, Index count) {
      for_each(count, [&](Index n, Probe& probe) {
        const Index position = first + n;
        if (kept && position < kept_count_) {
          probe.resume(scan, position, stored(position, kept_count_));
        } else {
          probe.forward(scan, position, spectra_.get(), probe.own());
        }
        losses[position] = (probe.*compare)(measured + position * grid_.ny * grid_.nx);
        probe.backward(scan, by_window(scan, n), spectra_.get(),
                       gradients.probes ? &by_spectra_[(n + 1) * size] : nullptr,
                       gradients.probes ? gradients.positions + 2 * position : nullptr);
      });
      parallel_for(threads_, threads_, [&](Index share, int) {
        for (Index n = 0; n < count; ++n) {
          add_window(scan, first + n, by_window(scan, n), share, by_phases);
          if (gradients.probes) add_spectra(n, share);
        }
      });
    });
    for_each(gradients.probes ? modes_ : 0, [&](Index mode, Probe& probe) {
      probe.to_image(&by_spectra_[mode * far_.size], gradients.probes + mode * grid_.ny * grid_.nx);
    });
  }

 private:
  // A thread's part of a round. More makes fewer waits, and less stays in the cache.
  static constexpr Index kRoundBytes = Index(1) << 20;
  // The most that is held between a forward and a backward pass. Other waves are sent again.
  static constexpr Index kKeptBytes = Index(1) << 29;

  // Calls body(task, a thread's own Probe), which is made when that thread first has work.
  template <class Body>
  void for_each(Index tasks, const Body& body) {
    parallel_for(threads_, tasks, [&](Index task, int worker) {
      auto& probe = probes_[std::size_t(worker)];
      if (!probe) probe = std::make_unique<Probe>(grid_, modes_, far_);
      body(task, *probe);
    });
  }

  template <class Body>
  void for_rounds(const Scan& scan, const Body& body) const {
    // Each thread keeps its waves, and a round's gradients are as many images for each position.
    const Index workers = lesser(threads_, scan.count), kept = grid_.kept_slices;
    require_images(workers * (kept + 1) * modes_ + held_ * (kept + modes_), grid_.ny, grid_.nx);
    for (Index first = 0; first < scan.count; first += round_) {
      if (first && backend_.poll) backend_.poll();
      body(first, lesser(round_, scan.count - first));
    }
  }

  // Of one of `count` positions that intensities() keeps.
  Kept stored(Index position, Index count) const {
    return {&kept_[position * kept_size_], count * kept_size_ * Index(sizeof(Wave)) > kCachedBytes};
  }

  void reserve(Index positions) {
    if (positions <= held_) return;
    held_ = 0;
    by_windows_ = Buffer<float>(positions * 2 * grid_.kept_slices * grid_.ny * grid_.nx);
    by_spectra_ = Buffer<Wave>((positions + 1) * modes_ * far_.size);
    held_ = positions;
  }

  void transform_probes(const Scan& scan) {
    for_each(modes_, [&](Index mode, Probe& probe) {
      probe.to_spectrum(scan.probes + mode * grid_.ny * grid_.nx, &spectra_[mode * far_.size]);
    });
  }

  // Of the n-th position of a round.
  Phases by_window(const Scan& scan, Index n) const {
    const Phases first{by_windows_.get(), scan.phases.nz, grid_.ny, grid_.nx, scan.phases.parts};
    return first.over(first.data + n * first.size());
  }

  // The threads share out the slices' rows, so that each pixel has one writer.
  void add_window(const Scan& scan, Index position, Phases window, Index share, Phases sums) const {
    const Index top = scan.rows(grid_, position).first, left = scan.columns(grid_, position).first;
    for (Index m = 0; m < window.nz; ++m) {
      for (Index y = 0, row = top; y < window.ny; ++y, row = row + 1 < sums.ny ? row + 1 : 0) {
        if (row / kWidth % threads_ != share) continue;
        for_runs(left, window.nx, sums.nx, [&](Index x, Index to, Index run) {
          const float* in = window.at(m, y, x);
          float* out = sums.at(m, row, to);
          Index i = 0;
          for (; i + kWidth <= run * sums.parts; i += kWidth)
            store(out + i, load(out + i) + load(in + i));
          for (; i < run * sums.parts; ++i) out[i] += in[i];
        });
      }
    }
  }

  void add_spectra(Index n, Index share) const {
    const Index size = modes_ * far_.size;
    Wave* sums = by_spectra_.get();
    for (Index i = size * share / threads_, end = size * (share + 1) / threads_; i < end; ++i) {
      sums[i] += sums[(n + 1) * size + i];
    }
  }

  WaveGrid grid_;
  Index modes_;
  int threads_;
  const Backend& backend_;
  FarField far_;
  std::vector<std::unique_ptr<Probe>> probes_;
  Buffer<Wave> spectra_;    // of the probe's modes
  Index round_, held_ = 0;  // the positions in a round, and those that the next two have room for
  Buffer<float> by_windows_;
  Buffer<Wave> by_spectra_;  // the sum, and then each position's
  // The waves that intensities() has kept: of one position, the positions, and the room for them.
  Index kept_size_, kept_count_ = 0, kept_room_ = 0;
  Buffer<Wave> kept_;
};

}  // namespace

std::unique_ptr<Scanner> Kernels::scanner(const WaveGrid& grid, Index modes) {
  require_images((2 + grid.kept_slices) * modes + 2, grid.ny, grid.nx);
  return std::make_unique<Plan>(grid, modes, threads_, *this);
}

}  // namespace pcaet::cpu::PCAET_ISA
