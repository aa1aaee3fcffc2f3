// The force and the torque that a loss puts on each slice. See common/rigid.hpp.
#include "cpu/kernels.hpp"
#include "cpu/simd.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {

void Kernels::plane_moments(ConstStack slices, ConstStack gradient, PlaneMoments* out) {
  const Index ny = slices.ny, nx = slices.nx;
  parallel_for(threads_, slices.nz, [&](Index z, int) {
    const PlanePair pair(z, slices.nz);
    PlaneMoments total{};
    for (Index y = 0; y < ny; y += kWidth) {
      const IntVec exists = first_lanes(ny - y);
      const float *row = slices.at(z, y, 0), *by_row = gradient.at(z, y, 0);
      const float* before = y > 0 ? slices.at(z, y - kWidth, 0) : nullptr;
      const float* after = y + kWidth < ny ? slices.at(z, y + kWidth, 0) : nullptr;
      const float *below = gradient.at(pair.below, y, 0), *above = gradient.at(pair.above, y, 0);
      Vec heights{}, sums[PlaneMoments::kSums] = {};
      for (int k = 0; k < kWidth; ++k) heights[k] = float(y + k) - 0.5f * float(ny - 1);
      for (Index x = 0; x < nx; ++x) {
        const Index i = x * kLanes;
        const Vec column[3] = {before ? load(before + i) : Vec{}, load(row + i),
                               after ? load(after + i) : Vec{}};
        static_assert(kSlopeReach <= kWidth);
        const float* middle = reinterpret_cast<const float*>(column) + kWidth;
        const Vec by_y = slope([&](int k) { return load(middle + k); });
        const Vec by_x = slope(
            [&](int k) { return x + k >= 0 && x + k < nx ? load(row + i + k * kLanes) : Vec{}; });
        const Vec fz = column[1] * pair.scale * (load(above + i) - load(below + i));
        add_moments(sums, splat(float(x) - 0.5f * float(nx - 1)), heights, load(by_row + i), by_x,
                    exists ? by_y : Vec{}, fz);
      }
      for (int s = 0; s < PlaneMoments::kSums; ++s) {
        for (int k = 0; k < kWidth; ++k) total.sums[s] += double(sums[s][k]);
      }
    }
    out[z] = total;
  });
}

}  // namespace pcaet::cpu::PCAET_ISA
