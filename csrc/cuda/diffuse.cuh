// The source of the diffuse background: a specimen's attenuation, summed along the beam. Its
// spectrum is normalised, and lies on the lens's period. Stacks are packed.
#pragma once

#include "common/wave.hpp"
#include "cuda/fft.cuh"

namespace pcaet::cuda {

class DiffuseSource {
 public:
  DiffuseSource(const Queue& queue, const WaveGrid& period, Index room);

  Wave* spectrum() const { return spectrum_.get(); }
  Wave* by_spectrum() const { return by_spectrum_.get(); }

  // For `count` specimens, which lie `stride` floats apart.
  void project(ConstStack attenuation, Index count, Index stride) const;
  // Adds the transpose of project, applied to by_spectrum(), which it uses up.
  void add_gradient(Stack by_attenuation, Index count, Index stride) const;

 private:
  const Queue& queue_;
  WaveGrid period_;
  Buffer<Wave> spectrum_, by_spectrum_;
  Fft fft_;
};

}  // namespace pcaet::cuda
