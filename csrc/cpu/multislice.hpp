// What a read-out sees of the CPU's multislice.
#pragma once

#include "common/backend.hpp"
#include "cpu/fft.hpp"

namespace pcaet::cpu::PCAET_ISA {

// As Multislice, for one wave, whose passes the threads share. See batch.cpp for several.
class Waves {
 public:
  virtual ~Waves() = default;

  virtual void forward(const Specimen& specimen, const Complex* incident, bool keep) = 0;
  virtual void backward(const Specimen& specimen, const Gradients& gradients) = 0;
  virtual void exit_wave(Complex* out) = 0;
  virtual void seed(const Complex* cotangent) = 0;

  virtual const WaveGrid& grid() const = 0;
  // Of the exit wave, from the next forward pass on. It is normalised: an inverse transform with no
  // scaling gives the wave.
  virtual const WaveImage& spectrum() = 0;
  // The gradient by that spectrum, from which the next backward pass starts unless seed() follows.
  virtual const WaveImage& cotangent() = 0;
};

std::unique_ptr<Waves> make_waves(const WaveGrid& grid, int threads);

// The threads that are worth using on one wave, as half of it changes cores in each pass.
inline int threads_for(int threads, Index ny, Index nx) {
  constexpr Index kLeastShare = 64 * 64;  // pixels
  return int(lesser(threads, ceil_div(round_up(ny, kWidth) * round_up(nx, kWidth), kLeastShare)));
}

// Throws std::bad_alloc if the machine could not hold so many complex images. Buffers are granted
// one by one, so it would otherwise start to swap.
void require_images(Index count, Index ny, Index nx);

}  // namespace pcaet::cpu::PCAET_ISA
