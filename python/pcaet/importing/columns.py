"""Tilt angles and defoci from the files that list them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..io import ctf, matlab, npy, titles
from ..io.metadata import Metadata, Setting
from ..io.paths import input_file
from ..io.table import Table, read_table
from ..io.text import read_lines
from ..physics import slips
from ..runtime.checks import InputError, option
from . import pairing
from .messages import Log

# Patterns for the lower-case words of a column's title.
NO_VALUE = r"\b(err|error|sigma|std|stdev|sd|uncertainty|step|increment|offset|spread|range)\b"
_COUNTER = r"\b(index|idx|number|num|no|nr|id|order)\b|^n$"
_OTHER_ANGLE = (
    r"axis|beta|β|rot|astig|azim|phase|beam|converg|collect|semi|apert|roll|plane|direction"
    r"|pre ?tilt|deltilt|shift|twist|scan|\bdf\b"
)
_OTHER_QUANTITY = r"focus|dose|expos|time|\bmag|pixel|intens|volt|temp|\b(df|x|y|z)\b"
_OTHER_LENGTH = re.compile(r"[pv][io]xel|thick|diameter|size|wavelength|\bcs\b", re.IGNORECASE)
_ASTIGMATISM = r"astig|azim|angast|(defocus|df) angle"
_TILT = r"tilt|theta|θ|alpha|α|gonio"
_ANGLE = r"angle|winkel|\bdeg|[°º]|\bm?rad"
_BARE_ANGLE = r"^(stage |specimen |sample )?(angle|winkel|deg|[°º]|m?rad)"
_DEFOCUS = r"fo[ck]us|defoci|\b(df|dfmid|δ ?f|delta f|c 10?)\b"
_IMAGE_NUMBER = (
    r"^(image|img|file|view|sec(tion)?|slice|frame|z ?value|micrograph)"
    r"( (no|nr|num(ber)?|index|idx|id))?$"
)
_SELECTION = (
    r"^(is )?((exclude|include|ignore|use|enable|disable|remove)d?"
    r"|skip|keep|reject|discard|bad|good)( (image|view|tilt))?$"
)
_RELATIVE = re.compile(r"^((relative|delta) defocus|defocus (step|offset|increment|change))")
# In a title's brackets: a factor, as in (x10) or (0.1 nm); and remarks that are no unit.
_FACTOR = re.compile(r"\s*([x×*/] ?\d|(0[.,]0*1|10+)(?![\d.,])|1e[-+]?\d)")
_NO_UNIT = re.compile(
    r"focus|ed\b|nominal|target|actual|raw|mean|stage|alpha|theta|[αθ]|\d|^\W*$",
    re.IGNORECASE,
)
_FILE_NAME = re.compile(r"\.(mrcs?|st|tiff?|eer|dm[34]|ser|em[di]|npy|mat)(\.gz)?\W*$", re.I)
# In degrees. Of Euler angles from a single-axis stage, only θ is larger.
_LARGEST_WOBBLE = 10


def stored_list(path: Path, pattern: str) -> tuple[NDArray[np.float64], str] | None:
    """A NumPy or MATLAB file's only list, or the one whose name matches; and that name."""
    names = [""]
    if path.suffix.lower() == ".npy":
        array = npy.read(input_file(path))
    elif path.suffix.lower() == ".mat":
        arrays = matlab.variables(input_file(path))
        lists = [name for name, array in arrays.items() if array.ndim == 2]
        names = [name for name in lists if re.search(pattern, name, re.IGNORECASE)]
        names = names or [name for name in lists if max(arrays[name].shape) > 1]
        if len(names) != 1:
            raise InputError(
                f"{path} holds {len(names)} lists that could be meant ({', '.join(names)})",
                "save the right one in a file of its own",
            )
        array = arrays[names[0]]
    else:
        return None
    with np.errstate(invalid="ignore"):
        return np.asarray(array, np.float64), names[0]


