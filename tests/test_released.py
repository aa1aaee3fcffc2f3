"""The two promises: released programs keep working, and stored files keep opening.

``released/surface.json`` lists every released name, parameter and option. When the surface grows,
``python tests/test_released.py`` adds to the list. Nothing is ever taken out of it.

Every other file in ``released`` stands for its format's version, so none may be written again.
``released/project`` holds a series, and three folders of the command `RUN` on it: one finished
(less its report), one stopped in the reconstruction and one in the refinement.
"""

import importlib
import importlib.util
import inspect
import json
import shutil
from pathlib import Path

import click
import h5py
import numpy as np
import pytest

import pcaet
from pcaet import cli
from pcaet.refinement import rounds

STORED = Path(__file__).parent / "released"
MODULES = [
    "pcaet",
    "pcaet.ops",
    "pcaet.reference",
    "pcaet.operators",
    "pcaet.report",
    "pcaet.torch",
]
RUN = "run series.h5 --species O,Si --iterations 8 --shape 16 16 16 --align --device cpu"


def parameters(function):
    """Each parameter as it binds a caller: its position if it has one, and whether it is needed."""
    return [
        (f"{place}:" if p.kind < p.VAR_POSITIONAL else "") + p.name + "!" * (p.default is p.empty)
        for place, p in enumerate(inspect.signature(function).parameters.values())
        if p.name != "self"
    ]


def module_surface(module):
    found = {}
    for name in importlib.import_module(module).__all__:
        thing, full = getattr(importlib.import_module(module), name), f"{module}.{name}"
        is_call = callable(thing) and thing is not pcaet.InputError
        found[full] = parameters(thing) if is_call else []
        if is_call and inspect.isclass(thing):
            for member in {*vars(thing), *thing.__annotations__}:
                value = getattr(thing, member, None)
                if not member.startswith("_"):
                    found[f"{full}.{member}"] = (
                        parameters(value) if inspect.isfunction(value) else []
                    )
    return found


def command_surface():
    context, found = click.Context(cli.pcaet), {}
    for name in cli.pcaet.list_commands(context):
        found[f"pcaet {name}"] = [
            word + "!" * p.required
            for p in cli.pcaet.get_command(context, name).params
            for word in (*p.opts, *p.secondary_opts)
        ]
    return found


def surface(with_torch):
    modules = MODULES if with_torch else MODULES[:-1]
    return {
        k: v for part in (*map(module_surface, modules), command_surface()) for k, v in part.items()
    }


def listed_and_present(name):
    """The surface in a file and that of the package, without torch's if it is not installed."""
    with_torch = importlib.util.find_spec("torch") is not None
    listed = json.loads((STORED / name).read_text())
    listed = {k: set(v) for k, v in listed.items() if with_torch or not k.startswith("pcaet.torch")}
    return listed, {k: set(v) for k, v in surface(with_torch).items()}


def test_the_public_surface_is_the_listed_one():
    listed, present = listed_and_present("surface.json")
    assert present == listed


def test_every_call_of_the_first_release_still_binds():
    released, present = listed_and_present("surface_first_release.json")
    assert not released.keys() - present.keys()
    for name, words in released.items():
        accepted = {word.rstrip("!") for word in present[name]}
        accepted |= {word.partition(":")[2] for word in accepted}  # by keyword too
        assert {word.rstrip("!") for word in words} <= accepted, name
        assert {word for word in present[name] if word.endswith("!")} <= words, name


def test_a_series_with_every_optional_field_opens():
    series = pcaet.load_series(STORED / "series_v1.h5")
    assert series.images.shape == (4, 2, 12, 14)
    assert series.tilt_angles.tolist() == [[2, tilt, 0] for tilt in (-60, -20, 20, 60)]
    assert (series.absorption, series.microscope.mtf, series.mask.sum()) == (0.05, (1, 0.7), 12)
    assert (series.vacuum[3, 1], series.shifts[3, 1].tolist()) == (5000, [0.1, -0.2])


def test_an_alignment_opens_on_its_own_and_within_a_result():
    found = pcaet.load_alignment(STORED / "alignment_v1.h5")
    np.testing.assert_equal(vars(found), vars(pcaet.load_result(STORED / "result_v1.h5").alignment))
    assert found.tilt_axis == pytest.approx(2.787, abs=1e-3)
    assert set(found.aberrations) == {"C12", "phi12", "C30"}
    assert found.apply(pcaet.load_series(STORED / "series_v1.h5")).shifts is not None


def stored(path):
    """The part of a checkpoint that every release reads, with any volume as ``[z, y, x]``."""
    with h5py.File(path) as file:
        kept = {name: value[()] for name, value in file["state"].items()}
        if "estimate" in file:
            rows = json.loads(file.attrs["identity"])["shape"][1]
            kept["volume"] = np.hstack(file["estimate"][()].transpose(0, 1, 3, 2))[:, :rows]
    return kept


def as_from_another_release(path):
    """Such a file's own state may mean anything, so it must be left unread."""
    with h5py.File(path, "r+") as file:
        file.attrs["release"] = "0.0.1"


def assert_reconstruction_goes_on(path, align):
    kept, series, seen = stored(path), pcaet.load_series(STORED / "series_v1.h5"), []
    options = {"align": align, "checkpoint": path, "resume": True, "device": "cpu"}
    same = pcaet.reconstruct(series, iterations=2, **options)
    np.testing.assert_array_equal(same.potential, kept["volume"])
    assert not align or np.any(same.alignment.defocus != series.defocus)
    further = pcaet.reconstruct(series, iterations=3, callback=seen.append, **options)
    assert [step.iteration for step in seen] == [3]
    np.testing.assert_array_equal(further.cost[:2], kept["costs"])
    assert further.cost[2] < further.cost[1]
    return further


