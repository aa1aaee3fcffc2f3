"""The lines of a text file, and the numbers in them."""

import math
import re
from io import TextIOWrapper
from pathlib import Path

from ..runtime import limits
from ..runtime.checks import InputError
from .paths import input_file, parsing, unpacking

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,\d+)?|\.\d+)([eE][-+]?\d+)?")


def read_lines(path: Path, limit: str = "lines in a list") -> list[str]:
    """The lines of a UTF-8 file, without their ends.

    Each byte of another code page becomes U+FFFD. Numbers are ASCII, so that spoils only words.
    """
    with (
        parsing(input_file(path), "text"),
        TextIOWrapper(unpacking(path), "utf-8-sig", "replace") as text,
    ):
        if "\0" in (start := text.read(100)):
            cause = f"{path} is UTF-16, a workbook, or no text at all"
            raise InputError(cause, "save it as text or CSV in UTF-8")
        blocks, count = [start], start.count("\n")
        while block := text.read(1 << 20):
            blocks.append(block)
            limits.check(path, count := count + block.count("\n"), limit)
        return plain("".join(blocks)).split("\n")


def plain(text: str) -> str:
    """`text` with a typographic minus sign or dash as a hyphen, and only plain blanks."""
    if text.isascii():
        return text
    return re.sub("[\xa0\u2009\u202f]", " ", re.sub("[\u2010-\u2014\u2212]", "-", text))


def number(text: str) -> float | None:
    """The value of a finite number, which may have quotes, a decimal comma or a degree sign."""
    text = text.strip().strip("\"'").removesuffix("°")
    value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
    return value if math.isfinite(value) else None


def bad_line(path: Path, line: int, fault: str) -> InputError:
    """The refusal of a line, counted from 1."""
    return InputError(f"line {line} of {path} {fault}", "mend it, or start it with #")
