// The C++ library's functions and plans, under names that ctypes can call.
#include <optional>
#include <pcaet/pcaet.hpp>

using pcaet::ConstWaveView, pcaet::DiffractionPlan, pcaet::MultislicePlan, pcaet::Position,
    pcaet::View, pcaet::WaveView;
using In = pcaet::ConstRealView;
using Out = pcaet::RealView;

namespace {
std::optional<MultislicePlan> waves_plan;
std::optional<DiffractionPlan> scan_plan;
}  // namespace

extern "C" {

void rotate(In volume, double angle, Out out) { pcaet::rotate(volume, angle, out); }
void rotate_adjoint(In volume, double angle, Out out) { pcaet::rotate_adjoint(volume, angle, out); }
void bin_slices(In volume, int factor, Out out) { pcaet::bin_slices(volume, factor, out); }
void bin_slices_adjoint(In slices, int factor, Out out) {
  pcaet::bin_slices_adjoint(slices, factor, out);
}
void project(In volume, double angle, int factor, Out out) {
  pcaet::project(volume, angle, factor, out);
}
void project_adjoint(In slices, double angle, int factor, Out out) {
  pcaet::project_adjoint(slices, angle, factor, out);
}
void prox_tv(In volume, double weight, int nonnegative, Out out) {
  pcaet::prox_tv(volume, weight, out, nonnegative);
}
void prox_l1(In volume, double weight, Out out) { pcaet::prox_l1(volume, weight, out); }

// Each of these two makes the plan for the calls below it.
void plan_waves(In phases, double energy, double pixel_size, double spacing) {
  waves_plan.emplace(phases.shape, energy, pixel_size, std::vector{spacing});
}
void multislice(In phases, ConstWaveView waves, WaveView out) {
  waves_plan->forward(phases, out, waves);
}
void multislice_gradient(In phases, ConstWaveView waves, ConstWaveView cotangent, Out out) {
  waves_plan->gradient(phases, cotangent, out, waves);
}

void plan_scan(In phases, ConstWaveView probes, double energy, double pixel_size, double spacing) {
  scan_plan.emplace(phases.shape.nz, probes.shape, energy, pixel_size, std::vector{spacing});
}
// `places` is [1][position][(x, y)].
void diffraction_loss(In phases, ConstWaveView probes, View<const double> places, In amplitudes,
                      Out out) {
  std::vector<Position> positions, by_positions;
  for (std::int64_t i = 0; i < places.shape.size(); i += 2) {
    positions.push_back({places.data[i], places.data[i + 1]});
  }
  std::vector<std::complex<float>> by_probes(std::size_t(probes.shape.size()));
  scan_plan->loss(phases, probes, positions, amplitudes,
                  {out, {by_probes.data(), probes.shape}, &by_positions});
}
}
