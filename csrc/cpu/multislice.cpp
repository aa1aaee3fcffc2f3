// Multislice and its backward pass.
//
// A slice is two passes over the wave, and each does all its work while a line is in cache:
//   rows     inverse FFT along x, transmit, keep the wave for the backward pass, FFT along x
//   columns  FFT along y, propagate, inverse FFT along y
// Between them the wave is in real space along y and in Fourier space along x, normalised and in
// the FFT's own order. So a row pass has nothing to do beside the slices, where there is vacuum,
// and a column pass has nothing to do beyond the band limit, where the wave is zero.
#include "cpu/multislice.hpp"

#include <unistd.h>

#include <numeric>

#include "cpu/kernels.hpp"
#include "cpu/layout.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {
namespace {

// The propagator over one distance, for some strips of kx. It has the normalisation of the FFT
// along y, and is stored for ky >= 0, as it is even.
class Propagator {
 public:
  // Takes kWidth of `frequencies` to a strip, and leaves out the strips beyond the band limit.
  Propagator(const WaveGrid& grid, const Fft& fft_x, const std::vector<Index>& frequencies)
      : half_(grid.ny / 2 + 1), norm_(float(1 / double(grid.ny))) {
    for (auto kx = frequencies.begin(); kx != frequencies.end(); kx += kWidth) {
      if (std::none_of(kx, kx + kWidth, [&](Index k) { return passes(grid, k); })) continue;
      Strip strip{*kx, {}, std::nan("")};
      for (int k = 0; k < kWidth; ++k) strip.columns[k] = place(grid, fft_x, kx[k]);
      strips_.push_back(strip);
      for (Index ky = 0; ky < half_; ++ky) {
        for (int k = 0; k < kWidth; ++k) {
          rates_.push_back(kx[k] < grid.nx ? grid.rate(ky, kx[k]) : kBlocked);
        }
      }
    }
    values_ = Buffer<Wave>(strips() * half_);
  }

  // Whether any of column kx is within the band limit. Those from nx on only pad a row.
  static bool passes(const WaveGrid& grid, Index kx) {
    const double qx = grid.frequency(kx, grid.nx);
    return kx < grid.nx && grid.propagates(qx * qx);
  }
  static Index place(const WaveGrid& grid, const Fft& fft_x, Index kx) {
    return kx < grid.nx ? fft_x.place(kx) : kx;
  }

  Index strips() const { return Index(strips_.size()); }
  Index first_frequency(Index s) const { return strips_[s].first_frequency; }
  const WaveImage::Columns& columns(Index s) const { return strips_[s].columns; }

  const Wave* over(double distance, Index s) {
    Wave* values = &values_[s * half_];
    if (strips_[s].distance == distance) return values;
    strips_[s].distance = distance;
    for (Index ky = 0; ky < half_; ++ky) {
      const double* rate = &rates_[(s * half_ + ky) * kWidth];
      float phase[kWidth], size[kWidth];
      for (int k = 0; k < kWidth; ++k) {
        constexpr double kDoubleRounder = 6755399441055744.0;
        const double turns = rate[k] * distance;
        phase[k] = float(2 * kPi * (turns - ((turns + kDoubleRounder) - kDoubleRounder)));
        size[k] = float(rate[k]);
      }
      sincos(load(phase), values[ky].i, values[ky].r);
      values[ky] *= load(size) > 0.0f ? Vec{} : splat(norm_);
    }
    return values;
  }

