// Moving rows of a stack between the plain and the packed layout.
#pragma once

#include "cpu/simd.hpp"

namespace pcaet::cpu::PCAET_ISA {

// Turns kWidth rows of nx floats (the first `count` exist, the rest are zero) into nx vectors
// `lane_stride` floats apart.
inline void rows_to_lanes(const float* rows, Index row_stride, Index count, Index nx, float* lanes,
                          Index lane_stride) {
  Index x = 0;
  for (; count >= kWidth && x + kWidth <= nx; x += kWidth) {
    transpose_tile(rows + x, row_stride, lanes + x * lane_stride, lane_stride);
  }
  for (; x < nx; x += kWidth) {
    Vec tile[kWidth];
    PCAET_UNROLL
    for (int k = 0; k < kWidth; ++k) {
      tile[k] = k < count ? load_first(rows + k * row_stride + x, nx - x) : Vec{};
    }
    transpose(tile);
    PCAET_UNROLL
    for (int k = 0; k < kWidth; ++k) {
      if (x + k < nx) store(lanes + (x + k) * lane_stride, tile[k]);
    }
  }
}

inline void lanes_to_rows(const float* lanes, Index lane_stride, Index count, Index nx, float* rows,
                          Index row_stride) {
  Index x = 0;
  for (; count >= kWidth && x + kWidth <= nx; x += kWidth) {
    transpose_tile(lanes + x * lane_stride, lane_stride, rows + x, row_stride);
  }
  for (; x < nx; x += kWidth) {
    Vec tile[kWidth];
    PCAET_UNROLL
    for (int k = 0; k < kWidth; ++k) {
      tile[k] = x + k < nx ? load(lanes + (x + k) * lane_stride) : Vec{};
    }
    transpose(tile);
    PCAET_UNROLL
    for (int k = 0; k < kWidth; ++k) {
      if (k < count) store_first(rows + k * row_stride + x, tile[k], nx - x);
    }
  }
}

// Packs one block of Lanes rows of a plain stack into [z][pitch][Lanes], with pitch >= nx.
template <int Lanes>
void pack_block(Exchanged<const float> plain, Index block, float* packed, Index pitch) {
  const Index y = block * Lanes, nx = plain.nx, step = plain.y_step;
  if (step == 1) {  // y lies in the lanes already
    for (Index z = 0; z < plain.nz; ++z, packed += pitch * Lanes) {
      const float* from = plain.at(z, y, 0);
      for (Index x = 0; x < nx; ++x, from += plain.x_step) {
        __builtin_prefetch(from + plain.z_step, 0, 2);
        PCAET_UNROLL
        for (Index lane = 0; lane < Lanes; lane += kWidth) {
          store(packed + x * Lanes + lane, load_first(from + lane, plain.ny - y - lane));
        }
      }
    }
    return;
  }
  const Index whole = y + Lanes <= plain.ny ? nx / kWidth * kWidth : 0;
  for (Index z = 0; z < plain.nz; ++z, packed += pitch * Lanes) {
    const float *rows = plain.at(z, y, 0), *next = plain.at(lesser(z + 1, plain.nz - 1), y, 0);
    for (Index x = 0; x < whole; x += kWidth) {
      // The hardware's prefetcher is slow to follow so many short rows.
      PCAET_UNROLL
      for (int k = 0; k < kWidth * Lanes; k += kLanes) {
        __builtin_prefetch(next + x * Lanes + k, 0, 2);
      }
      for (Index lane = 0; lane < Lanes; lane += kWidth) {
        transpose_tile(rows + lane * step + x, step, packed + x * Lanes + lane, Lanes);
      }
    }
    for (Index lane = 0; whole < nx && lane < Lanes; lane += kWidth) {
      rows_to_lanes(plain.at(z, lesser(y + lane, plain.ny - 1), whole), step, plain.ny - y - lane,
                    nx - whole, packed + whole * Lanes + lane, Lanes);
    }
  }
}

inline void unpack_block(const float* packed, Index block, Stack plain) {
  for (Index z = 0; z < plain.nz; ++z) {
    for (Index y = block * kLanes; y < lesser((block + 1) * kLanes, plain.ny); y += kWidth) {
      lanes_to_rows(packed + z * plain.nx * kLanes + y % kLanes, kLanes, plain.ny - y, plain.nx,
                    plain.at(z, y, 0), plain.nx);
    }
  }
}

// kWidth rows of one plane, as a vector for each x.
template <class T>
struct Strip {
  T* data;
  Index stride;
  PCAET_INLINE Vec get(Index x) const { return load(data + x * stride); }
  PCAET_INLINE void set(Index x, Vec value) const { store(data + x * stride, value); }
};

// The strip from row y < ny. A plain stack goes through `staging`, of nx vectors.
inline Strip<const float> read_strip(ConstStack stack, Index z, Index y, float* staging) {
  if (stack.packed) return {stack.at(z, y, 0), kLanes};
  rows_to_lanes(stack.at(z, y, 0), stack.nx, stack.ny - y, stack.nx, staging, kWidth);
  return {staging, kWidth};
}

// Lets fill(strip) write the strip from row y < ny. It must leave zeros in the lanes beyond ny.
template <class Fill>
PCAET_INLINE void write_strip(Stack stack, Index z, Index y, float* staging, const Fill& fill) {
  fill(stack.packed ? Strip<float>{stack.at(z, y, 0), kLanes} : Strip<float>{staging, kWidth});
  if (!stack.packed) {
    lanes_to_rows(staging, kWidth, stack.ny - y, stack.nx, stack.at(z, y, 0), stack.nx);
  } else if (y + kWidth >= stack.ny) {
    for (Index rest = y + kWidth; rest % kLanes; rest += kWidth) {
      for (Index x = 0; x < stack.nx; ++x) store(stack.at(z, rest, x), Vec{});
    }
  }
}

}  // namespace pcaet::cpu::PCAET_ISA
