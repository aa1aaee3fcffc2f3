// What a read-out sees of the CPU's multislice.
#pragma once

#include "common/backend.hpp"
#include "cpu/fft.hpp"

namespace pcaet::cpu::PCAET_ISA {

class Waves : public Multislice {
 public:
  virtual const WaveGrid& grid() const = 0;
  // Of the exit wave. It is normalised: an inverse transform with no scaling gives the wave.
  virtual const WaveImage& spectrum() const = 0;
  // The gradient by that spectrum. Its memory is taken when it is first needed.
  // From then on a pass takes one wave.
  virtual const WaveImage& cotangent() = 0;
};

// Throws std::bad_alloc if the machine could not hold so many complex images. Buffers are granted
// one by one, so it would otherwise start to swap.
void require_images(Index count, Index ny, Index nx);

}  // namespace pcaet::cpu::PCAET_ISA
