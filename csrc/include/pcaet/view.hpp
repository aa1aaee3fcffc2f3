// The arrays that pcaet's functions take: the caller's memory, with its shape.
#pragma once

#include <complex>
#include <cstdint>
#include <type_traits>

#define PCAET_API __attribute__((visibility("default")))

namespace pcaet {

// The sizes of an array [z][y][x], in which x runs fastest and there are no gaps.
struct Shape {
  std::int64_t nz = 0, ny = 0, nx = 0;

  constexpr std::int64_t size() const { return nz * ny * nx; }
};

// Points to shape.size() elements, which it does not own. View<const T> is an input.
template <class T>
struct View {
  T* data = nullptr;
  Shape shape;

  constexpr View() = default;
  constexpr View(T* elements, Shape sizes) : data(elements), shape(sizes) {}
  template <class U, class = std::enable_if_t<std::is_same_v<const U, T>>>
  constexpr View(View<U> writable) : data(writable.data), shape(writable.shape) {}
};

using RealView = View<float>;
using ConstRealView = View<const float>;
using WaveView = View<std::complex<float>>;
using ConstWaveView = View<const std::complex<float>>;

}  // namespace pcaet
