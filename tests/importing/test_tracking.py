"""``--track`` and ``--preview``."""

import functools
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage

import pcaet
from pcaet import InputError, cli
from pcaet.importing import centring
from pcaet.physics import geometry, optics

pytestmark = pytest.mark.filterwarnings("error")
ANGLES = np.arange(-12, 13, 3)
DEFOCUS = [200, 450]
SIDE = 160
FIELD = 128
WINDOW = 56


@functools.cache
def counts_of(film=False, rival=False):
    """A ball of random atoms in the middle, in the phase-object approximation."""
    rng = np.random.default_rng(0)
    ball = rng.uniform(-9, 9, (500, 3))
    ball = ball[np.linalg.norm(ball, axis=1) < 9]
    ball -= ball.mean(axis=0)
    sheet = rng.uniform([-45, -40, 9], [45, 40, 24], (8000 * film, 3))
    other = ball[::-1, ::-1] + [26, 20, 0]
    atoms = np.concatenate([ball, sheet, *[other] * rival])
    weights = np.r_[
        np.full(len(ball), 1.2), np.full(len(sheet), 0.25), np.full(rival * len(ball), 1.3)
    ]
    qy, qx = optics.frequencies((SIDE, SIDE), (0.5, 0.5))
    lens = [optics.transfer_function(pcaet.Microscope(300e3, 15), qy, qx, d) for d in DEFOCUS]
    images = []
    for angle in ANGLES:
        x, y, _ = (atoms @ geometry.about(geometry.Y, angle).T).T
        phase = np.histogram2d(y, x, SIDE, [(-SIDE / 4, SIDE / 4)] * 2, weights=weights)[0]
        phase = np.fft.ifft2(np.fft.fft2(phase) * np.exp(-2 * (qy**2 + qx**2))).real
        images += list(np.abs(np.fft.ifft2(np.fft.fft2(np.exp(1j * phase)) * lens)) ** 2)
    return rng.poisson(80 * np.array(images)).astype(np.uint16)


