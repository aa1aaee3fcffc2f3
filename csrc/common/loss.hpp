// How a predicted intensity I is compared with a measured pixel m.
//
// `Math` gives a back end's functions of its `Real`, which is a float or a vector of them. A `Mask`
// is what comparing those gives.
#pragma once

#include "common/views.hpp"

namespace pcaet {

// The first two ignore a pixel with m < 0, and take I < 0, to which a blur may ring, as zero.
enum class Loss {
  kAmplitude,  // (√I - m)², with m an amplitude
  kPoisson,    // (I - m - m log(I / m)) / 2, with m an intensity
  kLinear,     // m I, with m the cotangent of some other loss
};

// Added to I, so that a dark pixel gives a finite loss and gradient.
constexpr float kDarkest = 1e-12f;

// A function of one pixel's intensity, and twice its derivative.
template <class Real>
struct PixelTerm {
  Real value, slope;

  // Zero where `mask` is false.
  template <class Mask>
  PCAET_HD PixelTerm where(Mask mask) const {
    return {mask ? value : Real{}, mask ? slope : Real{}};
  }
};

template <class Real>
PCAET_HD Real floored(Real intensity) {
  return (intensity < 0.0f ? Real{} : intensity) + kDarkest;
}

// √I - m
template <class Math, class Real>
PCAET_HD PixelTerm<Real> amplitude_residual(Real intensity, Real measured) {
  const Real lit = floored(intensity), inverse = Math::rsqrt(lit);
  const PixelTerm<Real> residual{lit * inverse - measured, intensity < 0.0f ? Real{} : inverse};
  return residual.where(measured >= 0.0f);
}

// `weighted` is the residual convolved with the noise's weights, or for white noise the residual.
template <class Real>
PCAET_HD PixelTerm<Real> amplitude_loss(PixelTerm<Real> residual, Real weighted) {
  return {residual.value * weighted, 2.0f * weighted * residual.slope};
}

template <class Math, class Real>
PCAET_HD PixelTerm<Real> poisson_loss(Real intensity, Real measured) {
  const Real lit = floored(intensity), ratio = measured / lit;
  const Real value = 0.5f * (lit - measured + measured * Math::log(Math::at_least(ratio, 1e-30f)));
  return PixelTerm<Real>{value, intensity < 0.0f ? Real{} : 1.0f - ratio}.where(measured >= 0.0f);
}

// For white noise.
template <class Math, class Real>
PCAET_HD PixelTerm<Real> pixel_loss(Loss loss, Real intensity, Real measured) {
  if (loss == Loss::kLinear) return {measured * intensity, 2.0f * measured};
  if (loss == Loss::kPoisson) return poisson_loss<Math>(intensity, measured);
  const PixelTerm<Real> residual = amplitude_residual<Math>(intensity, measured);
  return amplitude_loss(residual, residual.value);
}

}  // namespace pcaet
