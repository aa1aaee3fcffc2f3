"""Files that microscopes and other programs wrote."""

import numpy as np
import pytest

from pcaet import InputError
from pcaet.importing import lists
from pcaet.importing.assembly import import_series
from pcaet.io import mdoc
from shared_data import shared_file

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def real(name):
    path = shared_file(f"formats/{name}")
    if path.suffix in (".dm3", ".dm4", ".ser", ".emi", ".emd"):
        pytest.importorskip("rsciio")
    return path


@pytest.mark.parametrize(
    ("names", "shape", "pixel_size", "energy", "angles"),
    [
        ("HAADF.mrc", (77, 256, 256), 33.6, 300e3, range(-76, 77, 2)),
        ("HAADF.dm3", (91, 64, 64), 179.95, 300e3, range(-90, 91, 2)),
        (
            "BF_003.dm3 BF_001.dm3 BF_002.dm3",
            (3, 128, 128),
            191.09,
            3e5,
            [-72.003, -69.004, -66.004],
        ),
        ("test_000.mrc", (2, 1024, 1024), 7.88, 300e3, [0, 0]),
        ("emd_3197.map.gz", (20, 20, 20), 11.4, None, None),
        ("64x64x5_TEM_preview.emi", (5, 64, 64), 62.82, 200e3, None),
        ("64x64x5_TEM_preview_1.ser", (5, 64, 64), 62.82, 200e3, None),
        ("fei_example_tem_stack.emd", (2, 3, 3), 0.08173, 300e3, None),
        ("test_loading_image_saved_with_imageJ_stack.tif", (2, 68, 68), 1686.75, None, None),
    ],
)
def test_a_stack_gets_its_right_reading(names, shape, pixel_size, energy, angles):
    series = import_series(
        [real(name) for name in names.split()],
        defocus=100,
        energy=None if energy else 80e3,
        tilt_angles=None if angles else np.arange(shape[0]),
    )
    assert series.images[:, 0].shape == shape
    assert series.pixel_size == pytest.approx(pixel_size, rel=1e-4)
    assert series.microscope.energy == (energy or 80e3)
    np.testing.assert_allclose(series.tilt_angles, angles or range(shape[0]), atol=6e-4)


def test_signed_counts_are_kept_with_a_warning_and_can_be_offset():
    options = {"defocus": 0, "tilt_angles": real("HAADF.rawtlt"), "crop": (0, 32, 0, 32)}
    with pytest.warns(UserWarning, match="negative.*offset.*32768"):
        signed = import_series(real("HAADF.mrc"), **options)
    offset = import_series(real("HAADF.mrc"), offset=32768, **options)
    assert (signed.images.dtype, offset.images.dtype) == (np.int16, np.uint16)
    np.testing.assert_array_equal(offset.images, signed.images.astype(int) + 32768)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("EMD-3001.map", "unequal pixels.*pixel_size"),
        ("Custom_movie.mrc", "-10 Å.*pixel_size"),
        ("08_carbon.dm3", "a spectrum"),
        ("dmTest_float32_nonSquare_diffPixelSize.dm4", "2 Å in y by 10 Å in x"),
    ],
)
def test_what_cannot_be_used_is_named(load, name, cause):
    with pytest.raises(InputError, match=cause):
        load(real(name), pixel_size=None)


@pytest.mark.parametrize(
    ("name", "shape"), [("EMD-3001.map", (73, 25, 43)), ("Custom_movie.mrc", (30, 16, 16))]
)
def test_a_given_pixel_size_makes_it_usable(load, name, shape):
    assert load(real(name), tilt_angles=range(shape[0])).images[:, 0].shape == shape


def test_a_matlab_stack_has_its_tilt_last_and_euler_angles_as_bytes(load):
    stack = real("aSi_2nmFosCetr_Dose1p6e4_cov35pm_ForBM3D.mat")
    series = load(stack, tilt_angles=real("Si_Angle.mat"), tilt_sign=-1)
    assert series.images.shape == (60, 1, 128, 128)
    assert series.tilt_angles.tolist() == list(range(0, -180, -3))


@pytest.mark.parametrize(
    ("name", "shape", "first"),
    [
        ("TS_001.rawtlt", (40,), -60),
        ("TS_001.tlt", (40,), -57.12),
        ("test_angles_multi_column.rawtlt", (35,), -51),
        ("CoPdPt_RefinedAngles.mat", (55, 3), [1.825, -68.7611, -1.225]),
    ],
)
def test_a_list_of_angles_gets_its_right_reading(name, shape, first):
    angles = lists.angles(real(name))["tilt_angles"].value
    assert angles.shape == shape
    np.testing.assert_allclose(angles[0], first, atol=1e-4)


def test_serialems_series_is_in_the_order_of_acquisition(load, counts):
    path = real("tilt_series.mdoc")
    series = load(np.resize(counts, (41, 20, 24)), tilt_angles=path, defocus=None)
    np.testing.assert_allclose(series.tilt_angles[:5, 1], [0, 3, -3, -6, 6], atol=0.01)
    np.testing.assert_allclose(series.tilt_angles[:, 0], 85.3 - 90)
    assert set(series.defocus.flat) == {40_000}
    metadata = mdoc.read(path, (958, 924))
    assert metadata["pixel_size"].value == 5.4
    assert "dose" not in metadata


def test_a_movies_mdoc_is_no_tilt_series():
    with pytest.raises(InputError, match="movie, not a tilt series"):
        mdoc.read(real("frame_set_multiple.mdoc"), (1, 1))


def test_imods_transforms_become_rolls_and_shifts(load, counts):
    stack = np.resize(counts, (40, 20, 24))
    series = load(stack, tilt_angles=real("TS_001.tlt"), transforms=real("TS_001.xf"))
    assert series.images.shape == (40, 1, 24, 20)
    np.testing.assert_allclose(series.tilt_angles[0], [-5.859, -57.12, 0], atol=1e-3)
    assert np.hypot(*series.shifts[0, 0]) == pytest.approx(0.5 * np.hypot(2.395, 3.871))
