"""Defoci and astigmatism from Thon rings, and the command that prints them."""

from dataclasses import replace

import numpy as np
import pytest

import pcaet
from films import CCD, film_series, vacuum_series
from pcaet.calibration import thon
from pcaet.pipeline.preparation import prepare
from shared_data import shared_file
from specimens import cluster

PLAIN = pcaet.Microscope()
UNCORRECTED = pcaet.Microscope(aberrations={"C30": 5e6})


@pytest.mark.parametrize(("sign", "lattice"), [(1, 0), (-1, 0.2)])
def test_each_tilts_defocus_and_the_astigmatism_are_found_from_far_off(sign, lattice):
    lens = pcaet.Microscope(aberrations={"C12": 70, "phi12": 2.0})
    truth = film_series(lens, sign * np.tile([300, 500, 900], (6, 1)), lattice=lattice)
    errors = np.linspace(-1000, 1000, 6)[:, None]
    found = pcaet.calibrate(replace(truth, defocus=truth.defocus + errors, microscope=PLAIN))
    np.testing.assert_allclose(found.defocus, truth.defocus, atol=15)
    assert abs(thon.astigmatism(found.microscope) - thon.astigmatism(lens)) < 5
    assert found.images is truth.images


def test_right_values_stay_to_the_bit():
    series = film_series(pcaet.Microscope(aberrations={"C12": 30, "phi12": 1.0, "C21": 500}))
    found = pcaet.calibrate(series)
    assert np.array_equal(found.defocus, series.defocus)
    assert (found.microscope, found.dose_per_image) == (series.microscope, series.dose_per_image)


def test_a_specimen_off_the_axis_is_not_taken_for_a_wrong_defocus():
    angles = np.linspace(-80, 80, 10)
    stated = np.tile([300.0, 700.0], (10, 1))
    series = film_series(PLAIN, stated + 24 * np.sin(np.radians(angles))[:, None])
    found = pcaet.calibrate(replace(series, tilt_angles=angles, defocus=stated))
    assert np.array_equal(found.defocus, stated)


def test_a_focal_series_with_a_gap_gets_each_images_own_defocus():
    true = [[1300, 1190, 1100, 890, 800, 680, 600]]
    series = film_series(UNCORRECTED, true, shape=(200, 255))
    found = pcaet.calibrate(replace(series, defocus=1200 - 95 * np.arange(7)))
    np.testing.assert_allclose(found.defocus, true, atol=15)


def test_a_slip_of_one_image_or_one_tilt_is_corrected_and_the_rest_stay():
    stated = np.tile([300.0, 500.0, 900.0], (8, 1))
    true = stated.copy()
    true[3, 1] += 250
    true[6] += 400
    found = pcaet.calibrate(replace(film_series(PLAIN, true), defocus=stated))
    np.testing.assert_allclose(found.defocus, true, atol=15)
    assert np.flatnonzero((found.defocus != stated).any(axis=1)).tolist() == [3, 6]


def test_a_single_image_is_enough():
    series = film_series(PLAIN, [[-800]], shape=(256, 256))
    assert pcaet.calibrate(replace(series, defocus=[-400])).defocus == pytest.approx(-800, abs=15)


@pytest.mark.parametrize(
    ("lens", "stated", "told"),
    [
        (UNCORRECTED, [-700, -900, -1400], "the opposite sign"),
        (PLAIN, [1400, 900, 700], "the reverse order"),
        (PLAIN, [900, 700, 1400], "the order 2, 1, 3"),
    ],
)
def test_a_wrong_sign_or_order_is_named_and_corrected(lens, stated, told):
    series = film_series(lens, [[700, 900, 1400]] * 4)
    with pytest.warns(UserWarning, match=f"only with {told},"):
        found = pcaet.calibrate(replace(series, defocus=stated))
    np.testing.assert_allclose(found.defocus, series.defocus, atol=15)


def test_without_spherical_aberration_the_atoms_tell_a_wrong_sign():
    series = film_series(PLAIN)
    with pytest.warns(UserWarning, match="have the wrong sign"):
        pcaet.calibrate(replace(series, defocus=-series.defocus))


def test_vacuum_keeps_the_stated_lens_and_says_so():
    series = vacuum_series(CCD)
    with pytest.warns(UserWarning, match=r"the images show no clear Thon rings.*are in Å"):
        found = pcaet.calibrate(series)
    assert np.array_equal(found.defocus, series.defocus)
    assert found.microscope == series.microscope


def test_a_masked_tilt_keeps_its_defoci_and_masked_pixels_are_not_read():
    truth = film_series(PLAIN)
    mask = np.zeros(truth.images.shape, bool)
    mask[2] = mask[..., 40:60, 30:90] = True
    images = np.where(mask, 1e6, truth.images)
    with pytest.warns(UserWarning, match="3 of the images show no"):
        found = pcaet.calibrate(replace(truth, images=images, mask=mask, defocus=[500, 700, 1200]))
    errors = found.defocus - truth.defocus
    assert errors[2].tolist() == [300] * 3
    assert np.abs(np.delete(errors, 2, axis=0)).max() < 15


def test_projections_are_refused_by_name():
    series = pcaet.TiltSeries(np.ones((2, 8, 8)), [0, 9], pixel_size=1, contrast="projection")
    with pytest.raises(pcaet.InputError, match="calibrate: the series holds projections"):
        pcaet.calibrate(series)


