// Rotation fused with binning, and its transpose: the choice of what goes into a vector's lanes.
#include "cpu/kernels.hpp"
#include "cpu/plane_rotation.hpp"
#include "cpu/projector.hpp"

namespace pcaet::cpu::PCAET_ISA {
namespace {

// Whether vectors along a plane's rows are quicker than vectors along y. The two round differently,
// so the choice must not depend on the threads.
bool by_planes(Exchanged<const float> volume, const Rotation& rotation, ConstStack slices) {
  if (volume.packed || slices.packed || rotation.radius < HUGE_VAL) return false;
  // The times for a voxel, as measured. A plane wastes some at its edges, and more if its rows have
  // gaps. Blocks waste the lanes that y does not fill, and there should be two. They bin quickly,
  // but are slow to write whole once they have left the cache.
  const double edges = 32 / double(lesser(volume.nz, volume.nx));
  const double planes = (1 + edges) * (volume.x_step == 1 ? 1 : 2);
  const double lanes = double(round_up(volume.ny, 2 * kWidth)) / double(volume.ny);
  const bool cached = volume.nz * volume.nx * kWidth <= Index(1) << 20;
  return planes < lanes * (rotation.factor > 1 ? 0.9 : cached ? 1.05 : 1.35);
}

// The threads that are worth using: a small share takes less time than handing it over.
int useful(int threads, ConstStack volume) {
  return int(lesser(threads, ceil_div(volume.size(), Index(1) << 15)));
}

template <int Lanes, class Body>
void with_taps(ConstStack volume, const Rotation& rotation, ConstStack slices, float scale,
               const Body& body) {
  if (rotation.taps == kLinearTaps) {
    body(Projector<kLinearTaps, Lanes>(volume, rotation, slices, scale));
  } else {
    body(Projector<kSincTaps, Lanes>(volume, rotation, slices, scale));
  }
}

// Two plain stacks are staged in the thinnest blocks, which are likeliest to stay in the cache;
// unless those would take half of each cache line.
template <class Body>
void with_projector(Exchanged<const float> volume, const Rotation& rotation, ConstStack slices,
                    float scale, const Body& body) {
  if (volume.packed || slices.packed || (volume.y_step == 1 && volume.ny >= 2 * kLanes)) {
    with_taps<kLanes>(volume, rotation, slices, scale, body);
  } else {
    with_taps<kWidth>(volume, rotation, slices, scale, body);
  }
}

}  // namespace

void Kernels::project(ConstStack volume, const Rotation& rotation, Stack slices) {
  const int threads = useful(threads_, volume);
  const Exchanged<const float> in(volume, rotation.axis);
  const Exchanged<float> out(slices, rotation.axis);
  if (by_planes(in, rotation, out)) return project_planes(threads, in, rotation, out);
  with_projector(in, rotation, out, 1.0f,
                 [&](const auto& projector) { projector.forward(threads, in, out); });
}

void Kernels::project_adjoint(ConstStack slices, const Rotation& rotation, float scale,
                              bool accumulate, Stack volume) {
  const int threads = useful(threads_, volume);
  const Exchanged<const float> in(slices, rotation.axis);
  const Exchanged<float> out(volume, rotation.axis);
  if (by_planes(out, rotation, in)) {
    return project_planes_adjoint(threads, in, rotation, scale, accumulate, out);
  }
  with_projector(out, rotation, in, scale,
                 [&](const auto& projector) { projector.adjoint(threads, in, accumulate, out); });
}

}  // namespace pcaet::cpu::PCAET_ISA
