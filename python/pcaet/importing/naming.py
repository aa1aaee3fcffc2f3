"""Which files hold the images, and in which order."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..io.formats import IMAGE_SUFFIXES, suffix
from ..io.paths import StrPath, as_path, input_file
from ..runtime.checks import InputError
from .messages import Log

# So few names may have been typed in an order that was meant.
_MOST_TYPED = 5
_NUMBER = re.compile(r"([-+]?\d+(?:\.\d+)?)")
_MINUS = re.compile(r"(?:(?<![a-z])[mn]|(?:neg|minus)[_ ]?)(?=\d)", re.IGNORECASE)
_PLUS = re.compile(r"(?:(?<![a-z])p|(?:pos|plus)[_ ]?)(?=\d)", re.IGNORECASE)


def image_files(stacks: StrPath | Iterable[StrPath], log: Log) -> list[Path]:
    """The files of some names, folders or patterns, in natural order if they are numbered."""
    several = isinstance(stacks, Iterable) and not isinstance(stacks, str | bytes)
    names = list(stacks) if several else [stacks]  # type: ignore[arg-type]
    groups = [_expanded(as_path(name)) for name in names]  # type: ignore[arg-type]
    paths = [path for group in groups for path in group]
    if not paths:
        raise InputError("no images were given", "name at least one file")
    seen = set()
    for path in paths:
        if (real := os.path.realpath(input_file(path))) in seen:
            raise InputError(f"{path} is given twice", "name each file once")
        seen.add(real)
    if len(_kinds([group[0] for group in groups])) == len(groups):
        return paths  # Names such as near.mrc and far/ have only the order they were given in.
    ordered = _natural(paths)
    typed = len(groups) <= _MOST_TYPED or _kinds(ordered) != _kinds(paths)
    if ordered != paths and typed:
        listed = ", ".join(map(str, ordered[:_MOST_TYPED]))
        listed += ", …" * (len(paths) > _MOST_TYPED)
        log.warn(f"the files were taken in natural order ({listed}); defoci and angles follow it")
    return ordered


def _kinds(paths: list[Path]) -> list[str]:
    """The distinct names that are left without the numbers."""
    return list(dict.fromkeys(_NUMBER.sub("", str(path)) for path in paths))


def _expanded(path: Path) -> list[Path]:
    if path.is_dir():
        found = [
            p for p in path.iterdir() if suffix(p) in IMAGE_SUFFIXES and not p.name.startswith(".")
        ]
        found = [p for p in found if suffix(p) != ".emi"]  # Its images are in a .ser beside it.
        kinds = sorted({suffix(p) for p in found})
        if len(kinds) != 1:
            has = f"files of several formats ({', '.join(kinds)})" if kinds else "no images"
            raise InputError(f"the folder {path} holds {has}", "name the files themselves")
        return _natural(found)
    if path.exists():
        return [path]
    return _natural([Path(name) for name in glob.glob(str(path))]) or [path]


def _natural(paths: list[Path]) -> list[Path]:
    """Sorted with numbers by value. A dash is a minus sign unless every name has it there."""
    split = [_NUMBER.split(str(path)) for path in paths]
    signed = {i for words in split for i in range(1, len(words), 2) if words[i][0] != "-"}
    for i in range(1, min(map(len, split)), 2) if split else ():
        if _counts_after_a_dot({words[i] for words in split}):
            for words in split:
                words[i] = "+" + words[i].partition(".")[2]

    def key(words: list[str]) -> list[str | float]:
        return [
            word.casefold() if i % 2 == 0 else float(word if i in signed else word[1:])
            for i, word in enumerate(words)
        ]

    return [path for _, path in sorted(zip(map(key, split), paths, strict=True))]


def _counts_after_a_dot(words: set[str]) -> bool:
    """Whether numbers such as 01.9 and 01.10 are a name and a count, and no decimals."""
    wholes, _, counts = zip(*(word.partition(".") for word in words), strict=True)
    if len(set(wholes)) > 1 or not all(counts) or len(set(map(len, counts))) == 1:
        return False
    return bool((np.diff(sorted(map(float, counts))) == 1).all())


def stem(name: str) -> str:
    """A file's name without its suffixes. A decimal point starts none."""
    return re.sub(r"(\.[a-z][a-z0-9]{1,5}){1,3}$", "", name, flags=re.IGNORECASE)


def fields(paths: list[Path]) -> list[NDArray[np.float64]]:
    """For each place at which the names have a number that varies, its values. m20 is -20.

    The folders' names follow the files', as each tilt may have a folder of its own.
    """
    return [
        np.array(words, np.float64)
        for names in ([stem(path.name) for path in paths], [str(path.parent) for path in paths])
        for words in zip(*(_NUMBER.findall(_MINUS.sub("-", name)) for name in names), strict=False)
        if len(set(words)) > 1
    ]


def first_run(paths: list[Path]) -> int:
    """How many files in a row share the first word or number that varies among the names."""
    names = (_PLUS.sub("", _MINUS.sub("-", str(path))) for path in paths)
    for field in zip(*map(_NUMBER.split, names), strict=False):
        if len(set(field)) > 1:
            return next(i for i, word in enumerate(field) if word != field[0])
    return 1


def sidecars(path: Path) -> dict[str, Path]:
    """The metadata files that lie beside a stack under its name, by their suffixes."""
    plain = path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2") else path
    return {
        end: beside
        for end in (".mdoc", ".tlt", ".rawtlt")
        for beside in (plain.with_suffix(end), Path(f"{plain}{end}"))
        if os.path.isfile(beside)
    }
