// A wave on a longer period, with vacuum beside it. Both are held as normalised spectra.
#pragma once

#include "common/wave.hpp"
#include "cpu/fft.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {

// The scattered wave, which is the wave less 1, is padded with zeros along y and then along x.
class Padding {
 public:
  Padding(const WaveGrid& wave, const WaveGrid& period, int threads)
      : y_(wave.ny, period.ny),
        x_(wave.nx, period.nx),
        threads_(threads),
        norm_(float(1 / (double(period.ny) * double(period.nx)))),
        between_(period.ny, period.nx),
        padded_(period.nx, period.ny),
        by_padded_(period.nx, period.ny),
        lines_(threads, period.ny) {}

  const WaveImage& padded() const { return padded_; }
  const WaveImage& by_padded() const { return by_padded_; }

  // Writes padded().
  void pad(const WaveImage& spectrum) const {
    parallel_for(threads_, spectrum.strips(), [&](Index strip, int worker) {
      Wave* line = lines_.of(worker);
      for (Index ky = 0; ky < y_.size; ++ky) line[ky] = spectrum.strip(strip)[ky] * norm_;
      if (strip == 0) line[0].r[0] -= norm_;
      y_.lengthen(line);
      between_.scatter(line, strip);
    });
    parallel_for(threads_, between_.strips(),
                 [&](Index strip, int) { x_.lengthen(between_.strip(strip)); });
    parallel_for(threads_, padded_.strips(),
                 [&](Index strip, int) { between_.gather(strip, padded_.strip(strip)); });
    padded_.strip(0)[0].r[0] += 1;
  }

  // The transpose of its linear part, applied to by_padded().
  void pull_back(const WaveImage& cotangent) const {
    parallel_for(threads_, by_padded_.strips(),
                 [&](Index strip, int) { between_.scatter(by_padded_.strip(strip), strip); });
    parallel_for(threads_, between_.strips(),
                 [&](Index strip, int) { x_.shorten(between_.strip(strip)); });
    parallel_for(threads_, cotangent.strips(), [&](Index strip, int worker) {
      Wave* line = lines_.of(worker);
      between_.gather(strip, line);
      y_.shorten(line);
      for (Index ky = 0; ky < y_.size; ++ky) cotangent.strip(strip)[ky] = line[ky] * norm_;
    });
  }

 private:
  // Both directions leave zeros up to a whole tile.
  struct Axis {
    Axis(Index from, Index to) : size(from), period(to), short_fft(from), long_fft(to) {}

    void lengthen(Wave* line) const {
      short_fft.inverse(line);
      clear(line + size, round_up(period, kWidth) - size);
      long_fft.forward(line);
    }
    void shorten(Wave* line) const {
      long_fft.inverse(line);
      clear(line + size, round_up(size, kWidth) - size);
      short_fft.forward(line);
    }

    Index size, period;
    Fft short_fft, long_fft;
  };

  Axis y_, x_;
  int threads_;
  float norm_;
  WaveImage between_, padded_, by_padded_;
  Lines lines_;
};

}  // namespace pcaet::cpu::PCAET_ISA
