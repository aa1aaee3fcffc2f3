"""Tilt angles, defoci and a detector's curves, from the files that list them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..io import ctf, matlab, mdoc
from ..io.arrays import npy
from ..io.metadata import Metadata, Setting
from ..io.paths import input_file
from ..io.quantities import angstroms, degrees
from ..io.table import Table, is_count, read_table, words
from ..physics import geometry, units
from ..runtime import checks
from ..runtime.arrays import Floats
from ..runtime.checks import InputError, option
from .pairing import tilts

# Patterns for the lower-case words of a column's title.
_NO_VALUE = r"\b(err|error|sigma|std|sd|uncertainty|step|offset|relative|spread|index|number|no)\b"
_OTHER_ANGLE = r"axis|beta|rot|azim|astig|phase|beam|converg|apert|pre ?tilt|deltilt|focus|\bdf\b"
_TILT = r"tilt|theta|θ|alpha|α|^(stage )?angle"
_DEFOCUS = r"fo[ck]us|defoci|\b(df|c 10)\b"
_IMAGE_NUMBER = r"^(image|img|file|view|sec|section|z ?value)( (no|number|index|id))?$"
# Names of a defocus that is positive for overfocus.
_OVERFOCUS = r"(?i)c10(?!\d)|overfocus|targetdefocus|defocus_stack"
# Words that agree with our sign, and words that may not.
_UNDERFOCUS = r"(?i)under.?focus(\W|is)*positive|positive(\W|is|for)*under.?focus|^underfocus$"
_OTHER_SIGN = r"(?im)\b(over|under)(.?focus|\W*$)|\bc10?\b|target_defocus"
_FILE_NAME = re.compile(r"(?i)\.(mrcs?|st|tiff?|eer|dm[34]|ser|em[di]|npy|mat)(\.gz)?$")


def read(path: Path, name: str, unit: str | None, shape: tuple[int, ...]) -> Metadata:
    """What a file says that is given for the keyword `name`, with images of this `shape`.

    Angles come in degrees, from `unit` if that is given; and defoci in Å.
    """
    # An editor may have added .txt to the name.
    if name == "mdoc" or re.search(r"(?i)\.[mi]doc(\.txt)?$", path.name):
        return mdoc.read(path, shape)
    if name == "tilt_angles":
        return angles(path, unit)
    return {
        name: defocus(path, unit) if name == "defocus" else Setting(curve(path, name), str(path))
    }


def angles(path: Path, unit: str | None = None) -> Metadata:
    """The tilts or Euler angles in a file; and the defoci if it has them too."""
    if stored := _stored(path, "angle|tilt"):
        values, name = stored
        values = values.T if values.shape[:1] == (3,) != values.shape[1:2] else values
        size = _unit(path, name, degrees)
        return {"tilt_angles": in_degrees(Setting(values, str(path)), unit, size)}
    table = _table(path)
    metadata = {"tilt_angles": _angles(table, _tilt_columns(table) or _untitled(table), unit)}
    if table.named("^tx$"):
        metadata["tilt_axis"] = Setting(None, f"of AreTomo's {path} only the tilts are read")
    if len(table.titles) > 1 and table.named(_DEFOCUS):
        try:
            metadata["defocus"] = _defoci(table, unit)
        except InputError as error:  # It matters only if the defoci come from nowhere else.
            metadata["defocus"] = Setting(None, str(error))
    return metadata


def defocus(path: Path, unit: str | None = None) -> Setting:
    """``[image]``, ``[defocus]`` or ``[tilt, defocus]``, with their angles if the file has any."""
    if stored := _stored(path, "defoc"):
        return Setting(stored[0] * _defocus_factor(path, *stored), str(path))
    if path.suffix.lower() == ".defocus":
        return ctf.ctfplotter(path)
    table = _table(path)
    return ctf.ctffind(table) or _defoci(table, unit)


def curve(path: Path, name: str) -> Floats:
    """A detector's "mtf" or "noise_spectrum", at even steps from zero to the Nyquist frequency."""
    pattern, title = "mtf" if name == "mtf" else "noise|nps", ""
    if stored := _stored(path, pattern):
        values = stored[0]
    else:
        table = read_table(path)
        columns = table.named(r"freq|nyq|^q\b") + table.named(pattern)
        columns = columns if len(columns) > 1 else [*range(len(table.titles))]
        values, title = table.numbers(columns).squeeze(), words(table.titles[columns[0]])
    if values.ndim == 1:
        return values
    if values.shape[1:] == (2,) and not any(map(angstroms, title.split())):
        q, curve = values.T
        # The last frequency shows the unit, though it may be the corner's.
        q = 2 * q if "pix" in title or ("nyq" not in title and q[-1] < 0.75) else q
        if (np.diff(q) > 0).all() and q[0] < 0.1 and 0.9 < q[-1] < 1.5:
            known = (np.r_[0, q], np.r_[1, curve]) if q[0] > 0 else (q, curve)
            return np.interp(np.linspace(0, 1, len(q)), *known)
    raise InputError(
        f"{path} is no curve of a detector",
        "give one column of values from zero to the Nyquist frequency, or before it a column of "
        "frequencies that rise from 0 to 0.5 (per pixel) or 1 (of Nyquist's)",
    )


