// The source of the diffuse background: a specimen's attenuation, summed along the beam.
#pragma once

#include "common/wave.hpp"
#include "cpu/fft.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {

// Its spectrum is normalised, and lies on the lens's period. Stacks are packed.
class DiffuseSource {
 public:
  DiffuseSource(const WaveGrid& period, int threads)
      : threads_(threads),
        norm_(float(1 / (double(period.ny) * double(period.nx)))),
        fft_y_(period.ny),
        fft_x_(period.nx),
        rows_(period.ny, period.nx),
        spectrum_(period.nx, period.ny),
        by_spectrum_(period.nx, period.ny) {}

  const WaveImage& spectrum() const { return spectrum_; }
  const WaveImage& by_spectrum() const { return by_spectrum_; }

  void project(ConstStack attenuation) const {
    parallel_for(threads_, rows_.strips(), [&](Index strip, int) {
      Wave* row = rows_.strip(strip);
      clear(row, rows_.pitch());
      if (strip * kWidth >= attenuation.ny) return;
      for (Index z = 0; z < attenuation.nz; ++z) {
        const float* values = attenuation.at(z, strip * kWidth, 0);
        for (Index x = 0; x < attenuation.nx; ++x) row[x].r += norm_ * load(values + x * kLanes);
      }
      fft_x_.forward(row);
    });
    parallel_for(threads_, spectrum_.strips(), [&](Index strip, int) {
      rows_.gather(strip, spectrum_.strip(strip));
      fft_y_.forward(spectrum_.strip(strip));
    });
  }

  // Adds the transpose of project, applied to by_spectrum(), which it uses up.
  void add_gradient(Stack by_attenuation) const {
    parallel_for(threads_, by_spectrum_.strips(), [&](Index strip, int) {
      fft_y_.inverse(by_spectrum_.strip(strip));
      rows_.scatter(by_spectrum_.strip(strip), strip);
    });
    parallel_for(threads_, ceil_div(by_attenuation.ny, kWidth), [&](Index strip, int) {
      Wave* row = rows_.strip(strip);
      fft_x_.inverse(row);
      const IntVec exists = first_lanes(by_attenuation.ny - strip * kWidth);
      for (Index z = 0; z < by_attenuation.nz; ++z) {
        float* values = by_attenuation.at(z, strip * kWidth, 0);
        for (Index x = 0; x < by_attenuation.nx; ++x, values += kLanes) {
          store(values, exists ? load(values) + norm_ * row[x].r : Vec{});
        }
      }
    });
  }

 private:
  int threads_;
  float norm_;
  Fft fft_y_, fft_x_;
  WaveImage rows_, spectrum_, by_spectrum_;
};

}  // namespace pcaet::cpu::PCAET_ISA
