#include "pcaet/diffraction.hpp"

#include <mutex>
#include <numeric>
#include <utility>

#include "common/limits.hpp"
#include "library/call.hpp"

namespace pcaet {

using library::Call;
using library::given;

struct DiffractionPlan::State {
  // A call's checked inputs.
  struct Inputs {
    Call call;
    Scan scan;
    Shape phases, patterns;
  };

  State(Call call, Shape probe_shape, const WaveGrid& wave_grid, std::vector<double> distances,
        int most_threads)
      : maker(std::move(call)),
        probes(probe_shape),
        grid(wave_grid),
        spacing(std::move(distances)),
        threads(most_threads),
        scanner(maker.kernels().scanner(grid, probes.nz)) {}

  static Inputs check(const State* state, const char* where, Phases phases, ConstWaveView probes,
                      const std::vector<Position>& positions) {
    Call call(where, state ? state->threads : 1);
    if (!state) call.refuse("the plan has been moved from");
    const bool complex = given(phases.complex);
    const Shape shape = complex ? phases.complex.shape : phases.real.shape;
    call.check_shape("phases", shape, {state->grid.kept_slices, shape.ny, shape.nx});
    const float* values = complex ? &call.input("phases", phases.complex, shape)->re
                                  : call.input("phases", phases.real).data;
    const Complex* modes = call.input("probes", probes, state->probes);
    if (positions.empty()) call.refuse("positions is empty");
    const auto count = Index(positions.size());
    const auto* places = reinterpret_cast<const double*>(positions.data());
    for (Index i = 0; i < 2 * count; ++i) {
      // Positions from a corner, or in pixels, would otherwise wrap round in silence.
      const double reach = (0.5 * double(i % 2 ? shape.ny : shape.nx) + 1) * state->grid.sampling;
      if (std::abs(places[i]) <= reach) continue;
      call.refuse("position " + std::to_string(i / 2) +
                  " lies outside the slices; give it in Å from their centre");
    }
    const Scan scan{{values, shape.nz, shape.ny, shape.nx, complex ? 2 : 1},
                    0,
                    state->spacing.data(),
                    modes,
                    places,
                    count};
    return {std::move(call), scan, shape, {count, state->grid.ny, state->grid.nx}};
  }

  double misfit(Inputs& inputs, const char* name, ConstRealView measured, Loss loss,
                const DiffractionPlan::Gradients& out) {
    Call& call = inputs.call;
    call.check_shape(name, measured.shape, inputs.patterns);
    const float* patterns = call.input(name, measured).data;
    const bool complex = inputs.scan.phases.parts == 2;
    if (given(out.phases.complex) != complex)
      call.refuse("out.phases must be complex if and only if the phases are");
    float* by_phases = complex ? &call.output("out.phases", out.phases.complex, inputs.phases)->re
                               : call.output("out.phases", out.phases.real, inputs.phases).data;
    Complex* by_probes =
        given(out.probes) ? call.output("out.probes", out.probes, probes) : nullptr;
    // The kernel gives both or neither.
    const bool both = by_probes || out.positions;
    std::vector<Complex> spare(std::size_t(both && !by_probes ? probes.size() : 0));
    std::vector<Position> by_positions(std::size_t(inputs.scan.count));
    std::vector<double> losses(by_positions.size());
    const ScanGradients gradients{by_phases, spare.empty() ? by_probes : spare.data(),
                                  both ? reinterpret_cast<double*>(by_positions.data()) : nullptr};
    const std::lock_guard<std::mutex> lock(mutex);
    scanner->misfit(inputs.scan, false, patterns, loss, losses.data(), gradients);
    if (out.positions) *out.positions = std::move(by_positions);
    return std::accumulate(losses.begin(), losses.end(), 0.0);
  }

  Call maker;  // owns the back end, which must outlive the scanner
  Shape probes;
  WaveGrid grid;
  std::vector<double> spacing;
  int threads;
  std::unique_ptr<Scanner> scanner;
  std::mutex mutex;
};

DiffractionPlan::DiffractionPlan(std::int64_t slices, Shape probes, double energy,
                                 double pixel_size, std::vector<double> spacing, double band_limit,
                                 int threads) {
  Call call("DiffractionPlan", threads);
  call.check_sizes("probes", probes);
  check_modes(probes.nz, [&](const std::string& cause) { call.refuse(cause); });
  if (slices < 1) call.refuse("slices must be at least 1, got " + std::to_string(slices));
  const WaveGrid grid =
      call.wave_grid({slices, probes.ny, probes.nx}, energy, pixel_size, band_limit);
  spacing = call.spacing(std::move(spacing), slices);
  state_ = std::make_unique<State>(std::move(call), probes, grid, std::move(spacing), threads);
}

DiffractionPlan::DiffractionPlan(DiffractionPlan&&) noexcept = default;
DiffractionPlan& DiffractionPlan::operator=(DiffractionPlan&&) noexcept = default;
DiffractionPlan::~DiffractionPlan() = default;

void DiffractionPlan::intensities(Phases phases, ConstWaveView probes,
                                  const std::vector<Position>& positions, RealView out) {
  auto inputs =
      State::check(state_.get(), "DiffractionPlan::intensities", phases, probes, positions);
  float* patterns = inputs.call.output("out", out, inputs.patterns).data;
  const std::lock_guard<std::mutex> lock(state_->mutex);
  state_->scanner->intensities(inputs.scan, false, patterns);
}

void DiffractionPlan::gradient(Phases phases, ConstWaveView probes,
                               const std::vector<Position>& positions, ConstRealView cotangent,
                               const Gradients& out) {
  auto inputs = State::check(state_.get(), "DiffractionPlan::gradient", phases, probes, positions);
  state_->misfit(inputs, "cotangent", cotangent, Loss::kLinear, out);
}

double DiffractionPlan::loss(Phases phases, ConstWaveView probes,
                             const std::vector<Position>& positions, ConstRealView amplitudes,
                             const Gradients& out) {
  auto inputs = State::check(state_.get(), "DiffractionPlan::loss", phases, probes, positions);
  return state_->misfit(inputs, "amplitudes", amplitudes, Loss::kAmplitude, out);
}

}  // namespace pcaet
