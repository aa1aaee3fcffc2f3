"""Species come from the absolute scale, or in projections from ratios, and not from the names."""

import functools
import re
import warnings

import ase.build
import numpy as np
import pytest
from ase.build import bulk

import pcaet
from pcaet.pipeline import files
from pcaet.tracing.species import identify, rival
from specimens import cluster

CPU = {"device": "cpu", "threads": 1}
ADF = {"contrast": "projection", "dose": 1e7}
LOW_VOLTAGE = {"microscope": pcaet.Microscope(energy=80e3, aperture=38), "defocus": [-60, -150]}


def ball(formula, lattice, a, radius):
    atoms = ase.build.bulk(formula, lattice, a=a, cubic=True).repeat(5)
    atoms.positions -= atoms.positions.mean(axis=0) + 0.1
    atoms.rotate(17, (1, 2, 3))
    return atoms[np.linalg.norm(atoms.positions, axis=1) < radius]


def doped(atoms, number):
    atoms.numbers[len(atoms) // 2] = number
    return atoms


JOBS = {
    "silica": (cluster(), {}),
    "Pt in silica": (doped(cluster(), 78), {}),
    "silicon at 80 keV": (ball("Si", "diamond", 5.43, 7), LOW_VOLTAGE),
    "blurred germanium": (ball("Ge", "diamond", 5.65, 7), {"thermal_sigma": 0.24, "dose": 2e4}),
    "iron oxide": (cluster(["O", "Fe"]), {}),
    "lithium fluoride": (ball("LiF", "rocksalt", 4.03, 6.5), {"dose": 13000}),
    "ADF of silica": (cluster(), ADF),
    "ADF of Pt in silica": (doped(cluster(), 78), ADF),
    "ADF of silicon": (ball("Si", "diamond", 5.43, 7), ADF),
    "faint ADF of ceria": (ball("CeO2", "fluorite", 5.41, 7), ADF | {"dose": 3e4}),
}


@functools.cache
def imaged(job):
    truth, how = JOBS[job]
    how = {"defocus": [-120, -300], "image_shape": (40, 40), "allow_outside": True} | how
    series = pcaet.simulate(truth, tilt_angles=np.arange(-90, 90, 10), **how, **CPU)
    return truth, series, pcaet.reconstruct(series, **CPU).potential


def test_a_dense_metal_is_not_too_crowded_to_be_itself():
    sites = bulk("W", cubic=True).repeat(4).positions
    values = np.random.default_rng(0).normal(1, 0.03, len(sites))
    mixture = identify(values, np.array([14, 74]), "projection", sites)
    assert mixture.probabilities(values).argmax(axis=0).all()


def solve(job, species):
    """The truth, the refined atoms, and the atomic number of any element that is not named."""
    truth, series, potential = imaged(job)
    with warnings.catch_warnings(action="ignore"):
        traced = pcaet.trace(potential, 0.5, species, contrast=series.contrast, threads=1)
        atoms = pcaet.refine(series, traced, species=species, **CPU)
    unnamed = re.search(r"not named, with Z near (\d+)", atoms.info.get("cause", ""))
    return truth, atoms, unnamed and int(unnamed[1])


@pytest.mark.parametrize(
    ("job", "species"),
    [
        ("Pt in silica", "O,Si,Pt"),
        ("silica", "Li,O,Si,Ge"),
        ("silicon at 80 keV", "O,Si,Ca"),
        ("blurred germanium", "Si,Ge"),
        ("ADF of Pt in silica", "O,Si,Pt"),
        ("ADF of silica", "O,Si,Au"),
        ("ADF of silicon", "Si,Bi"),
    ],
)
def test_a_dopant_is_found_and_an_absent_element_gets_no_atoms(job, species):
    truth, atoms, unnamed = solve(job, species)
    score = pcaet.compare(atoms, truth)
    assert (score.found, score.false, score.species, unnamed) == (100, 0, 100, None)


@pytest.mark.parametrize(
    ("job", "species", "least", "most"),
    [
        ("silica", "Si", 6, 11),
        ("silica", "O", 13, 20),
        ("Pt in silica", "O,Si", 47, 92),
        ("iron oxide", "Fe", 6, 11),
        ("silicon at 80 keV", "Ge", 11, 16),
        ("ADF of silica", "Si", 6, 10),
        ("ADF of Pt in silica", "O,Si", 20, 92),
    ],
)
def test_an_element_that_is_not_named_is_detected(job, species, least, most):
    assert least <= solve(job, species)[2] <= most


def test_an_invisible_light_element_does_not_take_the_heavy_atoms_and_is_said_to_be_missed():
    truth, atoms, _ = solve("faint ADF of ceria", "O,Ce")
    score = pcaet.compare(atoms, truth[truth.numbers == 58])
    assert (score.found, score.false, score.species) == (100, 0, 100)
    assert atoms.info["missed"] == pytest.approx({"O": 1, "Ce": 0}, abs=0.01)
    assert "100% of any O" in files.describe(atoms)


def test_the_share_that_is_expected_to_be_missed_is_about_the_true_one(tmp_path):
    truth, atoms, _ = solve("lithium fluoride", "Li,F")
    missed = 1 - pcaet.compare(atoms, truth[truth.numbers == 3]).found / 100
    assert atoms.info["explained"]
    assert 0.1 < missed < 0.5
    assert atoms.info["missed"]["Li"] == pytest.approx(missed, abs=0.1)
    pcaet.save_atoms(tmp_path / "atoms.xyz", atoms)
    assert pcaet.load_atoms(tmp_path / "atoms.xyz").info["missed"] == atoms.info["missed"]


@pytest.mark.parametrize("species", ["C,N,O,S", "O,Ni,Pt"])
@pytest.mark.parametrize("contrast", ["phase", "projection"])
def test_noise_gives_no_atoms_however_many_species_are_named(contrast, species):
    images = np.random.default_rng(1).poisson(100, (20, 1, 48, 48))
    lens = (
        {"defocus": [-250], "microscope": pcaet.Microscope(aperture=19)}
        if contrast == "phase"
        else {}
    )
    series = pcaet.TiltSeries(
        images, np.arange(-90, 90, 9), pixel_size=0.5, contrast=contrast, **lens
    )
    with warnings.catch_warnings(action="ignore"):
        potential = pcaet.reconstruct(series, **CPU).potential
        assert len(pcaet.trace(potential, 0.5, species, contrast=contrast)) < 3


def test_light_atoms_do_not_pass_for_wide_heavy_ones():
    truth = cluster(["Cu", "Zr"], radius=6, spacing=3)
    lens = pcaet.Microscope(energy=200e3, aperture=24)
    how = {"tilt_angles": range(-80, 81, 8), "defocus": [110], "pixel_size": 0.4, "dose": 1e5}
    series = pcaet.simulate(truth, microscope=lens, **how, **CPU)
    start = truth.copy()
    start.numbers = np.where(truth.numbers == 40, 78, 40)
    found = pcaet.refine(series, start, species=["Cu", "Zr", "Pt"], **CPU)
    assert pcaet.compare(found, truth).species == 100


def test_projections_of_one_element_name_a_rival_only_if_its_spacing_fits():
    silicon = bulk("Si", cubic=True).repeat(2).positions
    iron = np.full(len(silicon), 26)
    assert rival(np.array([14, 26]), np.ones(2), iron, silicon) == 14
    assert rival(np.array([8, 26]), np.ones(2), iron, silicon) is None


@pytest.mark.parametrize(("nitrogen", "expected"), [(0.08, 31), (0.04, None)])
def test_projections_of_two_elements_name_a_rival_by_their_ratio(nitrogen, expected):
    brightness = np.array([nitrogen, 0.5, 1])
    assert rival(np.array([7, 31, 47]), brightness, np.array([7, 47]), np.eye(3)[:2]) == expected