 private:
  struct Strip {
    Index first_frequency;
    WaveImage::Columns columns;  // where its frequencies lie in a row
    double distance;             // of its values
  };
  Index half_;
  float norm_;
  std::vector<Strip> strips_;
  std::vector<double> rates_;
  Buffer<Wave> values_;
};

std::vector<Index> in_order(const WaveGrid& grid) {
  std::vector<Index> frequencies(std::size_t(round_up(grid.nx, kWidth)));
  std::iota(frequencies.begin(), frequencies.end(), 0);
  return frequencies;
}

// Those within the band limit first, as they lie in a row, so that a strip's columns are close.
std::vector<Index> as_placed(const WaveGrid& grid, const Fft& fft_x) {
  std::vector<Index> frequencies = in_order(grid);
  for (Index kx = 0; kx < grid.nx; ++kx) frequencies[fft_x.place(kx)] = kx;
  std::stable_partition(frequencies.begin(), frequencies.end(),
                        [&](Index kx) { return Propagator::passes(grid, kx); });
  return frequencies;
}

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
        threads_(int(lesser(threads, ceil_div(greater(ny_, nx_), kWidth)))),
        fft_y_(ny_),
        fft_x_(nx_),
        wave_(ny_, nx_),
        spectrum_(nx_, ny_),
        cotangent_(grid.kept_slices ? nx_ : 0, ny_),
        kept_(grid.kept_slices * wave_.strips() * nx_),
        between_(grid, fft_x_, as_placed(grid, fft_x_)),
        last_(grid, fft_x_, in_order(grid)),
        lines_(threads_, greater(ny_, nx_)),
        staging_(threads_, 2 * nx_),
        norm_(float(1 / double(nx_))),
        streams_(grid.kept_slices * ny_ * nx_ * Index(sizeof(Complex)) > kCachedBytes),
        heights_(std::size_t(ny_)) {
    for (Index kx = 0; kx < nx_; ++kx) {
      if (!Propagator::passes(grid, kx)) blocked_.push_back(fft_x_.place(kx));
    }
    for (Index ky = 0; ky < ny_; ++ky) heights_[fft_y_.place(ky)] = lesser(ky, ny_ - ky);
  }

  const WaveGrid& grid() const override { return grid_; }
  const WaveImage& spectrum() const override { return spectrum_; }
  const WaveImage& cotangent() override {
    if (!cotangent_.strips()) cotangent_ = WaveImage(nx_, ny_);
    return cotangent_;
  }

