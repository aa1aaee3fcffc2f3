"""Nothing of the user's is lost, and a folder never mixes two runs."""

import dataclasses
import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import pcaet
from pcaet.io import run_record
from pcaet.pipeline import folder, refinement, stages

PROJECT = Path(__file__).parents[1] / "released" / "project"
RECORD = Path(__file__).parent / "data" / "run.json"
QUICK = {"iterations": 8, "shape": (16, 16, 16), "device": "cpu", "align": False}
SOLVER = "--iterations 2 --shape 16 16 16 --device cpu"
NEEDLE = "simulate needle --diameter 12 --shell 2 --tilts 2 --device cpu"


@pytest.fixture(autouse=True)
def project(command, monkeypatch):
    """Two tiny series. Drawing is slow, so a report is an empty file."""
    series = pcaet.load_series(shutil.copy(PROJECT / "series.h5", "."))
    pcaet.save_series("other.h5", dataclasses.replace(series, images=series.images[..., ::-1, :]))
    monkeypatch.setattr("pcaet.report.write_report", lambda page, **_: page.touch())


def run(series="series.h5", output="out", **options):
    return pcaet.run(series, output=output, **QUICK | options)


def contents():
    return {path: path.is_dir() or path.read_bytes() for path in Path().rglob("*")}


def stop(*_, **__):
    raise KeyboardInterrupt


def test_a_version_1_record_opens():
    record = run_record.read(RECORD)
    assert record.series == RECORD.parent.resolve() / "data/series.h5"
    assert record.seconds == {"reconstruct": 1.5, "trace": 0.25}


@pytest.mark.parametrize(
    ("old", "new", "message"), [('"version": 1', '"version": 2', "newer"), ("}", "", "damaged")]
)
def test_a_newer_or_damaged_record_is_refused(old, new, message):
    Path("run.json").write_text(RECORD.read_text().replace(old, new))
    with pytest.raises(pcaet.InputError, match=message):
        run(output=".")


def test_only_force_replaces_the_results_of_another_series(command):
    run()
    run(seed=1)
    before = contents()
    assert "--force" in command(f"run other.h5 {SOLVER}", status=2).err
    with pytest.raises(pcaet.InputError, match="iterations must be"):
        run("other.h5", force=True, iterations=0)
    assert contents() == before
    run("other.h5", force=True)
    assert run_record.read(Path("out/run.json")).series.name == "other.h5"


@pytest.mark.parametrize("name", ["atoms.xyz", "substrate.xyz", "figures/cost.png"])
def test_a_run_replaces_no_file_that_it_did_not_make(name):
    Path("figures").mkdir()
    Path(name).write_text("mine")
    with pytest.raises(pcaet.InputError, match=f"{name} exists"):
        run(output=".")
    assert Path(name).read_text() == "mine"


def test_a_stop_leaves_the_files_of_one_run(monkeypatch):
    first = run()
    before = contents()
    with monkeypatch.context() as patch:
        patch.setattr("pcaet.pipeline.solving._findings", stop)
        with pytest.raises(KeyboardInterrupt):
            run("other.h5", force=True)
    assert contents() == before | {
        (saved := Path("out/potential.h5.checkpoint")): saved.read_bytes()
    }
    with monkeypatch.context() as patch:
        patch.setattr(stages.Stages, "trace", stop)
        with pytest.raises(KeyboardInterrupt):
            run("other.h5", resume=True)
    assert sorted(os.listdir("out")) == ["potential.h5", "run.json"]
    mirrored = run("other.h5", resume=True).atoms
    mirrored.positions[:, 1] *= -1
    assert pcaet.compare(mirrored, first.atoms).found == 100


def test_a_refusal_leaves_a_checkpoint_its_name_and_makes_no_folder():
    Path("out").mkdir()
    Path("out/potential.h5.checkpoint").write_text("a day's work")
    before = contents()
    for output in ("out", "new"):
        with pytest.raises(pcaet.InputError, match="iterations must be"):
            run(output=output, iterations=0)
    assert contents() == before


def test_a_second_run_at_the_same_time_is_refused():
    with folder.locked(Path("out")), pytest.raises(pcaet.InputError, match="in use by another run"):
        run()


