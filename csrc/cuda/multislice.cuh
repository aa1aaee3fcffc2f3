// What a read-out sees of the GPU's multislice.
#pragma once

#include "common/backend.hpp"
#include "cuda/slice.cuh"

namespace pcaet::cuda {

// Within a batch, the two arrays are another pair for each specimen.
class Waves : public Multislice {
 public:
  virtual const WaveGrid& grid() const = 0;
  // Of the exit wave. It is normalised: an inverse transform with no scaling gives the wave.
  virtual const Wave* spectrum() const = 0;
  // The gradient by that spectrum. Its memory is taken when it is first needed.
  virtual Wave* cotangent() = 0;
};

}  // namespace pcaet::cuda
