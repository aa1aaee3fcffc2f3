"""The specimen is a shaken lattice, which no rotation turns into its mirror image."""

import mrcfile
import numpy as np
import pytest
import scipy.ndimage

import pcaet
from pcaet import InputError
from pcaet.physics import geometry
from specimens import cluster, small_series

pytestmark = pytest.mark.filterwarnings("error")
LENS = {"C12": 60.0, "phi12": 0.4, "C21": 3000.0}
# A hard aperture would ring out to the edge, where turned and cropped fields differ.
SOFT = {"aperture": 19, "focal_spread": 150}
ANGLES = np.array([-40.0, 10, 55])


def simulated(roll=0.0, aberrations=LENS, **options):
    """Noiseless images in which the tilt axis lies `roll` degrees from y."""
    images = []
    for angle in ANGLES:
        atoms = cluster(radius=4)
        atoms.rotate(angle, "y")
        atoms.rotate(roll, "z")
        images.append(
            view(atoms, [0], pcaet.Microscope(300e3, **SOFT, aberrations=aberrations), **options)
        )
    return np.concatenate(images)


def view(atoms, angles, microscope, shape=(40, 40), **options):
    return pcaet.simulate(
        atoms,
        tilt_angles=angles,
        defocus=[100],
        microscope=microscope,
        image_shape=shape,
        dose=None,
        device="cpu",
        **options,
    ).images


def assert_shows_the_specimen(series):
    """The series' geometry and lens, applied to the specimen, give its images."""
    shifts = {} if series.shifts is None else {"shifts": series.shifts}
    expected = view(
        cluster(radius=4), series.tilt_angles, series.microscope, series.images.shape[2:], **shifts
    )
    assert np.std(series.images - expected) < 0.03 * np.std(expected)


@pytest.mark.parametrize(("axis", "roll"), [("x", -90), ("-y", 180), (85.3, 85.3), ("-3", -3)])
def test_a_turned_axis_keeps_the_specimen_and_the_pixels(load, axis, roll):
    images = simulated(roll)
    series = load(images, tilt_angles=ANGLES, tilt_axis=axis, **SOFT, aberrations=LENS)
    assert_shows_the_specimen(series)
    np.testing.assert_array_equal(np.sort(series.images, None), np.sort(images, None))
    assert series.tilt_angles.ndim == (2 if roll % 90 else 1)


def test_an_off_centre_crop_of_turned_images_keeps_the_axis(load):
    images = np.pad(simulated(-90), ((0, 0), (0, 0), (0, 0), (6, 0)), constant_values=1)
    options = {"tilt_axis": "x", **SOFT, "aberrations": LENS, "crop": (5, 40, 6, 46)}
    assert_shows_the_specimen(load(images, tilt_angles=ANGLES, **options))


def test_flipped_rows_and_reversed_tilts_are_put_right(load):
    images = simulated(80)[..., ::-1, :]
    options = {"tilt_axis": 80, **SOFT, "aberrations": LENS, "crop": (4, 40, 0, 40)}
    series = load(images, tilt_angles=-ANGLES, tilt_sign=-1, flip_rows=True, **options)
    plain = load(simulated(80), tilt_angles=ANGLES, **options | {"crop": (0, 36, 0, 40)})
    for name in ("images", "tilt_angles", "shifts"):
        np.testing.assert_array_equal(getattr(series, name), getattr(plain, name))


def test_imods_transforms_describe_the_raw_images(load):
    aligned, raw, rows = simulated(aberrations={})[:, 0], [], []
    centre = np.full(2, 19.5)
    for image, roll, move in zip(aligned, (84, 85, 83), [(2, -1), (0, 1.5), (-2, 0)], strict=True):
        matrix = geometry.about(geometry.Z, -roll)[:2, :2]
        rows.append([*matrix.flat, *move])
        offset = centre - matrix @ centre + move
        raw.append(
            scipy.ndimage.affine_transform(image.T, matrix, offset, order=5, mode="nearest").T
        )
    np.savetxt("s.xf", rows)
    series = load(np.array(raw), tilt_angles=ANGLES, transforms="s.xf", **SOFT)
    np.testing.assert_allclose(series.tilt_angles[:, 0], [-6, -5, -7])
    assert_shows_the_specimen(series)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([[1, 0, 0, -1, 0, 0]] * 6, "mirrors"),
        ([[1.1, 0, 0, 1, 0, 0]] * 6, "stretches .* 10.00%"),
        ([[1, 0, 0, 1, 0, 0]] * 5, "5 rows of 6 for 6 images"),
        ([[1, 0, 0, 1]] * 6, "rows of 4.*give IMOD"),
    ],
)
def test_transforms_of_no_rigid_specimen_are_refused(load, counts, rows, cause):
    np.savetxt("s.xf", rows)
    with pytest.raises(InputError, match=cause):
        load(counts, transforms="s.xf")


def test_a_slight_stretch_is_dropped_with_a_warning(load, counts):
    np.savetxt("s.xf", [[1.03, 0, 0, 1.03, 0, 0]] * 6)
    with pytest.warns(UserWarning, match="stretches"):
        assert load(counts, transforms="s.xf").tilt_angles.ndim == 1


def test_transforms_of_an_aligned_stack_are_refused(load, counts):
    mrcfile.write("s.ali", counts)
    np.savetxt("s.xf", [[1, 0, 0, 1, 2, 0]] * 6)
    with pytest.raises(InputError, match=r"aligned already.*leave out transforms"):
        load("s.ali", transforms="s.xf")


def test_matrices_are_refused(load, counts):
    with pytest.raises(InputError, match="matrices; give Euler angles"):
        load(counts, tilt_angles=np.tile(np.eye(3), (6, 1, 1)))


def test_a_series_tilted_about_x_is_reconstructed_with_its_own_hand(load):
    truth = small_series()
    # The content at (x, y) moves to (y, -x), and with it the axis from +y to +x.
    mrcfile.write("s.mrc", truth.images.swapaxes(2, 3)[..., ::-1, :].astype(np.float32))
    options = {"tilt_angles": truth.tilt_angles, "defocus": truth.defocus[0], "aperture": 19}
    result = pcaet.reconstruct(load("s.mrc", tilt_axis="x", **options), device="cpu")
    atoms = pcaet.trace(result.potential, voxel_size=0.5, species=["O", "Si"])
    assert pcaet.compare(atoms, cluster()).found == 100
    assert pcaet.compare(atoms, cluster()).position_error < 10
    for axis in range(3):
        mirrored = cluster()
        mirrored.positions[:, axis] *= -1
        assert pcaet.compare(atoms, mirrored).position_error > 30
