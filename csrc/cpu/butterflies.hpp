// Short forward DFTs in registers. Each reads in(n) for every n, and only then calls out(k, value).
#pragma once

#include "cpu/fft.hpp"

namespace pcaet::cpu::PCAET_ISA {

// exp(-2πi k / n) by its Taylor series, so that it can be a constant.
constexpr Complex root_of_unity(Index k, Index n) {
  const double angle = -2 * kPi * double(2 * (k % n) > n ? k % n - n : k % n) / double(n);
  double parts[2] = {0, 0}, term = 1;
  for (int power = 0; power < 28; ++power) {
    parts[power % 2] += power % 4 < 2 ? term : -term;
    term *= angle / (power + 1);
  }
  return {float(parts[0]), float(parts[1])};
}

template <int N>
struct Roots {
  constexpr Roots() {
    for (int k = 0; k < N; ++k) values[k] = root_of_unity(k, N);
  }
  Complex values[N] = {};
};
template <int N>
constexpr Roots<N> kRoots;

// a - i b and a + i b.
PCAET_INLINE Wave minus_i(Wave a, Wave b) { return {a.r + b.i, a.i - b.r}; }
PCAET_INLINE Wave plus_i(Wave a, Wave b) { return {a.r - b.i, a.i + b.r}; }

// An odd length n, up to Most. Inputs j and n - j share a cosine, and have opposite sines.
template <int Most, class In, class Out>
PCAET_INLINE void odd_dft(int n, const Complex* roots, const In& in, const Out& out) {
  Wave sums[Most / 2], differences[Most / 2];
  const Wave first = in(0);
  Wave total = first;
  // Under UBSan, GCC refuses to unroll a loop whose condition divides.
  const int half = n / 2;
  _Pragma("GCC unroll 3") for (int j = 1; j <= half; ++j) {
    const Wave a = in(j), b = in(n - j);
    sums[j - 1] = a + b;
    differences[j - 1] = a - b;
    total += sums[j - 1];
  }
  out(0, total);
  _Pragma("GCC unroll 3") for (int k = 1; k <= half; ++k) {
    Wave even = first + sums[0] * roots[k].re, odd = differences[0] * roots[k].im;
    _Pragma("GCC unroll 2") for (int j = 1, turn = k; j < half; ++j) {
      turn += turn + k < n ? k : k - n;
      even += sums[j] * roots[turn].re;
      odd += differences[j] * roots[turn].im;
    }
    out(k, plus_i(even, odd));
    out(n - k, minus_i(even, odd));
  }
}

template <int N, class In, class Out>
PCAET_INLINE void dft(const In& in, const Out& out);

// Good and Thomas's prime-factor algorithm for twice an odd length: it needs no twiddle factors.
template <int Half, class In, class Out>
PCAET_INLINE void twice_odd_dft(const In& in, const Out& out) {
  Wave sums[Half], differences[Half];
  PCAET_UNROLL
  for (int j = 0; j < Half; ++j) {
    const Wave a = in(2 * j), b = in((2 * j + Half) % (2 * Half));
    sums[j] = a + b;
    differences[j] = a - b;
  }
  dft<Half>([&](int j) { return sums[j]; },
            [&](int k, Wave value) { out(k % 2 ? k + Half : k, value); });
  dft<Half>([&](int j) { return differences[j]; },
            [&](int k, Wave value) { out(k % 2 ? k : k + Half, value); });
}

template <int N, class In, class Out>
PCAET_INLINE void dft(const In& in, const Out& out) {
  if constexpr (N == 2) {
    const Wave a = in(0), b = in(1);
    out(0, a + b), out(1, a - b);
  } else if constexpr (N == 4) {
    const Wave a = in(0), c = in(2), even_sum = a + c, even_difference = a - c;
    const Wave b = in(1), d = in(3), odd_sum = b + d, odd_difference = b - d;
    out(0, even_sum + odd_sum), out(2, even_sum - odd_sum);
    out(1, minus_i(even_difference, odd_difference));
    out(3, plus_i(even_difference, odd_difference));
  } else if constexpr (N == 8) {
    constexpr float kRootHalf = 0.707106781f;
    Wave even[4], odd[4];
    dft<4>([&](int j) { return in(2 * j); }, [&](int k, Wave value) { even[k] = value; });
    dft<4>([&](int j) { return in(2 * j + 1); }, [&](int k, Wave value) { odd[k] = value; });
    out(0, even[0] + odd[0]), out(4, even[0] - odd[0]);
    out(2, minus_i(even[2], odd[2])), out(6, plus_i(even[2], odd[2]));
    const Wave one = minus_i(odd[1], odd[1]) * kRootHalf;
    out(1, even[1] + one), out(5, even[1] - one);
    const Wave three = plus_i(odd[3], odd[3]) * kRootHalf;
    out(3, even[3] - three), out(7, even[3] + three);
  } else if constexpr (N % 2) {
    odd_dft<N>(N, kRoots<N>.values, in, out);
  } else {
    twice_odd_dft<N / 2>(in, out);
  }
}

}  // namespace pcaet::cpu::PCAET_ISA
