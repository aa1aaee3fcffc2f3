// Vectors of the instruction set that this file is being compiled for, and their maths.
//
// The kernels are compiled once per instruction set, each in the namespace PCAET_ISA. The vectors
// are the compiler's own.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "common/views.hpp"

#define PCAET_INLINE inline __attribute__((always_inline))
#define PCAET_UNROLL _Pragma("GCC unroll 32")

namespace pcaet::cpu::PCAET_ISA {

#if defined(__AVX512F__)
constexpr int kWidth = 16;
#elif defined(__AVX2__)
constexpr int kWidth = 8;
#else
constexpr int kWidth = 4;
#endif

using Vec = float __attribute__((vector_size(4 * kWidth)));
using IntVec = std::int32_t __attribute__((vector_size(4 * kWidth)));
// Only in a typedef does clang lower a vector's alignment.
typedef float LooseVec __attribute__((vector_size(4 * kWidth), aligned(4), may_alias));

PCAET_INLINE Vec splat(float value) { return value - Vec{}; }
PCAET_INLINE Vec load(const float* from) { return *reinterpret_cast<const LooseVec*>(from); }
PCAET_INLINE void store(float* to, Vec value) { *reinterpret_cast<LooseVec*>(to) = value; }

// True in the first `count` lanes.
PCAET_INLINE IntVec first_lanes(Index count) {
  IntVec lane{};
  for (int k = 0; k < kWidth; ++k) lane[k] = k;
  return lane < std::int32_t(lesser(greater(count, 0), kWidth));
}

// The first `count` floats (all, if there are more than a vector holds), then zeros.
PCAET_INLINE Vec load_first(const float* from, Index count) {
  if (count >= kWidth) return load(from);
  if (count <= 0) return Vec{};
#if defined(__AVX512F__)
  return _mm512_maskz_loadu_ps(__mmask16((1 << count) - 1), from);
#elif defined(__AVX2__)
  return _mm256_maskload_ps(from, __m256i(first_lanes(count)));
#else
  return Vec{from[0], count > 1 ? from[1] : 0, count > 2 ? from[2] : 0, 0};
#endif
}
PCAET_INLINE void store_first(float* to, Vec value, Index count) {
  if (count >= kWidth) return store(to, value);
  // In halves, quarters and so on, as a masked store is slow on some processors.
  const auto* bytes = reinterpret_cast<const char*>(&value);
  PCAET_UNROLL
  for (int part = kWidth / 2; part > 0; part /= 2) {
    if (count <= 0 || !(count & part)) continue;
    std::memcpy(to, bytes, std::size_t(part) * sizeof(float));
    to += part, bytes += std::size_t(part) * sizeof(float);
  }
}

// Whether a comparison holds in every lane.
PCAET_INLINE bool all(IntVec holds) {
#if defined(__AVX512F__)
  return _mm512_movepi32_mask(__m512i(holds)) == 0xffff;
#elif defined(__AVX2__)
  return _mm256_movemask_ps(Vec(holds)) == 0xff;
#elif defined(__x86_64__)
  return _mm_movemask_ps(Vec(holds)) == 0xf;
#else
  return (holds[0] & holds[1] & holds[2] & holds[3]) != 0;
#endif
}

// Asks for so many bytes from `address` to be brought to the second-level cache.
template <std::size_t Bytes>
PCAET_INLINE void prefetch(const void* address) {
  PCAET_UNROLL
  for (std::size_t byte = 0; byte < Bytes; byte += 64) {
    __builtin_prefetch(static_cast<const char*>(address) + byte, 0, 2);
  }
}

// Writes an aligned vector past the cache, which saves reading the line that it overwrites.
PCAET_INLINE void stream(float* to, Vec value) {
#if defined(__AVX512F__)
  _mm512_stream_ps(to, value);
#elif defined(__AVX2__)
  _mm256_stream_ps(to, value);
#elif defined(__x86_64__)
  _mm_stream_ps(to, value);
#else
  store(to, value);
#endif
}

// Other threads may not see what was streamed until this has been called.
PCAET_INLINE void finish_streams() {
#if defined(__x86_64__)
  _mm_sfence();
#endif
}

// Both give b for a NaN. Beside a constant, GCC would make two instructions of the plain form.
#if defined(__AVX2__) && !defined(__AVX512F__)
PCAET_INLINE Vec max(Vec a, Vec b) { return _mm256_max_ps(a, b); }
PCAET_INLINE Vec min(Vec a, Vec b) { return _mm256_min_ps(a, b); }
#else
PCAET_INLINE Vec max(Vec a, Vec b) { return a > b ? a : b; }
PCAET_INLINE Vec min(Vec a, Vec b) { return a < b ? a : b; }
#endif

PCAET_INLINE float sum(Vec value) {
  PCAET_UNROLL
  for (int half = kWidth / 2; half > 0; half /= 2) {
    PCAET_UNROLL
    for (int k = 0; k < half; ++k) value[k] += value[k + half];
  }
  return value[0];
}

// 1 / sqrt(x) for normal x > 0, to about two units in the last place.
PCAET_INLINE Vec rsqrt(Vec x) {
#if defined(__x86_64__)
#if defined(__AVX512F__)
  const Vec guess = _mm512_maskz_rsqrt14_ps(0xffff, x);
#elif defined(__AVX2__)
  const Vec guess = _mm256_rsqrt_ps(x);
#else
  const Vec guess = _mm_rsqrt_ps(x);
#endif
  return guess + 0.5f * guess * (1.0f - x * guess * guess);
#elif defined(__aarch64__)
  return 1.0f / vsqrtq_f32(x);
#else
  for (int k = 0; k < kWidth; ++k) x[k] = 1.0f / __builtin_sqrtf(x[k]);
  return x;
#endif
}

// Adding this rounds a small float to a whole number, which then stands in the low bits.
constexpr float kRounder = 12582912.0f;

PCAET_INLINE void sincos(Vec x, Vec& sine, Vec& cosine) {
  const Vec rounded = x * 0.318309886f + kRounder, half_turns = rounded - kRounder;
  // π in three parts, so that the products are exact.
  Vec r = x - half_turns * 3.140625f - half_turns * 9.67502594e-4f - half_turns * 1.50995799e-7f;
  r = min(max(r, splat(-1.6f)), splat(1.6f));  // reached only where float32 has lost the phase
  const Vec s = r * r;
  Vec odd = s * (-1.0f / 39916800) + 1.0f / 362880, even = s * (1.0f / 479001600) - 1.0f / 3628800;
  odd = ((odd * s - 1.0f / 5040) * s + 1.0f / 120) * s - 1.0f / 6;
  even = (((even * s + 1.0f / 40320) * s - 1.0f / 720) * s + 1.0f / 24) * s - 0.5f;
  const IntVec sign = IntVec(rounded) << 31;
  sine = Vec(IntVec(odd * s * r + r) ^ sign);
  cosine = Vec(IntVec(even * s + 1.0f) ^ sign);
}

// The same for angles that are mostly small. Up to π/4 they need no reduction, and fewer terms.
PCAET_INLINE void sincos_small(Vec x, Vec& sine, Vec& cosine) {
  const Vec s = x * x;
  if (__builtin_expect(!all(s < 0.6f), 0)) return sincos(x, sine, cosine);
  const Vec odd = ((s * (1.0f / 362880) - 1.0f / 5040) * s + 1.0f / 120) * s - 1.0f / 6;
  sine = odd * s * x + x;
  cosine = (((s * (1.0f / 40320) - 1.0f / 720) * s + 1.0f / 24) * s - 0.5f) * s + 1.0f;
}

// exp(x), held within the normal floats.
PCAET_INLINE Vec exp(Vec x) {
  x = min(max(x, splat(-87.0f)), splat(87.0f));
  const Vec rounded = x * 1.44269504f + kRounder, power = rounded - kRounder;
  const Vec r = x - power * 0.693359375f + power * 2.12194440e-4f;
  Vec series = splat(1.0f);
  PCAET_UNROLL
  for (int k = 7; k > 0; --k) series = series * r * (1.0f / float(k)) + 1.0f;
  return series * Vec((IntVec(rounded) + 127) << 23);
}

// The same for exponents that are mostly small. Up to 0.3 they need no reduction.
PCAET_INLINE Vec exp_small(Vec x) {
  if (__builtin_expect(!all(x * x < 0.09f), 0)) return exp(x);
  const Vec high = ((x * (1.0f / 720) + 1.0f / 120) * x + 1.0f / 24) * x + 1.0f / 6;
  return ((high * x + 0.5f) * x + 1.0f) * x + 1.0f;
}

// log(x) for normal x > 0.
PCAET_INLINE Vec log(Vec x) {
  const IntVec power = (IntVec(x) - 0x3f3504f3) >> 23;  // leaves a mantissa within √2 of 1
  const Vec mantissa = Vec(IntVec(x) - (power << 23));
  const Vec t = (mantissa - 1.0f) / (mantissa + 1.0f), s = t * t;
  const Vec series = (((s * (2.0f / 9) + 2.0f / 7) * s + 2.0f / 5) * s + 2.0f / 3) * s + 2.0f;
  return series * t + __builtin_convertvector(power, Vec) * 0.693147181f;
}

// Lane k of the result is lane Pick::of(k) of the pair (a, b).
template <class Pick, int... K>
PCAET_INLINE Vec shuffle(Vec a, Vec b, std::integer_sequence<int, K...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pick::of(K)...);
#else
  return __builtin_shuffle(a, b, IntVec{Pick::of(K)...});
#endif
}
template <class Pick>
PCAET_INLINE Vec shuffle(Vec a, Vec b) {
  return shuffle<Pick>(a, b, std::make_integer_sequence<int, kWidth>{});
}

