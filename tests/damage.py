"""A small file for every reader, and seeded ways to spoil one."""

import gzip
import re
import warnings
from pathlib import Path

import ase.io
import h5py
import mrcfile
import numpy as np
import scipy.io
import tifffile
from mrcfile.dtypes import get_ext_header_dtype

import pcaet
from pcaet.importing.assembly import import_series

STACK = np.random.default_rng(0).poisson(50, (4, 5, 6)).astype(np.uint16)
_SETTINGS = {"tilt_angles": [0, 10, 20, 30], "defocus": 100, "energy": 3e5, "pixel_size": 0.5}
_MDOC = "Voltage = 300\nPixelSpacing = 0.5\n[T = Tilt axis angle = 85.3]\n" + "".join(
    f"[ZValue = {n}]\nTiltAngle = {10 * n}\nTargetDefocus = -0.1\nExposureDose = 3\n"
    for n in range(4)
)
_CTFFIND = "# Output from CTFFind\n# Pixel size: 0.5 Angstroms ; acceleration voltage: 300.0 keV\n"
_WORDS = [
    b"\0\0\0\0",
    b"\xff\xff\xff\xff",
    b"\xff\xff\xff\x7f",
    b"\0\0\0\x80",
    b"\0\0\xc0\x7f",
    b"\1\0\0\0",
]
_TOKENS = [b"nan", b"-", b"1e308", b"999999999", b"\n", b",", b'"', b"\0", b"0", b" ", b"1e-320"]


def _series(path):
    fields = {"vacuum": 50, "mask": STACK[:, None] > 60, "shifts": np.ones((4, 1, 2))}
    microscope = pcaet.Microscope(mtf=[1, 0.5])
    pcaet.save_series(path, pcaet.TiltSeries(STACK[:, None], range(4), 90, 1, microscope, **fields))


def _result(path):
    pcaet.save_result(path, pcaet.Reconstruction(STACK.astype("f4"), np.ones(2), 0.5, {"a": 1}))


def _mrc(path):
    with mrcfile.new(path, STACK) as file:
        file.set_extended_header(np.tile(np.float32([5, *[0] * 10, 5e-11, 0, 3e5, *[0] * 18]), 4))
        file.voxel_size, file.header.label[0] = 0.5, "Fei Company"


def _gzipped(write):
    def run(path):
        write(plain := path.with_suffix(""))
        path.write_bytes(gzip.compress(plain.read_bytes(), mtime=0))

    return run


def _paper(**options):
    settings = {"tilt_angles": [0, 10, 20, 30], "defocus_stack": 99, "wavelength": 0.02, "na": 0.02}
    arrays = {"amplitude_measure": STACK.transpose(1, 2, 0), "pixel_size": 0.5, **settings}
    return lambda path: scipy.io.savemat(path, arrays, **options)


def _mat_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["a"] = STACK
        file["a"].attrs["MATLAB_class"] = np.bytes_("uint16")


def _text(text):
    return lambda path: path.write_text(text)


def _atoms(path):
    ase.io.write(path, ase.Atoms("SiO", [(0, 0, 0), (1, 2, 3)], cell=[5, 5, 5], pbc=True))


def _lazily(path):
    series = pcaet.load_series(path, lazy=True)
    return series.images[:], series.mask


def _volume(path):
    return pcaet.load_volume(path, voxel_size=1)


def imported(path):
    return import_series(path, **_SETTINGS)


def _as_option(name, *unset):
    def run(path):
        if not (stack := path.with_name("stack.npy")).exists():
            np.save(stack, STACK)
        return import_series(stack, **_SETTINGS | dict.fromkeys(unset) | {name: path})

    return run


def _alignment(path):
    ones = np.ones((4, 2))
    found = pcaet.Alignment(np.ones((4, 2, 2)), ones, ones, np.ones((4, 3)), {"C30": 1.0}, ones)
    pcaet.save_alignment(path, found)


