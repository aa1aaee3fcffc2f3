// Showing a kernel any stack as packed blocks, one at a time.
#pragma once

#include <algorithm>

#include "cpu/buffer.hpp"
#include "cpu/layout.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {

// The columns from one plane of a block to the next. An odd number spreads a column over all the
// cache's sets, and keeps its loads from waiting for stores a multiple of 4 KiB away.
inline Index block_pitch(ConstStack stack) { return stack.packed ? stack.nx : stack.nx | 1; }

// Copies past the cache, which saves reading the lines that it overwrites.
inline void stream(const float* from, Index count, float* to) {
  Index i = 0;
#if defined(__x86_64__)
  for (; i < count && reinterpret_cast<std::uintptr_t>(to + i) % 64; ++i) to[i] = from[i];
  for (const Index end = i + (count - i) / kLanes * kLanes; i < end; i += kWidth) {
#if defined(__AVX512F__)
    _mm512_stream_ps(to + i, load(from + i));
#elif defined(__AVX2__)
    _mm256_stream_ps(to + i, load(from + i));
#else
    _mm_stream_ps(to + i, load(from + i));
#endif
  }
#endif
  std::copy(from + i, from + count, to + i);
}

// Other threads may not see what was streamed until this has been called.
inline void finish_streams() {
#if defined(__x86_64__)
  _mm_sfence();
#endif
}

// Writes a staged block to its plain stack, and zeroes each plane while it is in the cache.
// `rows` has room for kWidth rows.
inline void drain_block(float* staged, Index block, Stack plain, float* rows) {
  // In floats. A smaller result may still be in the cache when it is next read.
  constexpr Index kStreamed = Index(1) << 22;
  const Index plane = block_pitch(plain) * kLanes, nx = plain.nx;
  for (Index z = 0; z < plain.nz; ++z, staged += plane) {
    for (Index y = block * kLanes; y < lesser((block + 1) * kLanes, plain.ny); y += kWidth) {
      const Index count = lesser(plain.ny - y, kWidth);
      if (plain.size() < kStreamed) {
        lanes_to_rows(staged + y % kLanes, kLanes, count, nx, plain.at(z, y, 0), nx);
      } else {
        lanes_to_rows(staged + y % kLanes, kLanes, count, nx, rows, nx);
        stream(rows, count * nx, plain.at(z, y, 0));
      }
    }
    std::fill_n(staged, plane, 0.0f);
  }
  finish_streams();
}

// Calls body(input block, output block) for each block, each as [z][block_pitch][kLanes].
// The body adds to its output, which starts as zero unless `accumulate` is set.
template <class Body>
void for_blocks(int threads, ConstStack in, Stack out, bool accumulate, const Body& body) {
  const Index in_size = in.nz * block_pitch(in) * kLanes;
  const Index out_size = out.nz * block_pitch(out) * kLanes;
  const Index staged_in = in.packed ? 0 : in_size;
  const Index staged = staged_in + (out.packed ? 0 : out_size + out.nx * kLanes);
  const Index workers = lesser(threads, in.blocks());
  const Buffer<float> staging(staged * workers);
  const Buffer<bool> zeroed(workers);
  std::fill_n(zeroed.get(), workers, false);
  parallel_for(threads, in.blocks(), [&](Index block, int worker) {
    float* scratch = staging.get() + worker * staged;
    float* to = out.packed ? out.data + block * out_size : scratch + staged_in;
    if (!in.packed) pack_block(in, block, scratch, block_pitch(in));
    if (!accumulate && !zeroed[worker]) std::fill_n(to, out_size, 0.0f);
    if (accumulate && !out.packed) pack_block(out, block, to, block_pitch(out));
    body(in.packed ? in.data + block * in_size : scratch, to);
    if (out.packed) return;
    drain_block(to, block, out, to + out_size);
    zeroed[worker] = true;
  });
}

}  // namespace pcaet::cpu::PCAET_ISA
