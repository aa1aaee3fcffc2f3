import dataclasses

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import pcaet
from pcaet.physics.series import LazyStack


@pytest.fixture
def series():
    rng = np.random.default_rng(0)
    return pcaet.TiltSeries(
        rng.random((3, 2, 4, 5), np.float32),
        rng.uniform(-60, 60, (3, 3)),
        [-100, 200],
        0.5,
        pcaet.Microscope(mtf=[1, 0.7, 0.3]),
        vacuum=rng.uniform(1, 2, (3, 2)),
        mask=rng.random((3, 2, 4, 5)) < 0.2,
        shifts=rng.normal(size=(3, 2, 2)),
        absorption=0.05,
    )


@pytest.fixture
def path(tmp_path, series):
    pcaet.save_series(tmp_path / "series.h5", series)
    return tmp_path / "series.h5"


@pytest.mark.parametrize("lazy", [False, True])
def test_every_field_survives_two_saves(path, series, lazy):
    first = pcaet.load_series(path, lazy=lazy)
    assert isinstance(first.images, LazyStack) == isinstance(first.mask, LazyStack) == lazy
    pcaet.save_series(path, first)
    again = pcaet.load_series(path, lazy=lazy)
    for field in dataclasses.fields(series):
        assert np.array_equal(getattr(again, field.name), getattr(series, field.name))
    assert (again.images[0].dtype, again.mask[0].dtype) == (np.float32, bool)


def test_fields_that_are_not_set_are_not_written(path, series):
    pcaet.save_series(
        path, pcaet.TiltSeries(series.images, [0, 1, 2], [0, 1], 1, pcaet.Microscope())
    )
    with h5py.File(path) as file:
        assert set(file) == {"images", "tilt_angles", "defocus"}
        assert "absorption" not in file.attrs


def test_a_lazy_tilt_is_checked_and_in_native_byte_order(path, series):
    with h5py.File(path, "r+") as file:
        del file["images"]
        file["images"] = series.images.astype(">f4")
        file["images"][2, 0, 0, 0] = np.nan
    images = pcaet.load_series(path, lazy=True).images
    assert images[1].dtype == images.dtype == np.float32
    assert np.array_equal(images[1], series.images[1])
    with pytest.raises(pcaet.InputError, match=r"tilt 2 of 'images' in .*series\.h5 holds NaN"):
        images[2]


def test_a_lazy_series_notices_that_its_file_was_replaced(path, series):
    images = pcaet.load_series(path, lazy=True).images
    pcaet.save_series(path, series)
    with pytest.raises(pcaet.InputError, match=r"series\.h5 was changed, replaced"):
        images[0]


def test_a_lazy_series_outlives_a_change_of_folder(path, series, monkeypatch):
    monkeypatch.chdir(path.parent)
    images = pcaet.load_series(path.name, lazy=True).images
    monkeypatch.chdir("/")
    assert np.array_equal(images[-1], series.images[-1])


SHAPE = (3, 2, 4, 5)
VALUES = np.arange(np.prod(SHAPE)).reshape(SHAPE)


class Recording(LazyStack):
    shape = SHAPE
    dtype = VALUES.dtype

    def __init__(self):
        self.tilts = []

    def read(self, tilt):
        self.tilts.append(tilt)
        return VALUES[tilt]


ANY_PART = st.one_of(
    st.sampled_from([None, ..., True, False]),
    st.integers(-4, 3),
    st.slices(3),
    st.lists(st.integers(-2, 1), max_size=2),
    arrays.arrays(bool, st.sampled_from([(3,), (2,), (3, 2), (4, 5), SHAPE])),
)


@given(
    st.one_of(
        arrays.basic_indices(SHAPE, allow_newaxis=True),
        arrays.integer_array_indices(SHAPE),
        st.lists(ANY_PART, max_size=4).map(tuple),
    )
)
def test_a_lazy_stack_is_indexed_as_numpy_indexes(index):
    stack = Recording()
    try:
        expected = VALUES[index]
    except IndexError:
        with pytest.raises(IndexError):
            stack[index]
        return
    np.testing.assert_array_equal(stack[index], expected, strict=True)
    first = np.index_exp[index][:1]
    whole = first and (first[0] is None or first[0] is ...)
    mask = first and np.asarray(first[0]).dtype == bool and np.ndim(first[0]) != 1
    if whole or mask:
        assert stack.tilts == [0, 1, 2]
    elif expected.size:
        assert sorted(stack.tilts) == np.unique(expected // VALUES[0].size).tolist()


def test_an_ellipsis_reaches_the_last_axis_of_a_lazy_series(path, series):
    images = pcaet.load_series(path, lazy=True).images
    np.testing.assert_array_equal(images[..., 3], series.images[..., 3], strict=True)
