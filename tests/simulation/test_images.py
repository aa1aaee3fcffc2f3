import numpy as np
import pytest
from ase import Atoms

import pcaet
from shared_data import shared_file
from specimens import cluster

FEW = {"tilt_angles": [-40, 25], "defocus": [-200, 300], "image_shape": (47, 56), "dose": None}


def noiseless(atoms=None, **options):
    return pcaet.simulate(cluster() if atoms is None else atoms, **(FEW | options)).images


def relative_error(images, expected):
    return np.linalg.norm(images - expected) / np.linalg.norm(expected - 1)


def test_the_defaults_are_the_papers():
    series = pcaet.simulate(Atoms("Si"))
    np.testing.assert_array_equal(series.tilt_angles, np.arange(-90, 90, 3))
    np.testing.assert_array_equal(series.defocus[0], [-250, -450, -1000])
    assert series.microscope == pcaet.Microscope(300e3, 19.0)
    assert series.dose_per_image == pytest.approx(50_000 / 180)
    assert series.images.mean() == pytest.approx(series.dose_per_image / 4, rel=2e-3)
    assert series.images.var() == pytest.approx(series.images.mean(), rel=0.02)


def test_the_seed_decides_the_noise():
    first, again, other = (noiseless(dose=1e3, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("protocol", ["atoms", "voxels"])
def test_an_atom_appears_where_the_tilt_takes_it(protocol):
    x, y, z, angle = 4.0, -3.0, 6.0, np.radians(30)
    image = noiseless(Atoms("Si", [(x, y, z)]), tilt_angles=[30], defocus=[60], protocol=protocol)
    row, column = np.unravel_index(image.argmin(), (47, 56))
    assert (row - 23) * 0.5 == y
    assert (column - 27.5) * 0.5 == pytest.approx(x * np.cos(angle) + z * np.sin(angle), abs=0.25)


def test_the_default_grids_have_converged_and_the_protocols_agree():
    fine = noiseless(oversampling=5, slice_thickness=0.5)
    assert relative_error(noiseless(), fine) < 0.02
    assert relative_error(noiseless(protocol="voxels"), fine) < 0.3


@pytest.mark.parametrize("protocol", ["atoms", "voxels"])
def test_a_smaller_image_is_a_crop_of_a_larger_one(protocol):
    small = noiseless(image_shape=(21, 20), allow_outside=True, protocol=protocol)
    assert relative_error(small, noiseless(protocol=protocol)[..., 13:34, 18:38]) < 0.03


@pytest.mark.parametrize("protocol", ["atoms", "voxels"])
def test_shifts_move_the_content(protocol):
    # A hard aperture rings round the wave's period, which the shifts enlarge; an envelope does not.
    options = {"protocol": protocol, "microscope": pcaet.Microscope(focal_spread=60)}
    moved, still = noiseless(shifts=[1.5, -1.0], **options), noiseless(**options)
    assert relative_error(moved[..., :-2, 3:], still[..., 2:, :-3]) < 0.03


def test_imperfections_are_in_the_images_but_not_declared():
    errors = {"tilt_errors": [1, -2], "defocus_errors": [10, 20], "aberration_errors": {"C12": 30}}
    series = pcaet.simulate(cluster(), **FEW, **errors)
    microscope = pcaet.Microscope(aperture=19, aberrations={"C12": 30})
    declared = noiseless(tilt_angles=[-39, 23], defocus=[-190, 320], microscope=microscope)
    np.testing.assert_array_equal(series.images, declared)
    np.testing.assert_array_equal(series.tilt_angles, FEW["tilt_angles"])
    assert not series.microscope.aberrations


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (Atoms(), "the structure is empty"),
        (Atoms("X"), "unknown element"),
        (Atoms("Si", [(0, 30, 0)]), "outside the field of 47 × 56 pixels"),
        (Atoms("Si", [(0, np.nan, 0)]), "has a NaN"),
        ("Si.xyz", "atoms must be Atoms"),
    ],
)
def test_a_bad_structure_is_refused_with_its_cause(atoms, message):
    with pytest.raises(pcaet.InputError, match=message):
        noiseless(atoms)


def test_the_images_explain_a_series_made_by_abtem():
    series = pcaet.load_series(shared_file("series/particle_50000.h5"))
    atoms = pcaet.load_atoms(shared_file("series/particle_atoms.xyz"))
    mean = pcaet.simulate(atoms, image_shape=(128, 128), dose=None).images
    mean = mean.astype(float) * series.dose_per_image * series.pixel_size**2
    assert np.mean((series.images - mean) ** 2 / mean) <= 1.02


@pytest.mark.parametrize("option", [{"aberration_errors": [15]}, {"image_shape": (8, (8, 8))}])
def test_an_option_of_the_wrong_form_is_refused_by_name(option):
    with pytest.raises(pcaet.InputError, match=next(iter(option))):
        noiseless(**option)
