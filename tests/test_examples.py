"""The examples run, and print figures that show them right."""

import importlib.util
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from shared_data import shared_file

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


@pytest.fixture
def run(monkeypatch, capsys):
    """Run a script, and return a function that finds a number in what it printed."""

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        printed = capsys.readouterr().out
        return printed, lambda before: float(re.search(before + r" ([\d.]+)", printed)[1])

    return run


def test_a_torch_optimiser_recovers_the_atoms(run):
    pytest.importorskip("torch")
    _, figure = run("torch_reconstruction.py")
    assert figure("epoch 7: loss") < figure("epoch 0: loss") / 30
    assert figure("found") > 99
    assert figure("within") < 3


def test_ptychographic_tomography_finds_the_angles_and_the_atoms(run):
    pytest.importorskip("torch")
    _, figure = run("ptychographic_tomography.py", 10)
    assert figure("° to") < figure("go from") / 8
    assert figure("position error +") < min(figure("traced within") / 3, 2)
    assert (figure("found +"), figure("false +")) == (100, 0)


def test_lsqr_predicts_unseen_images_of_the_phantom(run):
    printed, figure = run("linear_tomography.py")
    assert "tilt axis along y" in printed
    assert figure("within") < 2


def test_lsqr_predicts_unseen_images_of_a_real_series(run):
    printed, figure = run("linear_tomography.py", shared_file("formats/HAADF.mrc"))
    assert "tilt axis along x" in printed
    assert figure("within") < 10


def test_multislice_gives_abtems_exit_wave(run):
    pytest.importorskip("abtem")
    _, figure = run("abtem_multislice.py")
    assert figure("amplitude of") > 0.3
    assert figure("differ by") < 0.02


def test_jax_differentiates_the_multislice():
    """In a process of its own, as JAX's threads would make later forks unsafe."""
    if not importlib.util.find_spec("jax"):
        pytest.skip("needs jax")
    command = [sys.executable, EXAMPLES / "jax_multislice.py"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    gradient_error, phase_error = map(float, re.findall(r"([\d.]+)%", printed))
    assert gradient_error < 0.5
    assert phase_error < 1
