// Multislice and its backward pass, with the threads sharing the passes of propagation.hpp.
#include "cpu/multislice.hpp"

#include <unistd.h>

#include "cpu/kernels.hpp"
#include "cpu/layout.hpp"
#include "cpu/propagation.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {
namespace {

// One strip of one slice.
template <bool Absorbs>
class Slice {
 public:
  Slice(const Specimen& specimen, Index m, Index y, float* staging, float* more_staging)
      : transmission_(specimen.transmission), values_(read_strip(specimen.slices, m, y, staging)) {
    if (specimen.attenuation) {
      attenuation_ = read_strip(specimen.slices.over(specimen.attenuation), m, y, more_staging);
    }
  }

  PCAET_INLINE Wave transmission(Index x) const {
    const Vec attenuation = Absorbs && attenuation_.data ? attenuation_.get(x) : Vec{};
    return transmission_.of<Math>(values_.get(x), attenuation, Absorbs);
  }

 private:
  Transmission transmission_;
  Strip<const float> values_, attenuation_{};
};

class Plan final : public Waves {
 public:
  Plan(const WaveGrid& grid, int threads)
      : grid_(grid),
        ny_(grid.ny),
        nx_(grid.nx),
        most_threads_(threads),
        threads_(int(lesser(threads, ceil_div(greater(ny_, nx_), kWidth)))),
        space_(grid),
        wave_(ny_, nx_),
        spectrum_(nx_, ny_),
        cotangent_(grid.kept_slices ? nx_ : 0, ny_),
        kept_(grid.kept_slices * wave_.strips() * nx_),
        last_(grid, space_.fft_x, in_order(grid)),
        lines_(threads_, greater(ny_, nx_)),
        staging_(threads_, 2 * nx_),
        norm_(float(1 / double(nx_))),
        streams_(grid.kept_slices * ny_ * nx_ * Index(sizeof(Complex)) > kCachedBytes) {}

  const WaveGrid& grid() const override { return grid_; }
  const WaveImage& spectrum() const override { return spectrum_; }
  const WaveImage& cotangent() override {
    read_out_ = true;
    return own_cotangent();
  }

  // The threads take whole waves if those are small, and share the slices.
  Index take(const Specimen& batch) override {
    const bool apart = !read_out_ && most_threads_ > 1 && !batch.stride && !batch.slices.packed &&
                       batch.transmission.scale == 1 && ny_ * nx_ <= kSmallWave;
    const Index most = apart ? lesser(batch.waves, 2 * most_threads_) : 1;
    if (most > 1) require_images(most * (4 + 2 * grid_.kept_slices), ny_, nx_);
    while (most > 1 && Index(members_.size()) < most) {
      members_.push_back(
          {std::make_unique<Plan>(grid_, 1), Buffer<float>(2 * grid_.kept_slices * ny_ * nx_)});
    }
    return most;
  }

  void forward(const Specimen& specimen, const Complex* incident, bool keep) override {
    held_ = specimen.waves;
    if (held_ > 1) {
      return for_members([&](Plan& plan, Index n) {
        plan.forward(specimen.part(n, 1), advanced(incident, n * ny_ * nx_), keep);
      });
    }
    for (Index m = 0; m < specimen.slices.nz; ++m) {
      const Index rows = m > 0 ? specimen.slices.ny : ny_;
      parallel_for(threads_, ceil_div(rows, kWidth), [&](Index s, int worker) {
        Wave* row = wave_.strip(s);
        if (m > 0) {
          space_.fft_x.inverse_unordered(row);
        } else if (incident) {
          wave_.read(s, incident, ny_, nx_);
        } else {
          std::fill_n(row, nx_, Wave{splat(1.0f), Vec{}});
        }
        const Index width = s * kWidth < specimen.slices.ny ? specimen.slices.nx : 0;
        if (width) {
          (specimen.absorbs() ? transmit<true>(specimen, m, s, keep, worker)
                              : transmit<false>(specimen, m, s, keep, worker));
        }
        normalise(row, width);
        space_.leave_row(row);
        finish_streams();
      });
      if (m + 1 < specimen.slices.nz) propagate<false>(specimen.spacing[m]);
    }
    parallel_for(threads_, last_.strips(), [&](Index s, int) {
      Wave* line = enter_spectrum(s, spectrum_);
      const Wave* table = last_.over(specimen.last_spacing(0), s);
      for (Index ky = 0; ky < ny_; ++ky) line[ky] *= table[lesser(ky, ny_ - ky)];
    });
  }