def jumping(whole):
    """Fields that jump by a quarter of their width."""
    starts = (SIDE - FIELD) * np.random.default_rng(1).integers(0, 2, (len(whole), 2))
    starts[len(whole) // 2 - 1 : len(whole) // 2 + 1] = (SIDE - FIELD) // 2
    return np.array([w[y:, x:][:FIELD, :FIELD] for w, (y, x) in zip(whole, starts, strict=True)])


def distance_from_middle(whole, window):
    middle = len(window) // 2
    rows = np.lib.stride_tricks.sliding_window_view(whole, 8, axis=1)
    (place,) = np.argwhere((rows == window[middle, middle : middle + 8]).all(axis=2))
    return np.hypot(*(place - SIDE // 2))


@pytest.mark.parametrize(("film", "rival"), [(False, False), (True, False), (True, True)])
def test_the_particle_stays_within_two_pixels_of_the_middle(load, film, rival):
    whole = counts_of(film, rival)
    series = load(jumping(whole), tilt_angles=ANGLES, defocus=DEFOCUS, track=WINDOW)
    windows = series.images.reshape(-1, WINDOW, WINDOW)
    assert max(map(distance_from_middle, whole, windows)) <= 2
    assert series.shifts is None


def test_speckle_that_moves_a_few_centres_does_not_break_the_chain_of_the_film():
    tilts = np.radians(np.repeat(np.arange(-30, 31, 3), 3))
    rng = np.random.default_rng(0)
    measured = rng.normal(0, 0.7, (len(tilts), 2))
    measured[24:30, 1] -= 1.2
    measured[30:36, 1] += 1.2  # The step between these is most of the film's own.
    path = np.arctanh(np.sin(tilts))[:, None]
    pairs = [(i, j) for i in range(len(tilts)) for j in (i - 1, i - 3) if j >= 0]
    links = {(i, j): (path[i] - path[j]) * [0, 60] for i, j in pairs}
    found, lever = centring._joined(measured, links, path, 2)
    assert np.abs(found).max() < 0.8
    np.testing.assert_allclose(lever, [0, 60], atol=3)


@pytest.mark.parametrize("axis", [0, 60])
def test_the_film_around_a_particle_gives_its_shift_at_a_high_tilt(axis):
    rng = np.random.default_rng(0)
    atoms = rng.uniform([-200, -70, 30], [200, 70, 60], (30_000, 3))  # in pixels
    roll = geometry.about(geometry.Z, axis)
    patches = []
    for angle in (58, 55):
        x, y, _ = (atoms @ (roll @ geometry.about(geometry.Y, angle)).T).T
        image = ndimage.gaussian_filter(np.histogram2d(y, x, 96, [(-48, 48)] * 2)[0], 0.8)
        patches.append(np.float32(image - image.mean()))
    secants = 1 / np.cos(np.radians([58, 55]))
    moved = 45 * roll[1::-1, 0] * np.radians(3) * secants.mean()
    shift = centring._Patch((96, 96)).on_film(patches, np.zeros((2, 2)), secants, moved)
    np.testing.assert_allclose(shift, moved, atol=0.4)


def test_the_ends_of_a_series_of_one_defocus_do_not_follow_the_film():
    rng = np.random.default_rng(0)
    film = rng.normal(size=(96, 160)).astype(np.float32)
    ball = 3 * centring._Patch((96, 96)).disc(0.15)
    patches = np.array([film[:, 40 - 4 * n :][:, :96] - ball for n in range(9)])
    assert np.abs(centring.centres(patches, 3.0 * np.arange(9), np.zeros(9))).max() < 1


def test_a_tracked_window_is_binned_and_masked_as_its_pixels_are(load):
    images = counts_of()[:, 56:, 30:140].copy()
    images[:, 30, 50] = 60000
    options = {"tilt_angles": ANGLES, "defocus": DEFOCUS, "track": WINDOW}
    series = load(images, **options)
    assert series.mask[:, :, :2].all()
    assert not series.mask[:, :, 7:20].any()
    assert series.mask[series.images == 60000].tolist() == [True] * len(images)
    halved = load(images, bin_pixels=2, **options)
    np.testing.assert_array_equal(
        halved.images, series.images.reshape(9, 2, 28, 2, 28, 2).sum((3, 5))
    )


def test_a_bright_particle_is_tracked_in_projections(load):
    y, x = np.mgrid[:96, :96]
    places = [(30, 40), (54, 40), (54, 64), (40, 45)]
    balls = np.array([np.sqrt(np.maximum(144 - (y - a) ** 2 - (x - b) ** 2, 0)) for a, b in places])
    options = {"contrast": "projection", "defocus": None, "energy": None, "track": 41}
    images = load(balls + np.random.default_rng(0).normal(20, 2, balls.shape), **options).images
    assert np.abs(images[:, 0] - 20 - balls[0, 10:51, 20:61]).std(axis=(1, 2)).max() < 1.3


def test_what_cannot_be_tracked_is_said(load, counts):
    with pytest.raises(InputError, match="track 21 does not fit"):
        load(counts, track=21)
    images = counts_of()[::2].copy()
    images[2] = np.random.default_rng(0).poisson(80, images.shape[1:])
    with pytest.warns(UserWarning, match=r"no particle stands out in the images \[2\];"):
        load(images, tilt_angles=ANGLES, track=WINDOW)


def test_the_preview_labels_each_image_and_keeps_names_as_text(load, counts, monkeypatch):
    said = []
    draw = Figure.text
    monkeypatch.setattr(Figure, "text", lambda *a, **k: (said.append(a[3]), draw(*a, **k)))
    counts[4] = 0
    for number, image in enumerate(counts):
        np.save(f"$\\x{{<b>$_{number}.npy", image)
    options = {"tilt_angles": [30, -30, 0], "defocus": [200, 100], "exclude": [1]}
    with pytest.warns(UserWarning, match="blank"):
        load("*.npy", preview="p.png", **options)
    assert said[:12:2] == [f"{a}°   {d} Å" for a in (-30, 0, 30) for d in (100, 200)]
    assert said[1:12:2] == [
        *(f"{n}: $\\x{{<b>$_{n}.npy" for n in (3, 2, 5)),
        *("4: blank", "1: excluded", "0: $\\x{<b>$_0.npy"),
    ]
    assert any(text.startswith("warning: the images [4] are blank") for text in said)


def test_the_command_draws_the_axis_as_it_lies_in_the_series(counts):
    np.save("s.npy", counts[0, :, :20])
    words = "import --preview s.npy --defocus 100 --energy 3e5 --pixel-size 0.5 --tilt-axis 30"
    with pytest.raises(SystemExit, match="0"):
        cli.main(words.split())
    with Image.open("series_preview.png") as picture:
        red, green, blue = np.asarray(picture, int)[:170, :170, :3].T
    x, down = np.nonzero((red > 200) & (green > 150) & (red - blue > 120))
    assert np.degrees(np.arctan(np.polyfit(down, x, 1)[0])) == pytest.approx(30, abs=3)
    assert Path("series.h5").exists()
