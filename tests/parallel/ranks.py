"""What the ranks do in `test_ranks`. Each function is one test's, and checks its own results."""

import dataclasses
import signal
import sys
import time

import numpy as np
import pytest
from ase import Atom, Atoms
from mpi4py import MPI

import pcaet
from devices import STAND_INS
from pcaet import cli
from pcaet.cli import _stage
from pcaet.models.voxels import VoxelModel
from pcaet.runtime import cuda, gpus, mpi
from pcaet.solver import window
from specimens import cluster

WORLD = MPI.COMM_WORLD
RANK, SIZE = WORLD.rank, WORLD.size
SERIES = pcaet.load_series("series.h5", lazy=True)
QUICK = {"iterations": 3, "threads": 1, "device": "cpu"}


def assert_same(shared, series=SERIES, **options):
    """A shared result, once saved, is that of one process."""
    pcaet.save_result("shared.h5", shared, comm=WORLD)
    whole = pcaet.load_result("shared.h5")
    np.testing.assert_array_equal(
        shared.potential, whole.potential[:, slice(*shared.settings["rows"])]
    )
    if RANK == 0:
        alone = pcaet.reconstruct(series, **QUICK | {"batch": SIZE} | options)
        np.testing.assert_allclose(
            whole.potential, alone.potential, atol=1e-4 * alone.potential.max()
        )
        np.testing.assert_allclose(whole.cost, alone.cost, rtol=1e-4)
        assert whole.settings | {"device": "cpu"} == alone.settings
        if alone.alignment is not None:
            np.testing.assert_allclose(whole.alignment.shifts, alone.alignment.shifts, atol=1e-4)
    WORLD.Barrier()


def refined():
    """Without a new site, which the map's rounding would move, the bits are one process's."""
    options = {"threads": 1, "device": "cpu", "align": True}
    for contrast, dose in (("projection", 1e8), ("phase", 3e4)):
        how = {"tilt_angles": range(-80, 90, 20), "dose": dose, "contrast": contrast}
        series = pcaet.simulate(cluster(radius=4), threads=1, **how)
        atoms = pcaet.refine(series, cluster(radius=4), comm=WORLD, **options)
        assert len({positions.tobytes() for positions in WORLD.allgather(atoms.positions)}) == 1
        if RANK == 0:
            alone = pcaet.refine(series, cluster(radius=4), **options)
            np.testing.assert_array_equal(atoms.positions, alone.positions)
    with pytest.raises(pcaet.InputError, match="comm needs output"):
        pcaet.run(series, comm=WORLD)
    with pytest.raises(pcaet.InputError, match="no longer have the same atoms"):
        pcaet.refine(series, cluster(radius=4, seed=RANK), comm=WORLD, device="cpu")


def equal():
    mpi._MESSAGE_FLOATS = (
        5000  # so that every message goes in several parts, as those over 2 GiB do
    )
    support = np.random.default_rng(0).random((30, 77, 34)) < 0.9
    for options in (
        {},
        {"support": support, "initial": 5.0 * support},
        {"regularizer": "lasso", "batch": 7},
    ):
        assert_same(pcaet.reconstruct(SERIES, comm=WORLD, **QUICK | options), **options)


def windowed():
    """A stray atom lies in one rank's rows, and all the ranks must give the window up."""
    window.LEAST_VOXELS = 0
    for stray in ([], [Atom("Si", (2, 15, 13))]):
        atoms = pcaet.needle(diameter=11, shell=0) + Atoms(stray)
        series = pcaet.simulate(
            atoms, tilt_angles=range(-90, 90, 6), defocus=[-100, -250], image_shape=(72, 80),
            dose=5e4, threads=1,
        )  # fmt: skip
        result = pcaet.reconstruct(series, comm=WORLD, **QUICK)
        assert ("window" in result.settings) != bool(stray)
        assert_same(result, series)


def projections():
    """Small pitches and rolls, as a measured series has them, do not mix the rows too early."""
    angles = np.column_stack(
        [0.3 + 0 * SERIES.tilt_angles, SERIES.tilt_angles, SERIES.tilt_angles / 200]
    )
    series = pcaet.TiltSeries(SERIES.images[:], angles, pixel_size=0.5, contrast="projection")
    for options in ({"thickness": 12}, {"align": True, "iterations": 2}):
        assert_same(pcaet.reconstruct(series, comm=WORLD, **QUICK | options), series, **options)


def share():
    reads, read = [], SERIES.images.read
    SERIES.images.read = lambda tilt: reads.append(tilt) or read(tilt)
    result = pcaet.reconstruct(SERIES, comm=WORLD, **QUICK)
    assert len(set(reads)) < len(SERIES.images)
    assert WORLD.allgather(result.potential.shape[1]) == [16, 16, 16, 0]
    with pytest.raises(pcaet.InputError, match="give the comm"):
        pcaet.save_result("part.h5", result)


def aligned():
    assert_same(pcaet.reconstruct(SERIES, comm=WORLD, align=True, **QUICK), align=True)


