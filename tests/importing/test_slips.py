"""A slip of unit draws the same warning wherever it is made, and the import refuses it."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms

import pcaet

SLIPS = [
    ({"aperture": 0.019}, "aperture is in mrad.*give 19"),
    ({"convergence": 1.5e-4}, r"convergence is in mrad.*give 0\.15"),
    ({"aberrations": {"C10": -200}}, "add up: 100 Å becomes 300 Å"),
    ({"aberrations": {"C30": 1.2}}, r"looks like mm.*1\.2e\+07"),
    ({"aberrations": {"C12": 20, "phi12": 45}}, "looks like degrees"),
    ({"aberrations": {"C12": 2e-9}}, "looks like metres.*give 20, or else 0$"),
    ({"focal_spread": 3e-9}, "focal_spread is in Å.*looks like metres.*give 30, or else 0$"),
]


def series(microscope, **options):
    values = {"tilt_angles": [0, 10, 20], "defocus": [100], "pixel_size": 0.5} | options
    return pcaet.TiltSeries(np.ones((3, 1, 4, 4)), microscope=microscope, **values)


@pytest.mark.parametrize(("lens", "warning"), SLIPS)
def test_a_slip_in_the_lens(load, counts, lens, warning):
    with pytest.warns(UserWarning, match=warning):
        series(pcaet.Microscope(**lens))
    with pytest.raises(pcaet.InputError, match=warning):
        load(counts, **lens)


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"pixel_size": 0.05}, r"looks like nm.*give 0\.5"),
        ({"defocus": [0.02]}, "looks like µm"),
        ({"defocus": np.float32([0.02])}, "looks like µm"),
        ({"defocus": [2e-8]}, "looks like metres.*give 200$"),
        ({"tilt_angles": np.radians([[0, a, 0] for a in (-40, 0, 40)])}, "looks like radians"),
        ({"tilt_angles": np.radians([-40, 0, 40])}, "looks like radians"),
    ],
)
def test_a_slip_in_the_geometry(options, warning):
    with pytest.warns(UserWarning, match=warning):
        series(pcaet.Microscope(), **options)
    plain = {"tilt_angles": [0], "defocus": [20], "image_shape": (16, 16), "device": "cpu"}
    with pytest.warns(UserWarning, match=warning):
        pcaet.simulate(Atoms("C"), allow_outside=True, **plain | options)


@pytest.mark.filterwarnings("error")
def test_defoci_that_look_like_microns_need_their_unit(load, counts):
    np.save("d.npy", [0.02])
    Path("d.txt").write_text("defocus\n0.02\n")
    for given in (0.02, "0.02", [0, 0.02], "d.npy", "d.txt"):
        with pytest.raises(pcaet.InputError, match="looks like µm; if it is, give 200, or else"):
            load(counts, defocus=given)
    Path("d.txt").write_text("defocus (A)\n5\n")
    for given, defocus in ((0, 0), ("5A", 5), ("d.txt", 5), ("0.02um", 200), ("20nm", 200)):
        assert load(counts, defocus=given).defocus.tolist() == [[defocus]] * 6
    assert load(counts, tilt_angles=[0, 9, 18], defocus=[5, 200]).defocus[0].tolist() == [5, 200]


@pytest.mark.filterwarnings("ignore:.*looks like nm")
def test_a_run_of_projections_with_pixels_that_look_like_nm_needs_its_voxel_size():
    atoms = Atoms("Pd3", [(-1.5, -1.5, 0), (1.5, -1, 0.5), (0, 1.5, -1)])
    fine = pcaet.simulate(
        atoms, tilt_angles=range(-72, 73, 12), pixel_size=0.08, contrast="projection", device="cpu"
    )
    with pytest.raises(pcaet.InputError, match=r"looks like nm.*give a voxel_size"):
        pcaet.run(fine, ["Pd"])
    score = pcaet.run(fine, ["Pd"], voxel_size=0.25, truth=atoms, device="cpu").score
    assert (score.found, score.false) == (100, 0)


def test_a_voxel_size_in_nm():
    np.save("v.npy", np.ones((2, 2, 2)))
    with pytest.warns(UserWarning, match=r"voxel_size is in Å, and 0\.05 looks like nm"):
        pcaet.load_volume("v.npy", voxel_size=0.05)


def test_a_pixel_size_in_metres(load, counts):
    with pytest.warns(UserWarning, match=r"looks like metres.*give 0\.5"):
        series(pcaet.Microscope(), pixel_size=5e-11)
    with pytest.raises(pcaet.InputError, match=r"looks like metres.*give 0\.5"):
        load(counts, pixel_size=5e-11)
