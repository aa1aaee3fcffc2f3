import numpy as np
import pytest

from pcaet.importing.assembly import import_series

SETTINGS = {"defocus": 100, "energy": 300e3, "pixel_size": 0.5}


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def counts():
    """Six images of shot noise."""
    return np.random.default_rng(0).poisson(100, (6, 20, 24)).astype(np.uint16)


@pytest.fixture
def load():
    """Imports files or an array, with plain settings for all that the keywords leave out."""

    def run(stacks, tilts=6, **options):
        if isinstance(stacks, np.ndarray):
            np.save("stack.npy", stacks)
            stacks, tilts = "stack.npy", len(stacks)
        return import_series(stacks, **SETTINGS | {"tilt_angles": 10 * np.arange(tilts)} | options)

    return run
