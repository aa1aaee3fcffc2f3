#include "pcaet/multislice.hpp"

#include <mutex>
#include <utility>

#include "common/limits.hpp"
#include "library/call.hpp"

namespace pcaet {
namespace {

using library::Call;
using library::text;

std::vector<double> checked_spacing(const Call& call, std::vector<double> spacing, Index slices) {
  if (spacing.size() == 1) spacing.resize(std::size_t(slices), double(spacing.front()));
  if (Index(spacing.size()) != slices) {
    call.refuse("spacing has " + std::to_string(spacing.size()) + " values for " +
                std::to_string(slices) + " slices; give one, or one for each slice");
  }
  check_distances("spacing", spacing.data(), slices,
                  [&](const std::string& cause) { call.refuse(cause); });
  return spacing;
}

// An optional argument counts as given if any of it is set, so that a null pointer with a shape is
// refused and not ignored.
template <class T>
bool given(View<T> view) {
  return view.data || view.shape.nz || view.shape.ny || view.shape.nx;
}

}  // namespace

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
    const Specimen specimen{call.input("phases", phases), {1, 0}, state->spacing.data()};
    const Shape waves{given(incident) ? incident.shape.nz : 1, state->grid.ny, state->grid.nx};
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
    return pile ? pile + k * grid.ny * grid.nx : nullptr;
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
  if (!(energy > kLeastEnergy)) {
    call.refuse("energy is in eV, and must be above " + text(kLeastEnergy) + ", got " +
                text(energy));
  }
  if (!(band_limit > 0)) call.refuse("band_limit must be positive, got " + text(band_limit));
  const WaveGrid grid{shape.ny, shape.nx, pixel_size, wavelength(energy), band_limit, shape.nz};
  check_grid(grid, [&](const std::string& cause) { call.refuse(cause); });
  spacing = checked_spacing(call, std::move(spacing), shape.nz);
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
  for (Index k = 0; k < inputs.waves.nz; ++k) {
    plan.forward(inputs.specimen, state_->wave(inputs.incident, k), false);
    plan.exit_wave(state_->wave(exits, k));
  }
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
  for (Index k = 0; k < inputs.waves.nz; ++k) {
    plan.forward(inputs.specimen, state_->wave(inputs.incident, k), true);
    plan.seed(state_->wave(seeds, k));
    gradients.incident = state_->wave(by_waves, k);
    gradients.accumulate = k > 0;
    plan.backward(inputs.specimen, gradients);
  }
}

}  // namespace pcaet
