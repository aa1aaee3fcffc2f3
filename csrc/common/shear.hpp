// The geometry of a rotation about y: exact quarter turns, then shears along z, x and z.
//
// With the source S(i, j) the volume after its quarter turns, and each pass a 1D interpolation,
//   A(i, j)  = S(i + first_shift(j), j)       on rows without bound, so that nothing is cut off
//   B(i, j') = A(i, j' + second_shift(i))
//   R(i', j') = B(i' + third_shift(j'), j')
// In this order the frequencies that reach the image never alias, and the last pass folds into
// the binning.
#pragma once

#include <cmath>

#include "common/views.hpp"

namespace pcaet {

constexpr int kLinearTaps = 2;
// Six taps keep atoms that are two voxels wide; more cost time and gain no accuracy.
constexpr int kSincTaps = 6;

// Rotate onto a grid `depth` voxels deep, then sum every `factor` planes into a slice.
struct Rotation {
  double angle;  // degrees
  int taps;      // kLinearTaps or kSincTaps
  Index depth;
  Index factor;
  double radius;  // voxels farther than this from the axis are neither read nor written
  int axis = 1;   // both stacks are seen as Exchanged shows them for this axis
};

struct Range {
  Index begin, end;
};

// The indices among `count` that lie within `radius` of the axis, at `offset` along the other axis.
PCAET_HD Range chord(double radius, double offset, Index count) {
  const double square = radius * radius - offset * offset, centre = 0.5 * double(count - 1);
  if (square < 0) return {0, 0};
  const double half = sqrt(square);
  if (half >= centre) return {0, count};
  const Index begin = Index(ceil(centre - half));
  return {begin, count - begin};
}

// A shift of one line: out[i] = sum over k of weight[k] * in[i + first + k].
template <int Taps>
struct Shift {
  Index first;
  float weight[Taps];
};

// Lanczos weights, corrected to keep a line's sum and its centre of mass.
template <int Taps>
PCAET_HD Shift<Taps> make_shift(double shift) {
  constexpr int half = Taps / 2;
  constexpr double kNear = 1e-8;  // a shift so near to a whole one is that, in float32
  const double whole = floor(shift + kNear), fraction = shift - whole;
  Shift<Taps> result{Index(whole) - (half - 1), {}};
  if (fraction < kNear) {
    result.weight[half - 1] = 1;
  } else if constexpr (Taps == kLinearTaps) {
    result.weight[0] = float(1 - fraction), result.weight[1] = float(fraction);
  } else {
    // The tap at a distance d weighs sin(πd) sin(πd / 3) / d², in which the first sine only
    // changes its sign. The second is that of a, give or take 30°, 90° or 150°. A thin plane has
    // few voxels for each shift, so a's sine and cosine are series, which are quicker than calls.
    const double a = kPi / 3 * (0.5 - fraction), s = a * a;
    const double sine =
        a * (1 + s * (-1.0 / 6 + s * (1.0 / 120 + s * (-1.0 / 5040 + s * (1.0 / 362880)))));
    const double cosine =
        1 +
        s * (-0.5 + s * (1.0 / 24 + s * (-1.0 / 720 + s * (1.0 / 40320 - s * (1.0 / 3628800)))));
    const double u = 0.8660254037844386 * sine, v = 0.5 * cosine;
    double weight[Taps] = {u + v, -cosine, v - u, u + v, -cosine, v - u}, sum = 0, moment = 0;
    for (int k = 0; k < Taps; ++k) {
      const double distance = k - (half - 1) - fraction;
      weight[k] /= distance * distance;
      sum += weight[k];
      moment += weight[k] * distance;
    }
    weight[half - 1] += moment;
    weight[half] -= moment;
    const double scale = 1 / sum;
    for (int k = 0; k < Taps; ++k) result.weight[k] = float(weight[k] * scale);
  }
  return result;
}

template <int Taps>
PCAET_HD Shift<Taps> transposed(const Shift<Taps>& shift) {
  Shift<Taps> result{-shift.first - (Taps - 1), {}};
  for (int k = 0; k < Taps; ++k) result.weight[k] = shift.weight[Taps - 1 - k];
  return result;
}

struct ShearGeometry {
  int turns;            // quarter turns, 0 to 3
  Index rows, columns;  // of the source
  Index depth, width;   // of the rotated grid
  double z_slope, x_slope, radius;

  ShearGeometry(Index nz, Index nx, const Rotation& rotation, Index out_width)
      : depth(rotation.depth), width(out_width), radius(rotation.radius) {
    const double angle = std::fmod(rotation.angle, 360.0), whole = std::nearbyint(angle / 90);
    const double rest = (angle - 90 * whole) * kPi / 180;
    turns = (int(whole) + 4) % 4;
    rows = turns % 2 ? nx : nz;
    columns = turns % 2 ? nz : nx;
    z_slope = std::tan(rest / 2);
    x_slope = -std::sin(rest);
  }

  // Where S(i, j) lies in the volume.
  PCAET_HD Index volume_z(Index i, Index j) const {
    return turns == 0 ? i : turns == 1 ? j : turns == 2 ? rows - 1 - i : columns - 1 - j;
  }
  PCAET_HD Index volume_x(Index i, Index j) const {
    return turns == 0 ? j : turns == 1 ? rows - 1 - i : turns == 2 ? columns - 1 - j : i;
  }
  // The rows of source column j that are inside the support.
  PCAET_HD Range support(Index j) const { return chord(radius, centred(j, columns), rows); }

  PCAET_HD double first_shift(Index j) const { return z_slope * centred(j, columns); }
  PCAET_HD double second_shift(Index i) const {
    return x_slope * centred(i, rows) + 0.5 * double(columns - width);
  }
  PCAET_HD double third_shift(Index j) const {
    return z_slope * centred(j, width) + 0.5 * double(rows - depth);
  }

 private:
  PCAET_HD static double centred(Index i, Index count) {
    return double(i) - 0.5 * double(count - 1);
  }
};

}  // namespace pcaet
