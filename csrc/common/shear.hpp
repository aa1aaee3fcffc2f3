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
  const double whole = floor(shift), fraction = shift - whole;
  double weight[Taps], sum = 0, moment = 0;
  // From tap to tap sin(t) changes its sign, and t / half turns by π / half.
  const double first = -kPi * (half - 1 + fraction);
  const double turn_sine = sin(kPi / half), turn_cosine = cos(kPi / half);
  double sine = sin(first), window = sin(first / half), cosine = cos(first / half);
  for (int k = 0; k < Taps; ++k) {
    const double t = kPi * (k - (half - 1) - fraction);
    weight[k] = fabs(t) < 1e-6 ? 1 : fraction == 0 ? 0 : half * sine * window / (t * t);
    const double next = window * turn_cosine + cosine * turn_sine;
    cosine = cosine * turn_cosine - window * turn_sine;
    window = next;
    sine = -sine;
    sum += weight[k];
    moment += weight[k] * (k - (half - 1));
  }
  const double excess = moment - fraction * sum;
  weight[half - 1] += excess;
  weight[half] -= excess;
  Shift<Taps> result{};
  result.first = Index(whole) - (half - 1);
  for (int k = 0; k < Taps; ++k) result.weight[k] = float(weight[k] / sum);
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
