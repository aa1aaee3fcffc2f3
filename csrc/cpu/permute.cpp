// Exchanging the axes of a packed stack, which lets the rotation about y turn about the others.
#include "cpu/kernels.hpp"
#include "cpu/simd.hpp"
#include "cpu/threads.hpp"

namespace pcaet::cpu::PCAET_ISA {

void Kernels::permute(ConstStack in, const int (&order)[3], Stack out) {
  const Index sizes[3] = {in.nz, in.ny, in.nx};
  // Floats between neighbours along the input's axes, where they are not in the lanes.
  const Index from[3] = {in.nx * kLanes, 0, kLanes};
  Index to[3] = {};
  to[order[0]] = out.nx * kLanes, to[order[2]] = kLanes;

  if (order[1] == 1) {
    return parallel_for(threads_, in.blocks() * in.nz, [&](Index task, int) {
      const Index y = task / in.nz * kLanes, z = task % in.nz;
      for (Index x = 0; x < in.nx; ++x) {
        std::memcpy(out.at(0, y, 0) + z * to[0] + x * to[2], in.at(z, y, x),
                    sizeof(float) * kLanes);
      }
    });
  }
  // The input's axis `across` goes into the lanes, y comes out of them, and `third` is left.
  const int across = order[1], third = 2 - across;
  parallel_for(threads_, out.blocks() * in.blocks(), [&](Index task, int) {
    const Index first = task / in.blocks() * kLanes, first_y = task % in.blocks() * kLanes;
    for (Index t = 0; t < sizes[third]; ++t) {
      for (Index i = first; i < first + kLanes; i += kWidth) {
        for (Index y = first_y; y < lesser(first_y + kLanes, in.ny); y += kWidth) {
          const float* source = in.at(0, y, 0) + t * from[third];
          float* target = out.at(0, i, 0) + t * to[third];
          Vec tile[kWidth];
          PCAET_UNROLL
          for (int k = 0; k < kWidth; ++k) {
            tile[k] = i + k < out.ny ? load(source + (i + k) * from[across]) : Vec{};
          }
          transpose(tile);
          PCAET_UNROLL
          for (int k = 0; k < kWidth; ++k) {
            if (y + k < in.ny) store(target + (y + k) * to[1], tile[k]);
          }
        }
      }
    }
  });
}

}  // namespace pcaet::cpu::PCAET_ISA