def angles(path: Path, log: Log) -> Metadata:
    """The tilt angles or Euler angles in a file, and the defoci if it has a column for them."""
    if stored := stored_list(path, "angle|tilt"):
        array = np.atleast_1d(stored[0].squeeze())
        array, unit = _stated(array, max(titles.angle_units(stored[1]), default=None))
        across = array.ndim == 2 and array.shape[0] == 3 != array.shape[1]
        return {"tilt_angles": Setting(array.T if across else array, str(path), unit)}
    table = _table(path, "tilt angles", log)
    tilts = _angles(table, _tilt_columns(table, log) or _unnamed_angles(table, log), log)
    if all(table.named(f"^{name}$") for name in ("rot", "tx", "ty")):
        log.warn(
            f"of AreTomo's {path} only the tilts were read, not the axis or the shifts; give the "
            f".xf that it writes for IMOD as {option('transforms')}"
        )
    metadata = {"tilt_angles": tilts}
    if table.numbers.shape[1] > 1:
        try:
            if columns := _defocus_columns(table):
                metadata["defocus"] = _defoci(table, columns, tilts, log)
        except InputError as error:  # It matters only if the defoci come from nowhere else.
            metadata["defocus"] = Setting(None, error.cause)
    return metadata


def defocus(path: Path, log: Log) -> Setting:
    """``[image]``, ``[defocus]`` or ``[tilt, defocus]``, in Å."""
    if stored := stored_list(path, "defoc"):
        array, name = stored
        size = max(titles.length_units(name), default=1)
        if not titles.length_units(name):
            _check_unit_in_name(path, log)
        reverse = name == "defocus_stack" or titles.counts_overfocus(name)  # The paper's files.
        with np.errstate(all="ignore"):  # What overflows is refused later.
            values = np.atleast_1d(array.squeeze()) * (-size if reverse else size)
        unit = f", in units of {size:g} Å" * (size != 1)
        return Setting(values, f"{path}{unit}" + ", with its sign reversed" * reverse)
    with log.collecting():
        fitted = ctf.read(path, read_lines(path))
    if fitted:
        return fitted
    table = _table(path, "defoci", log)
    several = table.numbers.shape[1] > 1
    tilts = _tilt_columns(table, Log()) if several else []
    columns = _defocus_columns(table) if several else [0]
    if not several and not table.named(_DEFOCUS):
        _check_not_text(table, r"^defocus\b")
        if table.named(r"^(tilt|angle|tilt angle)s?( deg\w*| [°º])?$"):
            raise unclear_column(table, columns, "defocus")
    if not columns:
        others = table.named(f"{_COUNTER}|{_IMAGE_NUMBER}|{_ANGLE}|{_OTHER_QUANTITY}") + tilts
        columns = table.uncounted(i for i in range(table.numbers.shape[1]) if i not in others)
        if not columns or (table.names and len(columns) > 1 and len(table.numbers) == 1):
            raise unclear_column(table, range(len(table.names)), "defocus")
        if table.names:
            listed = ", ".join(map(table.label, columns))
            log.warn(f"no column of {path} is named defocus; {listed} was taken for it")
    return _defoci(table, columns, _angles(table, tilts, log) if tilts else None, log)


def _check_unit_in_name(path: Path, log: Log) -> None:
    """A unit in a file's name may be that of anything, so it is not applied."""
    if unit := re.search(r"(?i)(?<![^\W_])(?<!\d[ _-])(nm|[uµμ]m|microns?)(?![^\W_])", path.stem):
        log.warn(
            f"the name of {path} says {unit[0]}, but its defoci were taken as Å; if they are not, "
            f"list them under the title 'defocus ({unit[0]})'"
        )


def _table(path: Path, what: str, log: Log) -> Table:
    """A table with its rows in the order of the images' numbers, if it has a column of them."""
    if path.suffix.lower() in (".star", ".tomostar"):
        raise InputError(
            f"{path} is a STAR file, as RELION and Warp write them",
            f"save its column of {what} as text; Warp's angles may have the other sign than IMOD's",
        )
    table = read_table(path, what)
    commented = {remark for remark in table.remarks if _FILE_NAME.search(remark)}
    if len(commented) >= max(len(table.numbers), 2) and _file_names(table) is None:
        log.warn(
            f"the file names in {path} follow a #, so they are comments and pair nothing; give "
            "them a column without one"
        )
    _check_selection(table, log)
    for column in table.named(f"{_IMAGE_NUMBER}|{_COUNTER}"):
        numbers = table.numbers[:, column]
        order = np.argsort(numbers)
        steps = np.diff(numbers[order].clip(-1e100, 1e100))
        numbering = numbers.min() >= 0 and (steps > 0).all() and (steps.round() == steps).all()
        if (np.diff(order) != 1).any() and numbering:
            if column in table.named(_IMAGE_NUMBER):
                log.note("paired", f"by the numbers in {table.label(column)}", str(path))
                return table.reordered(order.tolist())
            counts = (steps == 1).all() and column not in table.named("order|acq")
            if counts and _file_names(table) is None:
                log.warn(
                    f"{table.label(column)} of {path} is not in order; the rows were taken as "
                    "they stand, so name it 'image' if it numbers the images"
                )
    return table


