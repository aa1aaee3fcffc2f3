import os
import re
import signal
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import pcaet
from processes import PCAET, finish, mpiexec, start, wait_for
from specimens import small_series

LINE = ["reconstruct", "series.h5", "--mpi", "--device", "cpu", "-q"]


@pytest.fixture
def folder(tmp_path):
    pcaet.save_series(tmp_path / "series.h5", small_series())
    return tmp_path


def on_ranks(folder, ranks, *functions):
    """Run functions of ``ranks.py``. With ``-m mpi4py``, a failure on one rank ends them all."""
    script = [sys.executable, "-m", "mpi4py", Path(__file__).with_name("ranks.py")]
    status, output = finish(start([*mpiexec(ranks), *script, *functions], folder))
    assert status == 0, output


def ranks_of(launcher):
    """The processes that a launcher has started and that have none of their own."""
    files = Path(f"/proc/{launcher}/task").glob("*/children")
    children = [int(word) for file in files for word in file.read_text().split()]
    return [leaf for child in children for leaf in ranks_of(child)] or [launcher]


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_ranks_give_the_result_of_one_process_with_that_batch(folder, ranks):
    on_ranks(folder, ranks, "equal")


def test_a_refinement_on_ranks_has_the_bits_of_one_process_and_a_waiting_rank_sleeps(folder):
    on_ranks(folder, 2, "refined", "asleep")


def test_ranks_share_a_whole_run_and_resume_it(folder):
    line = ["run", "series.h5", "--species", "O,Si", "--mpi", "--device", "cpu", "--resume"]
    checkpoint = folder / "out" / "atoms.xyz.checkpoint"
    process = start([*mpiexec(2), *PCAET, *line, "--checkpoint-every", 1], folder)
    wait_for(checkpoint.exists, process)
    os.kill(ranks_of(process.pid)[-1], signal.SIGTERM)
    status, output = finish(process)
    assert status != 0
    assert output.count("--resume") == 1, output
    status, output = finish(start([*mpiexec(2), *PCAET, *line], folder))
    assert (status, output.count("finished before"), output.count("report.html")) == (0, 2, 1), (
        output
    )
    assert not checkpoint.exists()
    alone = pcaet.run(small_series(), ["O", "Si"], batch=2, device="cpu").atoms
    score = pcaet.compare(pcaet.load_atoms(folder / "out" / "atoms.xyz"), alone)
    assert (score.found, score.false, score.species) == (100, 0, 100)
    assert score.position_error < 0.01


def test_a_rank_has_only_its_share(folder):
    on_ranks(folder, 4, "share")


def test_alignment_works_on_ranks(folder):
    on_ranks(folder, 2, "aligned")


@pytest.mark.parametrize("ranks", [2, 4])
def test_ranks_leave_out_the_vacuum_as_one_process_does(folder, ranks):
    on_ranks(folder, ranks, "windowed")


def test_projections_work_on_ranks(folder):
    on_ranks(folder, 2, "projections")


def test_a_checkpoint_resumes_on_another_number_of_ranks(folder):
    on_ranks(folder, 3, "resumed")


def test_what_one_rank_raises_all_raise(folder):
    on_ranks(folder, 2, "failures", "interrupted")


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("broken_exchange", "rank 1 failed with .*pickle"),
        ("broken_command", r"pcaet: reconstruct: only here \(on rank 1\)"),
    ],
)
def test_a_rank_that_cannot_tell_the_others_ends_them_with_its_message(folder, function, message):
    script = [sys.executable, Path(__file__).with_name("ranks.py")]
    status, output = finish(start([*mpiexec(2), *script, function], folder))
    assert status != 0
    assert re.search(message, output), output


def test_each_rank_takes_its_own_gpu_and_stages_through_the_host(folder, standin):
    on_ranks(folder, 2, "own_gpus")


@pytest.mark.parametrize(
    ("options", "message"),
    [([], "NaN"), (["-o", "v.mrc"], "under MPI"), (["--nonsense"], "No such option")],
)
def test_an_error_is_one_line_from_all_ranks(folder, options, message):
    with h5py.File(folder / "series.h5", "r+") as file:
        images = file.pop("images")[:].astype(np.float32)
        images[13, 0, 0, 0] = np.nan  # in a tilt that only one rank reads
        file["images"] = images
    status, output = finish(start([*mpiexec(2), *PCAET, *LINE, *options], folder))
    assert (status, output.count("\n")) == (2, 1), output
    assert message in output
    assert os.listdir(folder) == ["series.h5"]


@pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks through /proc")
def test_a_killed_or_stopped_rank_leaves_a_whole_checkpoint(folder):
    checkpoint, line = folder / "potential.h5.checkpoint", [*LINE, "--iterations", 40, "--resume"]
    for stop in (signal.SIGKILL, signal.SIGTERM):
        before = checkpoint.exists() and checkpoint.stat().st_mtime_ns
        process = start([*mpiexec(2), *PCAET, *line, "--checkpoint-every", 1], folder)
        wait_for(
            lambda t=before: checkpoint.exists() and checkpoint.stat().st_mtime_ns != t, process
        )
        os.kill(ranks_of(process.pid)[-1], stop)
        status, output = finish(process)
        assert status != 0
        assert stop == signal.SIGKILL or output.count("--resume") == 1, output
    assert finish(start([*mpiexec(2), *PCAET, *line], folder)) == (0, "")
    alone = pcaet.reconstruct(small_series(), iterations=40, batch=2, device="cpu").potential
    np.testing.assert_array_equal(pcaet.load_result(folder / "potential.h5").potential, alone)
    assert sorted(os.listdir(folder)) == ["potential.h5", "series.h5"]
