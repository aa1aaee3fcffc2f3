// A transform and its inverse, with a change of each value between them. The pass at which they
// meet is done once, in registers, which saves two of the stores that bound these loops.
#pragma once

#include <type_traits>

#include "cpu/butterflies.hpp"

namespace pcaet::cpu::PCAET_ISA {

// Exchanging the parts before and after a DFT inverts it.
PCAET_INLINE Wave exchanged(Wave value) { return {value.i, value.r}; }

// Calls body(the radix as a constant) if it is one of Radices, and returns whether it was.
template <int... Radices, class Body>
PCAET_INLINE bool with_radix(int radix, const Body& body) {
  return ((radix == Radices && (body(std::integral_constant<int, Radices>{}), true)) || ...);
}

// The last pass, which has no twiddle factors, forward and back.
template <int Radix, class Change>
__attribute__((flatten, noinline)) void turn_spectrum(Wave* line, Index begin, Index end,
                                                      Change change) {
  for (Index first = begin; first < end; first += Radix) {
    Wave values[Radix];
    dft<Radix>([&](int n) { return line[first + n]; },
               [&](int k, Wave value) { values[k] = exchanged(change(first + k, value)); });
    dft<Radix>([&](int k) { return values[k]; },
               [&](int n, Wave value) { line[first + n] = exchanged(value); });
  }
}

// The first pass, back and forward.
template <int Radix, class Change>
__attribute__((flatten, noinline)) void turn_wave(const Fft::Pass& pass, Wave* line,
                                                  Change change) {
  const Complex* twiddle = pass.twiddles.data();
  for (Index j = 0, stride = pass.stride; j < stride; ++j, twiddle += Radix - 1) {
    Wave values[Radix];
    const auto twiddled = [&](int k, Wave value) { return k ? value * twiddle[k - 1] : value; };
    dft<Radix>([&](int k) { return twiddled(k, exchanged(line[j + k * stride])); },
               [&](int n, Wave value) { values[n] = change(j + n * stride, exchanged(value)); });
    dft<Radix>([&](int n) { return values[n]; },
               [&](int k, Wave value) { line[j + k * stride] = twiddled(k, value); });
  }
}

// Each run is changed while it is in the first-level cache.
template <class Change>
void Fft::convolve(Wave* line, const Change& change) const {
  forward_outer(line);
  for (Index begin = 0; begin < length_; begin += run_) {
    const auto fused = [&](auto radix) {
      forward_inner(line + begin, 1);
      turn_spectrum<radix>(line, begin, begin + run_, change);
      inverse_inner(line + begin, 1);
    };
    if (passes_.size() > 1 && with_radix<3, 4, 5, 6, 7, 8, 10>(passes_.back().radix, fused))
      continue;
    forward_inner(line + begin);
    for (Index place = begin; place < begin + run_; ++place)
      line[place] = change(place, line[place]);
    inverse_inner(line + begin);
  }
  inverse_outer(line);
}

template <class Change>
void Fft::modulate(Wave* line, const Change& change) const {
  for (Index begin = 0; begin < length_; begin += run_) inverse_inner(line + begin);
  const auto fused = [&](auto radix) { turn_wave<radix>(passes_[0], line, change); };
  if (passes_.empty() || !with_radix<2, 4, 6, 8, 10>(passes_[0].radix, fused)) {
    inverse_outer(line);
    for (Index x = 0; x < length_; ++x) line[x] = change(x, line[x]);
    forward_outer(line);
  }
  for (Index begin = 0; begin < length_; begin += run_) forward_inner(line + begin);
}

}  // namespace pcaet::cpu::PCAET_ISA
