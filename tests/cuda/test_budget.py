"""Device memory, launches and waits, counted by the stand-in."""

import dataclasses
import gc

import numpy as np
import pytest

import pcaet
from pcaet import ops
from pcaet._cpu import LENS_MOMENTS, PLANE_MOMENTS
from pcaet.models.atom_sweep import AtomSweep
from pcaet.models.atoms import atom_model
from pcaet.models.imaging import Loss
from pcaet.models.views import Views
from pcaet.models.voxel_grid import VoxelGrid
from pcaet.models.voxels import VoxelModel
from pcaet.runtime import devices
from pcaet.runtime.checks import InputError
from pcaet.runtime.communicator import Communicator
from pcaet.solver.descent import peak_bytes

MICROSCOPE = pcaet.Microscope(energy=300e3, aperture=19.0)
TILTS, DEFOCUS = np.arange(-88.5, 90, 3), np.array([-250.0, -450.0, -1000.0])
SHAPE = (480, 480, 480)
COUNTS = ("launches", "transforms", "copies", "replays", "waits", "plans", "allocations")


def counted(state, work, names=COUNTS):
    """The counts that `work` changes."""
    before = {name: getattr(state, name) for name in names}
    work()
    changes = {name: getattr(state, name) - before[name] for name in names}
    return {name: change for name, change in changes.items() if change}


def within(counts, bounds):
    return all(count <= bounds.get(name, 0) for name, count in counts.items())


@pytest.fixture
def dry(standin):
    """The stand-in's state, set to count without computing."""
    gc.collect()
    standin.state.dry = True
    return standin.state


@pytest.mark.parametrize(("batch", "limit"), [(1, 3e9), (8, 4e9)])
def test_the_papers_reconstruction_fits_in_memory_and_frees_it_all(dry, batch, limit):
    images = np.random.default_rng(0).poisson(70, (1, 3, *SHAPE[1:])).astype(np.uint8)
    series = pcaet.TiltSeries(
        images.repeat(len(TILTS), axis=0), TILTS, DEFOCUS, pixel_size=0.5, microscope=MICROSCOPE
    )
    before = dry.peak_bytes = dry.bytes
    result = pcaet.reconstruct(series, iterations=1, binning=10, batch=batch, device="cuda")
    peak = dry.peak_bytes - before
    print(f"{peak:,} bytes at the peak, with a wave of {result.settings['wave_shape']}")
    assert result.potential.shape == SHAPE
    # Tilt by tilt, one of 4 GB is left for the context, the libraries and the pool's rounding.
    assert 3 * result.potential.nbytes < peak < limit
    grid = VoxelGrid(Views.of(series), SHAPE, 10, 240)
    backend = devices.for_device("cuda", None)
    assert 0.98 < peak_bytes(backend, grid, Communicator(), batch, "tv", False) / peak < 1.1
    assert dry.bytes == before


def papers_views(case="plain"):
    microscope = dataclasses.replace(MICROSCOPE, mtf=(1, 0.5) if case == "mtf" else None)
    images = np.broadcast_to(np.uint8(1), (len(TILTS), 3, *SHAPE[1:]))
    series = pcaet.TiltSeries(images, TILTS, DEFOCUS, pixel_size=0.5, microscope=microscope)
    return dataclasses.replace(Views.of(series), absorption=0.1 * (case == "absorption"))


def papers_visit(case="plain", batch=1):
    """A function that takes a step on some tilts, or for "alignment" finds their moments."""
    backend = devices.for_device("cuda", None)
    grid = VoxelGrid(papers_views(case), SHAPE, 10, 240, case == "alignment")
    model = VoxelModel(backend, grid, Loss.SQUARES, batch=batch)
    volume, measured = backend.stack(SHAPE), [backend.stack((3, *SHAPE[1:]))] * len(TILTS)
    losses, moments, planes = (
        backend.empty((len(TILTS), *shape), np.float64)
        for shape in ((3,), (3, *LENS_MOMENTS), (grid.upright_shape[0], PLANE_MOMENTS))
    )
    sums, planes = ([losses, moments], planes) if case == "alignment" else ([losses], None)

    def visit(*tilts):
        model.load(volume, planes)
        model.sweep(tilts, measured, *sums)
        model.add_back(-1, volume)

    return visit


@pytest.mark.parametrize(
    ("case", "second", "later"),
    [
        ("plain", {"launches": 9, "transforms": 2, "replays": 3}, {"launches": 4, "replays": 3}),
        ("absorption", {"launches": 9, "transforms": 2, "replays": 3}, None),
        ("mtf", {"launches": 13, "transforms": 6, "replays": 3}, {"launches": 4, "replays": 3}),
        ("alignment", {"launches": 17, "transforms": 2, "replays": 3}, None),
        ("no graphs", {"launches": 17, "transforms": 192}, None),
        ("no graphs or callbacks", {"launches": 201, "transforms": 192}, None),
    ],
)
def test_a_tilt_neither_allocates_nor_waits(dry, monkeypatch, case, second, later):
    """The host's calls in the second pass, which captures each tilt's loss, and in later ones."""
    monkeypatch.setenv("PCAET_CUDA_GRAPHS", "0" if "graphs" in case else "")
    monkeypatch.setenv("PCAET_CUFFT_CALLBACKS", "0" if "callbacks" in case else "")
    visit = papers_visit(case)

    def a_pass(names=COUNTS):
        return [counted(dry, lambda t=tilt: visit(t), names) for tilt in range(len(TILTS))]

    visit(0)  # allocates the tables of shifts and the moments' sums
    a_pass()
    assert all(within(counts, second) for counts in a_pass()[1:])
    if later:
        assert all(within(counts, later) for counts in a_pass())
        # With every other call of the runtime: each of the five methods asks for the device.
        assert all(within(counts, {"calls": 12}) for counts in a_pass(["calls"]))


