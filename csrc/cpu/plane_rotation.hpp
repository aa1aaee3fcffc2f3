// Backend::project and its transpose for plain stacks with no radius, one plane of y at a time.
#pragma once

#include "common/shear.hpp"

namespace pcaet::cpu::PCAET_ISA {

void project_planes(int threads, Exchanged<const float> volume, const Rotation& rotation,
                    Exchanged<float> slices);
void project_planes_adjoint(int threads, Exchanged<const float> slices, const Rotation& rotation,
                            float scale, bool accumulate, Exchanged<float> volume);

}  // namespace pcaet::cpu::PCAET_ISA
