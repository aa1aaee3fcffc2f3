#include "pcaet/proximal.hpp"

#include <limits>

#include "common/momentum.hpp"
#include "library/call.hpp"

namespace pcaet {
namespace {

using library::Call;
using library::text;

float checked_weight(const Call& call, double weight) {
  if (!(weight >= 0 && weight <= std::numeric_limits<float>::max())) {
    call.refuse("weight must be at least 0 and finite as a float, got " + text(weight));
  }
  return float(weight);
}

}  // namespace

void prox_tv(ConstRealView volume, double weight, RealView out, bool nonnegative, int iterations,
             int threads) {
  Call call("prox_tv", threads);
  if (iterations < 1 || iterations > kMostIterations) {
    call.refuse("iterations must be from 1 to " + std::to_string(kMostIterations) + ", got " +
                std::to_string(iterations));
  }
  const ConstStack from = call.input("volume", volume);
  const Stack to = call.output("out", out, volume.shape);
  call.kernels().prox_tv(from, checked_weight(call, weight), iterations, nonnegative, to);
}

void prox_l1(ConstRealView volume, double weight, RealView out, bool nonnegative, int threads) {
  Call call("prox_l1", threads);
  const ConstStack from = call.input("volume", volume);
  const Stack to = call.output("out", out, volume.shape);
  call.kernels().prox_l1(from, checked_weight(call, weight), nonnegative, to);
}

}  // namespace pcaet
