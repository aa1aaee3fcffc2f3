import gzip
import os
import pickle
import struct
import tracemalloc
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

import pcaet
from damage import FILES, STACK, imported, outcome, spoiled
from pcaet import InputError
from pcaet.io.series import load_counts


@pytest.fixture(autouse=True)
def _scratch_folder_and_little_memory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PCAET_MEMORY", "0.1")


def made(name):
    write, read = FILES[name]
    write(Path(name))
    return Path(name), read


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file_is_read_or_refused_in_one_line_that_names_it(name, capfd):
    path, read = made(name)
    assert outcome(read, path) is None
    data, rng = path.read_bytes(), np.random.default_rng(0)
    for count, content in enumerate(
        [b"", b"\x89PNG" * 400, *(spoiled(data, rng) for _ in range(25))]
    ):
        path.write_bytes(content)
        if refusal := outcome(read, path):
            # A list that has lost a title is whole, and then the stack lacks that setting.
            assert name in refusal or "can be taken from" in refusal
            assert len(refusal.splitlines()) == 1
        assert refusal or count > 1
    assert capfd.readouterr() == ("", "")


def test_a_pipe_is_refused_and_not_waited_for():
    os.mkfifo("series.h5")
    with pytest.raises(InputError, match="is a pipe"):
        pcaet.load_series("series.h5")


def lead_away(file, name, kind):
    values = file.pop(name)[()] if name in file else STACK
    with h5py.File("other.h5", "w") as other:
        other["group/data"] = values
    if kind == "link":
        file[name] = h5py.ExternalLink("other.h5", "group/data")
    elif kind == "soft link":
        file["door"] = h5py.ExternalLink("other.h5", "group")
        file[name] = h5py.SoftLink("/door/data")
    elif kind == "storage":
        values.tofile("other.raw")
        file.create_dataset(name, values.shape, values.dtype, external="other.raw")
    else:
        layout = h5py.VirtualLayout(values.shape, values.dtype)
        layout[...] = h5py.VirtualSource("other.h5", "group/data", values.shape)
        file.create_virtual_dataset(name, layout)
    assert np.array_equal(file[name], values)


@pytest.mark.parametrize("kind", ["link", "soft link", "storage", "virtual"])
@pytest.mark.parametrize(
    ("name", "item"),
    [
        ("series.h5", "images"),
        ("series.h5", "mask"),
        ("lazy.h5", "images"),
        ("result.h5", "potential"),
        ("volume.h5", "potential"),
        ("v73.mat", "a"),
        ("s.emd", "data/tomography/data"),
        ("velox.emd", "Data/Image/0/Data"),
        ("atoms.nc", "coordinates"),
    ],
)
def test_nothing_that_leads_out_of_an_hdf5_file_is_followed(name, item, kind):
    read = made(name)[1] if name in FILES else imported if name == "velox.emd" else pcaet.load_atoms
    with h5py.File(name, "a") as file:
        lead_away(file, item, kind)
    with pytest.raises(InputError, match=f"{name} is a link to data elsewhere"):
        read(name)


def test_soft_links_within_a_file_are_followed_but_not_in_circles():
    path, read = made("series.h5")
    with h5py.File(path, "r+") as file:
        file.move("images", "raw/frames")
        file["raw/alias"], file["images"] = h5py.SoftLink("frames"), h5py.SoftLink("/raw/alias")
    np.testing.assert_array_equal(read(path).images[:, 0], STACK)
    with h5py.File(path, "r+") as file:
        del file["raw/frames"]
        file["raw/frames"] = h5py.SoftLink("/images")
    with pytest.raises(InputError, match=r"series\.h5"):
        read(path)


class Marker:
    """Leaves a folder behind if it is unpickled."""

    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize("name", ["a.npy", "a.traj", "a.trj", "a.pkl", "a.pckl", "a.mat", "a.h5"])
