// 2D FFTs as separate row and column passes, so that kernels can work between them.
//
// A WaveImage holds a complex image in strips of kWidth rows with y in the lanes, so a row pass
// transforms a strip where it lies. A column pass gathers kWidth columns into a line with x in the
// lanes. The 1D transforms work in place on whole vectors; none normalises.
#pragma once

#include <algorithm>
#include <array>
#include <memory>
#include <vector>

#include "cpu/buffer.hpp"
#include "cpu/layout.hpp"
#include "cpu/simd.hpp"

namespace pcaet::cpu::PCAET_ISA {

// A complex number in each lane.
struct Wave {
  Vec r, i;

  Wave() = default;
  PCAET_INLINE Wave(Vec real, Vec imaginary) : r(real), i(imaginary) {}
  // GCC would copy the whole structure through the stack, in pieces that are less than a vector.
  PCAET_INLINE Wave(const Wave& other) : r(other.r), i(other.i) {}
  PCAET_INLINE Wave& operator=(const Wave& other) {
    r = other.r, i = other.i;
    return *this;
  }
};

PCAET_INLINE Wave operator+(Wave a, Wave b) { return {a.r + b.r, a.i + b.i}; }
PCAET_INLINE Wave operator-(Wave a, Wave b) { return {a.r - b.r, a.i - b.i}; }
PCAET_INLINE Wave operator*(Wave a, Vec b) { return {a.r * b, a.i * b}; }
PCAET_INLINE Wave operator*(Wave a, float b) { return {a.r * b, a.i * b}; }
PCAET_INLINE Wave operator*(Wave a, Wave b) {
  return {a.r * b.r - a.i * b.i, a.r * b.i + a.i * b.r};
}
PCAET_INLINE Wave operator*(Wave a, Complex b) { return a * Wave{splat(b.re), splat(b.im)}; }
PCAET_INLINE Wave times_conjugate(Wave a, Wave b) {
  return {a.r * b.r + a.i * b.i, a.i * b.r - a.r * b.i};
}
PCAET_INLINE Vec squared(Wave wave) { return wave.r * wave.r + wave.i * wave.i; }
PCAET_INLINE void operator+=(Wave& a, Wave b) { a = a + b; }
template <class Factor>
PCAET_INLINE void operator*=(Wave& a, Factor b) {
  a = a * b;
}

// For the formulas in csrc/common.
struct Math {
  static PCAET_INLINE Vec rsqrt(Vec x) { return PCAET_ISA::rsqrt(x); }
  static PCAET_INLINE Vec log(Vec x) { return PCAET_ISA::log(x); }
  static PCAET_INLINE Vec exp(Vec x) { return exp_small(x); }
  static PCAET_INLINE Vec at_least(Vec x, float least) { return max(x, splat(least)); }
  static PCAET_INLINE Wave exp_i(Vec phase) {
    Wave value;
    sincos_small(phase, value.i, value.r);
    return value;
  }
};

inline float* floats(Wave* line) { return reinterpret_cast<float*>(line); }
inline void clear(Wave* line, Index count) { std::fill_n(line, count, Wave{Vec{}, Vec{}}); }

// Cooley and Tukey's transform, of any length. It decimates in frequency on the way forward and in
// time on the way back, so a spectrum that is only multiplied can stay in digit-reversed order.
class Fft {
 public:
  explicit Fft(Index length);
  Fft(Fft&&) noexcept;
  ~Fft();

  void forward(Wave* line) const;
  void inverse(Wave* line) const;

  // The same, with frequency k at line[place(k)].
  void forward_unordered(Wave* line) const;
  void inverse_unordered(Wave* line) const;
  Index place(Index k) const { return places_[std::size_t(k)]; }

  // Both of those, with each value replaced by change(place, value) between them: a spectrum's in
  // the first, which goes forward and back, and a wave's in the second. See round_trip.hpp.
  template <class Change>
  void convolve(Wave* line, const Change& change) const;
  template <class Change>
  void modulate(Wave* line, const Change& change) const;

  struct Pass {
    using Function = void (*)(const Pass& pass, Wave* begin, Wave* end);
    int radix;
    Index stride;
    Function forward, inverse;
    std::vector<Complex> twiddles;  // [stride][radix - 1]
    std::vector<Complex> roots;     // of the radix
  };

 private:
  class Chirp;

