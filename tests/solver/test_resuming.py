"""Checkpoints, signals, divergence and memory, from Python."""

import dataclasses
import os
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest

import pcaet
from damage import spoiled
from pcaet.models.hrtem import Hrtem
from pcaet.models.voxels import VoxelModel
from pcaet.refinement.likelihood import Likelihood
from pcaet.runtime import memory
from pcaet.solver.descent import Descent
from pcaet.solver.loss import VoxelLoss
from specimens import cluster, small_series

RELEASED = Path(__file__).parents[1] / "released"


def interrupt(monkeypatch, owner, name, call):
    """Press Ctrl-C at the start of one call of a method."""
    original, calls = getattr(owner, name), iter(range(10**9))

    def method(*args, **kwargs):
        if next(calls) == call:
            signal.raise_signal(signal.SIGINT)
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, method)


@pytest.fixture(autouse=True)
def _ctrl_c():
    """A shell turns it off for the jobs that it starts in the background."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def assert_same(first, second):
    assert first.potential.tobytes() == second.potential.tobytes()
    assert first.cost.tobytes() == second.cost.tobytes()
    assert first.settings == second.settings
    if first.alignment is not None:
        np.testing.assert_equal(vars(first.alignment), vars(second.alignment))


@pytest.mark.parametrize(
    ("owner", "name", "call", "options"),
    [
        (VoxelModel, "add_back", 0, {}),
        (VoxelModel, "add_back", 10, {"batch": 4, "regularizer": "lasso"}),
        (Hrtem, "gradient", 66, {"batch": 7, "support": np.ones((30, 37, 40))}),
        (Descent, "_prox", 1, {"initial": np.ones((56, 48, 56))}),
        (Descent, "_adapt", 2, {}),
        (VoxelLoss, "free_workspace", 0, {}),
        (Hrtem, "gradient", 100, {"align": True, "initial": np.zeros((56, 48, 56))}),
        (VoxelModel, "add_back", 75, {"align": True, "initial": np.zeros((56, 48, 56))}),
    ],
)
def test_an_interrupted_run_resumes_to_the_same_bits(
    tmp_path, monkeypatch, owner, name, call, options
):
    options = options | {"iterations": 4, "device": "cpu"}
    unbroken, path = pcaet.reconstruct(small_series(), threads=2, **options), tmp_path / "saved"
    interrupt(monkeypatch, owner, name, call)
    with pytest.raises(KeyboardInterrupt):
        pcaet.reconstruct(small_series(), checkpoint=path, threads=1, **options)
    assert os.listdir(tmp_path) == ["saved"]
    seen = []
    resumed = pcaet.reconstruct(
        small_series(), checkpoint=path, resume=True, threads=3, callback=seen.append, **options
    )
    assert_same(resumed, unbroken)
    assert len(seen) < 4 or call == 0


def test_an_alignment_and_a_run_to_convergence_go_on_from_a_periodic_checkpoint(tmp_path):
    options = {"align": True, "checkpoint": tmp_path / "saved", "resume": True, "device": "cpu"}
    pcaet.reconstruct(small_series(), iterations=3, checkpoint_every=2, **options)
    seen = []
    resumed = pcaet.reconstruct(small_series(), callback=seen.append, **options)
    assert seen[0].iteration == 3
    assert_same(resumed, pcaet.reconstruct(small_series(), align=True, device="cpu"))


@pytest.mark.parametrize(("align", "call"), [(False, 3), (False, 9), (True, 7)])
def test_an_interrupted_refinement_resumes_to_the_same_bits(tmp_path, monkeypatch, align, call):
    start, options = cluster()[3:], {"align": align, "device": "cpu"}
    start.rattle(0.1, seed=0)
    unbroken, path = pcaet.refine(small_series(), start, **options), tmp_path / "saved"
    interrupt(monkeypatch, Likelihood, "evaluate", call)
    with pytest.raises(KeyboardInterrupt):
        pcaet.refine(small_series(), start, checkpoint=path, **options)
    with pytest.raises(pcaet.InputError, match="made with other atoms"):
        pcaet.refine(small_series(), start[1:], checkpoint=path, resume=True, **options)
    resumed = pcaet.refine(
        small_series(), start, checkpoint=path, resume=True, threads=1, **options
    )
    np.testing.assert_equal(resumed.arrays, unbroken.arrays)
    assert resumed.info["chi_squared"] == unbroken.info["chi_squared"]


def test_a_checkpoint_from_a_gpu_resumes_on_the_cpu(tmp_path, standin):
    series = small_series()
    tiny = dataclasses.replace(
        series,
        images=series.images[::8, :, 14:35, 16:40],
        tilt_angles=series.tilt_angles[::8],
        defocus=[-130, -320],
    )
    options = {"checkpoint": tmp_path / "saved", "checkpoint_every": 1, "resume": True}
    pcaet.reconstruct(tiny, iterations=1, device="cuda", **options)
    resumed = pcaet.reconstruct(tiny, iterations=2, device="cpu", **options)
    expected = pcaet.reconstruct(tiny, iterations=2, device="cpu").potential
    np.testing.assert_allclose(resumed.potential, expected, atol=1e-4 * expected.max())


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"images": small_series().images[::-1]}, {}, "other images"),
        ({"defocus": [-130, -321]}, {}, "other defocus"),
        ({"mask": np.eye(48, 56)}, {}, "other images"),
        (
            {"microscope": pcaet.Microscope(200e3, 19)},
            {},
            r"other energy \(300000.0, not 200000.0\)",
        ),
        ({}, {"weight": 0.5}, r"other weight \(the default, not 0.5\)"),
        ({}, {"shape": (50, 48, 50)}, "other shape"),
        ({}, {"batch": 2}, "other batch"),
        ({}, {"align": True}, "other align"),
        ({}, {"iterations": 1}, "has done 2 iterations"),
    ],
)
def test_a_checkpoint_of_another_job_is_refused_by_name_and_kept(
    tmp_path, changes, options, message
):
    path = tmp_path / "saved"
    pcaet.reconstruct(small_series(), iterations=2, checkpoint=path, checkpoint_every=2)
    before = path.read_bytes()
    with pytest.raises(pcaet.InputError, match=message):
        pcaet.reconstruct(
            dataclasses.replace(small_series(), **changes), checkpoint=path, resume=True, **options
        )
    assert path.read_bytes() == before


def test_a_truncated_or_unwritable_checkpoint_is_refused(tmp_path):
    path = tmp_path / "saved"
    pcaet.reconstruct(small_series(), iterations=1, checkpoint=path, checkpoint_every=1)
    os.truncate(path, path.stat().st_size // 2)
    with pytest.raises(pcaet.InputError, match=r"cannot read .*saved"):
        pcaet.reconstruct(small_series(), checkpoint=path, resume=True)
    with pytest.raises(pcaet.InputError, match="does not exist"):
        pcaet.reconstruct(small_series(), checkpoint=tmp_path / "no/saved", callback=pytest.fail)
    with pytest.raises(pcaet.InputError, match="resume needs checkpoint"):
        pcaet.reconstruct(small_series(), resume=True)


@pytest.mark.parametrize("name", ["estimate", "state/losses", "state/start_shifts"])
def test_a_checkpoint_with_damaged_numbers_is_refused(tmp_path, name):
    options = {"shape": (8, 21, 8), "checkpoint": tmp_path / "saved", "resume": True}
    pcaet.reconstruct(small_series(), iterations=1, checkpoint_every=1, **options)
    with h5py.File(tmp_path / "saved", "r+") as file:
        file[name][(0,) * file[name].ndim] += 0.25
    with pytest.raises(pcaet.InputError, match="saved is damaged"):
        pcaet.reconstruct(small_series(), iterations=2, **options)


@pytest.mark.parametrize("name", ["reconstruct_v1.checkpoint", "refine_v1.checkpoint"])
def test_a_spoilt_checkpoint_changes_nothing_or_is_refused_in_one_line(tmp_path, name):
    path = tmp_path / name
    series = pcaet.load_series(RELEASED / "series_v1.h5")
    options = {"checkpoint": path, "resume": True}

    def resume():
        if name.startswith("refine"):
            atoms = pcaet.load_atoms(RELEASED / "atoms.xyz")
            return pcaet.refine(series, atoms, **options).positions
        return pcaet.reconstruct(series, iterations=3, align=True, **options).potential

    data, rng = (RELEASED / name).read_bytes(), np.random.default_rng(0)
    path.write_bytes(data)
    expected = resume().tobytes()
    for _ in range(25):
        path.write_bytes(spoiled(data, rng))
        try:
            outcome = resume().tobytes()
        except pcaet.InputError as error:
            outcome = str(error)
        assert outcome == expected or (
            isinstance(outcome, str) and name in outcome and "\n" not in outcome
        )


def test_after_an_interruption_the_last_iteration_is_still_at_hand(monkeypatch):
    seen = []
    interrupt(monkeypatch, VoxelModel, "add_back", 70)
    with pytest.raises(KeyboardInterrupt):
        pcaet.reconstruct(small_series(), callback=seen.append)
    again = pcaet.reconstruct(small_series(), iterations=2)
    np.testing.assert_array_equal(seen[-1].potential, again.potential)


def test_a_step_that_overflows_leaves_no_nan():
    with pytest.warns(UserWarning, match="diverged and were thrown away"):
        result = pcaet.reconstruct(
            small_series(), shape=(8, 48, 8), step=1e41, weight=0, iterations=62
        )
    assert np.isfinite(result.potential).all()
    assert np.isfinite(result.cost).all()


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (
            lambda: pcaet.reconstruct(small_series(), shape=(4096,) * 3),
            r"4096 voxels needs about 8\d\d GB.*a smaller shape",
        ),
        (lambda: pcaet.ForwardModel(small_series(), shape=(4096,) * 3), "needs about"),
        (
            lambda: pcaet.reconstruct(dataclasses.replace(small_series(), defocus=[1e9, 0])),
            "needs about",
        ),
        (lambda: pcaet.simulate(cluster(), image_shape=(10**5,) * 2), "needs about"),
        (
            lambda: pcaet.refine(dataclasses.replace(small_series(), defocus=[1e9, 0]), cluster()),
            "needs about",
        ),
        (lambda: pcaet.ops.bin_slices_adjoint(np.ones((1, 99, 99)), 10**8, 10**8), "needs about"),
    ],
)
def test_work_beyond_the_memory_is_refused_with_its_figure(monkeypatch, job, message):
    monkeypatch.setenv("PCAET_MEMORY", "16")
    with pytest.raises(pcaet.InputError, match=message):
        job()


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/jobs/7", "jobs", "memory.max", "anon"),
        ("0::/elsewhere", "", "memory.max", "anon"),
        ("4:memory:/jobs/7", "memory/jobs/7", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_is_the_tightest_control_group_less_what_it_holds(
    tmp_path, monkeypatch, line, folder, limit, used
):
    monkeypatch.delenv("PCAET_MEMORY", raising=False)
    files = {
        "proc/self/cgroup": line,
        "proc/meminfo": "MemTotal: 9000000 kB\nMemAvailable: 8000000 kB",
        "groups/jobs/7/memory.max": "max",
        f"groups/{folder}/{limit}": "3000000000",
        f"groups/{folder}/memory.stat": f"file 900000000\n{used} 1000000000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path / "groups")
    assert memory.available() == 2e9
