// What a read-out sees of the GPU's multislice.
#pragma once

#include "common/backend.hpp"
#include "cuda/slice.cuh"

namespace pcaet::cuda {

// The waves of a pass lie end to end in each of the two arrays, which change with the room.
class Waves : public Multislice {
 public:
  virtual const WaveGrid& grid() const = 0;
  // Of the last pass: its waves, and those that its transforms take.
  virtual Index held() const = 0;
  virtual Index room() const = 0;
  // take(), for waves that come in groups of `group`, which no pass may split.
  virtual Index take_groups(Index groups, Index group, Index slices) = 0;
  // Of the exit wave. It is normalised: an inverse transform with no scaling gives the wave.
  virtual const Wave* spectrum() const = 0;
  // The gradient by that spectrum. Its memory is taken when it is first needed.
  virtual Wave* cotangent() = 0;
};

}  // namespace pcaet::cuda