def _check_selection(table: Table, log: Log) -> None:
    """Warn of a column that marks some rows. Its title may not tell which of them are wanted."""
    numbers = zip(table.names, table.numbers.T.astype(str), strict=False)
    for title, cells in [*numbers, *table.texts]:
        if re.search(_SELECTION, " ".join(titles.words(title))) and len(set(cells)) > 1:
            log.warn(
                f"column {title[:40]!r} of {table.path} was not applied; leave images out with "
                f"{option('exclude')} or {option('exclude_tilts')}"
            )


def _file_names(table: Table) -> tuple[str, ...] | None:
    for title, cells in table.texts:
        titled = re.search("file|name|path|^(image|micrograph|movie)s?$", title, re.I) and all(
            cells
        )
        stems = not title and all(re.fullmatch(r"[^\W\d][^\s\d]*\d\S*", cell) for cell in cells)
        if len(set(cells)) > 1 and (titled or stems or all(map(_FILE_NAME.search, cells))):
            return tuple(cells)
    return None


def unclear_column(table: Table, columns: Iterable[int], what: str) -> InputError:
    """The refusal of a table in which each of the `columns` might be `what`, or none."""
    listed = ", ".join(repr(table.names[column][:40]) for column in list(columns)[:8])
    return InputError(
        f"it is not clear which column of {table.path} is the {what}, of {listed}",
        f"name only the right column {what!r}",
    )


def _check_not_text(table: Table, pattern: str) -> None:
    """Refuse a table in which the wanted column is there, but holds no numbers."""
    for title, cells in table.texts:
        if re.search(pattern, " ".join(titles.words(title))) and (*cells,) != _file_names(table):
            raise InputError(
                f"line {table.lines[0]} of {table.path} has {cells[0][:40]!r} in column "
                f"{title[:40]!r}",
                "give a number in each row",
            )


def _tilt_columns(table: Table, log: Log) -> list[int]:
    """The column that is named for the tilt, or those of φ, θ and ψ; or none."""
    euler = [table.named(rf"\b({name})\b") for name in ("phi|φ", "theta|θ", "psi|ψ")]
    if all(euler) and len({found[0] for found in euler}) == 3:
        return [found[0] for found in euler]
    if table.numbers.shape[1] == 1 and not table.texts:
        return []
    others = table.named(f"{NO_VALUE}|{_COUNTER}|{_OTHER_ANGLE}|focus|dose|series|time")
    tilts = [i for i in table.named(_TILT) if i not in others]
    turns = [i for i in table.named(_ANGLE) if i not in others]
    turns += [i for i, unit in enumerate(table.units) if titles.degrees(unit) and i not in others]
    # A column "tilt" may only number the tilts.
    found = table.uncounted(dict.fromkeys(tilts + turns))
    if plain := [i for i in found if i in tilts]:
        found = plain + [i for i in table.named(r"^angles?( deg\w*| [°º])?$") if i in found]
    if any(not np.array_equal(table.numbers[:, i], table.numbers[:, found[0]]) for i in found[1:]):
        raise unclear_column(table, found, "tilt") if table.names else _untitled(table)
    qualified = found and table.names and found[0] not in tilts + table.named(_BARE_ANGLE)
    if qualified and len(table.names) > 1:
        log.warn(f"no column of {table.path} is named tilt; {table.label(found[0])} was taken")
    return found[:1]


def _untitled(table: Table) -> InputError:
    return InputError(
        f"{table.path} has several columns that may be angles, or Euler angles",
        "name them phi, theta and psi in a first line, or name the one that is the tilt",
    )


