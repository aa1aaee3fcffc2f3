#include "library/call.hpp"

#include <sched.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <stdexcept>
#include <thread>

#include "common/limits.hpp"
#include "cpu/dispatch.hpp"

namespace pcaet::library {
namespace {

// Beyond any memory, and far enough from 2^63 for the kernels' padded sizes.
constexpr double kMostElements = 0x1p48;

int usable_cores() {
#ifdef __linux__
  cpu_set_t cores;
  if (sched_getaffinity(0, sizeof cores, &cores) == 0) return CPU_COUNT(&cores);
#endif
  return std::max(int(std::thread::hardware_concurrency()), 1);
}

}  // namespace

std::string text(double number) {
  char digits[32];
  std::snprintf(digits, sizeof digits, "%g", number);
  return digits;
}

std::string text(Shape shape) {
  return "(" + std::to_string(shape.nz) + ", " + std::to_string(shape.ny) + ", " +
         std::to_string(shape.nx) + ")";
}

Call::Call(const char* where, int threads) : where_(where) {
  if (threads < 0) refuse("threads must be positive, or 0 for all cores, got " + text(threads));
  const auto available = cpu::instruction_sets();
  const char* setting = std::getenv("PCAET_ISA");
  const std::string wanted = setting && *setting ? setting : available.front();
  if (std::find(available.begin(), available.end(), wanted) == available.end()) {
    refuse("PCAET_ISA is '" + wanted + "', which this processor cannot run; unset it");
  }
  kernels_ = cpu::make_backend(wanted, threads ? threads : usable_cores());
}

void Call::refuse(const std::string& cause) const {
  throw std::invalid_argument(std::string(where_) + ": " + cause);
}

void Call::check_sizes(const char* name, Shape shape) const {
  if (shape.nz <= 0 || shape.ny <= 0 || shape.nx <= 0) {
    refuse(std::string(name) + " must have positive sizes, got " + text(shape));
  }
  if (double(shape.nz) * double(shape.ny) * double(shape.nx) > kMostElements) {
    refuse(std::string(name) + " cannot fit in memory with the shape " + text(shape));
  }
}

void Call::check_shape(const char* name, Shape shape, Shape expected) const {
  if (shape.nz != expected.nz || shape.ny != expected.ny || shape.nx != expected.nx) {
    refuse(std::string(name) + " must have the shape " + text(expected) + ", got " + text(shape));
  }
}

WaveGrid Call::wave_grid(Shape shape, double energy, double pixel_size, double band_limit) const {
  if (!(energy > kLeastEnergy)) {
    refuse("energy is in eV, and must be above " + text(kLeastEnergy) + ", got " + text(energy));
  }
  if (!(band_limit > 0)) refuse("band_limit must be positive, got " + text(band_limit));
  const WaveGrid grid{shape.ny, shape.nx, pixel_size, wavelength(energy), band_limit, shape.nz};
  check_grid(grid, [&](const std::string& cause) { refuse(cause); });
  return grid;
}

std::vector<double> Call::spacing(std::vector<double> given, Index slices) const {
  if (given.size() == 1) given.resize(std::size_t(slices), double(given.front()));
  if (Index(given.size()) != slices) {
    refuse("spacing has " + std::to_string(given.size()) + " values for " + std::to_string(slices) +
           " slices; give one, or one for each slice");
  }
  check_distances("spacing", given.data(), slices,
                  [&](const std::string& cause) { refuse(cause); });
  return given;
}

void Call::add(const char* name, const void* data, Shape shape, int parts, bool written) {
  check_sizes(name, shape);
  if (!data) refuse(std::string(name) + " is a null pointer");
  const auto begin = reinterpret_cast<std::uintptr_t>(data);
  if (begin % alignof(float)) refuse(std::string(name) + " must be aligned for float");
  const Index count = shape.size() * parts;
  const Memory memory{name, begin, begin + std::size_t(count) * sizeof(float)};
  if (written) {
    for (const Memory& other : arrays_) {
      if (memory.begin < other.end && other.begin < memory.end) {
        refuse(std::string(name) + " overlaps " + other.name + "; give a separate array");
      }
    }
  } else if (!kernels_->all_finite(static_cast<const float*>(data), count)) {
    refuse(std::string(name) + " holds NaN or infinity");
  }
  arrays_.push_back(memory);
}

ConstStack Call::input(const char* name, ConstRealView view) {
  add(name, view.data, view.shape, 1, false);
  return {view.data, view.shape.nz, view.shape.ny, view.shape.nx, false};
}

const Complex* Call::input(const char* name, ConstWaveView view, Shape expected) {
  check_shape(name, view.shape, expected);
  add(name, view.data, view.shape, 2, false);
  return reinterpret_cast<const Complex*>(view.data);
}

Stack Call::output(const char* name, RealView view, Shape expected) {
  check_shape(name, view.shape, expected);
  add(name, view.data, view.shape, 1, true);
  return {view.data, view.shape.nz, view.shape.ny, view.shape.nx, false};
}

Complex* Call::output(const char* name, WaveView view, Shape expected) {
  check_shape(name, view.shape, expected);
  add(name, view.data, view.shape, 2, true);
  return reinterpret_cast<Complex*>(view.data);
}

}  // namespace pcaet::library
