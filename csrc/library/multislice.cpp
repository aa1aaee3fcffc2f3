#include "pcaet/multislice.hpp"

#include <mutex>
#include <utility>

#include "library/call.hpp"

namespace pcaet {

using library::Call;
using library::given;

struct MultislicePlan::State {
  // A call's checked inputs.
  struct Inputs {
    Call call;
    Specimen specimen;
    Shape waves;
    const Complex* incident;
  };

  State(Call call, Shape phases, const WaveGrid& wave_grid, std::vector<double> distances,
        int most_threads)
      : maker(std::move(call)),
        shape(phases),
        grid(wave_grid),
        spacing(std::move(distances)),
        threads(most_threads) {}

  static Inputs check(const State* state, const char* where, ConstRealView phases,
                      ConstWaveView incident) {
    Call call(where, state ? state->threads : 1);
    if (!state) call.refuse("the plan has been moved from");
    call.check_shape("phases", phases.shape, state->shape);
    const Shape waves{given(incident) ? incident.shape.nz : 1, state->grid.ny, state->grid.nx};
    const Specimen specimen{
        call.input("phases", phases), {1, 0}, state->spacing.data(), nullptr, waves.nz};
    const Complex* first = given(incident) ? call.input("incident", incident, waves) : nullptr;
    return {std::move(call), specimen, waves, first};
  }

  // The room for a backward pass, a wave for each slice, is taken when first needed.
  Multislice& plan_keeping(Index slices) {
    if (!plan || grid.kept_slices < slices) {
      plan.reset();
      grid.kept_slices = slices;
      plan = maker.kernels().multislice(grid);
    }
    return *plan;
  }

  // Wave k of a pile that may be absent.
  template <class T>
  T* wave(T* pile, Index k) const {
    return advanced(pile, k * grid.ny * grid.nx);
  }

  Call maker;  // owns the back end, which must outlive the plan
  Shape shape;
  WaveGrid grid;
  std::vector<double> spacing;
  int threads;
  std::unique_ptr<Multislice> plan;
  std::mutex mutex;
};

MultislicePlan::MultislicePlan(Shape shape, double energy, double pixel_size,
                               std::vector<double> spacing, double band_limit, int threads) {
  Call call("MultislicePlan", threads);
  call.check_sizes("shape", shape);
  const WaveGrid grid = call.wave_grid(shape, energy, pixel_size, band_limit);
  spacing = call.spacing(std::move(spacing), shape.nz);
  state_ = std::make_unique<State>(std::move(call), shape, grid, std::move(spacing), threads);
}

MultislicePlan::MultislicePlan(MultislicePlan&&) noexcept = default;
MultislicePlan& MultislicePlan::operator=(MultislicePlan&&) noexcept = default;
MultislicePlan::~MultislicePlan() = default;

void MultislicePlan::forward(ConstRealView phases, WaveView out, ConstWaveView incident) {
  auto inputs = State::check(state_.get(), "MultislicePlan::forward", phases, incident);
  Complex* exits = inputs.call.output("out", out, inputs.waves);

  const std::lock_guard<std::mutex> lock(state_->mutex);
  Multislice& plan = state_->plan_keeping(0);
  plan.for_passes(inputs.specimen, [&](Index k, const Specimen& part) {
    plan.forward(part, state_->wave(inputs.incident, k), false);
    plan.exit_wave(state_->wave(exits, k));
  });
}

void MultislicePlan::gradient(ConstRealView phases, ConstWaveView cotangent, RealView out,
                              ConstWaveView incident, WaveView by_incident) {
  auto inputs = State::check(state_.get(), "MultislicePlan::gradient", phases, incident);
  const Complex* seeds = inputs.call.input("cotangent", cotangent, inputs.waves);
  Gradients gradients{inputs.call.output("out", out, phases.shape)};
  Complex* by_waves =
      given(by_incident) ? inputs.call.output("by_incident", by_incident, inputs.waves) : nullptr;

  const std::lock_guard<std::mutex> lock(state_->mutex);
  Multislice& plan = state_->plan_keeping(phases.shape.nz);
  plan.for_passes(inputs.specimen, [&](Index k, const Specimen& part) {
    plan.forward(part, state_->wave(inputs.incident, k), true);
    plan.seed(state_->wave(seeds, k));
    gradients.incident = state_->wave(by_waves, k);
    gradients.accumulate = k > 0;
    plan.backward(part, gradients);
  });
}

}  // namespace pcaet
