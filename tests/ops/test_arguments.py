"""What all ops share: dtypes, errors, `out`, threads and fork."""

import inspect
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pcaet import _cpu, ops, reference
from pcaet.physics.optics import Microscope
from pcaet.runtime import checks
from pcaet.runtime.blas import one_blas_thread

WAVE = {"energy": 300e3, "pixel_size": 0.5, "spacing": 2.0}
LENS = {"microscope": Microscope(aperture=19), "pixel_size": 0.5, "spacing": 2.0, "defocus": [-250]}
ATOMS = np.random.default_rng(0).uniform(-9, 9, (900, 3)), 14
GRID = {"pixel_size": 0.25, "spacing": 2.0}

# Each op as a function of one [z, y, x] array, and that argument's name.
CALLS = {
    "rotate": ("volume", lambda a, **k: ops.rotate(a, 33, **k)),
    "rotate_adjoint": ("volume", lambda a, **k: ops.rotate_adjoint(a, 33, **k)),
    "bin_slices": ("volume", lambda a, **k: ops.bin_slices(a, 1, **k)),
    "bin_slices_adjoint": ("slices", lambda a, **k: ops.bin_slices_adjoint(a, 1, len(a), **k)),
    "project": ("volume", lambda a, **k: ops.project(a, -70, 1, **k)),
    "project_adjoint": ("slices", lambda a, **k: ops.project_adjoint(a, -70, 1, len(a), **k)),
    "projections": ("volume", lambda a, **k: ops.projections(a, 37 * np.arange(len(a)), **k)),
    "projections_adjoint": (
        "images",
        lambda a, **k: ops.projections_adjoint(a, 37 * np.arange(len(a)), len(a), **k),
    ),
    "prox_tv": ("volume", lambda a, **k: ops.prox_tv(a, 0.5, **k)),
    "prox_l1": ("volume", lambda a, **k: ops.prox_l1(a, 0.5, **k)),
    "multislice_gradient": (
        "phases",
        lambda a, **k: ops.multislice_gradient(a, np.ones(a.shape[-2:]), **WAVE, **k),
    ),
    "multislice": ("phases", lambda a, **k: ops.multislice(a, **WAVE, **k)),
    "image_intensities": ("phases", lambda a, **k: ops.image_intensities(a, **LENS, **k)),
    "image_intensities_gradient": (
        "phases",
        lambda a, **k: ops.image_intensities_gradient(a, np.ones((1, 3, 3)), **LENS, **k),
    ),
    "amplitude_loss": (
        "phases",
        lambda a, **k: np.append(*ops.amplitude_loss(a, np.ones((1, 3, 3)), **LENS, **k)),
    ),
    "atom_slices_gradient": (
        "cotangent",
        lambda a, **k: np.column_stack(ops.atom_slices_gradient(*ATOMS, a, **GRID, **k)),
    ),
}
WITH_OUT = list(CALLS)[:11]


def sample(shape=(5, 6, 7)):
    return np.random.default_rng(0).integers(0, 9, shape).astype(np.float32)


@pytest.mark.parametrize("name", reference.__all__)
def test_the_reference_has_the_signature_of_the_op(name):
    def parameters(module):
        found = inspect.signature(getattr(module, name)).parameters.values()
        return [(p.name, p.kind, p.default) for p in found]

    assert parameters(reference) == parameters(ops)


@pytest.mark.parametrize("name", CALLS)
def test_any_real_dtype_and_layout_gives_the_same_result(name):
    call, values = CALLS[name][1], sample()
    unaligned = np.frombuffer(b"0" + values.tobytes(), np.float32, offset=1).reshape(values.shape)
    variants = [values.astype(dtype) for dtype in ("u1", "i8", "f2", "f8", ">f4", np.longdouble)]
    for variant in [*variants, np.asfortranarray(values), values[::-1].copy()[::-1], unaligned]:
        np.testing.assert_array_equal(call(variant), call(values))


@pytest.mark.parametrize("name", CALLS)
def test_a_bad_array_is_refused_by_name(name):
    argument, call = CALLS[name]
    spoilt = [sample().astype(float) for _ in range(3)]
    for array, value in zip(spoilt, [np.nan, -np.inf, 1e300], strict=True):
        array[-1, -1, -1] = value
    spoilt.append(sample() + complex(0, np.nan if argument == "phases" else 1))
    for bad in [*spoilt, sample()[0], sample()[:0], sample().astype(str)]:
        with pytest.raises(ValueError, match=f"^{name}: {argument} "):
            call(bad)


@pytest.mark.parametrize("name", WITH_OUT)
def test_out_is_filled_and_returned(name):
    out = np.full(sample().shape, np.nan, np.float32)
    assert CALLS[name][1](sample(), out=out) is out
    np.testing.assert_array_equal(out, CALLS[name][1](sample()))