def _unnamed_angles(table: Table, log: Log) -> list[int]:
    everything = list(range(table.numbers.shape[1]))
    _check_not_text(table, r"^(tilt|angle|tilt angle)s?\b(?! (axis|series|scheme))")
    if len(everything) == 1:
        wrong = table.named("focus|dose|astig|azim|^rotation angle|^tilt axis")
        if wrong and not table.named(r"tilt angle|tilts|^angle"):
            raise unclear_column(table, everything, "tilt")
        return everything
    if len(table.numbers) == 1 and not table.names:
        return everything
    others = table.named(f"{NO_VALUE}|{_COUNTER}|{_OTHER_ANGLE}|{_OTHER_QUANTITY}")
    columns = table.uncounted(i for i in everything if i not in others)
    if not columns:
        raise unclear_column(table, everything, "tilt")
    if len(columns) == 3:
        values = table.columns(columns).clip(-1e9, 1e9)
        spans = np.ptp(values, axis=0)
        if spans.argmax() == 1:
            if np.abs(values[:, ::2]).max() > _LARGEST_WOBBLE:
                log.warn(f"the three columns of {table.path} were taken for Euler angles φ, θ, ψ")
            return columns
        if spans[0] < spans[1]:
            raise _untitled(table)
    if len(columns) > 1 or (others and len(others) < len(everything) - 1):
        log.warn(
            f"{table.path} has {len(everything)} columns; {table.label(columns[0])} was taken "
            "for the angles"
        )
    return columns[:1]


def _unit(
    table: Table, column: int, stated: Callable[[str], set[float]], topic: str
) -> float | None:
    """The size of a column's unit: from its cells, its title, or a title that is on the `topic`."""

    def sizes_in(lines: Iterable[str]) -> set[float]:
        parts = (part for line in lines for part in re.split(r"[,;](?![^(]*\))", line))
        own = (p for p in parts if re.search(topic, p, re.I) or not _OTHER_LENGTH.search(p))
        return {size for part in own for size in stated(part)}

    alone = len(table.remarks) == 1 and not table.names
    pattern = rf"{topic}|unit|values|^\W*(in )?[^\W\d]+\W*$"
    sizes = sizes_in([f"({table.units[column]})", *table.names[column : column + 1]])
    sizes = sizes or sizes_in(r for r in table.remarks if alone or re.search(pattern, r, re.I))
    if len(sizes) > 1:
        raise InputError(
            f"{table.path} states several units for its {table.label(column)}",
            "give one in its title, in brackets",
        )
    return sizes.pop() if sizes else None


def _stated(
    angles: NDArray[np.float64], size: float | None
) -> tuple[NDArray[np.float64], str | None]:
    """Angles whose unit is `size` degrees, in degrees or radians; and which of the two."""
    if size is None or size == 1:
        return angles, None if size is None else "degrees"
    return angles * np.radians(size), "radians"


def _check_bracket(table: Table, column: int, known: bool, taken: str, log: Log) -> bool:
    """Warn of what stands in a title's brackets, if it is a factor or may be an unknown unit."""
    for text in re.findall(r"[(\[]([^()\[\]]+)[)\]]", "".join(table.names[column : column + 1])):
        if _FACTOR.match(text) or not (known or _NO_UNIT.search(text)):
            log.warn(f"the unit ({text[:20]}) in {table.path} is unknown, and was taken as {taken}")
            return True
    return False


def _angles(table: Table, columns: list[int], log: Log) -> Setting:
    values = table.columns(columns).clip(-1e100, 1e100)
    sizes = {_unit(table, column, titles.angle_units, "angle|tilt") for column in columns} - {None}
    if len(sizes) > 1:
        raise InputError(f"the angles of {table.path} have several units", "give them one")
    values, unit = _stated(values, sizes.pop() if sizes else None)
    for column in {*columns} & {*table.named(f"{_TILT}|{_ANGLE}")}:
        _check_bracket(table, column, unit is not None, unit or "degrees", log)
    if len(columns) == 1 or (len(values) == 1 and not table.names):
        values = values.ravel()
    titled = len(columns) == 1 < table.numbers.shape[1]
    source = f"{table.label(columns[0])} of " * titled + str(table.path)
    return Setting(values, source, unit, _file_names(table))


