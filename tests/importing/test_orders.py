"""Series of several defoci, whose files and lists each have an order of their own."""

from pathlib import Path

import mrcfile
import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("error")
TILTS = [-20, 0, 20]
DEFOCI = [200, -400]


def image(tilt, defocus):
    """Its first two pixels tell where it was taken."""
    pixels = np.random.default_rng(0).poisson(1000, (8, 8)).astype(np.uint16)
    pixels[0, :2] = 1000 + tilt, 1000 + defocus // 10
    return pixels


def stack(name, shots, *, header=False):
    """With `header`, the angles are in SerialEM's extended header."""
    with mrcfile.new(name, np.array([image(*shot) for shot in shots])) as file:
        if header:
            file.set_extended_header(np.array([100 * tilt for tilt, _ in shots], "<i2"))
    with open(name, "r+b") as stream:
        stream.seek(128)
        stream.write(np.array([2, 1], "<i2").tobytes())
    return name


def assert_paired(series):
    tilts, defoci = np.moveaxis(series.images[:, :, 0, :2] - 1000.0, -1, 0)
    assert tilts.tolist() == [[tilt, tilt] for tilt in series.tilt_angles]
    assert (10 * defoci).tolist() == series.defocus.tolist()


BY_DEFOCUS = [(tilt, defocus) for defocus in DEFOCI for tilt in TILTS]
FROM_ZERO = [(tilt, defocus) for tilt in (0, 20, -20) for defocus in DEFOCI]


def test_a_list_of_tilts_is_held_against_the_angles_of_each_image(load):
    options = {"tilt_angles": TILTS, "defocus": DEFOCI}
    assert_paired(load(stack("a.mrc", BY_DEFOCUS, header=True), **options))
    with pytest.warns(UserWarning, match="header.*another order, and the first was"):
        load(stack("b.mrc", FROM_ZERO, header=True), **options)
    np.savetxt("b.tlt", TILTS)
    with pytest.warns(UserWarning, match="header.*another order, and the second was"):
        assert_paired(load("b.mrc", tilt_angles=None, defocus=DEFOCI))
    sections = (f"[ZValue = {n}]\nTiltAngle = {tilt}\n" for n, (tilt, _) in enumerate(FROM_ZERO))
    Path("c.mrc.mdoc").write_text("".join(sections))
    with pytest.warns(UserWarning, match=r"c\.mrc\.mdoc are in another order"):
        load(stack("c.mrc", FROM_ZERO), **options)


def test_a_second_defocus_may_take_the_tilts_backwards(load):
    for name, tilts, defocus in zip("ab", (TILTS, TILTS[::-1]), DEFOCI, strict=True):
        stack(f"{name}.mrc", [(tilt, defocus) for tilt in tilts])
        np.savetxt(f"{name}.rawtlt", tilts)
    assert_paired(load(["a.mrc", "b.mrc"], tilt_angles=None, defocus=DEFOCI))
    assert_paired(load(["a.mrc", "b.mrc"], tilt_angles=TILTS, defocus=DEFOCI))


def test_the_defocus_of_each_image_shows_the_order_but_a_drift_does_not(load):
    listed = [defocus for _, defocus in BY_DEFOCUS]
    assert_paired(load(stack("a.mrc", BY_DEFOCUS), tilt_angles=TILTS, defocus=listed))
    drifting = [(tilt, 100 * n + 100) for n, tilt in enumerate(np.repeat(TILTS, 2))]
    listed = [defocus for _, defocus in drifting]
    assert_paired(load(stack("b.mrc", drifting), tilt_angles=TILTS, defocus=listed))


def test_folders_that_are_named_by_words_keep_their_order(load):
    files = [Path(word, f"tilt_{n}.npy") for word in ("under", "over") for n in range(3)]
    for path, shot in zip(files, BY_DEFOCUS, strict=True):
        path.parent.mkdir(exist_ok=True)
        np.save(path, image(*shot))
    assert_paired(load(["under", "over"], tilt_angles=TILTS, defocus=DEFOCI))
    with pytest.warns(UserWarning, match=r"natural order \(over.tilt_0"):
        assert_paired(load(files, tilt_angles=TILTS, defocus=DEFOCI[::-1]))


def test_letters_for_signs_do_not_count_as_defoci(load):
    for tilt in (-20, -10, 10, 20):
        for n, defocus in enumerate(DEFOCI):
            np.save(f"t_{'m' if tilt < 0 else 'p'}{abs(tilt)}_{n}.npy", image(tilt, defocus))
    assert_paired(load("t_*.npy", tilt_angles=[-10, -20, 10, 20], defocus=DEFOCI))


def test_a_count_after_a_dot_is_no_decimal(load):
    for n in range(1, 13):
        np.save(f"TS01.{n}.npy", image(n, 0))
    assert load("TS01.*.npy", tilts=12).images[:, 0, 0, 0].tolist() == [*range(1001, 1013)]


def test_joined_files_of_ctffind_are_paired_by_the_images_that_they_name(load):
    blocks = []
    for n in (1, 10, 2):
        stack(f"img_{n}.mrc", [(0, 100 * n)])
        blocks.append(
            "# Output from CTFFind version 4.1.14\n"
            f"# Input file: raw/img_{n}.mrc ; Number of micrographs: 1\n"
            f"1.0 {100 * n + 5} {100 * n - 5} 31.5 0.0 0.12 2.1\n"
        )
    Path("all.txt").write_text("".join(blocks))
    assert load("img_*.mrc", tilts=3, defocus="all.txt").defocus[:, 0].tolist() == [100, 200, 1000]
