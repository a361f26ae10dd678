"""Text files as editors, Windows and spreadsheets save them: the one place that decodes input."""

import gzip
import io
import json
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from spamm_tdscf.errors import InputError

MAX_BYTES = 64 * 10**6
MAX_LINES = 2_000_000

# Word processors' minus signs and blanks, invisible characters, and the end-of-file mark of DOS.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\xa0\u202f\u2009", "--   ", "\ufeff\u200b\x1a")
_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:(?:[ed]|\*\^)[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_COLOUR_CODE = re.compile("\x1b\\[[0-9;]*m")
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)", re.IGNORECASE)
_INTEGER = re.compile(r"[+-]?\d{1,18}", re.ASCII)


class Line(NamedTuple):
    source: str
    number: int
    text: str

    @property
    def place(self) -> str:
        return f"{self.source}, line {self.number}" if self.number else self.source

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")

    def quoted(self) -> str:
        text = self.text.strip()
        return repr(text if len(text) <= 60 else text[:57] + "...")

    def fields(self) -> list[str]:
        """Columns apart by blanks, semicolons or commas. Next to other separators a comma is decimal."""
        text = self.text[:100_000].replace('"', " ").strip().rstrip(",;")
        fields = [field for word in text.replace(";", " ").split() if (field := word.strip(","))]
        if "," in text and (len(fields) < 4 or "." in text):
            return text.replace(";", " ").replace(",", " ").split()
        return fields

    def without(self, pattern: str) -> "Line":
        return self._replace(text=re.sub(pattern, " ", self.text))

    def position(self, fields: list[str]) -> list[float]:
        """The first three of `fields` as coordinates."""
        values = [number(field) for field in fields[:3]]
        if len(values) < 3:
            raise self.error(f"expected an atom with three coordinates, but found {self.quoted()}")
        position = []
        for field, value in zip(fields, values):
            if value is None:
                raise self.error(f"the coordinate {field[:30]!r} is not a number, in {self.quoted()}")
            if not math.isfinite(value):
                raise self.error(f"the coordinate {field[:30]!r} is not a finite number")
            position.append(value)
        return position

    def whole(self, field: str, meaning: str) -> int:
        value = number(field.strip())
        if value is None or not value.is_integer():
            raise self.error(f"{meaning} must be a whole number, not {field.strip()[:30]!r}")
        return int(value)


def number(field: str) -> float | None:
    """Also with a decimal comma, Fortran's 1D-3 and Mathematica's 1*^-3. None if it is no number."""
    if _NUMBER.fullmatch(field):
        return float(field.lower().replace(",", ".").replace("d", "e").replace("*^", "e"))
    return float(field) if _NOT_FINITE.fullmatch(field) else None


def is_integer(field: str) -> bool:
    return bool(_INTEGER.fullmatch(field))


def filled(lines: list[Line], comment: str = "\0") -> list[Line]:
    """Without their comments, and without those that are then blank."""
    cut = (
        line._replace(text=line.text.partition(comment)[0]) if comment in line.text else line
        for line in lines
    )
    return [line for line in cut if line.text.strip()]


def matches(pattern: str, lines: list[Line]) -> list[tuple[Line, re.Match[str]]]:
    """The lines that start so, in any case and after any blanks."""
    start = re.compile(rf"\s*(?:{pattern})", re.IGNORECASE)
    return [(line, match) for line in lines if (match := start.match(line.text, 0, 10_000))]


def refuse(pattern: str, lines: list[Line], message: str) -> None:
    if found := matches(pattern, lines):
        raise found[0][0].error(message)


def section(heading: str, end: str, lines: list[Line]) -> list[Line]:
    """The first line that starts with `heading`, and those up to the next that starts with `end`."""
    if not (found := matches(heading, lines)):
        return []
    head, ending = found[0][0], re.compile(rf"\s*(?:{end})", re.IGNORECASE)
    return [head, *takewhile(lambda line: not ending.match(line.text), lines[lines.index(head) + 1 :])]


def last_whole(pattern: str, lines: list[Line], meaning: str) -> int | None:
    """The pattern's group on the last line that has it."""
    return next((line.whole(match[1], meaning) for line, match in matches(pattern, lines)[-1:]), None)


def read_beside(line: Line, name: str) -> list[Line]:
    """The file that this line names."""
    try:
        return read_lines(Path(line.source).parent / name)
    except InputError as error:
        raise line.error(f"this names another file, but {str(error)[:400]}") from None


def read_lines(path: Path) -> list[Line]:
    data = _read_bytes(path)
    # UTF-8, -16 or -32. Symbols and numbers are ASCII in every code page, so only titles lose letters.
    return lines_of(data.decode(json.detect_encoding(data), errors="replace"), str(path))


def streamed(path: Path) -> Iterator[str]:
    """The lines of a file of any size, with their ends."""
    with _opened(path) as file:
        text = io.TextIOWrapper(file, json.detect_encoding(file.peek(4)[:4]), errors="replace")
        yield from iter(lambda: text.readline(MAX_BYTES), "")


def lines_of(text: str, source: str) -> list[Line]:
    if not text.isascii() or "\x1a" in text:
        text = text.translate(_TYPOGRAPHY)
    text = text.rstrip("\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" * 4 in text:  # a stray one is padding, but a run stands where data was lost
        raise InputError(
            f"{source}: this is a binary or damaged file, not a geometry in text; a trajectory (.dcd, .xtc, "
            ".trr, .nc) needs --topology"
        )
    text = _COLOUR_CODE.sub("", text.replace("\0", " "))
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{source}: the file has more than the limit of {MAX_LINES:,} lines")
    return [Line(source, n, line) for n, line in enumerate(text.split("\n"), start=1)]


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def _read_bytes(path: Path) -> bytes:
    """Never more than the limit, whether the file is a pipe or unpacks to far more than its size."""
    with _opened(path) as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path}: the file is larger than the limit of {MAX_BYTES // 10**6} MB; "
            "if it is a trajectory, use `spamm-tdscf ensemble`, or cut out one frame"
        )
    return data
