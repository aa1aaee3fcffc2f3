"""The patterns of a scanned probe, and their gradients by the phases, probes and positions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pcaet import InputError, ops, reference
from pcaet.ops._call import Call
from pcaet.ops._plans import Cache
from pcaet.ops.diffraction import Scan
from pcaet.physics import optics
from pcaet.runtime import devices
from strategies import (
    arrays,
    assert_close,
    central_difference,
    generators,
    random_wave,
    sizes,
    slice_shapes,
)

BEAM = {"energy": 300e3, "pixel_size": 0.5, "spacing": 4.0}


@st.composite
def scans(draw):
    """Phases, probes and positions, and the options. Windows may wrap, even several times."""
    phases, rng = draw(arrays(slice_shapes, 0.3)), draw(generators)
    if draw(st.booleans()):
        phases = phases + 1j * rng.uniform(-0.05, 0.3, phases.shape).astype(np.float32)
    probes = random_wave(rng, (draw(st.integers(1, 3)), draw(sizes), draw(sizes))) / 2
    positions = rng.uniform(-0.25, 0.25, (draw(st.integers(1, 4)), 2)) * phases.shape[:0:-1]
    return (phases, probes, positions), BEAM | {
        "spacing": rng.uniform(-5, 50, len(phases)),
        "band_limit": draw(st.sampled_from([None, 0.61])),
        "absorption": draw(st.sampled_from([0.0, 0.2])),
    }


def sample(rng, count=5):
    phases = 0.2 * random_wave(rng, (3, 22, 27))
    return phases, random_wave(rng, (2, 12, 10)), rng.uniform(-5, 5, (count, 2))


@settings(max_examples=12)
@given(scans(), generators)
def test_the_patterns_are_the_references_and_each_gradient_is_the_transpose(device, scan, rng):
    inputs, options = scan
    expected = reference.diffraction_intensities(*inputs, **options)
    assert_close(device.ops.diffraction_intensities(*inputs, **options), expected)
    cotangent = rng.standard_normal(expected.shape)
    gradients = device.ops.diffraction_intensities_gradient(*inputs, cotangent, **options)
    for k, (point, gradient) in enumerate(zip(inputs, gradients, strict=True)):
        assert (gradient.shape, gradient.dtype) == (point.shape, point.dtype)
        direction = random_wave(rng, point.shape).astype(complex)
        direction = direction if np.iscomplexobj(point) else direction.real

        def patterns(value, k=k):
            moved = [value if j == k else array for j, array in enumerate(inputs)]
            return reference.diffraction_intensities(*moved, **options)

        change = central_difference(patterns, point, direction, 1e-7)
        error = np.vdot(gradient, direction).real - np.vdot(cotangent, change)
        norm = np.linalg.norm
        assert abs(error) <= 3e-6 * norm(cotangent) * (norm(change) + norm(expected))


def test_the_loss_leaves_out_negative_amplitudes_and_has_the_references_gradients(device):
    rng = np.random.default_rng(0)
    inputs, amplitudes = sample(rng), rng.uniform(-0.3, 2, (5, 12, 10))
    loss, *gradients = device.ops.diffraction_loss(*inputs, amplitudes, **BEAM)
    residual = np.sqrt(reference.diffraction_intensities(*inputs, **BEAM)) - amplitudes
    assert loss == pytest.approx((residual[amplitudes >= 0] ** 2).sum(), rel=1e-5)
    slopes = (amplitudes >= 0) * residual / (residual + amplitudes)
    chained = reference.diffraction_intensities_gradient(*inputs, slopes, **BEAM)
    direct = reference.diffraction_loss(*inputs, amplitudes, **BEAM)[1:]
    for gradient, *expected in zip(gradients, chained, direct, strict=True):
        assert_close(gradient, expected[0])
        assert_close(*expected)


def test_kept_waves_give_the_bits_of_waves_that_are_sent_again(device):
    rng, backend = np.random.default_rng(0), devices.for_device(device.name, 2)
    phases, probes, positions = sample(rng)
    arrays = {"phases": phases, "probes": probes, "cotangent": rng.random((5, 12, 10), np.float32)}
    call = Call(2, **{name: backend.asarray(a, a.dtype) for name, a in arrays.items()})
    scan = Scan(call, positions, 4.0, 0.1, 300e3, 0.5, 0.9)
    call.plans = Cache(1)
    scan.intensities(ticket=scan)
    (entry,) = call.plans.entries
    assert entry.awaited() is scan
    kept = list(map(backend.to_host, scan.misfit("cotangent", ticket=scan)))
    assert entry.awaited() is None
    np.testing.assert_equal(kept, list(map(backend.to_host, scan.misfit("cotangent", ticket=scan))))
    entry.ticket = lambda: scan
    with pytest.raises(ValueError, match="needs a forward pass that kept its waves"):
        scan.misfit("cotangent", ticket=scan)


def test_a_scan_of_several_passes_on_a_gpu_takes_few_transforms(standin):
    standin.state.dry = True
    phases, probes = np.zeros((4, 9, 9)), np.zeros((2, 512, 512))
    for _ in range(2):  # the first tries both forms of a slice
        before = standin.state.transforms
        standin.ops.diffraction_intensities(phases, probes, np.zeros((20, 2)), **BEAM)
    assert standin.state.transforms - before <= 1 + 3 * 2 * len(phases)


def test_a_whole_position_is_multislice_of_its_window(device):
    phases, probes, _ = sample(np.random.default_rng(0))
    # The slices' centre is at (13, 10.5), and the window's at (6 + 4.5, 7 + 5.5).
    (pattern,) = device.ops.diffraction_intensities(phases, probes, [(-1.25, 1.0)], **BEAM)
    waves = ops.multislice(phases[:, 7:19, 6:16], wave=probes, **BEAM)
    assert_close(pattern, (abs(np.fft.fft2(waves, norm="ortho")) ** 2).sum(axis=0))


@pytest.fixture(scope="module")
def abtems_scan():
    """Its patterns, and the arguments that should give the same."""
    abtem = pytest.importorskip("abtem")
    from ase.build import bulk

    atoms = bulk("Si", cubic=True) * (2, 2, 3)
    atoms.rattle(0.2, seed=1)
    potential = abtem.Potential(atoms, gpts=96, slice_thickness=2).build(lazy=False)
    step = potential.sampling[0]
    # abTEM band-limits the transmission and the wave; a smooth specimen needs neither.
    q = np.hypot(*optics.frequencies((96, 96), potential.sampling))
    potential.array[:] = np.fft.ifft2(np.fft.fft2(potential.array) * np.exp(-(q**2))).real
    probe = abtem.Probe(energy=200e3, semiangle_cutoff=20, defocus=40, C12=30, phi12=0.4)
    probe.grid.match(potential)
    scan, centre = np.array([[5.3, 5.5], [2.71, 8.13], [0.2, 6.9]]), 47.5 * step
    detector = abtem.PixelatedDetector(max_angle=None)
    theirs = probe.scan(potential, abtem.CustomScan(scan), detector, lazy=False).array
    theirs = np.fft.ifftshift(theirs, axes=(1, 2)).transpose(0, 2, 1)
    phases = optics.interaction(200e3) * potential.array.transpose(0, 2, 1)
    # abTEM's far field is not orthonormal.
    probes = 96 * probe.build(abtem.CustomScan([[centre, centre]]), lazy=False).array
    options = {"energy": 200e3, "pixel_size": step, "spacing": potential.slice_thickness}
    return theirs, (phases, probes.transpose(0, 2, 1), scan - centre), options


def test_a_scanned_probe_agrees_with_abtem(device, abtems_scan):
    theirs, inputs, options = abtems_scan
    assert np.abs(theirs[0] - theirs[1]).max() > 0.03 * theirs.max()
    assert_close(device.ops.diffraction_intensities(*inputs, **options), theirs, 1e-4)


def test_threads_change_no_bit_of_a_long_scan():
    rng = np.random.default_rng(0)
    phases, _, positions = sample(rng, 70)  # several rounds of positions
    inputs = phases, random_wave(rng, (2, 64, 60)), positions, rng.random((70, 64, 60))
    first, *others = (ops.diffraction_loss(*inputs, **BEAM, threads=n) for n in (1, 2, 5))
    np.testing.assert_equal(others, [first, first])
    for gradient, expected in zip(first, reference.diffraction_loss(*inputs, **BEAM), strict=True):
        assert_close(gradient, expected, 3e-5)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (1, np.ones((12, 10)), r"probes must have the axes \[mode, y, x\]"),
        (1, np.full((2, 12, 10), np.nan), "probes holds NaN"),
        (2, np.zeros((5, 3)), r"must be pairs \(x, y\)"),
        (2, np.zeros(2), "positions must have the axes"),
        (2, np.full((5, 2), 11.0), "in Å from the slices' centre"),
        (2, np.full((5, 2), np.nan), "positions holds NaN"),
        (3, np.ones((4, 12, 10)), r"amplitudes has shape \(4, 12, 10\), but the patterns have"),
    ],
)
def test_a_bad_argument_is_named(place, value, message):
    arguments = [*sample(np.random.default_rng(0)), np.ones((5, 12, 10))]
    arguments[place] = value
    with pytest.raises(InputError, match=f"diffraction_loss: .*{message}"):
        ops.diffraction_loss(*arguments, **BEAM)