  // The first pass splits the line into runs, which the others transform one by one. The last
  // passes may be `spared`.
  void forward_outer(Wave* line) const;
  void forward_inner(Wave* run, std::size_t spared = 0) const;
  void inverse_inner(Wave* run, std::size_t spared = 0) const;
  void inverse_outer(Wave* line) const;

  Index length_, run_;
  std::vector<Pass> passes_;
  std::vector<Index> places_;
  std::vector<std::pair<Index, Index>> swaps_;  // in turn, they put a spectrum in order
  std::unique_ptr<Chirp> chirp_;                // in place of the passes, for a large prime factor
};

// Strips of kWidth rows, padded to whole tiles. A spectrum is kept as a WaveImage
// with its axes swapped: strips of kx, each a line along ky.
class WaveImage {
 public:
  WaveImage(Index rows, Index length)
      : strips_(ceil_div(rows, kWidth)),
        pitch_(round_up(length, kWidth)),
        stride_((pitch_ / kWidth | 1) * kWidth),
        data_(strips_ * stride_) {
    clear(data_.get(), strips_ * stride_);
  }

  Index strips() const { return strips_; }
  Index pitch() const { return pitch_; }
  Wave* strip(Index s) const { return data_.get() + s * stride_; }
  // From an image of the same shape.
  void assign(const WaveImage& other) const {
    std::copy_n(other.strip(0), strips_ * stride_, strip(0));
  }

  // Moves the columns from kWidth * c to or from a line of strips() * kWidth vectors.
  void gather(Index c, Wave* line) const {
    for (Index s = 0; s < strips_; ++s) {
      if (s + 2 < strips_) prefetch<kWidth * sizeof(Wave)>(strip(s + 2) + c * kWidth);
      transpose_run(strip(s) + c * kWidth, line + s * kWidth);
    }
  }
  void scatter(const Wave* line, Index c) const {
    for (Index s = 0; s < strips_; ++s) transpose_run(line + s * kWidth, strip(s) + c * kWidth);
  }

  // The same for any kWidth columns.
  using Columns = std::array<Index, kWidth>;
  void gather(const Columns& columns, Wave* line) const {
    const Columns at = columns;
    for (Index s = 0; s < strips_; ++s, line += kWidth) {
      const Wave* row = strip(s);
      transpose_waves([&](int k) { return row + at[k]; }, [&](int k) { return line + k; });
    }
  }
  void scatter(const Wave* line, const Columns& columns) const {
    const Columns at = columns;
    for (Index s = 0; s < strips_; ++s, line += kWidth) {
      Wave* row = strip(s);
      transpose_waves([&](int k) { return line + k; }, [&](int k) { return row + at[k]; });
    }
  }

  // Converts strip s from or to a row-major array of `rows` by `length`.
  void read(Index s, const Complex* array, Index rows, Index length) const {
    rows_to_lanes(&array[s * kWidth * length].re, 2 * length, rows - s * kWidth, 2 * length,
                  floats(strip(s)), kWidth);
    clear(strip(s) + length, pitch_ - length);
  }
  void write(Index s, Complex* array, Index rows, Index length) const {
    lanes_to_rows(floats(strip(s)), kWidth, rows - s * kWidth, 2 * length,
                  &array[s * kWidth * length].re, 2 * length);
  }

 private:
  template <class From, class To>
  PCAET_INLINE static void transpose_waves(const From& from, const To& to) {
    PCAET_UNROLL
    for (int part = 0; part < 2 * kWidth; part += kWidth) {
      transpose_tile([&](int k) { return reinterpret_cast<const float*>(from(k)) + part; },
                     [&](int k) { return reinterpret_cast<float*>(to(k)) + part; });
    }
  }
  PCAET_INLINE static void transpose_run(const Wave* from, Wave* to) {
    transpose_waves([&](int k) { return from + k; }, [&](int k) { return to + k; });
  }

  Index strips_, pitch_;
  Index stride_;  // an odd number of tiles, which spreads a column over the sets of a cache
  Buffer<Wave> data_;
};

// One line of scratch for each worker.
class Lines {
 public:
  Lines(int threads, Index length) : pitch_(round_up(length, kWidth)), data_(threads * pitch_) {
    clear(data_.get(), threads * pitch_);
  }
  Wave* of(int worker) const { return data_.get() + worker * pitch_; }
  float* floats(int worker) const { return PCAET_ISA::floats(of(worker)); }

 private:
  Index pitch_;
  Buffer<Wave> data_;
};

}  // namespace pcaet::cpu::PCAET_ISA
