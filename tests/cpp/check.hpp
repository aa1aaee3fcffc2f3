// What the C++ tests share.
#pragma once

#include <complex>
#include <cstdio>
#include <cstdlib>
#include <pcaet/pcaet.hpp>
#include <random>
#include <type_traits>
#include <vector>

#define CHECK(...) ((__VA_ARGS__) ? void() : fail(__FILE__, __LINE__, #__VA_ARGS__))

[[noreturn]] inline void fail(const char* file, int line, const char* what) {
  std::fprintf(stderr, "%s:%d: failed: %s\n", file, line, what);
  std::_Exit(1);
}

// An array that owns its memory: zeros, or with a seed, noise between -1 and 1.
template <class T>
struct Array : std::vector<T> {
  explicit Array(pcaet::Shape sizes, unsigned seed = 0)
      : std::vector<T>(std::size_t(sizes.size())), shape(sizes) {
    if (seed == 0) return;
    std::mt19937 generator(seed);
    std::uniform_real_distribution<float> noise(-1, 1);
    for (T& value : *this) {
      value = noise(generator);
      if constexpr (!std::is_same_v<T, float>) value.imag(noise(generator));
    }
  }

  operator pcaet::View<T>() { return {this->data(), shape}; }
  operator pcaet::View<const T>() const { return {this->data(), shape}; }

  pcaet::Shape shape;
};
using Reals = Array<float>;
using Waves = Array<std::complex<float>>;