def in_degrees(setting: Setting, unit: str | None, size: float | None = None) -> Setting:
    """``[tilt]`` or Euler angles ``[tilt, 3]``, of angles in `unit`, or else in `size` degrees."""
    with checks.within(setting.source):
        values = geometry.checked_tilt_angles(setting.value)
    if values.ndim == 3:
        raise InputError(f"{setting.source} holds matrices", "give Euler angles φ, θ, ψ")
    if size := degrees(unit) or size:
        values = values * size
    elif units.look_like_radians(values):
        raise InputError(
            f"the angles of {setting.source} run from {values.min():.3g} to {values.max():.3g}, "
            "which looks like radians",
            f"give {option('angle_unit')} as radians, or as degrees if they are not",
        )
    if np.abs(values).max() > 360.5:
        raise InputError(f"{setting.source} has angles beyond ±360°", "give the tilt angles")
    return replace(setting, value=values)


def _stored(path: Path, pattern: str) -> tuple[Floats, str] | None:
    """A NumPy or MATLAB file's only list, or the one whose name matches; and that name."""
    arrays: dict[str, Any]
    if path.suffix.lower() == ".npy":
        arrays = {"": npy(input_file(path))}
    elif path.suffix.lower() == ".mat":
        variables = matlab.variables(input_file(path)).items()
        arrays = {name: array for name, array in variables if array.ndim == 2}
    else:
        return None
    names = [name for name in arrays if re.search(pattern, name.lower())]
    names = names or [name for name in arrays if arrays[name].shape != (1, 1)]
    if len(names) != 1:
        raise InputError(
            f"{path} holds {len(names)} lists that could be meant ({', '.join(names)})",
            "save the right one in a file of its own",
        )
    values = checks.real_array(str(path), arrays[names[0]]).astype(float)
    return np.atleast_1d(values.squeeze()), names[0]


def _table(path: Path) -> Table:
    """A table with its rows in the order of the images' numbers, if it has a column of them."""
    if path.suffix.lower().endswith("star"):
        raise InputError(
            f"{path} is a STAR file, as RELION and Warp write them",
            "save its column as text; Warp's angles may have the other sign than IMOD's",
        )
    table = read_table(path)
    # Without titles, a word or a sign beside the numbers may change what they mean.
    texts = (table.cells(i) for i in range(len(table.titles)) if i not in table.numeric)
    stray = [cell for cells in texts if cells != _names(table) for cell in cells]
    if stray and not any(table.titles):
        raise _unclear(table, f"what {max(stray)[:40]!r} means")
    table = replace(table, remarks=table.remarks + stray)
    for column in {*table.named(_IMAGE_NUMBER)} & {*table.numeric}:
        order = np.argsort(table.numbers([column])[:, 0], kind="stable")
        rows = list(table.rows.items())
        table = replace(table, rows=dict(rows[n] for n in order))
    return table


def _unclear(table: Table, doubt: str) -> InputError:
    return InputError(
        f"in {table.path} it is not clear {doubt}",
        "give only numbers, under titles such as 'tilt' and 'defocus (nm)', each used once",
    )


def _names(table: Table) -> list[str]:
    """The names of the rows' files, if there is a column of them."""
    for i in {*range(len(table.titles))} - {*table.numeric}:
        cells = table.cells(i)
        if i in table.named("file|name|path|^image$") or all(map(_FILE_NAME.search, cells)):
            return cells
    return []


def _uncounted(table: Table, columns: list[int]) -> list[int]:
    """The columns less any that only numbers the rows. A single column is always kept."""
    several = len(columns) > 1
    return [i for i in columns if not (several and is_count(table.numbers([i])[:, 0]))]


def _tilt_columns(table: Table) -> list[int]:
    """The column that is named for the tilt, or those of φ, θ and ψ; or none."""
    euler = [i for name in ("phi|φ", "theta|θ", "psi|ψ") for i in table.named(rf"\b({name})\b")]
    if len({*euler}) == len(euler) == 3:
        return euler
    others = table.named(f"{_NO_VALUE}|{_OTHER_ANGLE}|dose")
    found = _uncounted(table, [i for i in table.named(_TILT) if i not in others])
    if len(found) > 1:
        raise _unclear(table, "which column is the tilt")
    return found


def _untitled(table: Table) -> list[int]:
    """The columns of angles in a table that names none: one, a single row, or Euler angles."""
    columns = _uncounted(table, table.numeric)
    if len(table.titles) == 1 and not table.named("^(de)?focus|^dose$"):
        return columns
    if not any(table.titles):
        # Of Euler angles from a single-axis stage, only θ is large.
        euler = len(columns) == 3 and np.abs(table.numbers(columns[::2])).max() <= 10
        if len(columns) == 1 or len(table.rows) == 1 or euler:
            return columns
    raise _unclear(table, "which column is the tilt, or which are phi, theta and psi")