def asleep():
    before = time.process_time()
    assert mpi.on_first_rank(WORLD, lambda: time.sleep(0.5) or 7) == 7
    assert time.process_time() - before < 0.25


def resumed():
    options = {"checkpoint": "saved", "checkpoint_every": 1, "resume": True}
    pair = WORLD.Split(RANK < 2)
    if RANK < 2:
        pcaet.reconstruct(SERIES, comm=pair, **QUICK | options | {"iterations": 1})
    WORLD.Barrier()
    assert_same(pcaet.reconstruct(SERIES, comm=WORLD, **QUICK | options), batch=2)
    alone = pcaet.reconstruct(SERIES, **QUICK | options | {"callback": pytest.fail})
    np.testing.assert_array_equal(alone.potential, pcaet.load_result("shared.h5").potential)


def failures():
    for kind, echo in ((pcaet.InputError, pcaet.InputError), (ZeroDivisionError, RuntimeError)):
        for name in ("slices", "pull_back", "add_back"):

            def fail(*_, kind=kind):
                raise kind("only here")

            with pytest.MonkeyPatch.context() as patch:
                if RANK == 1:
                    patch.setattr(VoxelModel, name, fail)
                with pytest.raises(kind if RANK == 1 else echo, match="only here"):
                    pcaet.reconstruct(SERIES, comm=WORLD, **QUICK)
    fields = ("reconstruct", "a cause; with a semicolon", "a cure")

    def refuse(step):
        if RANK == 1:
            raise pcaet.InputError(*fields[1:])

    with pytest.raises(pcaet.InputError) as caught:
        pcaet.reconstruct(SERIES, comm=WORLD, callback=refuse, **QUICK)
    assert (caught.value.where, caught.value.cause, caught.value.cure) == fields
    pitched = dataclasses.replace(SERIES, tilt_angles=np.full((30, 3), 10))
    with pytest.raises(pcaet.InputError, match="general orientations"):
        pcaet.reconstruct(pitched, comm=WORLD)
    with pytest.raises(pcaet.InputError, match="regularizer of your own"):
        pcaet.reconstruct(SERIES, comm=WORLD, regularizer=max)

    def stop(step):
        if RANK == 1:
            raise StopIteration

    assert len(pcaet.reconstruct(SERIES, comm=WORLD, callback=stop, **QUICK).cost) == 1
    only_here = {"callback": stop if RANK == 1 else None}
    assert len(pcaet.reconstruct(SERIES, comm=WORLD, **QUICK | only_here).cost) == 1


def interrupted():
    """Ctrl-C reaches a rank while it waits in a roll call, so it is felt just after."""

    def work(call):
        with mpi.communicator_of(WORLD) as team:
            roll_call = team._roll_call

            def signalled():
                team._roll_call = roll_call
                roll_call()
                signal.raise_signal(signal.SIGINT)

            if RANK == 0:
                team._roll_call = signalled
            call(team)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    for call in (lambda team: team.allgather(RANK), lambda team: team.allreduce(np.ones(9))):
        with pytest.raises(KeyboardInterrupt):
            work(call)


def own_gpus():
    images, angles = SERIES.images[::8, :, 6:41, 16:40], SERIES.tilt_angles[::8]
    tiny = dataclasses.replace(SERIES, images=images, tilt_angles=angles, defocus=[-130, -320])
    STAND_INS[0].activate(pytest.MonkeyPatch())
    STAND_INS[0].state.devices = 2
    patch = pytest.MonkeyPatch()
    patch.setenv("PCAET_CUDA_AWARE_MPI", "1")
    if "MPICH" not in MPI.Get_library_version() or mpi._reaches_gpus(MPI):
        patch.setattr(mpi, "_reaches_gpus", lambda _: False)  # none reaches the stand-in's memory
    with pytest.warns(RuntimeWarning, match="cannot reach GPU memory; messages go through"):
        result = pcaet.reconstruct(tiny, comm=WORLD, **QUICK | {"device": "cuda", "iterations": 2})
    assert result.settings["device"] == "cuda"
    assert STAND_INS[0].cupy.cuda.runtime.getDevice() == RANK % 2
    assert_same(result, tiny, iterations=2)

    with mpi.communicator_of(WORLD) as team:
        assert team.sharers(cuda.CudaBackend(0)) == SIZE
        assert team.sharers(cuda.CudaBackend(RANK)) == 1
        # As under Slurm's --gpus-per-task: each rank sees one device, which is its own.
        patch.setattr(gpus.runtime().module, "device_uuid", lambda _: bytes([RANK]))
        assert team.sharers(cuda.CudaBackend(0)) == 1


def broken_exchange():
    """One rank fails after the roll call, when the other already waits for its message."""
    with mpi.communicator_of(WORLD) as team:
        team.allgather((lambda: None) if RANK else 0)


def broken_command():
    """One rank fails outside any communicator's guard."""
    mpi._PATIENCE = 0.2

    def resumable(checkpoint):
        raise pcaet.InputError("only here")

    if RANK == 1:
        _stage.resumable = resumable
    cli.main(["reconstruct", "series.h5", "--mpi", "--device", "cpu", "-q"])


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
