import pickle

import numpy as np
import pytest

import pcaet
from pcaet.physics import camera, counts, optics
from pcaet.physics.detector import Detector

GOOD = {
    "images": np.ones((3, 2, 4, 5)),
    "tilt_angles": [0, 10, 20],
    "defocus": [100, 200],
    "pixel_size": 0.5,
    "microscope": pcaet.Microscope(),
}


def test_the_electron_has_its_tabulated_constants():
    assert optics.wavelength(300e3) == pytest.approx(0.0196875, rel=1e-5)
    assert optics.interaction(300e3) == pytest.approx(6.5262e-4, rel=1e-4)


def test_one_row_of_defoci_serves_every_tilt():
    np.testing.assert_array_equal(pcaet.TiltSeries(**GOOD).defocus, [[100, 200]] * 3)


@pytest.mark.parametrize("images", [np.ones((3, 4, 5)), np.ones((3, 1, 4, 5))])
def test_one_image_for_each_tilt_needs_no_defocus_axis(images):
    each = {"vacuum": [7, 8, 9], "shifts": np.ones((3, 2)), "mask": np.zeros((3, 4, 5))}
    series = pcaet.TiltSeries(**GOOD | {"images": images, "defocus": [100, 200, 300]}, **each)
    assert series.images.shape == series.mask.shape == (3, 1, 4, 5)
    assert series.defocus.tolist() == [[100], [200], [300]]
    assert (series.vacuum.tolist(), series.shifts.shape) == ([[7], [8], [9]], (3, 1, 2))
    same = pcaet.TiltSeries(**GOOD | {"images": images, "defocus": 100})
    assert same.defocus.tolist() == [[100]] * 3


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("index", "tilts", "frames"),
    [
        (-1, [2], [0, 1]),
        (np.s_[::2], [0, 2], [0, 1]),
        (np.s_[:, 1], [0, 1, 2], [1]),
        (np.s_[[2, 0], ::-1], [2, 0], [1, 0]),
        (np.array([False, True, True]), [1, 2], [0, 1]),
    ],
)
def test_a_slice_of_a_series_takes_all_that_belongs_to_its_images(
    tmp_path, lazy, index, tilts, frames
):
    images = np.arange(120).reshape(3, 2, 4, 5)
    each = {
        "images": images,
        "mask": images % 7 == 0,
        "vacuum": 1 + images[..., 0, 0],
        "shifts": images[..., 0, :2],
    }
    pcaet.save_series(tmp_path / "s.h5", pcaet.TiltSeries(**GOOD | each))
    part = pcaet.load_series(tmp_path / "s.h5", lazy=lazy)[index]
    assert len(part) == len(tilts)
    assert part.tilt_angles.tolist() == [10 * tilt for tilt in tilts]
    for name, whole in (each | {"defocus": np.tile([100, 200], (3, 1))}).items():
        np.testing.assert_array_equal(getattr(part, name), whole[tilts][:, frames])


