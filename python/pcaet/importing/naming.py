"""Which files hold the images, and what their names say."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..io.formats import IMAGE_SUFFIXES
from ..io.paths import as_path, input_file, is_compressed, suffix
from ..runtime import checks
from ..runtime.arrays import Floats
from ..runtime.checks import InputError

#: The suffixes of metadata that may lie beside a stack.
SIDECARS = (".tlt", ".mdoc", ".rawtlt")
_NUMBER = re.compile(r"([-+]?\d+(?:\.\d+)?)")


def image_files(stacks: Any) -> list[Path]:
    """The files of some names, folders or patterns, in natural order if they are numbered."""
    several = isinstance(stacks, Iterable) and not isinstance(stacks, str | bytes)
    groups = [_expanded(as_path(name)) for name in (stacks if several else [stacks])]
    paths = [input_file(path) for group in groups for path in group]
    if not paths or len({*map(os.path.realpath, paths)}) < len(paths):
        raise InputError("no file is given, or one is given twice", "name each file once")
    if len({_NUMBER.sub("", str(group[0])) for group in groups}) == len(groups):
        return paths  # Names such as near.mrc and far/ have only the order they were given in.
    ordered = _natural(paths)
    # Many names in the order of the alphabet are from a shell's pattern, and not meant so.
    if ordered != paths and (len(paths) <= 5 or paths != sorted(paths, key=str)):
        checks.warn(
            f"the files were taken in natural order ({ordered[0]}, {ordered[1]}, …); defoci and "
            "angles follow it"
        )
    return ordered


def _expanded(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path] if path.exists() else _natural([*map(Path, glob.glob(str(path)))] or [path])
    # The images of an .emi are in a .ser beside it.
    found = [each for each in path.glob("[!.]*") if suffix(each) in {*IMAGE_SUFFIXES} - {".emi"}]
    if len({*map(suffix, found)}) != 1:
        has = "files of several formats" if found else "no images"
        raise InputError(f"the folder {path} holds {has}", "name the files themselves")
    return _natural(found)


def _natural(paths: list[Path], number: re.Pattern[str] = _NUMBER) -> list[Path]:
    """Sorted with numbers by value. A dash is a minus sign unless every name has it there."""
    split = [number.split(str(path).casefold()) for path in paths]
    signed = {i for words in split for i in range(1, len(words), 2) if words[i][0] != "-"}
    keys = [
        tuple(float(w if i in signed else w[1:]) if i % 2 else w for i, w in enumerate(words))
        for words in split
    ]
    if len({*keys}) < len(keys) and number is _NUMBER:  # 01.1 and 01.10 are then no decimals.
        return _natural(paths, re.compile(r"([-+]?\d+)"))
    return [path for _, path in sorted(zip(keys, paths, strict=True))]


def _fields(paths: list[Path]) -> list[tuple[str, ...]]:
    """The words and numbers that vary among the names. m20 is -20, and p20 is 20."""
    names = (re.sub(r"(?i)((?<![a-z])[mn]|neg|minus)_?(?=\d)", "-", str(path)) for path in paths)
    split = (_NUMBER.split(re.sub(r"(?i)((?<![a-z])p|pos|plus)_?(?=\d)", "", n)) for n in names)
    return [field for field in zip(*split, strict=False) if len({*field}) > 1]


def numbers(paths: list[Path]) -> list[Floats]:
    """The values of each number that varies among the names, unless it counts them."""
    found = (np.array(field, float) for field in _fields(paths) if _NUMBER.fullmatch(field[0]))
    return [values for values in found if (np.diff(np.unique(values)) != 1).any()]


def first_run(paths: list[Path]) -> int:
    """How many files in a row share the first word or number that varies among the names."""
    runs = (n for field in _fields(paths) for n, word in enumerate(field) if word != field[0])
    return next(runs, 1)


def sidecar(path: Path, end: str) -> Path | None:
    """The file with this suffix that lies beside a stack under its name."""
    plain = path.with_suffix("") if is_compressed(path) else path
    return next(filter(os.path.isfile, (Path(f"{plain}{end}"), plain.with_suffix(end))), None)