def test_the_command_prints_and_stores_what_the_function_finds(command, tmp_path):
    truth = film_series(CCD, [[400, 900]] * 3)
    stated = replace(truth, defocus=[200, 700], microscope=PLAIN, dose_per_image=None)
    pcaet.save_series("s.h5", stated)
    out, _ = command("calibrate s.h5 -o c.h5")
    stored = pcaet.load_series("c.h5")
    found = pcaet.calibrate(stated)
    assert np.array_equal(stored.defocus, found.defocus)
    assert stored.microscope == found.microscope
    assert f"image 1 700 Å {found.defocus[:, 1].min():.0f}" in " ".join(out.split())
    assert f"{found.microscope.gain:.4g}" in out
    assert (tmp_path / "c_rings.png").read_bytes().startswith(b"\x89PNG")
    assert "s.h5" in command("calibrate s.h5 -o s.h5", status=2).err


def test_the_simulators_camera_flags_are_recovered(command, tmp_path):
    (tmp_path / "mtf.txt").write_text("0 1\n0.25 0.5\n0.5 0.2\n")
    line = "simulate needle --diameter 14 --shell 3 --tilts 8 --dose 6000 --image-shape 160 160"
    command(f"{line} --gain 5 --mtf mtf.txt --noise-spectrum 1,0.5,0.25 --readout-noise 4")
    series = pcaet.load_series("series.h5")
    camera = {"gain": 5, "noise_spectrum": (1, 0.5, 0.25), "readout_noise": 4}
    assert series.microscope == pcaet.Microscope(aperture=19, mtf=(1, 0.5, 0.2), **camera)
    unknown = replace(series.microscope, gain=None, noise_spectrum=None)
    pcaet.save_series("s.h5", replace(series, microscope=unknown, dose_per_image=None))
    command("calibrate s.h5")
    found = pcaet.load_series("calibrated.h5").microscope
    assert found.gain == pytest.approx(5, rel=0.15)
    assert found.noise_spectrum[-1] == pytest.approx(0.25, rel=0.2)
    misstated = replace(series, microscope=replace(unknown, gain=20), dose_per_image=None)
    with pytest.warns(UserWarning, match="used in place of the stated 20"):
        assert pcaet.calibrate(misstated).microscope.gain == pytest.approx(5, rel=0.15)
    assert "--mtf" in command(f"{line} --mtf absent.txt", status=2).err


def test_measured_carbon_has_its_authors_defocus():
    tifffile = pytest.importorskip("tifffile")
    image = tifffile.imread(shared_file("experimental/carbon_200kV.tif"))
    lens = pcaet.Microscope(200e3, aberrations={"C30": 1.3e7})
    found = pcaet.calibrate(pcaet.TiltSeries(image[None, None], [0], [4000], 1.4782, lens))
    assert found.defocus == pytest.approx(4860, abs=80)


def test_a_heavy_crystal_on_a_zone_axis_does_not_overrule_right_defoci():
    atoms = pcaet.load_atoms(shared_file("structures/EPB.xyz"))
    atoms.positions -= atoms.positions.mean(axis=0)
    series = pcaet.simulate(
        atoms,
        tilt_angles=range(-90, 90, 15),
        defocus=[-150, -300, -600],
        microscope=pcaet.Microscope(aperture=25, focal_spread=25),
        pixel_size=0.35,
        image_shape=(224, 224),
        dose=10_000,
        oversampling=2,
        device="cpu",
    )
    assert np.array_equal(prepare(series, lens=True).series.defocus, series.defocus)


@pytest.mark.filterwarnings("ignore:.*no clear Thon rings")
def test_a_heavy_crystal_near_a_zone_axis_follows_the_other_tilts():
    atoms = pcaet.load_atoms(shared_file("structures/EPB.xyz"))
    atoms.positions -= atoms.positions.mean(axis=0)
    angles = [*range(-84, -10, 12), -6, -3, 3, *range(12, 90, 12)]
    series = pcaet.simulate(
        atoms, tilt_angles=angles, defocus=[-250, -450, -1000], dose=15_000, device="cpu"
    )
    np.testing.assert_allclose(prepare(series, lens=True).series.defocus, series.defocus, atol=80)


def test_a_run_measures_the_noise_and_aligns_coarsely_once(monkeypatch):
    from pcaet.alignment import coarse
    from pcaet.physics import noise
    from specimens import cluster

    calls = []
    for module, name in ((noise, "lowest_power"), (coarse, "merged")):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=original, n=name: calls.append(n) or f(*a))
    series = pcaet.simulate(
        cluster(), tilt_angles=range(-60, 61, 6), defocus=[130, 320], pixel_size=0.25, dose=1e5,
        image_shape=(96, 96), oversampling=1,
    )  # fmt: skip
    pcaet.run(replace(series, dose_per_image=None), ["O", "Si"], align=True)
    assert calls == ["lowest_power", "merged"]


def test_a_glass_near_focus_does_not_pass_for_the_rings_of_another_defocus():
    series = pcaet.simulate(
        cluster(["Pd", "Si"], radius=8, spacing=2.6),
        tilt_angles=np.arange(-80, 81, 8),
        defocus=[40],
        microscope=pcaet.Microscope(energy=200e3, aperture=25),
        pixel_size=0.4,
        image_shape=(80, 80),
        dose=1e5,
    )
    with pytest.warns(UserWarning, match="no clear Thon rings"):
        assert np.array_equal(pcaet.calibrate(series).defocus, series.defocus)


def test_left_out_tilts_find_a_common_error_that_the_rings_are_too_few_to_show():
    options = {"tilt_angles": np.arange(-75, 76, 5), "image_shape": (56, 56), "dose": 1e5}
    options |= {"pixel_size": 0.4, "microscope": pcaet.Microscope(energy=200e3, aperture=24)}
    series = pcaet.simulate(cluster(["Mg", "O"], spacing=2.1), defocus=[30, 110], **options)
    found = pcaet.calibrate(replace(series, defocus=series.defocus + 60))
    assert np.ptp(found.defocus, axis=0).max() == 0
    np.testing.assert_allclose(found.defocus, series.defocus, atol=25)
