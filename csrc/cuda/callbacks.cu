// A slice's two kernels as cuFFT callbacks. This file is compiled to link-time IR, which cuFFT
// links into its own kernels when it plans.
//
// cuFFT declares these functions from their bare names, so they are global and have C++ linkage.
// The offset must be unsigned long long: size_t is mangled differently, and fails that link.
// cuFFT gets this code once for each callback, and may put both copies in one link. So they are
// inline, which lets nvJitLink merge the copies; nvcc drops a `weak` attribute here.
#include <cufftXt.h>

#include "cuda/slice.cuh"

using pcaet::cuda::StepTable;
using pcaet::cuda::Wave;

[[gnu::used]] __device__ inline cufftComplex pcaet_transmit(void* in, unsigned long long offset,
                                                            void* info, void*) {
  const StepTable& table = *static_cast<const StepTable*>(info);
  const auto [waves, spectra, ny, nx] = table.arrays;
  const auto i = unsigned(offset), row = i / nx;
  const Wave value = table.slices[StepTable::entry(in, waves)](static_cast<const Wave*>(in), i,
                                                               row / ny, row % ny, i % nx);
  return {value.re, value.im};
}

[[gnu::used]] __device__ inline void pcaet_propagate(void* out, unsigned long long offset,
                                                     cufftComplex value, void* info, void*) {
  const StepTable& table = *static_cast<const StepTable*>(info);
  const auto [waves, spectra, ny, nx] = table.arrays;
  static_cast<Wave*>(out)[offset] = table.propagators[StepTable::entry(out, spectra)](
      {value.x, value.y}, unsigned(offset) / (ny * nx), unsigned(offset) % (ny * nx));
}
