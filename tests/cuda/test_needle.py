"""What the needle's job asks of a GPU, counted by the stand-in."""

import numpy as np
import pytest

import pcaet
from pcaet.models.atom_sweep import AtomSweep
from pcaet.models.atoms import atom_model
from pcaet.models.views import Views
from pcaet.runtime import devices

TILTS = 60
#: The window that the solver finds for the needle, and its planes in a slice.
WINDOW, BINNING = (262, 292, 262), 20


@pytest.fixture
def state(standin, monkeypatch, graphs, callbacks):
    """The stand-in's, set to count without computing."""
    monkeypatch.setenv("PCAET_CUDA_GRAPHS", graphs)
    monkeypatch.setenv("PCAET_CUFFT_CALLBACKS", callbacks)
    standin.state.dry = True
    return standin.state


def with_most_calls(*counts):
    """By default, without graphs, and with neither graphs nor callbacks."""
    return pytest.mark.parametrize(
        ("graphs", "callbacks", "most"), list(zip("100", "110", counts, strict=True))
    )


@pytest.fixture(scope="module")
def series():
    images = np.random.default_rng(0).poisson(70, (1, 3, 360, 360)).astype(np.uint8)
    angles = np.linspace(-90, 90, TILTS, endpoint=False)
    microscope = pcaet.Microscope(300e3, aperture=19.0)
    return pcaet.TiltSeries(images.repeat(TILTS, 0), angles, [-250, -450, -1000], 0.5, microscope)


def tally(state):
    """The host's launches, copies, cuFFT calls and replays of graphs; and its waits."""
    return np.array([state.launches + state.copies + state.transforms + state.replays, state.waits])


@pytest.mark.filterwarnings("ignore::UserWarning")  # the stand-in computes nothing
@with_most_calls(569, 4289, 7409)
def test_an_iteration_makes_few_calls(state, series, most):
    tallies = []
    before = state.peak_bytes = state.bytes
    result = pcaet.reconstruct(
        series,
        iterations=4,
        shape=WINDOW,
        binning=BINNING,
        support="cylinder",
        device="cuda",
        callback=lambda _: tallies.append(tally(state)),
    )
    calls, waits = tallies[-1] - tallies[-2]
    peak = state.peak_bytes - before
    print(
        f"\n{calls} calls, {waits} waits, {peak:,} bytes, a wave of {result.settings['wave_shape']}"
    )
    assert 0 < calls <= most
    assert waits <= 3
    assert peak < 440e6


@with_most_calls(1008, 1216, 1408)  # two for each tilt sum the moments of its views
def test_an_evaluation_of_the_refinement_makes_few_calls(state, series, most):
    atoms = pcaet.needle()
    before = state.peak_bytes = state.bytes
    backend = devices.for_device("cuda", None)
    model = atom_model(backend, Views.of(series), atoms.positions, atoms.numbers)
    measured = [backend.stack(series.images.shape[1:]) for _ in range(TILTS)]
    sweep = AtomSweep(model, measured)
    terms = model.basis.coefficients(atoms.numbers, np.full(len(atoms), 0.08))[0]
    tallies = []
    for _ in range(4):
        sweep.run(atoms.positions, terms)
        tallies.append([*tally(state), state.transforms])
    calls, waits, transforms = np.subtract(tallies[-1], tallies[-2])
    peak = state.peak_bytes - before
    print(f"\n{calls} calls, {transforms} of cuFFT, {waits} waits, {peak:,} bytes", end=", ")
    print(f"slices of {model.grid.slice_shape}")
    assert transforms <= 288
    assert 0 < calls <= most
    assert waits <= 2
    assert peak < 1e9  # 15 tilts keep their waves together