  void exit_wave(Complex* out) override {
    if (held_ > 1)
      return for_members([&](Plan& plan, Index n) { plan.exit_wave(out + n * ny_ * nx_); });
    leave_spectrum(spectrum_, [](Index, Wave*) {});
    parallel_for(threads_, wave_.strips(), [&](Index s, int) {
      space_.fft_x.inverse_unordered(wave_.strip(s));
      wave_.write(s, out, ny_, nx_);
    });
  }

  void seed(const Complex* cotangent) override {
    if (held_ > 1)
      return for_members([&](Plan& plan, Index n) { plan.seed(cotangent + n * ny_ * nx_); });
    own_cotangent();
    parallel_for(threads_, wave_.strips(), [&](Index s, int) {
      wave_.read(s, cotangent, ny_, nx_);
      space_.fft_x.forward_unordered(wave_.strip(s));
    });
    parallel_for(threads_, last_.strips(), [&](Index s, int) { enter_spectrum(s, cotangent_); });
  }

  void backward(const Specimen& specimen, const Gradients& gradients) override {
    if (held_ > 1) return backward_apart(specimen, gradients);
    leave_spectrum(cotangent_, [&](Index s, Wave* line) {
      const Wave* table = last_.over(specimen.last_spacing(0), s);
      for (Index place = 0; place < ny_; ++place) {
        line[place] = times_conjugate(line[place], table[space_.height(place)]) * norm_;
      }
    });
    for (Index m = specimen.slices.nz - 1; m >= 0; --m) {
      parallel_for(threads_, ceil_div(specimen.slices.ny, kWidth), [&](Index s, int worker) {
        Wave* row = wave_.strip(s);
        space_.fft_x.inverse_unordered(row);
        (specimen.absorbs() ? transmit_back<true>(specimen, m, s, gradients, worker)
                            : transmit_back<false>(specimen, m, s, gradients, worker));
        if (m > 0) {
          normalise(row, specimen.slices.nx);
          space_.leave_row(row);
        } else if (gradients.incident) {
          wave_.write(s, gradients.incident, ny_, nx_);
        }
      });
      if (m > 0) propagate<true>(specimen.spacing[m - 1]);
    }
  }

 private:
  // In pixels. A larger wave leaves a core's own cache, and has rows enough for all the threads.
  static constexpr Index kSmallWave = 256 * 256;

  // One wave of a pass, on one thread, and room for both its gradients.
  struct Member {
    std::unique_ptr<Plan> plan;
    Buffer<float> gradients;
  };

  const WaveImage& own_cotangent() {
    if (!cotangent_.strips()) cotangent_ = WaveImage(nx_, ny_);
    return cotangent_;
  }

  template <class Body>
  void for_members(const Body& body) const {
    parallel_for(most_threads_, held_, [&](Index n, int) { body(*members_[n].plan, n); });
  }

  // The gradients are added in the waves' order, which gives the bits of one wave at a time.
  void backward_apart(const Specimen& specimen, const Gradients& gradients) const {
    const Stack out = gradients.slices;
    for_members([&](Plan& plan, Index n) {
      float* own = members_[n].gradients.get();
      plan.backward(specimen.part(n, 1),
                    {out.over(own), gradients.attenuation ? own + out.size() : nullptr,
                     advanced(gradients.incident, n * ny_ * nx_)});
    });
    parallel_for(most_threads_, (gradients.attenuation ? 2 : 1) * out.nz, [&](Index plane, int) {
      const Index size = out.ny * out.nx;
      float* sums = (plane < out.nz ? out.data : gradients.attenuation) + plane % out.nz * size;
      for (Index n = 0; n < held_; ++n) {
        const float* values = members_[n].gradients.get() + plane * size;
        const bool add = n > 0 || gradients.accumulate;
        for (Index i = 0; i < size; ++i) sums[i] = add ? sums[i] + values[i] : values[i];
      }
    });
  }

  Wave* kept(Index m, Index s) const { return kept_.get() + (m * wave_.strips() + s) * nx_; }

  // The columns before `first` have been normalised as they were transmitted.
  void normalise(Wave* row, Index first) const {
    for (Index x = first; x < nx_; ++x) row[x] *= norm_;
  }

  // Transforms strip s of the last step along y, into its line of a spectrum.
  Wave* enter_spectrum(Index s, const WaveImage& spectrum) const {
    Wave* line = spectrum.strip(last_.first_frequency(s) / kWidth);
    wave_.gather(last_.columns(s), line);
    space_.fft_y.forward(line);
    return line;
  }

