// Multislice and its backward pass, with the threads sharing the passes of propagation.hpp.
#include "cpu/multislice.hpp"

#include <unistd.h>

#include <optional>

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
        threads_(threads_for(threads, ny_, nx_)),
        space_(grid),
        wave_(ny_, nx_),
        back_(grid.kept_slices ? ny_ : 0, nx_),
        kept_(grid.kept_slices * wave_.strips() * nx_),
        lines_(threads_, greater(ny_, nx_)),
        staging_(threads_, 2 * nx_),
        norm_(float(1 / double(nx_))),
        streams_(grid.kept_slices * ny_ * nx_ * Index(sizeof(Complex)) > kCachedBytes) {}

  const WaveGrid& grid() const override { return grid_; }
  const WaveImage& spectrum() override {
    if (!far_) far_.emplace(grid_, space_.fft_x);
    return far_->spectrum;
  }
  const WaveImage& cotangent() override {
    seeded_ = false;
    if (!far_->cotangent.strips()) far_->cotangent = WaveImage(nx_, ny_);
    return far_->cotangent;
  }

  void forward(const Specimen& specimen, const Complex* incident, bool keep) override {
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
      if (m + 1 < specimen.slices.nz) propagate<false>(wave_, specimen.spacing[m]);
    }
    to_go_ = specimen.last_spacing(0);
    if (far_) enter_spectrum(*to_go_);
  }

  void exit_wave(Complex* out) override {
    if (to_go_) propagate<false>(wave_, *to_go_);
    to_go_.reset();
    parallel_for(threads_, wave_.strips(), [&](Index s, int worker) {
      Wave* row = lines_.of(worker);
      std::copy_n(wave_.strip(s), nx_, row);
      space_.fft_x.inverse_unordered(row);
      lanes_to_rows(floats(row), kWidth, ny_ - s * kWidth, 2 * nx_, &out[s * kWidth * nx_].re,
                    2 * nx_);
    });
  }

  void seed(const Complex* cotangent) override {
    seeded_ = true;
    parallel_for(threads_, back_.strips(), [&](Index s, int) {
      back_.read(s, cotangent, ny_, nx_);
      normalise(back_.strip(s), 0);
      space_.leave_row(back_.strip(s));
    });
  }

  void backward(const Specimen& specimen, const Gradients& gradients) override {
    seeded_ ? propagate<true>(back_, specimen.last_spacing(0))
            : leave_spectrum(specimen.last_spacing(0));
    for (Index m = specimen.slices.nz - 1; m >= 0; --m) {
      parallel_for(threads_, ceil_div(specimen.slices.ny, kWidth), [&](Index s, int worker) {
        Wave* row = back_.strip(s);
        space_.fft_x.inverse_unordered(row);
        (specimen.absorbs() ? transmit_back<true>(specimen, m, s, gradients, worker)
                            : transmit_back<false>(specimen, m, s, gradients, worker));
        if (m > 0) {
          normalise(row, specimen.slices.nx);
          space_.leave_row(row);
        } else if (gradients.incident) {
          back_.write(s, gradients.incident, ny_, nx_);
        }
      });
      if (m > 0) propagate<true>(back_, specimen.spacing[m - 1]);
    }
  }

 private:
  // What a camera needs. Only the step to it gives a spectrum that must be in order.
  struct Far {
    Far(const WaveGrid& grid, const Fft& fft_x)
        : step(grid, fft_x, in_order(grid)), spectrum(grid.nx, grid.ny), cotangent(0, grid.ny) {}
    Propagator step;
    WaveImage spectrum, cotangent;
  };

  Wave* kept(Index m, Index s) const { return kept_.get() + (m * wave_.strips() + s) * nx_; }

  // The columns before `first` have been normalised as they were transmitted.
  void normalise(Wave* row, Index first) const {
    for (Index x = first; x < nx_; ++x) row[x] *= norm_;
  }

  void enter_spectrum(double distance) {
    Propagator& step = far_->step;
    parallel_for(threads_, step.strips(), [&](Index s, int) {
      Wave* line = far_->spectrum.strip(step.first_frequency(s) / kWidth);
      wave_.gather(step.columns(s), line);
      space_.fft_y.forward(line);
      const Wave* table = step.over(distance, s);
      for (Index ky = 0; ky < ny_; ++ky) line[ky] *= table[lesser(ky, ny_ - ky)];
    });
  }

  // The transpose, from the cotangent.
  void leave_spectrum(double distance) {
    Propagator& step = far_->step;
    parallel_for(threads_, step.strips(), [&](Index s, int worker) {
      const Wave* ordered = far_->cotangent.strip(step.first_frequency(s) / kWidth);
      const Wave* table = step.over(distance, s);
      Wave* line = lines_.of(worker);
      for (Index ky = 0; ky < ny_; ++ky) {
        line[space_.fft_y.place(ky)] =
            times_conjugate(ordered[ky], table[lesser(ky, ny_ - ky)]) * norm_;
      }
      space_.fft_y.inverse_unordered(line);
      back_.scatter(line, step.columns(s));
    });
    parallel_for(threads_, space_.blocks() ? back_.strips() : 0,
                 [&](Index s, int) { space_.block(back_.strip(s)); });
  }

  template <bool Back>
  void propagate(const WaveImage& wave, double distance) {
    parallel_for(threads_, space_.strips(), [&](Index s, int worker) {
      space_.propagate<Back>(wave, s, distance, lines_.of(worker));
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
    Wave* row = back_.strip(s);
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
  int threads_;
  FreeSpace space_;
  WaveImage wave_, back_;  // on its way forward, and the cotangent on its way back
  Buffer<Wave> kept_;      // the wave just after each slice
  Lines lines_, staging_;
  float norm_;  // of the FFT along x
  bool streams_, seeded_ = false;
  std::optional<double> to_go_;  // the last distance, until the exit wave is asked for
  std::optional<Far> far_;
};

}  // namespace

void require_images(Index count, Index ny, Index nx) {
  const auto pixels = double(round_up(ny, kWidth) * round_up(nx, kWidth));
  const double machine = double(sysconf(_SC_PHYS_PAGES)) * double(sysconf(_SC_PAGESIZE));
  if (double(count) * pixels * sizeof(Complex) > machine) throw std::bad_alloc();
}

std::unique_ptr<Waves> make_waves(const WaveGrid& grid, int threads) {
  require_images(4 + grid.kept_slices, grid.ny, grid.nx);
  return std::make_unique<Plan>(grid, threads);
}

}  // namespace pcaet::cpu::PCAET_ISA