def _thermo_fisher(path):
    records = np.zeros(4, get_ext_header_dtype(b"FEI1"))
    records["Metadata size"], records["Alpha tilt"] = records.itemsize, [0, 10, 20, 30]
    with mrcfile.new(path, STACK.astype("i1")) as file:
        file.set_extended_header(records)
        file.header.exttyp, file.header.nversion = b"FEI1", 20140


def _digital_micrograph(path):
    tags = [(65003, "s", 0, "nm"), (65004, "s", 0, "nm"), (274, "H", 1, 1)]
    tags += [(65009, "d", 1, 0.05), (65010, "d", 1, 0.05)]
    tifffile.imwrite(path, STACK, photometric="minisblack", extratags=tags)


def write_emd(path, data, axes, group="data/tomography"):
    """A Berkeley EMD file. Each of the `axes` is its coordinates, its name and its unit."""
    with h5py.File(path, "w") as file:
        file.attrs.update(version_major=0, version_minor=2)
        file[f"{group}/data"] = data
        file[group].attrs["emd_group_type"] = 1
        for number, (values, name, unit) in enumerate(axes, 1):
            file[f"{group}/dim{number}"] = np.asarray(values, "f4")
            file[f"{group}/dim{number}"].attrs.update(name=name, units=unit)


def _emd(path):
    plane = [([0, 0.05], name, "[n_m]") for name in "yx"]
    write_emd(path, STACK, [([0, 10, 20, 30], "angles", "[deg]"), *plane])


def _with_named_files(path):
    files = [path.with_name(f"t_{10 * n}.npy") for n in range(4)]
    for file, image in zip(files, STACK, strict=True):
        if not file.exists():
            np.save(file, image)
    return import_series(files, tilt_angles=path, energy=3e5, pixel_size=0.5)


def _rows(form, above="", order=range(4)):
    return _text(above + "".join(form.format(n=n + 1, tilt=10 * n) + "\n" for n in order))


_DUMP = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n4\nITEM: BOX BOUNDS pp pp pp\n" + "0 40\n" * 3
_DATA = "title\n\n4 atoms\n1 atom types\n0 40 xlo xhi\n\nMasses\n\n1 28.085\n\nAtoms # atomic\n\n"
_CIF = (
    "data_a\n_symmetry_space_group_name_H-M 'F d -3 m :2'\n"
    + "".join(f"_cell_length_{axis} 5.43\n" for axis in "abc")
    + "".join(f"_cell_angle_{name} 90\n" for name in ("alpha", "beta", "gamma"))
    + "loop_\n_atom_site_label\n"
    + "".join(f"_atom_site_fract_{axis}\n" for axis in "xyz")
    + "SI1 0.125 0.125 0.125\n"
)
_MODEL = "MODEL {n}\nATOM      1  CA AGLY A   1    {tilt:8.3f}   0.000   0.000  1.00  0.00\nENDMDL"

