// A shift of a line whose samples lie side by side, a vector at a time.
#pragma once

#include "common/shear.hpp"
#include "cpu/simd.hpp"

namespace pcaet::cpu::PCAET_ISA {

#if defined(__AVX2__)
// The vector that starts Step lanes after a, where b starts four lanes after it.
template <int Step>
PCAET_INLINE Vec on(Vec a, Vec b) {
#if defined(__AVX512F__)
  return Vec(_mm512_alignr_epi8(__m512i(b), __m512i(a), 4 * Step));
#else
  return Vec(_mm256_alignr_epi8(__m256i(b), __m256i(a), 4 * Step));
#endif
}
#endif

template <int Taps>
struct Filter {
  Vec weight[Taps];

  PCAET_INLINE explicit Filter(const Shift<Taps>& shift) {
    PCAET_UNROLL
    for (int k = 0; k < Taps; ++k) weight[k] = splat(shift.weight[k]);
  }
  // Reads up to kWidth + 8 values.
  PCAET_INLINE Vec add(Vec sum, const float* values) const {
#if defined(__AVX2__)
    // Loads that straddle cache lines are slow, so the taps between every fourth are shuffled.
    if constexpr (Taps == 6) {
      const Vec a = load(values), b = load(values + 4), c = load(values + 8);
      sum = sum + weight[0] * a + weight[1] * on<1>(a, b) + weight[2] * on<2>(a, b);
      return sum + weight[3] * on<3>(a, b) + weight[4] * b + weight[5] * on<1>(b, c);
    }
#endif
    PCAET_UNROLL
    for (int k = 0; k < Taps; ++k) sum += weight[k] * load(values + k);
    return sum;
  }
};

}  // namespace pcaet::cpu::PCAET_ISA