def test_a_series_is_iterated_by_tilt_and_not_cropped_by_an_index():
    series = pcaet.TiltSeries(**GOOD)
    assert [tilt.tilt_angles.item() for tilt in series] == [0, 10, 20]
    with pytest.raises(IndexError, match="crops"):
        series[:, :, :2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"images": np.ones((4, 5))}, "images must have the axes"),
        ({"images": np.full((3, 2, 4, 5), np.nan)}, "images holds NaN"),
        ({"tilt_angles": [0, 1, 2, 3]}, "4 tilt_angles for 3 tilts"),
        ({"defocus": [1, 2, 3]}, "3 defocus values for 2 images"),
        ({"defocus": np.ones((4, 2))}, "defocus must be"),
        ({"pixel_size": 0}, "pixel_size must be greater than 0"),
        ({"microscope": 300e3}, "microscope must be"),
    ],
)
def test_an_inconsistent_series_is_refused_by_name(change, message):
    with pytest.raises(pcaet.InputError, match=message):
        pcaet.TiltSeries(**(GOOD | change))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"energy": 300}, "for 300 keV give 300000"),
        ({"aperture": -1}, "aperture must be greater"),
        ({"aberrations": {"Cs": 1}}, "Cs is called C30"),
        ({"aberrations": {"A1": 1}}, "got 'A1'"),
    ],
)
def test_an_impossible_microscope_is_refused_by_name(options, message):
    with pytest.raises(pcaet.InputError, match=message):
        pcaet.Microscope(**options)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (("", "a: b; c", ""), "a: b; c"),
        (("run", "x: is; odd", ""), "run: x: is; odd"),
        (("run", "two\nlines", "mend it"), "run: two lines; mend it"),
    ],
)
def test_an_error_keeps_its_fields_and_message_through_pickling(fields, message):
    error = pcaet.InputError(*fields[1:])
    error.where = fields[0]
    error = pickle.loads(pickle.dumps(error))
    assert (error.where, error.cause, error.cure) == fields
    assert str(error) == message


def dosed(intensity, stated=1.0, electrons=70, **fields):
    """Counts of `electrons` in vacuum, with a dose that claims `stated` times as many."""
    images = np.random.default_rng(0).poisson(electrons * intensity, (12, 2, 96, 96))
    dose = stated * electrons / 0.25
    changes = {"images": images, "tilt_angles": range(12), "dose_per_image": dose}
    return pcaet.TiltSeries(**GOOD | changes | fields)


FILM = np.random.default_rng(1).normal(0.8, 0.08, (96, 96))
NEEDLE = np.where(abs(np.arange(96) - 48) < 30, FILM, 1)


@pytest.mark.parametrize("electrons", [10, 70, 5000])
@pytest.mark.parametrize("stated", [0.7, 0.9, 1.15, 1.8])
def test_a_wrong_dose_gives_way_to_the_images_level(stated, electrons):
    with pytest.warns(UserWarning, match="dose_per_image gives .* used instead"):
        exposure = camera.detector_of(dosed(1, stated, electrons))
    assert exposure.vacuum == exposure.electrons == pytest.approx(electrons, rel=0.01)


@pytest.mark.parametrize(("intensity", "stated"), [(NEEDLE, 1.3), (FILM, 0.7)])
def test_a_specimen_on_the_rim_does_not_excuse_every_dose(intensity, stated):
    with pytest.warns(UserWarning, match="dose_per_image gives"):
        exposure = camera.detector_of(dosed(intensity, stated))
    assert 0.79 * 70 < exposure.vacuum < 70


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("electrons", [2, 70, 5000])
@pytest.mark.parametrize(
    ("intensity", "fields"),
    [
        (1, {}),
        (FILM, {}),
        (NEEDLE, {}),
        (0.8, {"absorption": 0.1}),
        (np.random.default_rng(2).normal(1, 0.1, (12, 2, 1, 1)), {}),
        (1, {"mask": counts.rim((96, 96))}),
    ],
    ids=["vacuum", "film", "needle", "absorber", "restless beam", "masked rim"],
)
def test_a_right_dose_is_kept_whatever_covers_the_rim(intensity, fields, electrons):
    exposure = camera.detector_of(dosed(intensity, 1, electrons, **fields))
    assert exposure == Detector(electrons, electrons)


def test_intensities_are_not_taken_for_counts_at_a_dose_near_one_electron():
    series = pcaet.TiltSeries(**GOOD | {"images": np.full((3, 2, 64, 64), 1.001)}, dose_per_image=3)
    assert camera.detector_of(series) == Detector(1, 0.75)


def test_a_ragged_mask_of_projections_is_refused():
    with pytest.raises(pcaet.InputError, match="mask is not an array"):
        pcaet.TiltSeries(
            np.ones((2, 2, 2)), [0, 10], pixel_size=0.5, contrast="projection", mask=[[1], [1, 0]]
        )