def _defocus_columns(table: Table) -> list[int]:
    """Those named for the defocus: one, an astigmatic pair, or one for each image of a tilt."""
    others = table.named(f"{NO_VALUE}|{_COUNTER}|angle|{_ASTIGMATISM}")
    found = [i for i in table.named(_DEFOCUS) if i not in others]
    if not found:
        _check_not_text(table, r"^defocus\b")
    labels = r"\d+|\b([a-z]|major|minor|max|min)\b"
    kinds = {re.sub(labels, "", " ".join(titles.words(table.names[i]))).strip() for i in found}
    if len({re.sub(r" ?\b(nm|μm|um|å)\b", "", kind).strip() for kind in kinds}) > 1:
        raise unclear_column(table, found, "defocus")
    # Titles that number the images give their order, wherever the columns stand.
    numbered = {"".join(re.findall(r"\d+", table.names[i])): i for i in found}
    for first in (0, 1):
        numbers = [str(first + k) for k in range(len(found))]
        if set(numbers) == set(numbered):
            return [numbered[number] for number in numbers]
    return found


def _defoci(table: Table, columns: list[int], tilts: Setting | None, log: Log) -> Setting:
    """The columns in Å, with underfocus positive."""
    values = table.columns(columns).clip(-1e100, 1e100)
    remarks = set()
    sizes = [_unit(table, column, titles.length_units, "fo[ck]us|defoci") for column in columns]
    if None in sizes and {*sizes} - {None, 1}:
        raise InputError(
            f"{table.label(columns[sizes.index(None)])} of {table.path} has no unit, though "
            "another defocus has",
            "give each title its own",
        )
    for values_of, column, size in zip(values.T, columns, sizes, strict=True):
        title = "".join(table.names[column : column + 1])
        about = [line for line in table.remarks if re.search("(ov|und)er.?focus", line, re.I)]
        reverse = any(map(titles.counts_overfocus, [title, *about]))
        copied = title.lower() == "target_defocus" and slips.look_like_microns(values_of)
        if copied or title.startswith("TargetDefocus"):  # SerialEM's
            size = size or 1e4
            reverse = True
        elif re.search(r"(?<!-)\bC10?\b", title) and not (reverse or about or "rfocus" in title):
            log.warn(
                f"{table.label(column)} of {table.path} was taken as positive for underfocus; "
                "name it C10 alone if it is positive for overfocus"
            )
        if _RELATIVE.search(" ".join(titles.words(title))):
            log.warn(f"{table.label(column)} of {table.path} was taken for the whole defocus")
        titled = column in table.named(_DEFOCUS)
        unknown = titled and _check_bracket(table, column, bool(size), f"{size or 1:g} Å", log)
        if size is None and not unknown:
            _check_unit_in_name(table.path, log)
        values_of *= (size or 1) * (-1 if reverse else 1)
        remarks |= {f"in units of {size:g} Å"} if size not in (None, 1) else set()
        remarks |= {"with its sign reversed"} if reverse else set()
    _check_sides(table, values)
    axes = table.named(r"(focus|df) ([uvxy]|major|minor|max|min)\b")
    if len(columns) == 2 and (axes == columns or table.named(_ASTIGMATISM)):
        values = values.mean(axis=1, keepdims=True)
        remarks.add("as the mean of two columns")
    source = ", ".join([str(table.path), *sorted(remarks)])
    names = _file_names(table)
    if tilts is None and names is None:
        return Setting(np.atleast_1d(values.squeeze()), source)
    keys = pairing.tilts(tilts) if tilts else np.empty(0)
    values = values[:, 0] if values.shape[1] == 1 else values
    return Setting(values, source, None, names, keys if len(keys) == len(values) else None)


def _check_sides(table: Table, defoci: NDArray[np.float64]) -> None:
    """Refuse a row that says "overfocus" or "under" in words, against its defoci's sign."""
    for _, cells in table.texts:
        for line, cell, row in zip(table.lines, cells, defoci, strict=True):
            side = re.fullmatch(r"\W*(over|under)([- ]?focus(ed)?)?\W*", cell.casefold())
            if side and (row * (1 if side[1] == "over" else -1) > 0).all():
                raise InputError(
                    f"line {line} of {table.path} says {cell[:20]!r}, against its defocus's sign",
                    "write underfocus as positive numbers and overfocus as negative ones",
                )
