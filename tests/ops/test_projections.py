"""The line integrals of all the views in one call."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import center_of_mass

from pcaet import InputError, ops, reference
from strategies import angles, arrays, assert_close, assert_transposes, eulers, generators, sizes

# The CPU takes fewer than 16 rows plane by plane.
thick_or_thin = st.tuples(sizes, st.sampled_from([1, 3, 16, 19]), sizes)
tiny = st.tuples(*[st.integers(1, 6)] * 3)


def check(device, x, tilts, shifted, rng, compared):
    shifts = rng.normal(0, 3, (len(tilts), 2)) if shifted else None
    images = device.ops.projections(x, tilts, shifts=shifts)
    y = rng.standard_normal(images.shape).astype(np.float32)
    back = device.ops.projections_adjoint(y, tilts, len(x), shifts=shifts)
    assert_transposes(x, images, y, back)
    if compared:
        assert_close(images, reference.projections(x, tilts, shifts=shifts), scale=9)
        assert_close(back, reference.projections_adjoint(y, tilts, len(x), shifts=shifts), scale=9)
    return images


@settings(max_examples=4)
@given(
    arrays(tiny),
    st.lists(angles, min_size=1, max_size=3) | st.lists(eulers, min_size=1, max_size=2),
    st.booleans(),
    generators,
)
def test_any_views_match_the_reference(device, x, tilts, shifted, rng):
    check(device, x, tilts, shifted, rng, True)


@settings(max_examples=15)
@given(arrays(thick_or_thin), st.lists(angles, min_size=1, max_size=4), generators)
def test_an_image_is_one_slice_of_a_deeper_volume_and_has_a_transpose(device, x, tilts, rng):
    deep = np.pad(x, [(40, 40), (0, 0), (0, 0)])
    expected = np.concatenate([ops.project(deep, tilt, len(deep)) for tilt in tilts])
    assert_close(check(device, x, tilts, False, rng, False), expected, scale=9)


def test_many_views_and_rows_are_those_of_smaller_calls(device):
    rng = np.random.default_rng(0)
    for shape, count in ((3, 2, 4), 130), ((3, 17, 4), 130), ((2, 530, 3), 2):
        x, tilts = rng.random(shape, np.float32), rng.uniform(-180, 180, count)
        images = check(device, x, tilts, False, rng, False)
        assert_close(images[-2:, -2:], ops.projections(x[:, -2:], tilts[-2:]))


def test_a_shift_moves_the_specimen_and_brings_in_what_lay_outside():
    volume = np.zeros((41, 15, 15))
    volume[36, 7, 7] = 1  # at z = 16, which these views take to x = 16 and y = -16
    for tilts, shifts in (
        ([90], [(-14.5, 0.25)]),
        ([(0, 90, 0), (0, 0, 90)], [(-14.5, 0.25), (1.5, 16.25)]),
    ):
        for image in ops.projections(volume, tilts, shifts=shifts):
            assert image.sum() == pytest.approx(1)
            assert center_of_mass(image) == pytest.approx((7.25, 8.5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda v: ops.projections(v, 30), "projections: tilt_angles must have the axes"),
        (lambda v: ops.projections(v, [0, 30], shifts=[1, 2]), r"shifts has shape \(2,\) for 2"),
        (lambda v: ops.projections(v, [0], shifts=[[1, np.nan]]), "shifts holds NaN"),
        (lambda v: ops.projections_adjoint(v, [0, 30], 4), "2 tilt angles for 3 images"),
        (lambda v: ops.projections_adjoint(v, [0, 1, 2], 0), "depth must be at least 1"),
    ],
)
def test_a_bad_argument_is_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        call(np.ones((3, 4, 5)))
