"""The planned precision is that of the manual's equation, and that which a run reaches."""

import json

import numpy as np
import pytest
from ase import Atoms

import pcaet
from pcaet import planning
from pcaet.physics import optics, scattering
from specimens import cluster, small_series


@pytest.fixture
def plan(command):
    def run(atoms, options, status=0):
        pcaet.save_atoms("model.xyz", atoms)
        captured = command(f"plan model.xyz {options}", status=status)
        return json.loads(captured.out) if "--json" in options else captured.out + captured.err

    return run


def test_a_lone_atom_has_the_bound_of_the_equation(plan):
    options = "--tilts 8 --defocus 200 --dose 20000 --mtf 1,0.5 --gain 4 --readout-noise 50 --json"
    (found,) = plan(Atoms("Si"), options)["species"]
    q, dq = np.linspace(0, 19e-3 / optics.wavelength(300e3), 2000, retstep=True)
    potential = scattering.form_factor(14, q) * scattering.blur(0.08, q)
    noise = 1 + (50 / 4) ** 2 / (20000 / 8 * 0.5**2)
    contrast = (np.sin(np.pi * optics.wavelength(300e3) * 200 * q**2) * (1 - q / 2)) ** 2 / noise
    density = 4 * 20000 * (optics.interaction(300e3) * potential) ** 2 * contrast * 2 * np.pi * q
    assert found["signal_to_noise"] == pytest.approx(np.sqrt(density.sum() * dq), rel=0.02)
    along_axis = np.sum(density * (2 * np.pi * q) ** 2 / 2) * dq
    assert found["sigma"][1] == pytest.approx(100 / np.sqrt(along_axis), rel=0.02)


def test_a_refinement_reaches_the_planned_error(plan):
    planned = plan(cluster(), "--tilts 30 --defocus -130 -320 --dose 100000 --json")
    score = pcaet.compare(pcaet.refine(small_series(), cluster(), device="cpu"), cluster())
    assert score.position_error == pytest.approx(planned["position_error"], rel=0.15)


def test_a_missing_wedge_costs_precision_along_the_beam(plan):
    whole, wedge = (plan(Atoms("O"), f"--span {s} --json")["species"][0] for s in (180, 100))
    assert whole["sigma"][0] == pytest.approx(whole["sigma"][2])
    assert wedge["sigma"][1] == pytest.approx(whole["sigma"][1])
    assert wedge["sigma"][2] > 1.4 * whole["sigma"][2]


def test_faint_atoms_and_close_species_are_pointed_out(plan):
    atoms = cluster(["Li", "Fe", "Co", "Pt"])
    assert "missed and false atoms of Li:" in plan(atoms, "--dose 7000")
    mistaken = {s["symbol"]: s["mistaken"] for s in plan(atoms, "--json")["species"]}
    assert min(mistaken["Fe"], mistaken["Co"]) > 10
    assert max(mistaken["Li"], mistaken["Pt"]) < 0.01


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--dose 0", "dose"),
        ("--dose inf", "dose"),
        ("--pixel-size -1", "pixel"),
        ("--pixel-size 1e-300", "the dose on one pixel"),
        ("--energy 1e300", "far too large"),
        ("--aperture 1e300", "too large to compute with"),
        (f"--tilts {10**23}", "--tilts"),
        ("--defocus near", "--defocus takes numbers"),
        ("--shell 3", "is for the needle"),
    ],
)
def test_a_mistake_is_named(plan, options, cause):
    assert cause in plan(Atoms("O"), options, status=2)


@pytest.mark.parametrize(("sigma", "mean"), [((1, 1, 1), 8 / np.pi), ((0, 0, 1), 2 / np.pi)])
def test_the_mean_distance_is_that_of_the_chi_distributions(sigma, mean):
    assert planning.mean_distance(np.array(sigma)) == pytest.approx(np.sqrt(mean), rel=1e-3)