#: By a file's name, what writes it and what reads it.
FILES = {
    "series.h5": (_series, pcaet.load_series),
    "lazy.h5": (_series, _lazily),
    "result.h5": (_result, pcaet.load_result),
    "alignment.h5": (_alignment, pcaet.load_alignment),
    "volume.h5": (_result, _volume),
    "volume.mrc": (_result, _volume),
    "volume.emd": (_result, pcaet.load_volume),
    "volume.npy": (_result, _volume),
    "volume.mat": (_paper(), _volume),
    "s.mrc": (_mrc, lambda path: import_series(path, defocus=100, tilt_angles=range(4))),
    "s.mrc.gz": (_gzipped(_mrc), imported),
    "s.npy": (lambda path: np.save(path, STACK.astype("f4")), imported),
    "s.tif": (lambda path: tifffile.imwrite(path, STACK, imagej=True), imported),
    "deflate.tif": (
        lambda path: tifffile.imwrite(path, STACK, imagej=True, compression=8),
        imported,
    ),
    "v5.mat": (_paper(), import_series),
    "v7.mat": (_paper(do_compression=True), import_series),
    "v73.mat": (_mat_73, imported),
    "a.tlt": (_text("-60.5\n-20\n20\n60\n"), _as_option("tilt_angles")),
    "a.csv": (
        _text("n,angle,defocus\n" + "1,20.5,300\n" * 4),
        _as_option("tilt_angles", "defocus"),
    ),
    "d.txt": (_text("100\n200\n300\n400\n"), _as_option("defocus")),
    "mtf.txt": (_text("0 1\n0.25 0.7\n0.5 0.3\n"), _as_option("mtf")),
    "a.xf": (_text("0.1 0.995 -0.995 0.1 2.5 -3\n" * 4), _as_option("transforms")),
    "a.mdoc": (_text(_MDOC), _as_option("mdoc", *_SETTINGS)),
    "plain.xyz": (_text("2\ntitle\nSi 0 0 0\nO 1.5 2 3\n"), pcaet.load_atoms),
    "a.xyz": (_atoms, pcaet.load_atoms),
    "a.xyz.gz": (_gzipped(_atoms), pcaet.load_atoms),
    "a.pdb": (_atoms, pcaet.load_atoms),
    "a.cif": (_atoms, pcaet.load_atoms),
    "fei.mrc": (_thermo_fisher, imported),
    "s.ome.tif": (
        lambda path: tifffile.imwrite(
            path, STACK, photometric="minisblack", metadata={"axes": "TYX"}
        ),
        imported,
    ),
    "dm.tif": (_digital_micrograph, imported),
    "s.emd": (_emd, lambda path: import_series(path, defocus=100, energy=3e5)),
    "units.csv": (
        _rows("t_{tilt}.npy;{tilt},0;2{n}", "file;tilt (deg);defocus (nm)\n", [2, 0, 3, 1]),
        _with_named_files,
    ),
    "a.idoc": (
        _rows(
            "[Image = t_{tilt}.npy]\nTiltAngle = {tilt}\nTargetDefocus = -{n}\nMinMaxMean = 0 9 5"
        ),
        _with_named_files,
    ),
    "ctffind.txt": (
        _rows("{n}.0 215.0 205.0 31.5 0.0 0.12 2.1", _CTFFIND),
        _as_option("defocus"),
    ),
    "a.defocus": (
        _rows("{n} {n} {tilt} {tilt} 2{n} 20 45", "1 0 0. 0. 0 3\n"),
        _as_option("defocus"),
    ),
    "kirkland.xyz": (_text("a\n5 5 5\n14 0 0 0 1 0.08\n8 1.6 0 0 1 0.08\n-1\n"), pcaet.load_atoms),
    "models.pdb": (_rows(_MODEL), pcaet.load_atoms),
    "group.cif": (_text(_CIF), pcaet.load_atoms),
    "a.lammpstrj": (
        _rows("{n} Si {tilt} 1 1", _DUMP + "ITEM: ATOMS id element x y z\n"),
        pcaet.load_atoms,
    ),
    "a.lmp": (_rows("{n} 1 {tilt} 1 1", _DATA), pcaet.load_atoms),
}


def spoiled(data: bytes, rng: np.random.Generator) -> bytes:
    """`data` cut short, or with a few bytes, words or numbers changed."""
    if rng.random() < 0.15:
        return data[: rng.integers(len(data))]
    content = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at = int(len(content) * rng.random() ** 2)  # Headers come first.
        numbers = list(re.finditer(rb"[\d.]+", content)) if data.isascii() else []
        if rng.random() < 0.4:
            content[at : at + 1] = rng.bytes(1)
        elif numbers:
            content[slice(*rng.choice(numbers).span())] = _TOKENS[rng.integers(len(_TOKENS))]
        else:
            content[at - at % 4 : at - at % 4 + 4] = _WORDS[rng.integers(len(_WORDS))]
    return bytes(content)


def outcome(read, path: Path) -> str | None:
    """The refusal of a file, or None if it was read. Anything else is raised."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            read(path)
        except pcaet.InputError as error:
            return str(error)
    return None
