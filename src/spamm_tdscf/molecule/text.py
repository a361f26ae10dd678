"""Text files as editors, Windows and spreadsheets save them: the one place that decodes input."""

import codecs
import gzip
import math
import re
import zlib
from pathlib import Path
from typing import NamedTuple

from spamm_tdscf.errors import InputError

MAX_BYTES = 64 * 10**6
MAX_LINES = 2_000_000

_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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
        return f"{self.source}, line {self.number}"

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


def read_lines(path: Path) -> list[Line]:
    text = _decode(_read_bytes(path), path)
    if not text.isascii() or "\x1a" in text:
        text = text.translate(_TYPOGRAPHY)
    text = text.rstrip("\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" * 4 in text:  # a stray one is padding, but a run stands where data was lost
        raise InputError(f"{path}: this is a binary or damaged file, not a geometry in text")
    text = _COLOUR_CODE.sub("", text.replace("\0", " "))
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: the file has more than the limit of {MAX_LINES:,} lines")
    source = str(path)
    return [Line(source, n, line) for n, line in enumerate(text.split("\n"), start=1)]


def _read_bytes(path: Path) -> bytes:
    """Never more than the limit, whether the file is a pipe or unpacks to far more than its size."""
    try:
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            data = gzip.GzipFile(fileobj=file).read(MAX_BYTES + 1) if packed else file.read(MAX_BYTES + 1)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path}: the file is larger than the limit of {MAX_BYTES // 10**6} MB; "
            "if it is a trajectory, cut out one frame"
        )
    return data


def _decode(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    even, odd = data[0:200:2], data[1:200:2]
    if encoding == "utf-8" and abs(even.count(0) - odd.count(0)) > len(even) / 2:  # UTF-16 with no mark
        encoding = "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{path}: the text is not valid {encoding.upper()}: {error.reason}") from None
        # Symbols and numbers are ASCII in every code page, so the choice touches only titles.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
