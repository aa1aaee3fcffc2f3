// 2D FFTs as separate row and column passes, so that kernels can work between them.
//
// A Field holds a complex image in strips of kWidth rows with y in the lanes, so a row pass
// transforms a strip where it lies. A column pass gathers kWidth columns into a line with x in the
// lanes. The 1D transforms are pocketfft's, on whole vectors; none normalises.
#pragma once

#define PCAET_JOIN_(a, b) a##b
#define PCAET_JOIN(a, b) PCAET_JOIN_(a, b)
// Each instruction set gets its own copy of pocketfft's templates.
#define pocketfft PCAET_JOIN(pcaet_pocketfft_, PCAET_ISA)
#define POCKETFFT_NO_MULTITHREADING
#include <pocketfft.hpp>

#include "cpu/buffer.hpp"
#include "cpu/simd.hpp"

namespace pcaet::cpu::PCAET_ISA {

using Wave = pocketfft::detail::cmplx<Vec>;

PCAET_INLINE Wave times_conjugate(Wave a, Wave b) { return a.special_mul<true>(b); }

inline void clear(Wave* line, Index count) { std::fill_n(line, count, Wave{Vec{}, Vec{}}); }

class Fft {
 public:
  explicit Fft(Index length) : plan_(std::size_t(length)) {}
  void forward(Wave* line) const { plan_.exec(line, 1.0f, true); }
  void inverse(Wave* line) const { plan_.exec(line, 1.0f, false); }

 private:
  pocketfft::detail::pocketfft_c<float> plan_;
};

// Strips of kWidth rows, padded to whole tiles. A spectrum is kept as a Field
// with its axes swapped: strips of kx, each a line along ky.
class Field {
 public:
  Field(Index rows, Index length)
      : strips_(ceil_div(rows, kWidth)), pitch_(round_up(length, kWidth)), data_(strips_ * pitch_) {
    clear(data_.get(), strips_ * pitch_);
  }

  Index strips() const { return strips_; }
  Index pitch() const { return pitch_; }
  Wave* strip(Index s) const { return data_.get() + s * pitch_; }

  // Moves the columns from kWidth * c to or from a line of strips() * kWidth vectors.
  void gather(Index c, Wave* line) const {
    for (Index s = 0; s < strips_; ++s) {
      if (s + 2 < strips_) prefetch(strip(s + 2) + c * kWidth);
      transpose_waves(strip(s) + c * kWidth, line + s * kWidth);
    }
  }
  void scatter(const Wave* line, Index c) const {
    for (Index s = 0; s < strips_; ++s) transpose_waves(line + s * kWidth, strip(s) + c * kWidth);
  }

  // Converts strip s from or to a row-major array of `rows` by `length`, scaling on the way out.
  void read(Index s, const Complex* array, Index rows, Index length) const {
    Wave* line = strip(s);
    clear(line, pitch_);
    for (Index k = 0; k < lesser(kWidth, rows - s * kWidth); ++k) {
      const Complex* row = array + (s * kWidth + k) * length;
      for (Index x = 0; x < length; ++x) line[x].r[k] = row[x].re, line[x].i[k] = row[x].im;
    }
  }
  void write(Index s, Complex* array, Index rows, Index length) const {
    const Wave* line = strip(s);
    for (Index k = 0; k < lesser(kWidth, rows - s * kWidth); ++k) {
      Complex* row = array + (s * kWidth + k) * length;
      for (Index x = 0; x < length; ++x) row[x] = {line[x].r[k], line[x].i[k]};
    }
  }

 private:
  PCAET_INLINE static void prefetch(const Wave* tile) {
    PCAET_UNROLL
    for (std::size_t byte = 0; byte < kWidth * sizeof(Wave); byte += 64) {
      __builtin_prefetch(reinterpret_cast<const char*>(tile) + byte, 1, 2);
    }
  }

  PCAET_INLINE static void transpose_waves(const Wave* from, Wave* to) {
    for (Vec Wave::* part : {&Wave::r, &Wave::i}) {
      transpose_tile(reinterpret_cast<const float*>(&(from->*part)), 2 * kWidth,
                     reinterpret_cast<float*>(&(to->*part)), 2 * kWidth);
    }
  }

  Index strips_, pitch_;
  Buffer<Wave> data_;
};

// One line of scratch for each worker.
class Lines {
 public:
  Lines(int threads, Index length) : pitch_(round_up(length, kWidth)), data_(threads * pitch_) {
    clear(data_.get(), threads * pitch_);
  }
  Wave* of(int worker) const { return data_.get() + worker * pitch_; }
  float* floats(int worker) const { return reinterpret_cast<float*>(of(worker)); }

 private:
  Index pitch_;
  Buffer<Wave> data_;
};

}  // namespace pcaet::cpu::PCAET_ISA
