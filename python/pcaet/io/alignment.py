"""An alignment in an HDF5 file of its own, or in a group of a result's."""

from ..physics.alignment import Alignment
from ..physics.geometry import TILT
from ..runtime import checks
from ..runtime.arrays import Floats
from . import hdf5
from .paths import StrPath

_FORMAT = "pcaet-alignment"
_ARRAYS = ("shifts", "defocus", "vacuum", "angles", "misfit")


def write(group: hdf5.Group, alignment: Alignment) -> None:
    """Fill a group. What follows from the rest is written too, for other programs."""
    for name in (*_ARRAYS, "flagged"):
        group[name] = getattr(alignment, name)
    group["tilt_angles"] = alignment.angles[:, TILT]
    group.attrs["tilt_axis"] = alignment.tilt_axis
    for name, value in alignment.aberrations.items():
        group[f"aberrations/{name}"] = value


def read(file: hdf5.Reader, prefix: str = "") -> Alignment:
    """The alignment whose datasets' names start with `prefix`."""

    def array(name: str) -> Floats:
        return checks.real_array(file.label(name), file.array(prefix + name)).astype(float)

    arrays = {name: array(name) for name in _ARRAYS}
    images = arrays["defocus"].shape
    shapes = {"shifts": (*images, 2), "angles": (*images[:1], 3)}
    for name, values in arrays.items():
        if len(images) != 2 or values.shape != shapes.get(name, images):
            fault = f"has shape {values.shape}, which does not fit the other datasets"
            raise file.error(name, fault, "align again")
    aberrations = {
        name: checks.number(file.label(name), array(f"aberrations/{name}"))
        for name in file.root.get(f"{prefix}aberrations", ())
    }
    return Alignment(**arrays, aberrations=aberrations)


@checks.public
def load_alignment(path: StrPath) -> Alignment:
    """Read an alignment from an HDF5 file with ``format="pcaet-alignment"``."""
    with hdf5.read(path, _FORMAT) as file:
        return read(file)


@checks.public
def save_alignment(path: StrPath, alignment: Alignment) -> None:
    """Write an alignment as HDF5, creating or replacing `path`."""
    checks.instance("alignment", alignment, Alignment)
    with hdf5.create(path, _FORMAT) as file:
        write(file, alignment)
