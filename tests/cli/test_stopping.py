"""Commands that are killed, stopped, or run out of disk."""

import json
import multiprocessing
import os
import random
import resource
import signal
import subprocess
import time

import numpy as np
import pytest

import pcaet
from pcaet.cli import main
from processes import PCAET, finish, start, wait_for
from specimens import small_series


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pcaet.save_series("series.h5", small_series())
    return tmp_path


def command(line, status=0):
    with pytest.raises(SystemExit) as stop:
        main([*line.split(), "--device", "cpu"])
    assert stop.value.code == status


def version(path):
    return path.stat().st_mtime_ns if path.exists() else None


def test_twenty_kills_at_random_moments_change_no_bit(folder):
    line = "reconstruct series.h5 --iterations 70 --device cpu -q"
    command(line + " -o unbroken.h5")
    chance, checkpoint, in_a_write = random.Random(0), folder / "potential.h5.checkpoint", 0
    # The processes are forked from one that has done the slow imports.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["__main__", "pcaet.cli.reconstruct", "scipy.linalg", "h5py"])
    for kill in range(20):
        before = version(checkpoint)
        more = f" --resume --checkpoint-every 1 --threads {1 + kill % 3}"
        process = context.Process(target=main, args=[(line + more).split()], daemon=True)
        process.start()
        while version(checkpoint) == before or (kill % 2 and not any(folder.glob(".pcaet-*"))):
            process.join(0.0005)
            assert process.is_alive()
        time.sleep(chance.uniform(0, 0.002 if kill % 2 else 0.03))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        in_a_write += any(folder.glob(".pcaet-*"))
    assert in_a_write >= 3
    command(line + " --resume")
    resumed, unbroken = (pcaet.load_result(name) for name in ("potential.h5", "unbroken.h5"))
    assert resumed.potential.tobytes() == unbroken.potential.tobytes()
    assert resumed.cost.tobytes() == unbroken.cost.tobytes()
    assert sorted(os.listdir()) == ["potential.h5", "series.h5", "unbroken.h5"]


def test_a_run_stopped_in_each_long_stage_resumes_to_the_same_files(folder, capsys):
    line = "run series.h5 --species O,Si --align --iterations 12 --device cpu -q"
    command(line + " -o unbroken")
    for name, stop in (("potential.h5", signal.SIGINT), ("atoms.xyz", signal.SIGTERM)):
        process = start([*PCAET, *line.split(), "--resume", "--checkpoint-every", 1], folder)
        wait_for((folder / f"out/{name}.checkpoint").exists, process)
        process.send_signal(stop)
        status, output = finish(process)
        assert status == 128 + stop
        assert output.count("\n") == 1
        assert f"saved in out/{name}.checkpoint; repeat the command with --resume" in output
    finished = version(folder / "out/potential.h5"), version(folder / "out/traced.xyz")
    command(line + " --resume --weight 0.1", status=2)
    assert "potential.h5 was made with other weight" in capsys.readouterr().err
    command(line + " --resume")
    assert finished == (version(folder / "out/potential.h5"), version(folder / "out/traced.xyz"))
    assert sorted(os.listdir("out")) == sorted(os.listdir("unbroken"))
    assert (folder / "out/atoms.xyz").read_text() == (folder / "unbroken/atoms.xyz").read_text()
    np.testing.assert_equal(
        *(vars(pcaet.load_alignment(f"{run}/alignment.h5")) for run in ("out", "unbroken"))
    )
    assert set(json.loads((folder / "out/run.json").read_text())["seconds"]) == {
        "reconstruct",
        "trace",
        "refine",
    }


def test_forgetting_to_resume_loses_no_checkpoint(folder, capsys):
    (folder / "potential.h5.checkpoint").write_text("a day's work")
    command("reconstruct series.h5 --iterations 1 -q")
    assert "is not resumed" in capsys.readouterr().err
    assert (folder / "potential.h5.checkpoint.1").read_text() == "a day's work"


@pytest.mark.parametrize(
    "options",
    [
        "--checkpoint series.h5",
        "--checkpoint potential.h5",
        "--checkpoint no/saved",
        "-o series.h5",
        "--alignment potential_alignment.h5 --align",
    ],
)
def test_no_output_takes_the_place_of_another_file(folder, capsys, options):
    (folder / "potential_alignment.h5").write_text("mine")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    command(f"reconstruct series.h5 {options}", status=2)
    assert capsys.readouterr().err.count("\n") == 1
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("options", ["--checkpoint-every 1", ""])
def test_a_full_disk_leaves_the_earlier_files_whole(folder, options):
    command("reconstruct series.h5 --iterations 1 -q")
    pcaet.reconstruct(
        small_series(), iterations=1, checkpoint="potential.h5.checkpoint", checkpoint_every=1
    )
    before = {path: path.read_bytes() for path in folder.iterdir()}
    stopped = subprocess.run(
        [*PCAET, *f"reconstruct series.h5 --iterations 3 --resume -q {options}".split()],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000)),
        capture_output=True,
        text=True,
    )
    assert (stopped.returncode, stopped.stderr.count("\n")) == (2, 1), stopped.stderr
    assert "cannot write" in stopped.stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_stages_pass_an_alignment_on(folder, capsys):
    command("reconstruct series.h5 --align -o potential.mrc")
    with pytest.raises(SystemExit):
        main(["trace", "potential.mrc", "--species", "O,Si"])
    command("refine series.h5 atoms.xyz --alignment potential_alignment.h5 --align")
    assert "refined_alignment.h5: shifts of 0.0" in capsys.readouterr().out
    assert pcaet.load_atoms("refined.xyz").info["explained"]