def assert_refinement_goes_on(path, monkeypatch):
    kept, series = stored(path), pcaet.load_series(STORED / "series_v1.h5")
    atoms, starts, advance = pcaet.load_atoms(STORED / "atoms.xyz"), [], rounds.advance
    unbroken = pcaet.refine(series, atoms)

    def recorded(at, progress, threads):
        afresh = vars(progress) == vars(rounds.Progress(given=len(atoms)))
        starts.append((at.scene.positions.copy(), afresh))
        return advance(at, progress, threads)

    monkeypatch.setattr(rounds, "advance", recorded)
    resumed = pcaet.refine(series, atoms, checkpoint=path, checkpoint_every=1, resume=True)
    positions, afresh = starts[0]
    np.testing.assert_array_equal(positions, kept.get("sites", kept.get("values"))[:, :3])
    assert afresh
    assert stored(path)["steps"] == kept["steps"] + len(starts)
    assert list(resumed.symbols) == list(unbroken.symbols) == list(atoms.symbols)
    errors = np.transpose([unbroken.arrays[f"sigma_{axis}"] for axis in "xyz"])
    # Each fit stops a little short of the optimum, at a place that depends on its path.
    assert np.sqrt(np.mean(((resumed.positions - unbroken.positions) / errors) ** 2)) < 0.25


@pytest.mark.parametrize(("name", "align"), [("reconstruct_v1", True), ("unaligned_v1", False)])
def test_a_checkpoint_of_a_reconstruction_resumes(tmp_path, name, align):
    assert_reconstruction_goes_on(shutil.copy(STORED / f"{name}.checkpoint", tmp_path), align)


def test_a_checkpoint_of_a_refinement_resumes(tmp_path, monkeypatch):
    assert_refinement_goes_on(shutil.copy(STORED / "refine_v1.checkpoint", tmp_path), monkeypatch)


def test_checkpoints_of_version_2_resume_in_a_later_release(tmp_path, monkeypatch):
    assert_reconstruction_goes_on(shutil.copy(STORED / "reconstruct_v2.checkpoint", tmp_path), True)
    assert_refinement_goes_on(shutil.copy(STORED / "refine_v2.checkpoint", tmp_path), monkeypatch)


def test_a_reconstruction_of_another_release_goes_on_from_its_volume(tmp_path):
    series, path = pcaet.load_series(STORED / "series_v1.h5"), tmp_path / "saved"
    pcaet.reconstruct(series, iterations=2, checkpoint=path, checkpoint_every=2, device="cpu")
    as_from_another_release(path)
    resumed = assert_reconstruction_goes_on(path, False)
    # The momentum is lost, so the next iteration is the first one from that volume.
    afresh = pcaet.reconstruct(series, iterations=1, initial=stored(path)["volume"], device="cpu")
    np.testing.assert_array_equal(resumed.potential, afresh.potential)


def test_a_refinement_of_another_release_goes_on_from_its_atoms(tmp_path, monkeypatch):
    series, path = pcaet.load_series(STORED / "series_v1.h5"), tmp_path / "saved"
    pcaet.refine(
        series, pcaet.load_atoms(STORED / "atoms.xyz"), checkpoint=path, checkpoint_every=1
    )
    as_from_another_release(path)
    assert_refinement_goes_on(path, monkeypatch)


@pytest.fixture
def project(tmp_path, monkeypatch):
    """The stored project, far from where it was made."""
    monkeypatch.chdir(shutil.copytree(STORED / "project", tmp_path / "moved"))


def command(line):
    with pytest.raises(SystemExit) as stop:
        cli.main(line.split())
    assert stop.value.code == 0


@pytest.mark.usefixtures("project")
def test_a_finished_folder_is_reported_with_its_series(capsys):
    command("report finished")
    page = Path("finished/report.html").read_text("utf-8")
    for shown in ("Figure: images", "Figure: alignment", "<th>refine</th>"):
        assert shown in page
    assert capsys.readouterr().err == ""


@pytest.mark.usefixtures("project")
@pytest.mark.parametrize(
    ("folder", "skipped", "picometres"),
    [("finished", 3, 1e-6), ("in_refinement", 2, 0.2), ("in_reconstruction", 0, 1)],
)
def test_a_folder_resumes_to_the_released_atoms(capsys, folder, skipped, picometres):
    """The error bars are about 1 pm. Each fit stops about a tenth of that from the optimum."""
    expected = pcaet.load_atoms("finished/atoms.xyz")
    costs = pcaet.load_result("finished/potential.h5").cost
    command(f"{RUN} --resume -o {folder}")
    assert capsys.readouterr().out.count("finished before") == skipped
    score = pcaet.compare(pcaet.load_atoms(f"{folder}/atoms.xyz"), expected)
    assert (score.found, score.false, score.species) == (100, 0, 100)
    assert score.position_error < picometres
    np.testing.assert_array_equal(pcaet.load_result(f"{folder}/potential.h5").cost[:3], costs[:3])
    assert json.loads(Path(folder, "run.json").read_text())["series"] == "../series.h5"
    assert Path(folder, "report.html").exists()
    assert not list(Path(folder).glob("*.checkpoint"))


if __name__ == "__main__":
    lines = (
        f"{json.dumps(name)}: {json.dumps(words)}" for name, words in sorted(surface(True).items())
    )
    (STORED / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
