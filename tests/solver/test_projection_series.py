"""From projections to atoms."""

import dataclasses
import functools
import html
import re

import numpy as np
import pytest
from ase import Atoms
from scipy.spatial import KDTree

import pcaet
from pcaet import cli
from pcaet.physics import geometry
from shared_data import shared_file
from specimens import cluster
from strategies import central_difference

TRUTH = cluster(["Fe", "Pt"], radius=8, spacing=2.8)
ANGLES = np.column_stack([np.full(30, 2.0), np.linspace(-70, 70, 30), np.linspace(-0.6, 0.5, 30)])


@functools.cache
def series(dose=3e5):
    return pcaet.simulate(
        TRUTH, contrast="projection", tilt_angles=ANGLES, pixel_size=0.4, dose=dose
    )


def assert_found(result, error=8, **options):
    atoms = pcaet.trace(result.potential, result.voxel_size, ["Pt", "Fe"])
    score = pcaet.compare(atoms, TRUTH, **options)
    assert (score.found, score.species) == (100, 100)
    assert score.false < 3  # iron is a seventh as bright as platinum, and as faint as its streaks
    assert score.position_error < error


def test_counted_projections_give_the_atoms_and_their_species():
    assert series().images.dtype.kind == "u"
    assert_found(pcaet.reconstruct(series()))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_and_each_images_background_change_nothing(unit):
    plain = pcaet.reconstruct(series())
    backgrounds = np.random.default_rng(0).normal(-100, 300, (30, 1))
    images = unit * (series().images + backgrounds[..., None, None])
    result = pcaet.reconstruct(dataclasses.replace(series(), images=images))
    np.testing.assert_allclose(
        result.potential / unit, plain.potential, atol=1e-3 * plain.potential.max()
    )
    found = np.array(result.settings["background"]) / unit
    np.testing.assert_allclose(found, backgrounds, atol=0.1 * series().images.mean())


def test_denoised_images_are_still_regularised():
    from scipy.ndimage import gaussian_filter

    smooth = gaussian_filter(series(3e4).images.astype(float), (0, 0, 1, 1))
    noisy, denoised = (
        pcaet.reconstruct(dataclasses.replace(series(3e4), images=images)).settings["weight"]
        for images in (series(3e4).images, smooth)
    )
    # The filter leaves 0.28 of the noise's rms, and under 0.001 of it at the highest frequencies.
    assert 0.2 < denoised / noisy < 0.6


def test_a_dense_film_with_no_coarse_features_is_aligned():
    sites = np.random.default_rng(0).uniform(-1, 1, (3400, 3)) * [70, 11, 11]
    for _ in range(30):  # pushed apart, as in a glass
        first, second = KDTree(sites).query_pairs(2.6, output_type="ndarray").T
        gaps = sites[first] - sites[second]
        pushes = 0.4 * gaps * (2.6 / np.linalg.norm(gaps, axis=1, keepdims=True) - 1)
        np.add.at(sites, np.r_[first, second], np.r_[pushes, -pushes])
    shifts = np.random.default_rng(1).normal(0, 1, (36, 1, 2))
    angles = np.linspace(-56, 56, 36)
    moved = pcaet.simulate(
        Atoms(["Ta"] * len(sites), sites), contrast="projection", tilt_angles=angles,
        pixel_size=0.35, image_shape=(48, 120), allow_outside=True, shifts=shifts,
    )  # fmt: skip
    errors = (pcaet.reconstruct(moved, align=True, thickness=28).alignment.shifts - shifts).ravel()
    rigid = geometry.rotations(geometry.stage_angles(angles))[:, :2].reshape(-1, 3)
    assert np.std(errors - rigid @ np.linalg.lstsq(rigid, errors)[0]) < 0.1


def test_alignment_finds_shifts_and_the_tilt_axis():
    shifts = np.random.default_rng(1).normal(0, 1.2, (30, 1, 2))
    moved = pcaet.simulate(
        TRUTH, contrast="projection", tilt_angles=ANGLES[:, 1], pixel_size=0.4, dose=1e6,
        image_shape=(64, 64), shifts=shifts, axis_error=3,
    )  # fmt: skip
    result = pcaet.reconstruct(moved, align=True)
    assert result.alignment.tilt_axis == pytest.approx(3, abs=0.3)
    assert_found(result, 10, register=True)
    assert_found(pcaet.reconstruct(result.alignment.apply(moved)), 10, register=True)


