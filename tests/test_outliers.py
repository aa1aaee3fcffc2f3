"""Spikes, padding and scale bars leave the fit, and nothing else does."""

import dataclasses
import functools

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

import pcaet
from pcaet.physics.outliers import gross, screened
from specimens import cluster

pytestmark = pytest.mark.filterwarnings("error")
CONTRASTS = pytest.mark.parametrize("contrast", ["phase", "projection"])
NEEDLE = pcaet.needle(diameter=12, shell=2)


def imaged(atoms, contrast, dose=1.0):
    return pcaet.simulate(
        atoms,
        tilt_angles=range(-90, 90, 9),
        defocus=[100],
        image_shape=(72, 72),
        contrast=contrast,
        dose=dose and dose * (5e4 if contrast == "phase" else 2e7),
        oversampling=1,
        device="cpu",
    )


@functools.cache
def clean(contrast):
    return imaged(NEEDLE, contrast)


def spikes(images):
    rng = np.random.default_rng(0)
    images[rng.integers(20, size=60), 0, *rng.integers(72, size=(2, 60))] = 4 * images.max()


def x_ray(images):
    images[3, 0, 30:33, 40:44] = np.linspace(20, 30, 4) * images.max()


def borders(images):
    for tilt, image in enumerate(images):
        image[:, : tilt % 4], image[..., 72 - tilt % 3 :] = 0, 0


def hot_pixel_and_borders(images):
    borders(images)
    images[..., 20, 20] = 65535


def corner(images):
    images[..., np.add(*np.indices((72, 72))) < 14] = 0


def data_strip(images):
    images[..., 60:, :] = 0
    images[..., 63:68, 10:15] = np.linspace(0.5, 1, 5) * images.max()


def scale_bar(images):
    images[..., 66:68, 2:22] = 1.1 * images.max()
    images[..., 60:64, 8:16:2] += 0.4 * images.max()  # a label, too thin to be white


@CONTRASTS
@pytest.mark.parametrize(
    "spoil", [spikes, x_ray, borders, hot_pixel_and_borders, corner, data_strip, scale_bar]
)
def test_what_was_spoilt_is_masked(contrast, spoil):
    before = clean(contrast).images + np.float32(300 * (contrast == "projection"))
    spoil(images := before.copy())
    with pytest.warns(UserWarning, match="are left out"):
        mask = screened(dataclasses.replace(clean(contrast), images=images)).mask[:]
    assert mask[images != before].all()
    assert not mask[..., 24:48, 24:48][(images == before)[..., 24:48, 24:48]].any()


@CONTRASTS
@pytest.mark.parametrize("dose", [None, 0.005, 1])
@pytest.mark.parametrize("name", ["lone atom", "dopant", "zone axis"])
def test_no_specimen_and_no_noise_is_masked(contrast, dose, name):
    crystal = bulk("Au", cubic=True).repeat(4)
    crystal.center(about=0)
    atoms = {"lone atom": Atoms("Pt", [(1.25, 0.25, 3)]), "zone axis": crystal}.get(name)
    series = imaged(atoms or NEEDLE + Atoms("Pt", [(0.25, 0.25, 8)]), contrast, dose)
    assert screened(series) is series


@CONTRASTS
def test_spoilt_images_give_the_atoms_of_clean_ones(contrast):
    series = clean(contrast)
    images = series.images + np.float32(300 * (contrast == "projection"))
    for spoil in (scale_bar, borders, spikes):
        spoil(images)
    with pytest.warns(UserWarning, match="are left out"):
        volume = pcaet.reconstruct(dataclasses.replace(series, images=images), device="cpu")
    expected = pcaet.reconstruct(series, device="cpu").potential
    assert np.corrcoef(volume.potential.ravel(), expected.ravel())[0, 1] > 0.97


def test_a_common_count_that_forms_a_run_by_chance_is_no_paint():
    image = np.zeros((80, 80), np.uint16)
    image[20:60, 20:60] = np.random.default_rng(0).poisson(2, (40, 40))
    image[30, 28:42] = [15, 15, 15, *[1] * 8, 15, 15, 15]
    assert not gross(image, np.zeros(image.shape, bool), 15).any()


def test_the_empty_corners_of_a_tight_field_are_no_padding():
    how = {"contrast": "projection", "tilt_angles": range(-56, 66, 5), "pixel_size": 0.4}
    series = pcaet.simulate(cluster(["Pt"], radius=6), dose=1e6, **how)
    assert screened(series) is series
