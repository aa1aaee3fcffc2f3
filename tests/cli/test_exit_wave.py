from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

import pcaet
from focal_series import error, glass, series_of
from pcaet.io import alignment, hdf5

WAVE = glass((96, 96), 0.4, strength=0.3)
SHIFTS = np.array([[-2.0, 1], [0, 0.5], [2, -1.5]])
STORED = Path(__file__).parents[1] / "io" / "data" / "wave_v1.h5"


@pytest.fixture
def command(command):
    pcaet.save_series("s.h5", series_of(WAVE, 0.4, (64, 64), [100, 200, 400], SHIFTS))
    return command


def layout(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {*file.attrs, *names}


def test_the_command_writes_the_wave_its_alignment_and_its_picture(command):
    out, _ = command("exit-wave s.h5 -o w.h5")
    with hdf5.read("w.h5", "pcaet-wave") as file:
        assert error(file.array("wave")[0], WAVE, 0.4) < 0.2
        assert file.attribute("pixel_size") == 0.4
        assert file.attribute("gain") == pytest.approx(1, abs=0.2)
        found = alignment.read(file, "alignment/")
    np.testing.assert_allclose(found.shifts[0], SHIFTS, atol=0.05)
    assert "\nconverged" in out
    assert np.std(Image.open("w_phase.png")) > 10
    assert layout(STORED) <= layout("w.h5")


def test_a_failed_fit_says_so(command):
    out, err = command("exit-wave s.h5 --no-align", status=3)
    assert "did not converge" in out
    assert "check the alignment" in err
    assert "alignment" not in layout("wave.h5")


@pytest.mark.parametrize("name", ["exit-wave", "calibrate"])
def test_defoci_of_the_wrong_sign_are_a_failure_and_the_right_ones_are_not(command, name):
    atoms = np.random.default_rng(0).poisson(0.1, (96, 96)).astype(float)
    wave = np.exp(2j * gaussian_filter(atoms, 1, mode="wrap"))
    series = series_of(wave, 0.4, (80, 80), [150, 300, 500], lens=pcaet.Microscope())
    pcaet.save_series("right.h5", series)
    pcaet.save_series("wrong.h5", replace(series, defocus=-series.defocus))
    command(f"{name} right.h5 -o a.h5")
    assert "wrong sign" in command(f"{name} wrong.h5 -o b.h5", status=3).err


@pytest.mark.parametrize(
    ("output", "message"),
    [("w.mrc", "end it in .h5"), ("s.h5", "also an input"), ("no/w.h5", "does not exist")],
)
def test_a_bad_output_is_refused_before_the_work(command, output, message):
    assert message in command(f"exit-wave s.h5 -o {output}", status=2).err
    assert [path.name for path in Path().iterdir()] == ["s.h5"]
