// Python arrays as views, checked once. numpy and device arrays describe themselves by the same
// dictionary under different names, so `Memory::kInterface` is all that differs between back ends.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <cmath>
#include <complex>
#include <initializer_list>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

#include "common/views.hpp"

namespace pcaet::bindings {

namespace py = pybind11;

struct HostMemory {
  static constexpr const char* kInterface = "__array_interface__";
};

[[noreturn]] inline void refuse(const std::string& cause) { throw py::value_error(cause); }

inline void require(bool condition, const char* name, std::string_view rule) {
  if (!condition) refuse(std::string(name) + " " + std::string(rule));
}

inline void require_finite(double value, const char* name) {
  require(std::isfinite(value), name, "must be finite");
}

template <class T>
constexpr const char* type_code() {
  if (std::is_same_v<T, float>) return "<f4";
  if (std::is_same_v<T, double>) return "<f8";
  return std::is_same_v<T, Complex> ? "<c8" : "?";
}

template <class T>
struct Array {
  T* data;
  std::vector<Index> shape;
};

constexpr Index kAny = -1;

// A C-contiguous array of T, of any shape. It is writable unless T is const.
template <class Memory, class T>
Array<T> described(py::handle object, const char* name) {
  using Plain = std::remove_const_t<T>;
  if constexpr (std::is_same_v<Memory, HostMemory>) {
    // numpy takes longer to make its dictionary than a kernel takes on a small array.
    using Element = std::conditional_t<std::is_same_v<Plain, Complex>, std::complex<float>, Plain>;
    if (py::array_t<Element, py::array::c_style>::check_(object)) {
      const auto array = py::reinterpret_borrow<py::array>(object);
      if (std::is_const_v<T> || array.writeable()) {
        return {static_cast<T*>(const_cast<void*>(array.data())),
                {array.shape(), array.shape() + array.ndim()}};
      }
    }
  }
  const char* code = type_code<Plain>();
  const py::object found = py::getattr(object, Memory::kInterface, py::none());
  require(!found.is_none(), name, std::string("has no ") + Memory::kInterface);
  const auto interface = found.cast<py::dict>();
  require(interface["typestr"].cast<std::string>() == code, name,
          std::string("must have the dtype ") + code);
  require(!interface.contains("strides") || interface["strides"].is_none(), name,
          "must be C-contiguous");
  const auto data = interface["data"].cast<py::tuple>();
  require(std::is_const_v<T> || !data[1].cast<bool>(), name, "must be writable");
  Array<T> array{reinterpret_cast<T*>(data[0].cast<std::uintptr_t>()), {}};
  for (py::handle size : interface["shape"]) array.shape.push_back(size.cast<Index>());
  return array;
}

// The same, aligned, and of a shape that matches `expected`.
template <class Memory, class T>
Array<T> view(py::handle object, const char* name, const std::vector<Index>& expected) {
  Array<T> array = described<Memory, T>(object, name);
  require(reinterpret_cast<std::uintptr_t>(array.data) % alignof(T) == 0, name, "must be aligned");
  if (array.shape.size() != expected.size()) {
    require(false, name, "must have " + std::to_string(expected.size()) + " axes");
  }
  for (std::size_t axis = 0; axis < expected.size(); ++axis) {
    if (expected[axis] == kAny || array.shape[axis] == expected[axis]) continue;
    require(false, name,
            "must have size " + std::to_string(expected[axis]) + " on axis " +
                std::to_string(axis) + ", got " + std::to_string(array.shape[axis]));
  }
  return array;
}

// A plain stack is an array [z, y, x]; a packed one is the pair (array [block, z, x, 16], ny).
template <class Memory, class T>
BasicStack<T> stack(py::handle object, const char* name) {
  BasicStack<T> result{};
  if (py::isinstance<py::tuple>(object)) {
    const auto pair = object.cast<py::tuple>();
    require(pair.size() == 2, name, "must be an array, or the pair (array, ny)");
    const auto ny = pair[1].cast<Index>();
    require(ny > 0 && ny < Index(1) << 62, name, "must have a positive number of rows");
    const auto array = view<Memory, T>(pair[0], name, {ceil_div(ny, kLanes), kAny, kAny, kLanes});
    result = {array.data, array.shape[1], ny, array.shape[2], true};
  } else {
    const auto array = view<Memory, T>(object, name, {kAny, kAny, kAny});
    result = {array.data, array.shape[0], array.shape[1], array.shape[2], false};
  }
  require(result.nz > 0 && result.ny > 0 && result.nx > 0, name, "must not be empty");
  return result;
}

inline void require_shape(ConstStack stack, const char* name, Index nz, Index ny, Index nx) {
  if (stack.nz == nz && stack.ny == ny && stack.nx == nx) return;
  require(false, name,
          "must have the shape (" + std::to_string(nz) + ", " + std::to_string(ny) + ", " +
              std::to_string(nx) + ")");
}

inline void require_alike(ConstStack stack, const char* name, ConstStack other) {
  require_shape(stack, name, other.nz, other.ny, other.nx);
  require(stack.packed == other.packed, name, "must have the layout of the other arrays");
}

// The bytes of one argument. Null data has none.
struct Extent {
  template <class T>
  Extent(const char* called, const T* data, Index count)
      : name(called),
        begin(reinterpret_cast<std::uintptr_t>(data)),
        end(data ? begin + std::size_t(count) * sizeof(T) : begin) {}
  Extent(const char* called, ConstStack stack) : Extent(called, stack.data, stack.size()) {}

  const char* name;
  std::uintptr_t begin, end;
};

// An input that a kernel may replace by `out`: it has no extent if the two are the same array.
inline Extent replaceable(const char* name, ConstStack in, ConstStack out) {
  const bool same = in.data == out.data && in.packed == out.packed;
  return {name, in.over(same ? nullptr : in.data)};
}

// No output may overlap an input or another output.
inline void require_apart(std::initializer_list<Extent> outputs,
                          std::initializer_list<Extent> inputs) {
  for (const Extent& out : outputs) {
    for (const auto& others : {outputs, inputs}) {
      for (const Extent& other : others) {
        if (&other == &out || std::max(out.begin, other.begin) >= std::min(out.end, other.end)) {
          continue;
        }
        require(false, out.name, std::string("must not overlap ") + other.name);
      }
    }
  }
}

inline void require_all_apart(const std::vector<Extent>& outputs, std::vector<Extent> inputs) {
  for (const Extent& out : outputs) {
    for (const Extent& other : inputs) require_apart({out}, {other});
    inputs.push_back(out);
  }
}

}  // namespace pcaet::bindings
