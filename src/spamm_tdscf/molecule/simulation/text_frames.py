"""Geometry files of many frames, parted for the readers of single ones. One frame is in memory at a time."""

import re
from collections.abc import Iterator
from itertools import chain, islice, pairwise
from pathlib import Path

from spamm_tdscf.molecule.formats import gro, mol2, molfile, pdb, recognise, xyz
from spamm_tdscf.molecule.text import MAX_LINES, filled, lines_of, streamed

HEAD = 5000  # lines, within which every format shows itself
_COUNT = re.compile(r"\s*\d{1,9}(?:\s+[^\W\d]+)?[\s,;]*")


def frame_texts(path: Path) -> Iterator[str]:
    rows = streamed(path)
    head = list(islice(rows, HEAD))
    lines = filled(lines_of("".join(head), str(path)))
    reader, rows = recognise(lines) if lines else None, chain(head, rows)
    if reader is gro.read:
        return _counted(rows, titles=1)
    if reader is xyz.read and xyz.is_count(lines[0]) and not xyz.is_state(lines[0], lines[1:]):
        return _counted(rows, titles=0)
    if reader is pdb.read:
        return _marked(rows, r"(?:END|ENDMDL|MODEL)\b", "ATOM|HETATM", kept="CRYST1")
    if reader is mol2.read:
        return _marked(rows, "@<TRIPOS>MOLECULE", "@<TRIPOS>ATOM")
    if reader is molfile.read:
        return (re.sub(r"^\${4}.*\n", "", text) for text in _marked(rows, r"\${4}", "M  END"))
    return iter(["".join(islice(rows, MAX_LINES + 1))])


def _counted(rows: Iterator[str], titles: int) -> Iterator[str]:
    """Each frame has so many `titles`, and then a line with just its number of atoms, right or wrong.

    The line below that is a comment or an atom, and a title may be a number too.
    """
    frame: list[str] = []
    count_at = None
    for row, following in pairwise(chain(rows, [""])):
        frame.append(row)
        if _COUNT.fullmatch(row) and not (titles and _COUNT.fullmatch(following)):
            if count_at is None:
                count_at = len(frame)
            elif len(frame) > count_at + 1:
                yield "".join(frame[: -titles - 1])
                frame, count_at = frame[-titles - 1 :], titles + 1
        if len(frame) > MAX_LINES:
            break
    yield "".join(frame)


def _marked(rows: Iterator[str], mark: str, content: str, kept: str = "\0") -> Iterator[str]:
    """A frame ends at the first `mark` after its `content`. The last line of the `kept` kind holds on."""
    frame: list[str] = []
    carried, is_filled = "", False
    starts = re.compile(rf"\s*(?:({mark})|({content})|({kept}))", re.IGNORECASE)
    for row in rows:
        kind = match.lastindex if (match := starts.match(row)) else None
        if kind == 1 and is_filled:
            yield carried + "".join(frame)
            frame, is_filled = [], False
        if kind == 3:
            carried = row
        else:
            frame.append(row)
        is_filled |= kind == 2
        if len(frame) > MAX_LINES:
            break
    if is_filled:
        yield carried + "".join(frame)