  void forward(const Specimen& specimen, const Complex* incident, bool keep) override {
    for (Index m = 0; m < specimen.slices.nz; ++m) {
      const Index rows = m > 0 ? specimen.slices.ny : ny_;
      parallel_for(threads_, ceil_div(rows, kWidth), [&](Index s, int worker) {
        Wave* row = wave_.strip(s);
        if (m > 0) {
          fft_x_.inverse_unordered(row);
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
        leave_row(row);
        finish_streams();
      });
      if (m + 1 < specimen.slices.nz) propagate<false>(specimen.spacing[m]);
    }
    parallel_for(threads_, last_.strips(), [&](Index s, int) {
      Wave* line = enter_spectrum(s, spectrum_);
      const Wave* table = last_.over(specimen.spacing[specimen.slices.nz - 1], s);
      for (Index ky = 0; ky < ny_; ++ky) line[ky] *= table[lesser(ky, ny_ - ky)];
    });
  }

  void exit_wave(Complex* out) override {
    leave_spectrum(spectrum_, [](Index, Wave*) {});
    parallel_for(threads_, wave_.strips(), [&](Index s, int) {
      fft_x_.inverse_unordered(wave_.strip(s));
      wave_.write(s, out, ny_, nx_);
    });
  }

  void seed(const Complex* cotangent) override {
    parallel_for(threads_, wave_.strips(), [&](Index s, int) {
      wave_.read(s, cotangent, ny_, nx_);
      fft_x_.forward_unordered(wave_.strip(s));
    });
    parallel_for(threads_, last_.strips(), [&](Index s, int) { enter_spectrum(s, cotangent_); });
  }

  void backward(const Specimen& specimen, const Gradients& gradients) override {
    leave_spectrum(cotangent_, [&](Index s, Wave* line) {
      const Wave* table = last_.over(specimen.spacing[specimen.slices.nz - 1], s);
      for (Index place = 0; place < ny_; ++place) {
        line[place] = times_conjugate(line[place], table[heights_[place]]) * norm_;
      }
    });
    for (Index m = specimen.slices.nz - 1; m >= 0; --m) {
      parallel_for(threads_, ceil_div(specimen.slices.ny, kWidth), [&](Index s, int worker) {
        Wave* row = wave_.strip(s);
        fft_x_.inverse_unordered(row);
        (specimen.absorbs() ? transmit_back<true>(specimen, m, s, gradients, worker)
                            : transmit_back<false>(specimen, m, s, gradients, worker));
        if (m > 0) {
          normalise(row, specimen.slices.nx);
          leave_row(row);
        } else if (gradients.incident) {
          wave_.write(s, gradients.incident, ny_, nx_);
        }
      });
      if (m > 0) propagate<true>(specimen.spacing[m - 1]);
    }
  }

 private:
  // Kept waves that take more than this have left the cache by the time that they are read.
  static constexpr Index kCachedBytes = Index(1) << 23;

  Wave* kept(Index m, Index s) const { return kept_.get() + (m * wave_.strips() + s) * nx_; }

  // The columns before `first` have been normalised as they were transmitted.
  void normalise(Wave* row, Index first) const {
    for (Index x = first; x < nx_; ++x) row[x] *= norm_;
  }

  void leave_row(Wave* row) const {
    fft_x_.forward_unordered(row);
    for (const Index place : blocked_) row[place] = Wave{};
  }

  // Transforms strip s of the last step along y, into its line of a spectrum.
  Wave* enter_spectrum(Index s, const WaveImage& spectrum) const {
    Wave* line = spectrum.strip(last_.first_frequency(s) / kWidth);
    wave_.gather(last_.columns(s), line);
    fft_y_.forward(line);
    return line;
  }

  // The way back, for all the strips. change(s, line) sees each in the FFT's own order.
  template <class Change>
  void leave_spectrum(const WaveImage& spectrum, const Change& change) const {
    parallel_for(threads_, last_.strips(), [&](Index s, int worker) {
      const Wave* ordered = spectrum.strip(last_.first_frequency(s) / kWidth);
      Wave* line = lines_.of(worker);
      for (Index ky = 0; ky < ny_; ++ky) line[fft_y_.place(ky)] = ordered[ky];
      change(s, line);
      fft_y_.inverse_unordered(line);
      wave_.scatter(line, last_.columns(s));
    });
    parallel_for(threads_, blocked_.empty() ? 0 : wave_.strips(), [&](Index s, int) {
      for (const Index place : blocked_) wave_.strip(s)[place] = Wave{};
    });
  }

  template <bool Back>
  void propagate(double distance) {
    parallel_for(threads_, between_.strips(), [&](Index s, int worker) {
      const Wave* table = between_.over(distance, s);
      const Index* heights = heights_.data();
      Wave* line = lines_.of(worker);
      wave_.gather(between_.columns(s), line);
      fft_y_.convolve(line, [&](Index begin, Index end) {
        for (Index place = begin; place < end; ++place) {
          const Wave factor = table[heights[place]];
          line[place] = Back ? times_conjugate(line[place], factor) : line[place] * factor;
        }
      });
      wave_.scatter(line, between_.columns(s));
    });
  }

  // Room for the k-th of four strips of plain stacks.
  float* staging(int worker, int k) const { return staging_.floats(worker) + k * nx_ * kWidth; }

  template <bool Absorbs>
  void transmit(const Specimen& specimen, Index m, Index s, bool keep, int worker) const {
    const Slice<Absorbs> slice(specimen, m, s * kWidth, staging(worker, 0), staging(worker, 1));
    Wave *row = wave_.strip(s), *copy = keep ? kept(m, s) : nullptr;
    const float norm = norm_;
    const bool streams = copy && streams_;
    for (Index x = 0, nx = specimen.slices.nx; x < nx; ++x) {
      const Wave value = row[x] * slice.transmission(x);
      row[x] = value * norm;
      if (streams) {
        stream(reinterpret_cast<float*>(&copy[x].r), value.r);
        stream(reinterpret_cast<float*>(&copy[x].i), value.i);
      } else if (copy) {
        copy[x] = value;
      }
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
  int threads_;
  Fft fft_y_, fft_x_;
  WaveImage wave_, spectrum_, cotangent_;
  Buffer<Wave> kept_;          // the wave just after each slice
  Propagator between_, last_;  // only the last step gives a spectrum that must be in order
  Lines lines_, staging_;
  float norm_;  // of the FFT along x
  bool streams_;
  std::vector<Index> blocked_;  // the places in a row that are beyond the band limit
  std::vector<Index> heights_;  // |ky| at each place in a column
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
