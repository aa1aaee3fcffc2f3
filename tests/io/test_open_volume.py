import tracemalloc

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io

import pcaet
from pcaet.io.volume import open_volume

VOLUME = np.random.default_rng(0).random((5, 6, 7), np.float32)


def mat_73(path, volume):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["v"] = volume.T


WRITERS = {
    "v.h5": lambda path, volume: pcaet.save_result(path, pcaet.Reconstruction(volume, [1], 1)),
    "v.mrc": mrcfile.write,
    "big_endian.mrc": lambda path, volume: mrcfile.write(path, volume.astype(">f4")),
    "v.mrc.gz": mrcfile.write,
    "v.npy": np.save,
    "columns.npy": lambda path, volume: np.save(path, np.asfortranarray(volume, ">f8")),
    "v73.mat": mat_73,
}
READ_WHOLE = {
    "v5.mat": lambda path, volume: scipy.io.savemat(path, {"v": volume}),
    "v7.mat": lambda path, volume: scipy.io.savemat(path, {"v": volume}, do_compression=True),
}


@pytest.mark.parametrize("name", WRITERS | READ_WHOLE)
def test_slices_of_a_file_are_those_of_the_array(tmp_path, name):
    (WRITERS | READ_WHOLE)[name](tmp_path / name, VOLUME)
    s = np.s_
    volume, size = open_volume(tmp_path / name, voxel_size=0.5)
    assert (volume.shape, size) == (VOLUME.shape, 0.5)
    for index in (s[1:3], s[:, 2:9], s[:, :, 3], s[-1], s[::2, 1::3, 1:5], s[...]):
        np.testing.assert_array_equal(volume[index], VOLUME[index], strict=True)


@pytest.mark.parametrize("name", WRITERS)
def test_a_slab_takes_little_memory(tmp_path, name):
    whole = np.ones((100, 100, 100), np.float32)
    WRITERS[name](tmp_path / name, whole)
    tracemalloc.start()
    volume, _ = open_volume(tmp_path / name, voxel_size=0.5)
    assert volume[10:12].sum() == volume[:, 10:12].sum() == 20_000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < whole.nbytes / 4


def test_only_the_slab_that_holds_a_nan_is_refused(tmp_path):
    np.save(tmp_path / "v.npy", np.where(np.arange(5)[:, None, None] == 4, np.nan, VOLUME))
    volume, _ = open_volume(tmp_path / "v.npy", voxel_size=1)
    np.testing.assert_array_equal(volume[:4], VOLUME[:4])
    with pytest.raises(pcaet.InputError, match=r"v\.npy holds NaN"):
        volume[3:]
