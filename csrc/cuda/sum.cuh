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

// A block for each row of `partial` [row][count][Count], whose sums go to out[row][Count].
template <int Count>
__global__ void sum_rows(Grid grid, const double* partial, Index count, double* out) {
  const Index row = grid.cell().x;
  double sums[Count] = {};
  for (Index i = threadIdx.x; i < count; i += kThreads) {
    for (int k = 0; k < Count; ++k) sums[k] += partial[(row * count + i) * Count + k];
  }
  write_sums(sums, out + row * Count);
}

}  // namespace pcaet::cuda
