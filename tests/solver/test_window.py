"""Leaving out the vacuum around a specimen."""

import dataclasses
import functools
import signal

import numpy as np
import pytest
from ase import Atom

import pcaet
from pcaet.models.region import Region
from pcaet.models.voxels import VoxelModel
from pcaet.runtime.communicator import Communicator
from pcaet.solver import window

OPTIONS = {"device": "cpu"}


@pytest.fixture(autouse=True)
def _small_volumes_too(monkeypatch):
    monkeypatch.setattr(window, "LEAST_VOXELS", 0)


@functools.cache
def specimen(stray=None):
    atoms = pcaet.needle(diameter=11, shell=0)
    if stray:
        atoms.append(Atom("O", stray))
    series = pcaet.simulate(
        atoms, tilt_angles=range(-90, 90, 6), defocus=[-100, -250], image_shape=(72, 80), dose=5e4
    )
    return atoms, series


def test_a_window_gives_the_whole_shape_and_atoms_as_good_as_the_whole_volumes():
    atoms, series = specimen()
    seen = []
    inner = pcaet.reconstruct(series, callback=lambda i: seen.append(i.potential), **OPTIONS)
    whole = pcaet.reconstruct(series, support="cylinder", **OPTIONS)
    assert "window" not in whole.settings
    assert np.prod(inner.settings["window"]) < whole.potential.size / 2
    assert inner.potential.shape == whole.potential.shape
    np.testing.assert_array_equal(seen[-1], inner.potential)
    ours, theirs = (
        pcaet.compare(pcaet.trace(r.potential, 0.5, ["Si"]), atoms) for r in (inner, whole)
    )
    assert (ours.found, ours.false) == (100, 0)
    assert ours.position_error < 1.1 * theirs.position_error


def test_an_alignment_works_in_a_window():
    atoms = pcaet.needle(diameter=14, shell=5)
    series = pcaet.simulate(
        atoms, tilt_angles=range(-90, 90, 6), defocus=[-100, -250], image_shape=(64, 80), dose=5e4
    )
    moves = np.random.default_rng(0).integers(-1, 2, (len(series), 2))
    images = np.array([np.roll(*pair, (2, 1)) for pair in zip(series.images, moves, strict=True)])
    series = dataclasses.replace(series, images=images)
    result = pcaet.reconstruct(series, align=True, iterations=5, **OPTIONS)
    assert "window" in result.settings
    traced = pcaet.trace(result.potential, 0.5, ["O", "Si"])
    score = pcaet.compare(traced, atoms, register=True)
    assert score.found > 97
    assert score.position_error < 10


@pytest.mark.parametrize("stray", [(9.0, 1.0, -14.0), (2.0, -16.0, 1.0)])
def test_a_lone_atom_that_the_images_variance_hides_brings_back_the_whole_volume(
    monkeypatch, stray
):
    _, series = specimen(stray)
    monkeypatch.setattr(
        "pcaet.pipeline.reconstruction.suggest",
        lambda measurements, whole: window.Window((48, 48, 48), whole),
    )
    numbers = []
    result = pcaet.reconstruct(
        series, iterations=2, callback=lambda i: numbers.append(i.iteration), **OPTIONS
    )
    whole = pcaet.reconstruct(series, iterations=2, support="cylinder", **OPTIONS)
    assert numbers == [1, 2]
    assert result.settings == whole.settings
    np.testing.assert_array_equal(result.potential, whole.potential)


def test_a_light_atom_is_seen_beside_a_specimen_that_is_far_brighter(monkeypatch):
    particle = pcaet.needle(diameter=16, shell=3)
    monkeypatch.setattr(
        "pcaet.pipeline.reconstruction.suggest", lambda _, whole: window.Window((50, 50, 50), whole)
    )
    for atoms, kept in ((particle, True), (particle + Atom("O", (18, 2, 5)), False)):
        series = pcaet.simulate(
            atoms, tilt_angles=range(-90, 90, 6), image_shape=(64, 96), dose=3e4, oversampling=1
        )
        assert ("window" in pcaet.reconstruct(series, iterations=1, **OPTIONS).settings) == kept


@pytest.mark.parametrize("change", ["film", "weight"])
def test_there_is_no_window_unless_the_images_show_vacuum_all_round(change):
    _, series = specimen()
    options = OPTIONS | ({"weight": 1.0} if change == "weight" else {})
    if change == "film":
        speckle = 1 + 0.05 * np.random.default_rng(0).standard_normal(series.images.shape)
        series = dataclasses.replace(series, images=series.images * speckle)
    assert "window" not in pcaet.reconstruct(series, iterations=1, **options).settings


def test_a_window_is_widened_for_a_missing_wedge():
    _, series = specimen()
    kept = {name: getattr(series, name)[7:24] for name in ("images", "tilt_angles", "defocus")}
    full, wedge = (
        pcaet.reconstruct(each, iterations=1, **OPTIONS).settings["window"][0]
        for each in (series, dataclasses.replace(series, **kept))
    )
    assert wedge > 1.2 * full


# In the first iteration, in the pass over the whole volume after it, and later.
@pytest.mark.parametrize("call", [10, 40, 70])
def test_a_run_in_a_window_resumes_to_the_same_bits(tmp_path, monkeypatch, call):
    _, series = specimen()
    options = OPTIONS | {"iterations": 3}
    unbroken = pcaet.reconstruct(series, threads=2, **options)
    add_back, calls = VoxelModel.add_back, iter(range(1000))

    def interrupted(*arguments):
        if next(calls) == call:
            signal.raise_signal(signal.SIGINT)
        add_back(*arguments)

    monkeypatch.setattr(VoxelModel, "add_back", interrupted)
    options["checkpoint"] = tmp_path / "saved"
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        pcaet.reconstruct(series, threads=1, **options)
    signal.signal(signal.SIGINT, before)
    resumed = pcaet.reconstruct(series, resume=True, threads=3, **options)
    assert "window" in resumed.settings
    assert resumed.settings == unbroken.settings
    np.testing.assert_array_equal(resumed.potential, unbroken.potential)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_ranks_rows_of_a_window_make_up_the_whole_volume(size):
    inner = window.Window((4, 40, 4), Region((8, 50, 8), "cylinder", 4))
    volume = np.random.default_rng(0).random(inner.shape, np.float32)
    parts, rows = [], []
    for rank in range(size):
        ranks = Communicator()
        ranks.rank, ranks.size = rank, size
        own = ranks.slab(40).own
        parts.append(inner.padded(volume[:, own.start : own.stop], ranks))
        rows += inner.rows(ranks)
    assert rows == list(range(50))
    np.testing.assert_array_equal(np.hstack(parts), np.pad(volume, [(2, 2), (5, 5), (2, 2)]))
