// A wave's way from one slice to the next.
//
// A slice is two passes over the wave, and each does all its work while a line is in cache:
//   rows     inverse FFT along x, transmit, keep the wave for the backward pass, FFT along x
//   columns  FFT along y, propagate, inverse FFT along y
// Between them the wave is in real space along y and in Fourier space along x, normalised and in
// the FFT's own order. So a row pass has nothing to do beside the slices, where there is vacuum,
// and a column pass has nothing to do beyond the band limit, where the wave is zero.
#pragma once

#include <numeric>

#include "common/wave.hpp"
#include "cpu/round_trip.hpp"

namespace pcaet::cpu::PCAET_ISA {

// The propagator over one distance, for some strips of kx. It has the normalisation of the FFT
// along y, and is stored for ky >= 0, as it is even.
class Propagator {
 public:
  // Takes kWidth of `frequencies` to a strip, and leaves out the strips beyond the band limit.
  Propagator(const WaveGrid& grid, const Fft& fft_x, const std::vector<Index>& frequencies)
      : grid_(grid), half_(grid.ny / 2 + 1), norm_(float(1 / double(grid.ny))) {
    for (auto kx = frequencies.begin(); kx != frequencies.end(); kx += kWidth) {
      if (std::none_of(kx, kx + kWidth, [&](Index k) { return passes(grid, k); })) continue;
      Strip strip{{}, {}, std::nan("")};
      std::copy_n(kx, kWidth, strip.frequencies.begin());
      for (int k = 0; k < kWidth; ++k) strip.columns[k] = place(grid, fft_x, kx[k]);
      strips_.push_back(strip);
    }
    rates_ = Buffer<double>(strips() * half_ * kWidth);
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
  Index first_frequency(Index s) const { return strips_[s].frequencies[0]; }
  const WaveImage::Columns& columns(Index s) const { return strips_[s].columns; }

  const Wave* over(double distance, Index s) {
    Wave* values = &values_[s * half_];
    if (strips_[s].distance == distance) return values;
    if (std::isnan(strips_[s].distance)) set_rates(s);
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
    WaveImage::Columns frequencies;
    WaveImage::Columns columns;  // where those lie in a row
    double distance;             // of its values; NaN until the first
  };

  // On a strip's first use, so that the threads share this work, which costs as much as a slice.
  void set_rates(Index s) {
    double across[kWidth];
    for (int k = 0; k < kWidth; ++k) {
      const Index kx = strips_[s].frequencies[k];
      const double qx = kx < grid_.nx ? grid_.frequency(kx, grid_.nx) : HUGE_VAL;
      across[k] = qx * qx;
    }
    double* rates = &rates_[s * half_ * kWidth];
    for (Index ky = 0; ky < half_; ++ky) {
      const double qy = grid_.frequency(ky, grid_.ny);
      for (int k = 0; k < kWidth; ++k) *rates++ = grid_.rate(qy * qy + across[k]);
    }
  }

  WaveGrid grid_;
  Index half_;
  float norm_;
  std::vector<Strip> strips_;
  Buffer<double> rates_;
  Buffer<Wave> values_;
};

inline std::vector<Index> in_order(const WaveGrid& grid) {
  std::vector<Index> frequencies(std::size_t(round_up(grid.nx, kWidth)));
  std::iota(frequencies.begin(), frequencies.end(), 0);
  return frequencies;
}

// Those within the band limit first, as they lie in a row, so that a strip's columns are close.
inline std::vector<Index> as_placed(const WaveGrid& grid, const Fft& fft_x) {
  std::vector<Index> frequencies = in_order(grid);
  for (Index kx = 0; kx < grid.nx; ++kx) frequencies[fft_x.place(kx)] = kx;
  std::stable_partition(frequencies.begin(), frequencies.end(),
                        [&](Index kx) { return Propagator::passes(grid, kx); });
  return frequencies;
}

// Threads may share one if they take different strips.
class FreeSpace {
 public:
  explicit FreeSpace(const WaveGrid& grid)
      : fft_y(grid.ny),
        fft_x(grid.nx),
        propagator_(grid, fft_x, as_placed(grid, fft_x)),
        heights_(std::size_t(grid.ny)) {
    for (Index kx = 0; kx < grid.nx; ++kx) {
      if (!Propagator::passes(grid, kx)) blocked_.push_back(fft_x.place(kx));
    }
    for (Index ky = 0; ky < grid.ny; ++ky) heights_[fft_y.place(ky)] = lesser(ky, grid.ny - ky);
  }

  const Fft fft_y, fft_x;

  // |ky| at a place in a column.
  Index height(Index place) const { return heights_[place]; }
  bool blocks() const { return !blocked_.empty(); }
  // Clears the places in a row that are beyond the band limit.
  void block(Wave* row) const {
    for (const Index place : blocked_) row[place] = Wave{};
  }
  // The end of a row pass.
  void leave_row(Wave* row) const {
    fft_x.forward_unordered(row);
    block(row);
  }

  // The column pass, or its transpose, for one of these strips. `line` is scratch.
  Index strips() const { return propagator_.strips(); }
  template <bool Back>
  void propagate(const WaveImage& wave, Index s, double distance, Wave* line) {
    const Wave* table = propagator_.over(distance, s);
    const Index* heights = heights_.data();
    wave.gather(propagator_.columns(s), line);
    fft_y.convolve(line, [=](Index place, Wave value) {
      const Wave factor = table[heights[place]];
      return Back ? times_conjugate(value, factor) : value * factor;
    });
    wave.scatter(line, propagator_.columns(s));
  }

 private:
  Propagator propagator_;
  std::vector<Index> blocked_, heights_;
};

// Kept waves that take more than this have left the cache by the time that they are read.
constexpr Index kCachedBytes = Index(1) << 23;

// Stores a wave for the backward pass. If it `streams`, finish_streams() must follow.
PCAET_INLINE void keep_wave(Wave& kept, Wave value, bool streams) {
  if (streams) {
    stream(reinterpret_cast<float*>(&kept.r), value.r);
    stream(reinterpret_cast<float*>(&kept.i), value.i);
  } else {
    kept = value;
  }
}

}  // namespace pcaet::cpu::PCAET_ISA
