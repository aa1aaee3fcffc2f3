// The checks that every function of the installed library makes of its arguments.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "common/backend.hpp"
#include "pcaet/view.hpp"

namespace pcaet::library {

// A number or a shape, as a message shows it.
std::string text(double number);
std::string text(Shape shape);

// An optional argument counts as given if any of it is set, so that a null pointer with a shape is
// refused and not ignored.
template <class T>
bool given(View<T> view) {
  return view.data || view.shape.nz || view.shape.ny || view.shape.nx;
}

// One call. It remembers the arrays that it has checked, so inputs go first and outputs last.
class Call {
 public:
  Call(const char* where, int threads);

  Backend& kernels() const { return *kernels_; }

  [[noreturn]] void refuse(const std::string& cause) const;
  void check_sizes(const char* name, Shape shape) const;
  void check_shape(const char* name, Shape shape, Shape expected) const;
  // For waves of the last two sizes of `shape`, which are kept in as many slices as the first.
  WaveGrid wave_grid(Shape shape, double energy, double pixel_size, double band_limit) const;
  // One for each slice.
  std::vector<double> spacing(std::vector<double> given, Index slices) const;

  ConstStack input(const char* name, ConstRealView view);
  const Complex* input(const char* name, ConstWaveView view, Shape expected);
  Stack output(const char* name, RealView view, Shape expected);
  Complex* output(const char* name, WaveView view, Shape expected);

 private:
  struct Memory {
    const char* name;
    std::uintptr_t begin, end;
  };

  // `parts` is the number of floats in an element.
  void add(const char* name, const void* data, Shape shape, int parts, bool written);

  const char* where_;
  std::unique_ptr<Backend> kernels_;
  std::vector<Memory> arrays_;
};

}  // namespace pcaet::library