@pytest.mark.parametrize(("callbacks", "expected"), [("", 4), ("0", 6)])
def test_passes_over_the_wave_for_each_slice(dry, monkeypatch, callbacks, expected):
    """A 2D transform is two passes, and a kernel with a thread for each pixel is one."""
    monkeypatch.setenv("PCAET_CUFFT_CALLBACKS", callbacks)
    backend = devices.for_device("cuda", None)
    plan = backend.kernels.multislice(525, 525, 0.5, 0.02, np.inf, 48, None)

    def passes(count):
        slices, spacing = backend.stack((count, 525, 525)), np.full(count, 5.0)
        names = "threads", "transformed"
        counts = counted(dry, lambda: plan.forward(slices, 1, spacing, None, True), names)
        return (counts["threads"] + 2 * counts["transformed"]) / 525**2

    passes(1)  # tabulates the propagator
    assert (passes(48) - passes(16)) / 32 == pytest.approx(expected, abs=0.02)


def test_a_batch_of_tilts_shares_the_transforms_of_its_slices(dry, monkeypatch):
    monkeypatch.setenv("PCAET_CUDA_GRAPHS", "0")
    visit = papers_visit(batch=8)
    visit(*range(8))
    counts = counted(dry, lambda: visit(*range(8)))
    assert counts["transforms"] <= 190 + 8 * 2  # each tilt's images have two of their own
    assert counts.keys() == {"launches", "transforms"}


def test_a_refinement_that_fits_the_views_replays_its_graphs(dry):
    """With 50,000 atoms off the axis, and a lens, angles and shifts that change each time."""
    rng = np.random.default_rng(0)
    radii, turns = 80 * np.sqrt(rng.random(50_000)), rng.uniform(0, 2 * np.pi, 50_000)
    heights = rng.uniform(-110, 110, len(radii))
    positions = np.column_stack([radii * np.cos(turns), heights, radii * np.sin(turns)])
    positions[:, 0] += 20
    numbers = rng.choice([8, 14], len(radii))
    backend, views = devices.for_device("cuda", None), papers_views()
    model = atom_model(backend, views, positions, numbers)
    measured = [backend.stack((3, *SHAPE[1:])) for _ in TILTS]
    sweep = AtomSweep(model, measured)
    terms = model.basis.coefficients(numbers, np.full(len(numbers), 0.08))[0]

    def evaluate(step):
        microscope = dataclasses.replace(MICROSCOPE, aberrations={"C12": 10.0 + step})
        moved = {"angles": views.angles + 1e-6 * step, "shifts": views.shifts + 1e-3 * step}
        model.set_views(dataclasses.replace(views, microscope=microscope, **moved))
        sweep.run(positions, terms)

    assert model.grid.centre.any()
    for step in range(3):
        evaluate(step)
    counts = counted(dry, lambda: evaluate(3), (*COUNTS, "captures"))
    print(counts, model.grid.slice_shape)
    assert counts["replays"] == 3 * len(TILTS) / model.group < len(TILTS)
    assert not counts.keys() & {"captures", "transforms"}
    assert counts["waits"] <= 2  # to send the atoms with the lens, and to fetch the sums


def test_work_must_fit_in_the_free_memory_and_the_pools_whole_idle_blocks(standin, monkeypatch):
    gc.collect()
    backend, memory = devices.for_device("cuda", None), standin.cupy.memory
    monkeypatch.setattr(memory, "total", standin.state.bytes + 4e9)
    monkeypatch.setattr(memory, "idle", 2e9)
    monkeypatch.setattr(memory, "split", 1e9)
    backend.require(0.9e9, "the volume", "bin it")
    assert memory.idle == 2e9
    backend.require(2.9e9, "the volume", "bin it")
    message = "^the volume needs about 3.1 GB of GPU memory, but 3 GB is .*; bin it, or use"
    with pytest.raises(InputError, match=message):
        backend.require(3.1e9, "the volume", "bin it")
    monkeypatch.setattr(memory, "limit", standin.state.bytes + 1e9)
    with pytest.raises(InputError, match="but 1 GB is available on cuda:0"):
        backend.require(1.1e9, "the volume", "bin it")


def test_a_large_upload_leaves_no_pinned_memory(standin, monkeypatch):
    monkeypatch.setattr(standin.cupy.memory, "pinned", 0)
    backend = devices.for_device("cuda", None)
    values = np.arange(5e6, dtype=np.float32)
    np.testing.assert_array_equal(backend.to_host(backend.asarray(values)), values)
    assert standin.cupy.memory.pinned == 0


def test_tv_takes_one_launch_for_an_iteration_over_32_planes(dry):
    backend = devices.for_device("cuda", None)
    volume, out = backend.stack(SHAPE), backend.stack(SHAPE)
    before = dry.peak_bytes = dry.bytes
    counts = counted(dry, lambda: backend.kernels.prox_tv(volume, 1.0, 15, True, out))
    assert within(counts, {"launches": 256, "allocations": 1})
    assert dry.peak_bytes - before == backend.kernels.tv_bytes(*SHAPE, 15) == 9 * 48 * 480**2 * 4


def test_cufft_plans_are_reused_between_calls(standin):
    phases = standin.cupy.asarray(np.zeros((2, 59, 61), np.float32))

    def call():
        ops.multislice(phases, energy=300e3, pixel_size=0.5, spacing=1)

    assert counted(standin.state, call)["plans"] == 2  # with and without callbacks
    assert "plans" not in counted(standin.state, call)
