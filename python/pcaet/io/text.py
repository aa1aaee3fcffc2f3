"""Text files, however an editor or a spreadsheet has saved them."""

from __future__ import annotations

import codecs
import io
import math
import re
from pathlib import Path

from ..runtime.checks import InputError
from .compression import require_content, unpacking
from .paths import input_file, parsing

# The memory that a byte of text takes once it is split into lines, words and numbers.
_GROWTH = 30
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
    | {chr(0xFF00 + code): chr(0x20 + code) for code in range(0x0B, 0x1A)}  # Full-width numbers.
)


def read_lines(path: Path) -> list[str]:
    """The lines of a file, without their ends."""
    with parsing(input_file(path), "text"):
        require_content(path, _GROWTH)
        with unpacking(path) as stream:
            data = stream.read()
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not text", "save it as CSV")
    return [line.rstrip("\n") for line in io.StringIO(decoded(data), newline=None)]


def plain(text: str) -> str:
    """`text` with typographic digits, dashes and spaces as ASCII, and without invisible marks."""
    return text if text.isascii() else text.translate(_PLAIN)


def number(text: str) -> float | None:
    """The value of a finite number, which may have quotes, a decimal comma or a degree sign."""
    text = text.strip(" \t\"'").removesuffix("°").removesuffix("º").rstrip()
    value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
    return value if math.isfinite(value) else None


def is_foreign(start: bytes) -> bool:
    """Whether text starts with a byte-order mark, or has other line ends or typographic marks."""
    marked = start.startswith((codecs.BOM_UTF8, *_MARKS))
    wide = len(start) > 3 and any(not any(start[i::2]) and all(start[1 - i :: 2]) for i in (0, 1))
    text = start.decode(errors="ignore")
    return marked or wide or (b"\0" not in start and (b"\r" in start or plain(text) != text))


def decoded(data: bytes) -> str:
    """Text in the encoding that its bytes show."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if b"\0" in data[:2]:  # The first character is ASCII, so a zero byte shows the byte order.
        return data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode()
    except UnicodeDecodeError:  # Numbers are ASCII, so the wrong code page only spoils a comment.
        # In a unit it may not: these bytes are Å and µ on old Macs and in DOS.
        data = re.sub(rb"(?<=[(\[ ])[\x81\x8f](?=[)\]\s])", b"\xc5", data)
        return re.sub(rb"(?<=[(\[ ])\xe6(?=m\b)", b"\xb5", data).decode("cp1252", "replace")
