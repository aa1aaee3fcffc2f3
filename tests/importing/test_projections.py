import numpy as np
import pytest

import pcaet

pytestmark = pytest.mark.filterwarnings("error")
OPTIONS = {"contrast": "projection", "tilt_angles": range(0, 60, 10), "pixel_size": 0.5}


@pytest.fixture
def images(counts):
    images = counts.astype(np.float32) - 100
    images[2, 5, 5] = 1e6
    np.save("stack.npy", images)
    return images


def test_projections_may_be_negative_and_need_no_defocus_or_energy(images):
    series = pcaet.import_series("stack.npy", **OPTIONS)
    np.testing.assert_array_equal(series.images, images[:, None], strict=True)
    assert series.contrast == "projection"
    assert series.mask is series.vacuum is series.dose_per_image is None


@pytest.mark.usefixtures("images")
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("defocus", "absent.txt"),
        ("defocus", 0),
        ("energy", 80e3),
        ("aperture", 20),
        ("focal_spread", 15),
        ("convergence", 0.1),
        ("aberrations", {"C30": 1e4}),
        ("mtf", np.array([1, 0.5])),
        ("absorption", 0.1),
    ],
)
def test_a_lens_option_is_warned_of_and_has_no_effect(name, value):
    with pytest.warns(UserWarning, match=f"no lens, so {name} had no effect"):
        series = pcaet.import_series("stack.npy", **OPTIONS, **{name: value})
    assert series.microscope == pcaet.Microscope()
    assert not series.absorption
    assert not series.defocus.any()


def test_several_frames_may_share_a_tilt(images):
    series = pcaet.import_series("stack.npy", **OPTIONS | {"tilt_angles": [0, 10, 20]})
    np.testing.assert_array_equal(series.images, images.reshape(3, 2, 20, 24))
    with pytest.raises(pcaet.InputError, match=r"6 images, but .* 4 angles"):
        pcaet.import_series("stack.npy", **OPTIONS | {"tilt_angles": [0, 10, 20, 30]})


@pytest.mark.parametrize("shape", [(12, 12, 6), (18, 16, 6), (12, 6, 16), (24, 24, 12)])
def test_tilts_on_another_axis_are_not_taken_for_frames(shape):
    np.save("stack.npy", np.random.default_rng(0).poisson(100, shape))
    with pytest.raises(pcaet.InputError, match="first axis"):
        pcaet.import_series("stack.npy", **OPTIONS)
    assert pcaet.import_series("stack.npy", order="tilt", **OPTIONS).images.shape[2:] == shape[1:]