@pytest.mark.parametrize("name", WITH_OUT)
def test_an_unfit_out_is_refused(name):
    argument, call = CALLS[name]
    both = sample((6, 6, 7))
    with pytest.raises(ValueError, match=f"out overlaps {argument}"):
        call(both[:5], out=both[1:])
    frozen = sample()
    frozen.flags.writeable = False
    for out in [both, sample().astype(float), np.asfortranarray(sample()), frozen]:
        with pytest.raises(ValueError, match=f"^{name}: out must"):
            call(sample(), out=out)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: ops.rotate(a, np.nan), "angle must be finite"),
        (lambda a: ops.rotate(a, 3, interpolation="cubic"), "interpolation must be one of"),
        (lambda a: ops.rotate(a, "3"), "angle must be a number"),
        (lambda a: ops.rotate(a, [1, 2]), "three Euler angles or a 3 × 3 matrix"),
        (lambda a: ops.rotate(a, 2 * np.eye(3)), "angle stretches"),
        (lambda a: ops.rotate(a, -np.eye(3)), "angle mirrors"),
        (lambda a: ops.rotate(a, np.eye(3), axis="x"), "leave axis out"),
        (lambda a: ops.rotate(a, 3, axis=0), "axis must be one of"),
        (lambda a: ops.multislice(a, **WAVE, absorption=-0.1), "absorption must be at least 0"),
        (lambda a: ops.multislice(a, **WAVE, wave=a[None]), "wave has shape"),
        (lambda a: ops.multislice(a, **WAVE, wave=a[:0]), "wave is empty"),
        (lambda a: ops.multislice_gradient(a, a[:2], **WAVE, wave=a), "cotangent has shape"),
        (lambda a: ops.multislice_gradient(a, a[0], **WAVE, wave=a), r"axes \[wave, y, x\]"),
        (lambda a: ops.multislice_gradient(1j * a, a[0], **WAVE, out=a), "out must be a complex64"),
        (lambda a: ops.image_intensities_gradient(a, a, **LENS), "cotangent has shape"),
        (lambda a: ops.rotate(a, 3, threads=0), "threads must be at least 1"),
        (lambda a: ops.project(a, 3, 0), "factor must be at least 1"),
        (lambda a: ops.bin_slices(a, 2.5), "factor must be a whole number"),
        (lambda a: ops.project_adjoint(a, 3, 2, 20), "make 10 slices, but slices has 5"),
        (lambda a: ops.project_adjoint(a, 3, 1, 5, accumulate=True), "accumulate needs out"),
        (lambda a: ops.prox_tv(a, -1), "weight must be at least 0"),
        (lambda a: ops.multislice(a, **{**WAVE, "spacing": [1, 2]}), "spacing has shape"),
        (lambda a: ops.multislice(a, **{**WAVE, "energy": 300}), "energy is in eV"),
        (lambda a: ops.multislice(a, **WAVE, wave=a[0].T), "wave has shape"),
        (lambda a: ops.multislice_gradient(a, a[0] * np.nan, **WAVE), "cotangent holds NaN"),
        (lambda a: ops.amplitude_loss(a, a, **LENS), "1 defocus values for 5 images"),
        (lambda a: ops.image_intensities(a, **LENS, image_shape=(9, 2)), "larger than"),
        (lambda a: ops.atom_slices(ATOMS[0], 0, a.shape, **GRID), "atomic number 0"),
        (lambda a: ops.atom_slices(ATOMS[0], [8, 8], a.shape, **GRID), "numbers has shape"),
    ],
)
def test_a_bad_setting_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call(sample())


@pytest.mark.parametrize("instruction_set", _cpu.instruction_sets())
@pytest.mark.parametrize("name", [*CALLS, "atom_slices"])
def test_threads_change_no_bit(name, instruction_set, monkeypatch):
    monkeypatch.setenv("PCAET_ISA", instruction_set)
    values = np.random.default_rng(0).standard_normal((25, 171, 37), np.float32)

    def run(threads):
        if name == "atom_slices":
            return ops.atom_slices(*ATOMS, values.shape, **GRID, threads=threads).tobytes()
        return CALLS[name][1](values, threads=threads).tobytes()

    assert run(1) == run(2) == run(5)


def test_a_warning_names_the_callers_line_through_a_decorator():
    with pytest.warns(UserWarning, match="beware") as caught:
        one_blas_thread()(checks.warn)("beware")
    assert caught[0].filename == __file__


def rotated(angle):
    return ops.rotate(sample((30, 70, 30)), angle, threads=3)


def test_threads_survive_fork():
    expected = rotated(20)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(rotated, (20,)).get(60), expected)


def test_ops_may_be_called_from_many_python_threads():
    with ThreadPoolExecutor(4) as pool:
        for angle, result in enumerate(pool.map(rotated, range(40))):
            np.testing.assert_array_equal(result, rotated(angle))
