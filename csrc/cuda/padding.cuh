// Waves on a longer period, with vacuum beside them. Both are held as normalised spectra.
#pragma once

#include "common/wave.hpp"
#include "cuda/fft.cuh"

namespace pcaet::cuda {

class Padding {
 public:
  Padding(const Queue& queue, const WaveGrid& wave, const WaveGrid& period, Index waves);

  Wave* padded() const { return padded_.get(); }
  Wave* by_padded() const { return by_padded_.get(); }

  // Writes padded().
  void pad(const Wave* spectrum) const;
  // The transpose of its linear part. It uses up by_padded().
  void pull_back(Wave* cotangent) const;

 private:
  const Queue& queue_;
  WaveGrid wave_, period_;
  Index waves_;
  Buffer<Wave> image_, padded_, by_padded_;
  Fft short_fft_, long_fft_;
};

}  // namespace pcaet::cuda
