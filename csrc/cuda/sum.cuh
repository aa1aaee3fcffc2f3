// Sums over a block, by a tree of fixed shape, so that they repeat bit for bit.
#pragma once

#include "cuda/queue.cuh"

namespace pcaet::cuda {

// out[k] is the sum of values[k] over the block's threads. All must call it, once in a kernel.
template <class T, int Count>
__device__ inline void write_sums(const T (&values)[Count], double* out) {
  __shared__ double sums[Count][kThreads];
  const unsigned t = threadIdx.x;
#pragma unroll
  for (int k = 0; k < Count; ++k) sums[k][t] = double(values[k]);
  for (unsigned half = kThreads / 2; half > 0; half /= 2) {
    __syncthreads();
    for (int k = 0; k < Count && t < half; ++k) sums[k][t] += sums[k][t + half];
  }
  for (int k = 0; k < Count && t == 0; ++k) out[k] = sums[k][0];
}

}  // namespace pcaet::cuda