def test_a_resumed_run_has_the_bits_of_an_unbroken_one_on_other_threads(tmp_path):
    options = {"thickness": 20, "checkpoint": tmp_path / "state", "checkpoint_every": 1}
    pcaet.reconstruct(series(), iterations=2, threads=1, **options)
    resumed = pcaet.reconstruct(series(), iterations=4, threads=3, resume=True, **options)
    whole = pcaet.reconstruct(series(), iterations=4, threads=2, thickness=20)
    assert resumed.potential.tobytes() == whole.potential.tobytes()
    assert resumed.settings == whole.settings


def test_the_cuda_back_end_gives_the_same_volume(standin):
    few = pcaet.TiltSeries(
        series().images[::6, :, 16:36, 14:36], ANGLES[::6], pixel_size=0.4, contrast="projection"
    )
    cpu, cuda = (pcaet.reconstruct(few, iterations=2, device=name) for name in ("cpu", "cuda"))
    np.testing.assert_allclose(cuda.potential, cpu.potential, atol=1e-4 * cpu.potential.max())


def test_the_forward_models_gradient_matches_finite_differences():
    mask = np.random.default_rng(0).random(series().images.shape[2:]) < 0.1
    model = pcaet.ForwardModel(dataclasses.replace(series(), mask=mask))
    volume, direction = np.random.default_rng(0).uniform(0, 3, (2, *model.shape))
    loss, gradient = model.gradient(volume, [3, 20])
    assert loss == model.loss(volume, [3, 20])
    expected = central_difference(lambda v: model.loss(v, [3, 20]), volume, direction, 0.5)
    assert np.vdot(gradient, direction) == pytest.approx(expected, rel=1e-3)
    assert model.images(volume, [3]).shape == (1, *series().images.shape[1:])


def test_a_blank_image_is_ignored_and_a_blank_series_refused():
    images = series().images.copy()
    images[7] = 0
    with pytest.warns(UserWarning, match="tilt 7 is blank"):
        assert_found(pcaet.reconstruct(dataclasses.replace(series(), images=images)))
    with pytest.raises(pcaet.InputError, match="every image is blank"), pytest.warns(match="blank"):
        pcaet.reconstruct(dataclasses.replace(series(), images=0 * images))


@pytest.mark.parametrize("flags", [[], ["--align"]])
def test_the_commands_make_a_report_without_volts_or_defoci(tmp_path, monkeypatch, capsys, flags):
    monkeypatch.chdir(tmp_path)
    pcaet.save_atoms("truth.xyz", TRUTH)
    for command in (
        [
            "simulate",
            "truth.xyz",
            "--contrast",
            "projection",
            "--tilts",
            "24",
            "--dose",
            "3e5",
            "--pixel-size",
            "0.4",
        ],
        ["run", "series.h5", "--species", "Fe,Pt", *flags],
    ):
        with pytest.raises(SystemExit, match=r"^0$"):
            cli.main(command)
    said = capsys.readouterr().out
    assert "R factor" in said
    assert pcaet.compare(pcaet.load_atoms("out/atoms.xyz"), TRUTH, register=True).found == 100
    page = re.sub(
        r"<script.*?</script>|<[^>]*>", " ", (tmp_path / "out/report.html").read_text(), flags=re.S
    )
    assert "in their unit per Å" in html.unescape(page)
    assert not re.search(r"(?i:defoc|volt|keV|potential)|\bV\b", page)


def test_a_measured_film_gives_its_published_atoms():
    from pcaet.scoring.score import match

    folder = shared_file("experimental/ta_film")
    film = pcaet.import_series(
        folder / "area44.npy",
        tilt_angles=folder / "angles.txt",
        pixel_size=0.3216,
        contrast="projection",
    )
    atoms = pcaet.run(film, ["Ta"], thickness=46).atoms.positions
    published = pcaet.load_atoms(folder / "area44_atoms.xyz").positions
    scored = [(np.abs(p[:, :2]) < [12.9, 7.7]).all(axis=1) for p in (atoms, published)]
    ours, theirs = match(atoms, published)
    assert scored[1][theirs].sum() >= 0.88 * scored[1].sum()
    assert scored[0].sum() - scored[0][ours].sum() <= 0.2 * scored[1].sum()
