import functools
import tracemalloc

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

import pcaet
from pcaet.cli.trace import trace as command
from pcaet.tracing import volume as volumes
from specimens import cluster

SPECIES = ["O", "Si"]


@functools.cache
def volume():
    """A noisy ball of atoms in the planes 14 to 46 of 120, so that most slabs hold none."""
    atoms = cluster(radius=8)
    atoms.positions[:, 2] -= 15
    z, y, x = (
        np.exp(-0.5 * (((np.arange(n) - (n - 1) / 2) / 2 - centres[:, None]) / 0.42) ** 2)
        for n, centres in zip((120, 38, 42), atoms.positions.T[::-1], strict=True)
    )
    clean = np.einsum("a,az,ay,ax->zyx", 7.0 * atoms.numbers, z, y, x, optimize=True)
    return (clean + np.random.default_rng(0).normal(0, 3, clean.shape)).astype(np.float32)


@functools.cache
def whole():
    atoms = pcaet.trace(volume(), 0.5, SPECIES)
    assert len(atoms) == len(cluster(radius=8))
    return atoms


def assert_same_as_whole(atoms):
    assert atoms.numbers.tolist() == whole().numbers.tolist()
    np.testing.assert_allclose(atoms.positions, whole().positions, atol=1e-4, rtol=0)
    np.testing.assert_allclose(atoms.arrays["intensity"], whole().arrays["intensity"], rtol=1e-4)
    assert atoms.info["threshold"] == pytest.approx(whole().info["threshold"])


class Reader:
    """No more than a shape and slicing."""

    def __init__(self, array):
        self.shape, self._array, self.thickest = array.shape, array, 0

    def __getitem__(self, index):
        self.thickest = max(self.thickest, len(self._array[index]))
        return self._array[index].astype(">f8")


@pytest.mark.parametrize("slab", [1, 25])
def test_slabs_give_the_whole_volumes_atoms_even_if_each_lies_on_a_seam(slab):
    reader = Reader(volume())
    assert_same_as_whole(pcaet.trace(reader, 0.5, SPECIES, slab=slab))
    assert reader.thickest <= slab + 10


def test_a_volume_that_is_held_whole_gives_the_same_atoms_in_thin_slabs(monkeypatch):
    whole()
    monkeypatch.setattr(volumes, "_SLAB_VOXELS", 1)
    assert_same_as_whole(pcaet.trace(Reader(volume()), 0.5, SPECIES))


def test_a_dataset_larger_than_memory_is_traced_within_it(tmp_path, monkeypatch):
    whole()
    monkeypatch.setenv("PCAET_MEMORY", "0.005")
    with h5py.File(tmp_path / "volume.h5", "w") as file:
        data = file.create_dataset("potential", (1200, 38, 42), np.float32)
        data[540:660] = volume()
        tracemalloc.start()
        try:
            atoms = pcaet.trace(data, 0.5, SPECIES)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert peak < 5e6 < data.nbytes
    score = pcaet.compare(atoms, whole())
    assert (score.found, score.false, score.species) == (100, 0, 100)
    assert score.position_error < 1


@pytest.mark.parametrize("mode", ["r", "c"])
def test_a_memory_map_is_traced_as_it_stands(tmp_path, mode):
    np.save(tmp_path / "volume.npy", volume() if mode == "r" else 0 * volume())
    mapped = np.load(tmp_path / "volume.npy", mmap_mode=mode)
    if mode == "c":  # changed only in memory
        mapped[:] = volume()
    assert_same_as_whole(pcaet.trace(mapped, 0.5, SPECIES, slab=30))


def test_the_command_traces_slabs_of_a_file(tmp_path):
    np.save(tmp_path / "volume.npy", volume())
    options = ["--voxel-size", "0.5", "--species", "O,Si", "--slab", "17"]
    paths = [str(tmp_path / "volume.npy"), "-o", str(tmp_path / "atoms.xyz")]
    assert CliRunner().invoke(command, paths + options).exit_code == 0
    assert_same_as_whole(pcaet.load_atoms(tmp_path / "atoms.xyz"))


def test_what_cannot_be_traced_in_slabs_is_refused_by_name(monkeypatch):
    spoiled = volume().copy()
    spoiled[-1, 3, 4] = np.nan
    with pytest.raises(pcaet.InputError, match="trace: potential holds NaN"):
        pcaet.trace(Reader(spoiled), 0.5, slab=10)
    with pytest.raises(pcaet.InputError, match="trace: slab must be at least 1"):
        pcaet.trace(volume(), 0.5, slab=0)
    monkeypatch.setenv("PCAET_MEMORY", "0.1")
    with pytest.raises(pcaet.InputError, match=r"trace: a slab of .+ planes needs about"):
        pcaet.trace(np.broadcast_to(np.float32(0), (4096,) * 3), 0.5)