def _angles(table: Table, columns: list[int], unit: str | None) -> Setting:
    values = table.numbers(columns)
    if len(columns) == 1 or not (len(values) > 1 or any(table.titles)):
        values = values.ravel()
    size = _unit(table.path, " ".join(table.titles[i] for i in columns), degrees, table.remarks)
    return in_degrees(Setting(values, str(table.path), _names(table)), unit, size)


def _unit(
    path: Path, title: str, size_of: Callable[[str], float | None], prose: Sequence[str] = ()
) -> float | None:
    """The size of the unit in a title. One that may be stated in any other way is refused."""

    def sizes(text: str) -> set[float]:
        # An amount, as in "5 nm gold", is no unit. Single letters are units only at the end.
        found = words(re.sub(r"(?i)(?<!focus)(?<!focus.)(?<!df)\d[ _]*[^\W\d_]+", "", text)).split()
        names = [word for word in found[:-1] if word not in ("a", "m")] + found[-1:]
        return {size for size in map(size_of, names) if size}

    # A title such as "pixel size (nm)" is not the column's.
    stated = sizes(title) if re.search(f"{_TILT}|{_DEFOCUS}", words(title)) else set()
    elsewhere = {size for text in (title, *prose) for size in sizes(text)} - {1}
    factor = re.search(r"[(\[]\s*([x×*/] ?1|0[.,]0*1|10+\b|1e)|\\", title)
    unknown = re.search(r"(?i)(tilt|angle|focus|df) ?\d? ?[(\[]\w+[)\]]|focus[nuµ]m", title)
    if factor or len(stated) > 1 or (not stated and (unknown or elsewhere)):
        raise InputError(
            f"the unit of {title[:40] or 'the numbers'!r} in {path} is not clear",
            "state it in the column's title, as in 'tilt (deg)' or 'defocus (nm)'",
        )
    return stated.pop() if stated else None


def _defocus_factor(path: Path, values: Floats, title: str, prose: Sequence[str] = ()) -> float:
    """What turns the values under a title into Å of underfocus."""
    reverse = re.match(_OVERFOCUS, title)
    rest = "\n".join([title[reverse.end() :] if reverse else title, *prose])
    if re.search(_OTHER_SIGN, rest if reverse else re.sub(_UNDERFOCUS, "", rest)):
        raise InputError(
            f"the sign of the defoci in {path} is not clear from its words",
            "remove them, and give underfocus as positive, or title the column 'overfocus'",
        )
    size = _unit(path, title, angstroms, [path.name, *prose])
    if not size and title.lower().startswith("targetdefocus"):
        size = 1e4  # SerialEM's is in µm.
    if not size:
        check_plain_defoci(f"the defocus in {path}", values, "title its column 'defocus (A)'")
    return (size or 1) * (-1 if reverse else 1)


def check_plain_defoci(name: str, values: Floats, cure: str) -> None:
    """Refuse defoci that have no unit, if they look like µm. The `cure` is for true ones."""
    if units.look_like_microns(values):
        raise InputError(f"{units.slip(name, max(values.flat, key=abs), 'µm')}, or else {cure}")


def _defoci(table: Table, angle_unit: str | None) -> Setting:
    """One column, an astigmatic pair, or one column for each image of a tilt."""
    others = table.named(f"{_NO_VALUE}|angle|astig|azim")
    columns = [i for i in table.named(_DEFOCUS) if i not in others]
    if not any(table.titles) or (len(table.titles) == 1 and not table.named("^tilt$|^angle")):
        columns = _uncounted(table, table.numeric)
    # "defocus 1" and "defocus 2" give the order of a tilt's images, wherever they stand.
    labels = {"".join(re.findall(r"\b\d\b", words(table.titles[i]))): i for i in columns}
    columns = [labels[n] for n in sorted(labels)] if len(labels) == len(columns) else columns
    kinds = {re.sub(r"\d+|\b([uvxy]|max|min)\b", "", words(table.titles[i])) for i in columns}
    if len(kinds) != 1:
        raise _unclear(table, "which column is the defocus")
    values = table.numbers(columns)
    factor = _defocus_factor(table.path, values, table.titles[columns[0]], table.remarks)
    values *= factor
    source = str(table.path) + (f", in units of {factor:g} Å" if factor != 1 else "")
    if len(columns) == 2 and table.named(r"(focus|df) ([uvxy]|max|min|angle)\b|ast\b|astig|azim"):
        values = values.mean(axis=1, keepdims=True)
        source += ", as the mean of two columns"
    tilt = _tilt_columns(table) if len(table.titles) > 1 else []
    keys = tilts(_angles(table, tilt, angle_unit)) if tilt else None
    if len(columns) > 1 == len(values) and keys is None:
        values = values.T
    return Setting(values[:, 0] if values.shape[1] == 1 else values, source, _names(table), keys)
