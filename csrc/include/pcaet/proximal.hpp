// Proximal operators. `out` has the volume's shape, and `weight` is in the volume's units. With
// `nonnegative` they minimise over u >= 0.
#pragma once

#include "pcaet/view.hpp"

namespace pcaet {

// Approaches argmin ½‖u - volume‖² + weight TV(u) by `iterations` steps of fast gradient
// projection. The total variation is isotropic, from forward differences with no wrap-around.
PCAET_API void prox_tv(ConstRealView volume, double weight, RealView out, bool nonnegative = false,
                       int iterations = 15, int threads = 0);

// argmin ½‖u - volume‖² + weight ‖u‖₁
PCAET_API void prox_l1(ConstRealView volume, double weight, RealView out, bool nonnegative = false,
                       int threads = 0);

}  // namespace pcaet
