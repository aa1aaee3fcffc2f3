// Moving between the plain and the packed layout, and sharing out pixels so that both coalesce.
#pragma once

#include "cuda/queue.cuh"

namespace pcaet::cuda {

// `packed` holds the rows of `plain` from `first`, a multiple of kLanes.
void pack(const Queue& queue, Exchanged<const float> plain, Index first, Stack packed);
void unpack(const Queue& queue, ConstStack packed, Index first, Exchanged<float> plain);
// Zeroes the lanes beyond ny, if the stack has any.
void clear_padding(const Queue& queue, Stack stack);

// A block of kThreads for each square of kLanes by kLanes pixels.
inline Grid squares(Index ny, Index nx, Index planes = 1) {
  static_assert(kLanes * kLanes == kThreads);
  return Grid(ceil_div(nx, kLanes), ceil_div(ny, kLanes), planes);
}

// This thread's pixel in a grid of squares, for a kernel that reads a complex image [y][x] beside
// a stack. Beside a packed one a warp takes 8 rows of 4 pixels: whole 32-byte sectors of both.
__device__ inline Cell pixel(Grid grid, bool packed) {
  const Cell square = grid.cell();
  const unsigned t = threadIdx.x;
  const unsigned x = packed ? t % 4 + t / 32 % 4 * 4 : t % 16;
  const unsigned y = packed ? t / 4 % 8 + t / 128 * 8 : t / 16;
  return {square.x * kLanes + x, square.y * kLanes + y, square.z};
}

}  // namespace pcaet::cuda