  // The way back, for all the strips. change(s, line) sees each in the FFT's own order.
  template <class Change>
  void leave_spectrum(const WaveImage& spectrum, const Change& change) const {
    parallel_for(threads_, last_.strips(), [&](Index s, int worker) {
      const Wave* ordered = spectrum.strip(last_.first_frequency(s) / kWidth);
      Wave* line = lines_.of(worker);
      for (Index ky = 0; ky < ny_; ++ky) line[space_.fft_y.place(ky)] = ordered[ky];
      change(s, line);
      space_.fft_y.inverse_unordered(line);
      wave_.scatter(line, last_.columns(s));
    });
    parallel_for(threads_, space_.blocks() ? wave_.strips() : 0,
                 [&](Index s, int) { space_.block(wave_.strip(s)); });
  }

  template <bool Back>
  void propagate(double distance) {
    parallel_for(threads_, space_.strips(), [&](Index s, int worker) {
      space_.propagate<Back>(wave_, s, distance, lines_.of(worker));
    });
  }

  // Room for the k-th of four strips of plain stacks.
  float* staging(int worker, int k) const { return staging_.floats(worker) + k * nx_ * kWidth; }

  template <bool Absorbs>
  void transmit(const Specimen& specimen, Index m, Index s, bool keep, int worker) const {
    const Slice<Absorbs> slice(specimen, m, s * kWidth, staging(worker, 0), staging(worker, 1));
    Wave *row = wave_.strip(s), *copy = keep ? kept(m, s) : nullptr;
    const float norm = norm_;
    const bool streams = streams_;
    for (Index x = 0, nx = specimen.slices.nx; x < nx; ++x) {
      const Wave value = row[x] * slice.transmission(x);
      row[x] = value * norm;
      if (copy) keep_wave(copy[x], value, streams);
    }
  }

  template <bool Absorbs>
  void transmit_back(const Specimen& specimen, Index m, Index s, const Gradients& gradients,
                     int worker) const {
    const Index y = s * kWidth, nx = specimen.slices.nx;
    const Slice<Absorbs> slice(specimen, m, y, staging(worker, 0), staging(worker, 1));
    const IntVec exists = first_lanes(specimen.slices.ny - y);
    const Transmission transmission = specimen.transmission;
    const float norm = m > 0 ? norm_ : 1.0f;
    const bool add = gradients.accumulate;
    Wave* row = wave_.strip(s);
    const Wave* transmitted = kept(m, s);
    const auto write = [&](Stack stack, float* room, const auto& gradient) {
      if (add) read_strip(stack, m, y, room);
      write_strip(stack, m, y, room, [&](Strip<float> out) {
        for (Index x = 0; x < nx; ++x) {
          const Vec value = gradient(x);
          out.set(x, exists ? (add ? out.get(x) + value : value) : Vec{});
        }
      });
    };
    if (Absorbs && gradients.attenuation) {
      write(gradients.slices.over(gradients.attenuation), staging(worker, 3), [&](Index x) {
        return transmission.by_attenuation(times_conjugate(row[x], transmitted[x]).r);
      });
    }
    write(gradients.slices, staging(worker, 2), [&](Index x) {
      const Wave product = times_conjugate(row[x], transmitted[x]);
      row[x] = times_conjugate(row[x], slice.transmission(x)) * norm;
      return transmission.by_value(product.r, product.i, Absorbs);
    });
  }

  WaveGrid grid_;
  Index ny_, nx_;
  int most_threads_, threads_;  // for a batch, and for one wave
  FreeSpace space_;
  WaveImage wave_, spectrum_, cotangent_;
  Buffer<Wave> kept_;  // the wave just after each slice
  Propagator last_;    // only the last step gives a spectrum that must be in order
  Lines lines_, staging_;
  float norm_;  // of the FFT along x
  bool streams_, read_out_ = false;
  std::vector<Member> members_;
  Index held_ = 1;  // the waves of the last pass
};

}  // namespace

void require_images(Index count, Index ny, Index nx) {
  const auto pixels = double(round_up(ny, kWidth) * round_up(nx, kWidth));
  const double machine = double(sysconf(_SC_PHYS_PAGES)) * double(sysconf(_SC_PAGESIZE));
  if (double(count) * pixels * sizeof(Complex) > machine) throw std::bad_alloc();
}

std::unique_ptr<Multislice> Kernels::multislice(const WaveGrid& grid) {
  require_images(4 + grid.kept_slices, grid.ny, grid.nx);
  return std::make_unique<Plan>(grid, threads_);
}

}  // namespace pcaet::cpu::PCAET_ISA
