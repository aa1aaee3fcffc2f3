// The installed interface gives its arguments to the right kernels, and refuses bad ones by name.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <numeric>
#include <stdexcept>

#include "check.hpp"

namespace {

using pcaet::DiffractionPlan;
using pcaet::Interpolation;
using pcaet::MultislicePlan;
using pcaet::Shape;

constexpr double kPi = 3.14159265358979323846;
constexpr Shape kVolume{11, 19, 13}, kSlices{3, 19, 13}, kWaves{2, 19, 13};

template <class T>
double dot(const Array<T>& a, const Array<T>& b) {
  double sum = 0;
  for (std::size_t i = 0; i < a.size(); ++i) sum += std::real(std::conj(a[i]) * b[i]);
  return sum;
}

template <class T>
bool close(const Array<T>& a, const Array<T>& b) {
  for (std::size_t i = 0; i < a.size(); ++i) {
    if (!(std::abs(a[i] - b[i]) < 1e-5)) return false;
  }
  return true;
}

template <class T>
bool transposes(const Array<T>& x, const Array<T>& forward, const Array<T>& y,
                const Array<T>& adjoint) {
  const double scale = std::sqrt(dot(forward, forward) * dot(y, y));
  return std::abs(dot(forward, y) - dot(x, adjoint)) < 1e-6 * scale;
}

template <class Call>
bool refuses(const char* message, const Call& call) {
  try {
    call();
  } catch (const std::invalid_argument& error) {
    if (std::strstr(error.what(), message)) return true;
    std::fprintf(stderr, "the message was: %s\n", error.what());
  }
  return false;
}
#define CHECK_REFUSES(message, ...) CHECK(refuses(message, [&] { __VA_ARGS__; }))

void a_quarter_turn_takes_z_to_x() {
  Reals volume({3, 1, 3}), turned({3, 1, 3}), expected({3, 1, 3});
  volume[2 * 3 + 1] = expected[1 * 3 + 2] = 1;
  pcaet::rotate(volume, 90, turned);
  CHECK(turned == expected);
}

void only_sinc_interpolation_rings() {
  Reals spike({9, 1, 9}), sinc(spike.shape), linear(spike.shape);
  spike[2 * 9 + 3] = 1;
  pcaet::rotate(spike, 20, sinc);
  pcaet::rotate(spike, 20, linear, Interpolation::kLinear);
  CHECK(*std::min_element(sinc.begin(), sinc.end()) < -0.01);
  CHECK(*std::min_element(linear.begin(), linear.end()) > -1e-6);
}

void projection_is_rotation_then_binning_and_each_has_its_transpose(Interpolation interpolation) {
  const Reals x(kVolume, 1), y(kVolume, 2), z(kSlices, 3);
  Reals turned(kVolume), binned(kSlices), projected(kSlices), back(kVolume);
  pcaet::rotate(x, -57, turned, interpolation);
  pcaet::rotate_adjoint(y, -57, back, interpolation);
  CHECK(transposes(x, turned, y, back));
  pcaet::bin_slices(turned, 4, binned);
  pcaet::bin_slices_adjoint(z, 4, back);
  CHECK(transposes(turned, binned, z, back));
  pcaet::project(x, -57, 4, projected, interpolation);
  pcaet::project_adjoint(z, -57, 4, back, false, interpolation);
  CHECK(close(projected, binned) && transposes(x, projected, z, back));

  Reals sum = y;
  pcaet::project_adjoint(z, -57, 4, sum, true, interpolation);
  for (std::size_t i = 0; i < back.size(); ++i) back[i] += y[i];
  CHECK(close(sum, back));
}

void the_largest_factor_sums_everything() {
  Reals column({3, 1, 1}), sum({1, 1, 1});
  column.assign({1, 2, 4});
  pcaet::bin_slices(column, INT64_MAX, sum);
  CHECK(sum[0] == 7);
}

void proximal_operators_solve_two_voxels() {
  Reals volume({1, 1, 2}), out(volume.shape);
  volume.assign({-3, 2});
  const auto is = [&](float a, float b) { return std::hypot(out[0] - a, out[1] - b) < 1e-4; };
  pcaet::prox_l1(volume, 0.5, out);
  CHECK(is(-2.5, 1.5));
  pcaet::prox_l1(volume, 0.5, out, true);
  CHECK(is(0, 1.5));
  pcaet::prox_tv(volume, 0.25, out);
  CHECK(is(-2.75, 1.75));
  pcaet::prox_tv(volume, 0.25, out, true, 50);
  CHECK(is(0, 1.75));
}

void a_tilted_wave_gains_the_phase_of_free_space_unless_beyond_the_band_limit() {
  const double wavelength = 0.0196875, q = 2 / (13 * 0.5);
  const double turns = (std::sqrt(1 / (wavelength * wavelength) - q * q) - 1 / wavelength) * 60;
  Waves incident({1, 19, 13}), out(incident.shape), expected(incident.shape);
  Reals phases(kSlices);
  phases.assign(phases.size(), 0.1f);
  for (std::size_t i = 0; i < incident.size(); ++i) {
    incident[i] = std::polar(1.0, 2 * kPi * q * 0.5 * double(i % 13));
    expected[i] = incident[i] * std::polar(1.0f, float(0.3 + 2 * kPi * turns));
  }
  MultislicePlan(kSlices, 300e3, 0.5, {10, 20, 30}).forward(phases, out, incident);
  CHECK(close(out, expected));
  MultislicePlan(kSlices, 300e3, 0.5, {20}).forward(phases, out, incident);
  CHECK(close(out, expected));
  MultislicePlan(kSlices, 300e3, 0.5, {20}, 0.9 * q).forward(phases, out, incident);
  CHECK(close(out, Waves(out.shape)));
}

void the_gradients_of_a_batch_match_differences() {
  const Reals phases(kSlices, 1), direction(kSlices, 2);
  const Waves incident(kWaves, 3), cotangent(kWaves, 4);
  Reals by_phases(kSlices, 5);
  Waves exits(kWaves), by_incident(kWaves);
  MultislicePlan plan(kSlices, 200e3, 0.4, {3, -5, 8});
  plan.forward(phases, exits, incident);
  plan.gradient(phases, cotangent, by_phases, incident, by_incident);
  CHECK(transposes(incident, exits, cotangent, by_incident));

  const auto loss = [&](float step) {
    Reals moved = phases;
    for (std::size_t i = 0; i < moved.size(); ++i) moved[i] += step * direction[i];
    plan.forward(moved, exits, incident);
    return dot(cotangent, exits);
  };
  const double slope = dot(by_phases, direction);
  CHECK(std::abs((loss(0.01f) - loss(-0.01f)) / 0.02 - slope) < 1e-3 * std::abs(slope));
}

// `Values` is Reals or Waves.
template <class Values>
void the_gradients_of_a_scan_match_differences() {
  constexpr Shape kProbes{2, 9, 12}, kPatterns{2, 9, 12};
  const Values phases(kSlices, 1), direction(kSlices, 2);
  const Waves probes(kProbes, 3);
  const Reals cotangent(kPatterns, 4);
  const std::vector<pcaet::Position> positions{{0.3, -1.1}, {-2.1, 2.9}};
  Values by_phases(kSlices);
  Waves by_probes(kProbes);
  Reals patterns(kPatterns);
  std::vector<pcaet::Position> by_positions;
  DiffractionPlan plan(3, kProbes, 200e3, 0.4, {3, -5, 8});
  plan.gradient(phases, probes, positions, cotangent, {by_phases, by_probes, &by_positions});

  const auto loss = [&](float step, double move) {
    Values moved = phases;
    for (std::size_t i = 0; i < moved.size(); ++i) moved[i] += step * direction[i];
    plan.intensities(moved, probes, {positions[0], {-2.1, 2.9 + move}}, patterns);
    return dot(cotangent, patterns);
  };
  const auto near = [](double a, double b) { return std::abs(a - b) < 5e-3 * std::abs(b); };
  CHECK(near((loss(0.01f, 0) - loss(-0.01f, 0)) / 0.02, dot(by_phases, direction)));
  CHECK(near((loss(0, 0.003) - loss(0, -0.003)) / 0.006, by_positions[1][1]));
  CHECK(near(2 * loss(0, 0), dot(by_probes, probes)));  // as it is quadratic in them

  const double power = std::accumulate(patterns.begin(), patterns.end(), 0.0);
  CHECK(near(plan.loss(phases, probes, positions, Reals(kPatterns), {by_phases}), power));
  CHECK_REFUSES("position 1 lies outside",
                plan.intensities(phases, probes, {{0, 0}, {9, 0}}, patterns));
  CHECK_REFUSES("out must have the shape (1, 9, 12)",
                plan.intensities(phases, probes, {{0, 0}}, patterns));
}

void bad_arrays_are_refused_and_nothing_is_written() {
  Reals x(kVolume, 1), out(kVolume), slices(kSlices), poisoned(kVolume);
  poisoned.back() = NAN;
  CHECK_REFUSES("rotate: volume is a null pointer", pcaet::rotate({nullptr, kVolume}, 1, out));
  CHECK_REFUSES("positive sizes, got (0, 2, 2)", pcaet::rotate({x.data(), {0, 2, 2}}, 1, out));
  CHECK_REFUSES("cannot fit", pcaet::rotate({x.data(), {INT64_MAX, 2, 2}}, 1, out));
  CHECK_REFUSES("volume holds NaN", pcaet::prox_l1(poisoned, 1, out));
  CHECK_REFUSES("out overlaps volume", pcaet::rotate(out, 1, out));
  CHECK_REFUSES("shape (11, 19, 13), got (3, 19, 13)", pcaet::rotate_adjoint(x, 1, slices));
  CHECK_REFUSES("make 6 slices, but slices has 3", pcaet::bin_slices_adjoint(slices, 2, out));
  CHECK_REFUSES("angle must be finite", pcaet::rotate(x, INFINITY, out));
  CHECK_REFUSES("interpolation must be", pcaet::rotate(x, 1, out, Interpolation(7)));
  CHECK_REFUSES("factor must be at least 1", pcaet::project(x, 1, 0, out));
  CHECK_REFUSES("weight must be", pcaet::prox_tv(x, -1, out));
  CHECK_REFUSES("weight must be", pcaet::prox_l1(x, 1e300, out));
  CHECK_REFUSES("iterations must be", pcaet::prox_tv(x, 1, out, false, 0));
  CHECK_REFUSES("iterations must be", pcaet::prox_tv(x, 1, out, false, 2'000'000'000));
  CHECK_REFUSES("threads must be", pcaet::bin_slices(x, 1, out, -1));
  CHECK(out == Reals(kVolume));
}

void bad_plans_are_refused() {
  CHECK_REFUSES("energy is in eV", MultislicePlan(kSlices, 300, 0.5, {1}));
  CHECK_REFUSES("pixel_size must be", MultislicePlan(kSlices, 300e3, 0, {1}));
  CHECK_REFUSES("pixel_size must be", MultislicePlan(kSlices, 300e3, 1e-300, {1}));
  CHECK_REFUSES("wavelength must be", MultislicePlan(kSlices, INFINITY, 0.5, {1}));
  CHECK_REFUSES("2 values for 3 slices", MultislicePlan(kSlices, 300e3, 0.5, {1, 2}));
  CHECK_REFUSES("spacing must be finite", MultislicePlan(kSlices, 300e3, 0.5, {NAN}));
  CHECK_REFUSES("within 1e12", MultislicePlan(kSlices, 300e3, 0.5, {1e300}));
  CHECK_REFUSES("band_limit must be", MultislicePlan(kSlices, 300e3, 0.5, {1}, NAN));
  CHECK_REFUSES("below 2^20", MultislicePlan({1, 1, 1 << 20}, 300e3, 0.5, {1}));

  MultislicePlan plan(kSlices, 300e3, 0.5, {1});
  Reals phases(kSlices), out(kSlices);
  Waves waves(kWaves), others(kWaves);
  CHECK_REFUSES("phases must have the shape", plan.forward(Reals(kVolume), waves, others));
  CHECK_REFUSES("out must have the shape (1, 19, 13)", plan.forward(phases, waves));
  CHECK_REFUSES("incident is a null pointer", plan.forward(phases, waves, {nullptr, kWaves}));
  CHECK_REFUSES("by_incident overlaps cotangent", plan.gradient(phases, waves, out, others, waves));
  const MultislicePlan heir = std::move(plan);
  CHECK_REFUSES("moved from", plan.forward(phases, waves, others));
}

}  // namespace

int main() {
  a_quarter_turn_takes_z_to_x();
  only_sinc_interpolation_rings();
  projection_is_rotation_then_binning_and_each_has_its_transpose(Interpolation::kSinc);
  projection_is_rotation_then_binning_and_each_has_its_transpose(Interpolation::kLinear);
  the_largest_factor_sums_everything();
  proximal_operators_solve_two_voxels();
  a_tilted_wave_gains_the_phase_of_free_space_unless_beyond_the_band_limit();
  the_gradients_of_a_batch_match_differences();
  the_gradients_of_a_scan_match_differences<Reals>();
  the_gradients_of_a_scan_match_differences<Waves>();
  bad_arrays_are_refused_and_nothing_is_written();
  bad_plans_are_refused();
}