// The last lane of a, then all but the last of b.
struct OneBack {
  static constexpr int of(int k) { return k + kWidth - 1; }
};

template <int Size, int Upper>
struct BlockSwap {
  static constexpr int of(int k) { return (k & Size ? k - Size + kWidth : k) + Upper * Size; }
};

// Within each four lanes, a's and b's lower or upper two, in runs of Run lanes.
template <int Run, int Upper>
struct Zip {
  static constexpr int of(int k) {
    return (k & ~3) + 2 * Upper + (Run == 1 ? k / 2 % 2 : k % 2) + (k & Run ? kWidth : 0);
  }
};

// Swaps blocks down to four lanes, then transposes those, so that each shuffle is one instruction.
template <int Size = kWidth / 2>
PCAET_INLINE void transpose(Vec (&rows)[kWidth]) {
  if constexpr (Size >= 4) {
    PCAET_UNROLL
    for (int k = 0; k < kWidth; ++k) {
      if (k & Size) continue;
      const Vec a = rows[k], b = rows[k + Size];
      rows[k] = shuffle<BlockSwap<Size, 0>>(a, b);
      rows[k + Size] = shuffle<BlockSwap<Size, 1>>(a, b);
    }
    transpose<Size / 2>(rows);
  } else {
    PCAET_UNROLL
    for (int k = 0; k < kWidth; k += 4) {
      Vec* four = rows + k;
      const Vec a = shuffle<Zip<1, 0>>(four[0], four[1]), b = shuffle<Zip<1, 0>>(four[2], four[3]);
      const Vec c = shuffle<Zip<1, 1>>(four[0], four[1]), d = shuffle<Zip<1, 1>>(four[2], four[3]);
      four[0] = shuffle<Zip<2, 0>>(a, b), four[1] = shuffle<Zip<2, 1>>(a, b);
      four[2] = shuffle<Zip<2, 0>>(c, d), four[3] = shuffle<Zip<2, 1>>(c, d);
    }
  }
}

// From the vectors at from(0), from(1), ... to those at to(0), to(1), ...
template <class From, class To>
PCAET_INLINE void transpose_tile(const From& from, const To& to) {
  Vec tile[kWidth];
#if defined(__AVX2__) && !defined(__AVX512F__)
  // The loads exchange the halves, which spares the shuffle units a third of their work.
  PCAET_UNROLL
  for (int k = 0; k < kWidth; ++k) {
    tile[k] = _mm256_loadu2_m128(from(k % 4 + 4) + k / 4 * 4, from(k % 4) + k / 4 * 4);
  }
  transpose<2>(tile);
#else
  PCAET_UNROLL
  for (int k = 0; k < kWidth; ++k) tile[k] = load(from(k));
  transpose(tile);
#endif
  PCAET_UNROLL
  for (int k = 0; k < kWidth; ++k) store(to(k), tile[k]);
}

// kWidth vectors, `from_stride` floats apart, to as many `to_stride` apart.
PCAET_INLINE void transpose_tile(const float* from, Index from_stride, float* to, Index to_stride) {
  transpose_tile([&](int k) { return from + k * from_stride; },
                 [&](int k) { return to + k * to_stride; });
}

}  // namespace pcaet::cpu::PCAET_ISA