def test_nothing_is_unpickled(name):
    if name == "a.npy":
        np.save(name, np.full((2, 2, 2), Marker()))
    else:
        Path(name).write_bytes(b"PickleTrajectory" * (name[2] == "t") + pickle.dumps(Marker()))
    for reader in ("series.h5", "volume.npy", "s.npy", "a.tlt", "a.xyz"):
        assert name in outcome(FILES[reader][1], Path(name))
    assert not os.path.exists("unpickled")


@pytest.mark.parametrize("name", ["a.mysql", "a.postgresql"])
def test_a_file_is_never_taken_for_a_database_server(name):
    Path(name).write_text("some text")
    with pytest.raises(InputError, match="no format"):
        pcaet.load_atoms(name)


def inflate_hdf5(item, shape):
    def change(path):
        with h5py.File(path, "r+") as file:
            del file[item]
            file.create_dataset(item, shape, "f4", chunks=(1,) * len(shape))

    return change


def inflate_mrc(path):
    data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    data = struct.pack("<3i", 1000, 1000, 1000) + data[12:]
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)


def inflate_tiff(path):
    with tifffile.TiffFile(path, mode="r+b") as file:
        for page in file.pages:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                page.tags[tag].overwrite(30_000)


def replacing(old, new):
    return lambda path: path.write_bytes(path.read_bytes().replace(old, new))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("series.h5", inflate_hdf5("images", (4, 1, 20_000, 20_000))),
        ("series.h5", inflate_hdf5("tilt_angles", (10**12,))),
        ("lazy.h5", inflate_hdf5("images", (4, 1, 20_000, 20_000))),
        ("result.h5", inflate_hdf5("potential", (4096,) * 3)),
        ("volume.h5", inflate_hdf5("potential", (4096,) * 3)),
        ("v73.mat", inflate_hdf5("a", (4, 20_000, 20_000))),
        ("v73.mat", inflate_hdf5("a", (10**12, 4, 4))),
        ("volume.mrc", inflate_mrc),
        ("s.mrc.gz", inflate_mrc),
        ("volume.npy", replacing(b"(4, 5, 6), }      ", b"(999, 999, 999), }")),
        ("v5.mat", replacing(struct.pack("<3i", 5, 6, 4), struct.pack("<3i", 999, 999, 999))),
        ("deflate.tif", inflate_tiff),
        ("a.xyz", replacing(b"pos:R:3", b"pos:R:300000000")),
    ],
)
def test_absurd_sizes_are_refused_before_they_are_allocated(name, change):
    path, read = made(name)
    assert outcome(read, path) is None
    change(path)
    tracemalloc.start()
    refusal = outcome(read, path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert name in refusal
    assert peak < 20e6


def test_tiff_pages_that_run_in_a_circle_are_refused():
    path, read = made("deflate.tif")
    with tifffile.TiffFile(path) as file:
        pointer, second = file.pages.next_page_offset, file.pages[1].offset
    data = bytearray(path.read_bytes())
    data[pointer : pointer + 4] = struct.pack("<I", second)
    path.write_bytes(data)
    assert "cannot read deflate.tif" in outcome(read, path)


@pytest.mark.parametrize("lazy", [False, True])
def test_negative_counts_are_refused_by_the_files_name_but_read_out_noise_is_not(lazy):
    images = np.random.default_rng(0).normal(20, 10, (4, 1, 32, 32))
    for name, offset in {"noisy.h5": 0, "negative.h5": -15}.items():
        series = pcaet.TiltSeries(images + offset, range(4), 100, 0.5, pcaet.Microscope())
        pcaet.save_series(name, series)
    assert load_counts("noisy.h5", lazy=lazy).images[:].min() < 0
    with pytest.raises(InputError, match=r"negative\.h5.* pixels are negative"):
        load_counts("negative.h5", lazy=lazy)


def test_a_single_mrc_image_is_no_volume():
    mrcfile.write("v.mrc", STACK[0], voxel_size=0.5)
    with pytest.raises(InputError, match="single image"):
        pcaet.load_volume("v.mrc")
