// Kernels that touch each voxel once: layout changes, Lasso, momentum and the support.
#include <algorithm>
#include <atomic>

#include "cpu/kernels.hpp"
#include "cpu/layout.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {
namespace {

// Floats in a task: enough to hide the cost of claiming it.
constexpr Index kChunk = Index(1) << 16;

// Calls body(i, count) for each vector of an array; count may exceed kWidth.
template <class Body>
void for_vectors(int threads, Index size, const Body& body) {
  parallel_for(threads, ceil_div(size, kChunk), [&](Index task, int) {
    const Body local = body;
    const Index end = lesser((task + 1) * kChunk, size);
    Index i = task * kChunk;
    for (; i + kWidth <= end; i += kWidth) local(i, kWidth);
    if (i < end) local(i, end - i);
  });
}

}  // namespace

std::unique_ptr<Backend> make_kernels(int threads) { return std::make_unique<Kernels>(threads); }

void Kernels::copy(ConstStack in, Stack out) {
  if (in.packed == out.packed) {
    return for_vectors(threads_, in.size(), [=](Index i, Index count) {
      store_first(out.data + i, load_first(in.data + i, count), count);
    });
  }
  parallel_for(threads_, in.blocks(), [&](Index block, int) {
    if (out.packed) {
      pack_block<kLanes>(in, block, out.at(0, block * kLanes, 0), in.nx);
    } else {
      unpack_block(in.at(0, block * kLanes, 0), block, out);
    }
  });
}

bool Kernels::all_finite(const float* values, Index count) {
  std::atomic<bool> finite{true};
  parallel_for(threads_, ceil_div(count, kChunk), [&](Index task, int) {
    const Index end = lesser((task + 1) * kChunk, count);
    IntVec poison{};  // zero times NaN or infinity is NaN, and any other product ±0
    Index i = task * kChunk;
    for (; i + kWidth <= end; i += kWidth) poison |= IntVec(0.0f * load(values + i));
    poison |= IntVec(0.0f * load_first(values + i, end - i));
    if (!all(Vec(poison) == 0.0f)) finite = false;
  });
  return finite;
}

void Kernels::prox_l1(ConstStack in, float weight, bool nonnegative, Stack out) {
  const Vec upper = splat(weight), lower = splat(nonnegative ? -__builtin_inff() : -weight);
  for_vectors(threads_, in.size(), [=](Index i, Index count) {
    const Vec value = load_first(in.data + i, count);
    store_first(out.data + i, value - min(max(value, lower), upper), count);
  });
}

void Kernels::extrapolate(ConstStack current, ConstStack previous, float momentum, Stack out) {
  for_vectors(threads_, out.size(), [=](Index i, Index count) {
    const Vec now = load_first(current.data + i, count);
    store_first(out.data + i, now + momentum * (now - load_first(previous.data + i, count)), count);
  });
}

void Kernels::confine(Stack volume, double radius, const float* mask) {
  const Index lanes = volume.packed ? kLanes : 1;
  parallel_for(threads_, volume.nz, [&](Index z, int) {
    const Range inside = chord(radius, double(z) - 0.5 * double(volume.nz - 1), volume.nx);
    for (Index y = 0; y < volume.ny; y += lanes) {
      float* row = volume.at(z, y, 0);
      std::fill(row, row + inside.begin * lanes, 0.0f);
      std::fill(row + inside.end * lanes, row + volume.nx * lanes, 0.0f);
    }
  });
  if (!mask) return;
  for_vectors(threads_, volume.size(), [=](Index i, Index count) {
    const Vec value = load_first(volume.data + i, count);
    store_first(volume.data + i, load_first(mask + i, count) != 0.0f ? value : Vec{}, count);
  });
}

}  // namespace pcaet::cpu::PCAET_ISA
