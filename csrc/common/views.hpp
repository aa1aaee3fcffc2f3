// Indices, and non-owning array views. The memory they point to is on the back end's device.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define PCAET_HD __host__ __device__ __forceinline__
#else
// Always inlined, so that no copy built for one instruction set is shared with another.
#define PCAET_HD inline __attribute__((always_inline))
#endif

namespace pcaet {

using Index = std::int64_t;

constexpr double kPi = 3.14159265358979323846;

// Rows of y that a packed stack keeps side by side: one cache line, one AVX-512 vector.
constexpr Index kLanes = 16;

PCAET_HD Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
PCAET_HD Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }
PCAET_HD Index lesser(Index a, Index b) { return a < b ? a : b; }
PCAET_HD Index greater(Index a, Index b) { return a > b ? a : b; }

// A volume, a pile of slices or a pile of images, indexed (z, y, x), in one of two layouts:
//   plain   [z][y][x]
//   packed  [y / 16][z][x][y % 16], with the lanes beyond ny always zero.
// Nothing in a rotation about y depends on y, so the packed layout makes it pure vector arithmetic.
template <class T>
struct BasicStack {
  T* data;
  Index nz, ny, nx;
  bool packed;

  PCAET_HD Index blocks() const { return ceil_div(ny, kLanes); }
  PCAET_HD Index size() const { return nz * nx * (packed ? blocks() * kLanes : ny); }
  PCAET_HD T* at(Index z, Index y, Index x) const {
    return data + (packed ? ((y / kLanes * nz + z) * nx + x) * kLanes + y % kLanes
                          : (z * ny + y) * nx + x);
  }
  // The same shape and layout, on other memory.
  PCAET_HD BasicStack over(T* other) const { return {other, nz, ny, nx, packed}; }
  // A template, or nvcc would warn of a const stack's conversion to itself.
  template <class U>
  PCAET_HD operator BasicStack<const U>() const {
    return {data, nz, ny, nx, packed};
  }
};
using Stack = BasicStack<float>;
using ConstStack = BasicStack<const float>;

// A stack that is seen with one of its axes (0 for z, 2 for x) exchanged with y. Only a plain one
// can be seen otherwise than it is.
template <class T>
struct Exchanged : BasicStack<T> {
  Index z_step, y_step, x_step;  // of a plain stack, in floats

  template <class U>
  PCAET_HD Exchanged(BasicStack<U> stack, int axis = 1)
      : BasicStack<T>{stack.data, axis == 0 ? stack.ny : stack.nz,
                      axis == 0   ? stack.nz
                      : axis == 1 ? stack.ny
                                  : stack.nx,
                      axis == 2 ? stack.ny : stack.nx, stack.packed},
        z_step(axis == 0 ? stack.nx : stack.ny * stack.nx),
        y_step(axis == 0   ? stack.ny * stack.nx
               : axis == 1 ? stack.nx
                           : 1),
        x_step(axis == 2 ? stack.nx : 1) {}
  template <class U>
  PCAET_HD Exchanged(const Exchanged<U>& other)
      : BasicStack<T>{other.data, other.nz, other.ny, other.nx, other.packed},
        z_step(other.z_step),
        y_step(other.y_step),
        x_step(other.x_step) {}

  PCAET_HD T* at(Index z, Index y, Index x) const {
    if (this->packed) return BasicStack<T>::at(z, y, x);
    return this->data + (z * z_step + y * y_step + x * x_step);
  }
};

// Laid out as numpy's complex64.
struct Complex {
  float re, im;
};

}  // namespace pcaet
