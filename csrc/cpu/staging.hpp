// Showing a kernel any stack as blocks [z][pitch][Lanes] of Lanes rows of y, one at a time.
// A packed stack is such blocks already, with kLanes rows. A plain one is staged.
#pragma once

#include <algorithm>

#include "cpu/buffer.hpp"
#include "cpu/layout.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {

// A staged plane takes an odd number of cache lines. That spreads a column over all the cache's
// sets, and keeps its loads from waiting for stores a multiple of 4 KiB away.
template <int Lanes>
Index block_pitch(ConstStack stack) {
  constexpr Index per_line = kLanes / Lanes;
  return stack.packed ? stack.nx : (ceil_div(stack.nx, per_line) | 1) * per_line;
}

// Copies past the cache.
inline void stream(const float* from, Index count, float* to) {
  Index i = 0;
  for (; i < count && reinterpret_cast<std::uintptr_t>(to + i) % 64; ++i) to[i] = from[i];
  for (const Index end = i + (count - i) / kLanes * kLanes; i < end; i += kWidth) {
    stream(to + i, load(from + i));
  }
  std::copy(from + i, from + count, to + i);
}

// Writes a staged block to its plain stack, and zeroes each plane while it is in the cache.
// `rows` has room for kWidth rows.
template <int Lanes>
void drain_block(float* staged, Index block, Exchanged<float> plain, float* rows) {
  // In floats. A smaller result may still be in the cache when it is next read.
  constexpr Index kStreamed = Index(1) << 22;
  const Index plane = block_pitch<Lanes>(plain) * Lanes, nx = plain.nx;
  for (Index z = 0; z < plain.nz; ++z, staged += plane) {
    for (Index y = block * Lanes; y < lesser((block + 1) * Lanes, plain.ny); y += kWidth) {
      const Index count = lesser(plain.ny - y, kWidth);
      if (plain.y_step == 1) {  // y stays in the lanes
        float* to = plain.at(z, y, 0);
        for (Index x = 0; x < nx; ++x, to += plain.x_step) {
          __builtin_prefetch(to + plain.z_step, 1, 2);
          store_first(to, load(staged + x * Lanes + y % Lanes), count);
        }
      } else if (plain.size() < kStreamed || plain.y_step != nx) {
        lanes_to_rows(staged + y % Lanes, Lanes, count, nx, plain.at(z, y, 0), plain.y_step);
      } else {
        lanes_to_rows(staged + y % Lanes, Lanes, count, nx, rows, nx);
        stream(rows, count * nx, plain.at(z, y, 0));
      }
    }
    std::fill_n(staged, plane, 0.0f);
  }
  finish_streams();
}

// Calls body(input block, output block) for each block. The body adds to its output, which starts
// as zero unless `accumulate` is set.
template <int Lanes, class Body>
void for_blocks(int threads, Exchanged<const float> in, Exchanged<float> out, bool accumulate,
                const Body& body) {
  const Index in_size = in.nz * block_pitch<Lanes>(in) * Lanes;
  const Index out_size = out.nz * block_pitch<Lanes>(out) * Lanes;
  const Index staged_in = in.packed ? 0 : in_size;
  const Index staged = staged_in + (out.packed ? 0 : out_size + round_up(out.nx * kWidth, kLanes));
  const Index blocks = ceil_div(in.ny, Lanes), workers = lesser(threads, blocks);
  const Buffer<float> staging(staged * workers);
  const Buffer<bool> zeroed(workers);
  std::fill_n(zeroed.get(), workers, false);
  parallel_for(threads, blocks, [&](Index block, int worker) {
    float* scratch = staging.get() + worker * staged;
    float* to = out.packed ? out.data + block * out_size : scratch + staged_in;
    if (!in.packed) pack_block<Lanes>(in, block, scratch, block_pitch<Lanes>(in));
    if (!accumulate && !zeroed[worker]) std::fill_n(to, out_size, 0.0f);
    if (accumulate && !out.packed) pack_block<Lanes>(out, block, to, block_pitch<Lanes>(out));
    body(in.packed ? in.data + block * in_size : scratch, to);
    if (out.packed) return;
    drain_block<Lanes>(to, block, out, to + out_size);
    zeroed[worker] = true;
  });
}

}  // namespace pcaet::cpu::PCAET_ISA
