"""`pcaet.run`, and the command that calls it."""

import dataclasses
import inspect
import os
import shutil
import weakref
from pathlib import Path

import click
import numpy as np
import pytest

import pcaet
from pcaet import cli
from pcaet.pipeline import refinement
from pcaet.pipeline import stages as pipeline
from pcaet.pipeline.folder import RunFolder

PROJECT = Path(__file__).parents[1] / "released" / "project"
QUICK = {"iterations": 8, "shape": (16, 16, 16), "device": "cpu", "align": False}
LINE = "run series.h5 --species O,Si --iterations 8 --shape 16 16 16 --device cpu -q"


@pytest.fixture(autouse=True)
def reports(tmp_path, monkeypatch):
    """Works beside a tiny series. Drawing is slow, so each report's arguments are kept instead."""
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    shutil.copy(PROJECT / "series.h5", ".")
    calls = []
    monkeypatch.setattr("pcaet.report.write_report", lambda page, **given: calls.append(given))
    return calls


def command(line):
    with pytest.raises(SystemExit) as stop:
        cli.main(line.split())
    assert stop.value.code == 0


def test_every_option_of_the_command_is_a_keyword_with_the_same_default():
    parsed = cli.pcaet.get_command(click.Context(cli.pcaet), "run").make_context("run", ["s.h5"])
    for name in ("series", "output", "species", "quiet"):
        del parsed.params[name]
    assert parsed.params.pop("mpi") is False
    defaults = inspect.unwrap(pcaet.run).__kwdefaults__
    assert parsed.params | {"force": False, "progress": False, "comm": None} == defaults


@pytest.mark.filterwarnings("ignore:.*do not explain")  # the shifted images, unaligned
@pytest.mark.parametrize("align", [False, True])
def test_the_function_and_the_command_give_the_same_atoms(capsys, reports, align):
    options = QUICK | {"species": ["O", "Si"], "align": align}
    held = pcaet.run(pcaet.load_series("series.h5"), truth=PROJECT / "truth.xyz", **options)
    assert (os.listdir(), reports) == (["series.h5"], [])
    assert (held.score.found, held.score.false, held.score.species) == (100, 0, 100)
    assert (held.alignment is not None) == align
    stored = pcaet.run("series.h5", output="stored", **options)
    assert capsys.readouterr() == ("", "")
    command(LINE + (" --align" if align else " --no-align"))
    assert len(reports) == 2
    finished = pcaet.run("series.h5", output="out", resume=True, **options)
    RunFolder(Path("out")).file("atoms").unlink()
    resumed = pcaet.run("series.h5", output="out", resume=True, **options)
    for other in (stored, finished, resumed):
        for name in ("traced", "atoms"):
            np.testing.assert_equal(getattr(other, name).arrays, getattr(held, name).arrays)
            assert getattr(other, name).info == getattr(held, name).info
        np.testing.assert_equal(other.reconstruction.potential, held.reconstruction.potential)
        np.testing.assert_equal(*(run.alignment and vars(run.alignment) for run in (other, held)))


def test_with_a_folder_the_potential_is_not_held_during_refinement(monkeypatch):
    def watched(*arguments, **options):
        result = pcaet.reconstruct(*arguments, **options)
        potentials.append(weakref.ref(result.potential))
        return result

    potentials, alive = [], []
    monkeypatch.setattr(pipeline, "reconstruct", watched)
    refined = refinement.refined
    monkeypatch.setattr(
        refinement, "refined", lambda *a, **k: alive.append(potentials[0]()) or refined(*a, **k)
    )
    first = pcaet.run("series.h5", ["O", "Si"], "out", **QUICK)
    assert alive == [None]
    pcaet.run("series.h5", output="out", seed=1, **QUICK)
    with pytest.raises(pcaet.InputError, match=r"potential\.h5 was changed"):
        _ = first.reconstruction


def test_arrays_and_their_files_are_the_same_settings():
    mask = np.ones((16, 16, 16), bool)
    np.save("mask.npy", mask)
    pcaet.run("series.h5", output="out", support=mask, iterations=np.int64(2))
    options = {"output": "out", "iterations": 2, "resume": True}
    written = Path("out/potential.h5").stat().st_mtime_ns
    pcaet.run("series.h5", support="mask.npy", **options)
    assert Path("out/potential.h5").stat().st_mtime_ns == written
    mask[0] = False
    with pytest.raises(pcaet.InputError, match=r"other support.*without resume$"):
        pcaet.run("series.h5", support=mask, **options)


def test_progress_tells_of_each_stage_and_of_one_that_is_left_out(capsys):
    result = pcaet.run("series.h5", progress=True, **QUICK)
    said = capsys.readouterr().out.splitlines()
    assert [line.split(":")[0] for line in said[:3]] == ["survey", "reconstruct", "trace"]
    assert said[3:] == ["the atoms are not refined: that needs species"]
    assert result.atoms == result.traced
    assert "binning" in said[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resume": True}, "run: resume needs output"),
        ({"min_distance": 0}, "run: min_distance must be"),
        ({"series": np.ones(3)}, "run: series must be TiltSeries"),
        ({"truth": 3}, "must be Atoms"),
    ],
)
def test_a_mistake_is_refused_by_keyword(options, message):
    with pytest.raises(pcaet.InputError, match=message):
        pcaet.run(**{"series": "series.h5"} | options)


def test_a_project_may_move_but_another_series_is_not_taken_for_its_own(tmp_path, reports, capsys):
    Path("data").mkdir()
    pcaet.run(Path("series.h5").rename("data/series.h5"), output="runs/first", **QUICK)
    assert str(tmp_path) not in Path("runs/first/run.json").read_text()
    os.chdir(Path.cwd().rename(tmp_path / "moved"))
    command("report runs/first")
    assert reports[-1]["series"].images.shape == (12, 2, 16, 20)
    series = pcaet.load_series("data/series.h5")
    pcaet.save_series("data/series.h5", dataclasses.replace(series, images=series.images[::-1]))
    command("report runs/first")
    assert reports[-1]["series"] is None
    assert "give it with --series" in capsys.readouterr().err