def test_with_no_locks_the_slower_of_two_runs_writes_nothing(monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def overtaken(*arguments, **options):
        monkeypatch.setattr(stages, "reconstruct", pcaet.reconstruct)
        run("other.h5")
        quicker.update(contents())
        return pcaet.reconstruct(*arguments, **options)

    quicker = {}
    monkeypatch.setattr("fcntl.flock", no_locks)
    monkeypatch.setattr(stages, "reconstruct", overtaken)
    with pytest.raises(pcaet.InputError, match="in use by another run"):
        run()
    assert contents() == quicker


def test_atoms_that_explain_nothing_are_kept_apart(monkeypatch, command):
    def failing(*arguments, **options):
        found = refined(*arguments, **options)
        found.atoms.info["explained"] = False
        return found

    refined = refinement.refined
    good = run(species=["O", "Si"], align=True)
    loaded = pcaet.load_run("out")
    assert (loaded.atoms, loaded.traced, loaded.score) == (good.atoms, good.traced, None)
    np.testing.assert_equal(vars(loaded.alignment), vars(good.alignment))
    np.testing.assert_equal(loaded.reconstruction.potential, good.reconstruction.potential)
    with monkeypatch.context() as patch:
        patch.setattr(refinement, "refined", failing)
        Path("out/atoms.xyz").unlink()
        with pytest.raises(pcaet.FitError):
            run(species=["O", "Si"], align=True, resume=True)
    assert sorted(path.name for path in Path("out").glob("*.xyz")) == ["rejected.xyz", "traced.xyz"]
    assert not pcaet.load_run("out").atoms.info["explained"]
    command("report out")
    run()
    assert not {"rejected.xyz", "alignment.h5"} & set(os.listdir("out"))


@pytest.mark.parametrize(
    ("work", "series", "recorded"),
    [
        ("project", "data/s.h5", "../data/s.h5"),
        ("project", "../home/ada/s.h5", "s.h5"),
        (".", "home/ada/s.h5", "s.h5"),
    ],
)
def test_the_record_holds_no_way_out_of_the_project(monkeypatch, work, series, recorded):
    monkeypatch.setenv("HOME", str(Path("home/ada").absolute()))
    Path(work, "out").mkdir(parents=True)
    os.chdir(work)
    run_record.write(Path("out/run.json"), run_record.RunRecord(Path(series)))
    assert json.loads(Path("out/run.json").read_text())["series"] == recorded


@pytest.mark.parametrize(
    ("line", "other"),
    [
        (f"reconstruct series.h5 {SOLVER}", f"reconstruct other.h5 {SOLVER}"),
        ("trace a.h5", "trace b.h5"),
        ("export a.h5", "export b.h5"),
        (NEEDLE, f"{NEEDLE} --dose 100"),
        ("import a.npy --preview", "import b.npy --preview"),
    ],
)
def test_a_default_name_replaces_only_what_its_inputs_made(command, line, other):
    result = pcaet.load_result(PROJECT / "finished/potential.h5")
    for name, sign in (("a", 1), ("b", -1)):
        pcaet.save_result(f"{name}.h5", dataclasses.replace(result, voxel_size=0.5 + sign / 100))
        np.save(name, np.random.default_rng(1 + sign).poisson(100, (2, 16, 16)))
    Path("a.tlt").write_text("0\n30\n")
    rest = " --tilt-angles a.tlt --pixel-size 0.5 --contrast projection" * ("import" in line)
    if "series.h5" not in line:
        Path("series.h5").unlink()
    command(line + rest)
    command(line + rest)
    before = contents()
    assert "give --force" in command(other + rest, status=2).err
    assert contents() == before
    command(other + rest, "--force")
    assert contents() != before


def test_a_side_file_goes_only_with_the_file_that_was_named(command):
    Path("s_atoms.xyz").write_text("mine")
    assert "s_atoms.xyz exists" in command(f"{NEEDLE} -o s.h5", status=2).err
    command(f"{NEEDLE} -o t.h5")
    command(f"{NEEDLE} -o t.h5 --dose 100")
    assert pcaet.load_series("t.h5").dose_per_image == pytest.approx(100 / 6)


def test_a_page_elsewhere_keeps_the_figures_of_another(command):
    run()
    Path("figures").mkdir()
    Path("figures/cost.png").write_text("mine")
    assert "cost.png exists" in command("report out -o page.html", status=2).err


def test_the_next_command_clears_what_a_killed_one_left(command):
    script = "import os, pcaet.io\nwith pcaet.io.atomic_path('killed.h5'): os._exit(0)"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert len(list(Path().glob(".pcaet-*"))) == 1
    with pcaet.io.atomic_path("living.h5") as living:
        pcaet.io.check_output("living.h5")
        assert list(Path().absolute().glob(".pcaet-*")) == [living]


def test_a_series_that_another_program_has_locked_is_read():
    expected = pcaet.load_series("series.h5").images
    with open("series.h5", "rb") as stream:
        folder.fcntl.flock(stream, folder.fcntl.LOCK_EX)
        with pytest.raises(OSError, match="lock"):
            h5py.File("series.h5")
        np.testing.assert_equal(pcaet.load_series("series.h5", lazy=True).images[:], expected)


def test_a_disk_that_fills_at_any_point_gives_one_line_and_leaves_nothing():
    script = f"""
import os, resource
from pcaet.cli import main
for room in range(0, 1 << 20, 1500):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, -1))
    try:
        main("{NEEDLE} --shifts 1 -q -o s.h5".split())
    except SystemExit as stop:
        print(stop.code, len(os.listdir()))
        if not stop.code:
            break
"""
    done = subprocess.run([sys.executable, "-Bc", script], capture_output=True, text=True)
    *failed, last = done.stdout.splitlines()
    assert (set(failed), last) == ({"2 2"}, "0 5"), done.stderr
    assert done.stderr.count("cannot write") == done.stderr.count("\n") == len(failed) > 5
