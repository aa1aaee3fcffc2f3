// The line integrals of a thin volume. Those of a thick one are in rotation.cpp.
#pragma once

#include "common/views.hpp"

namespace pcaet::cpu::PCAET_ISA {

// The views whose weights are held at once.
constexpr Index kViews = 128;

// Backend::line_integrals, or its adjoint, one plane of y at a time.
void integrate_planes(int threads, ConstStack in, const double* angles, int taps, Stack out,
                      bool adjoint);

}  // namespace pcaet::cpu::PCAET_ISA
