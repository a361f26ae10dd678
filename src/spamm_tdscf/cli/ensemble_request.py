"""What `spamm-tdscf ensemble` was asked to do, and the checks that need no molecule."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from spamm_tdscf.cli.request import Request
from spamm_tdscf.errors import InputError

_SPAN = re.compile(r"(\d{1,9})?(?:([:-])(\d{1,9})?(?::(\d{1,9})?)?)?", re.ASCII)


@dataclass(frozen=True, kw_only=True)
class EnsembleRequest(Request):
    """`checkpoint` is a folder. The fields for cubes and Molden files keep their defaults."""

    frames: str = ":"

    def check(self) -> None:
        self._spans()
        super().check()

    @property
    def has_curve(self) -> bool:
        return True

    def named_outputs(self) -> dict[str, Path | None]:
        has_frames = self.checkpoint and self.checkpoint.is_dir()
        return super().named_outputs() | ({"--checkpoint": None} if has_frames else {})

    def chosen_frames(self, count: int) -> Sequence[int]:
        """Of so many, counted from 1."""
        spans = [range(first, (last or max(count, first)) + 1, step) for first, last, step in self._spans()]
        if (beyond := max(span[-1] for span in spans)) > count:
            raise InputError(f"--frames {self.frames} asks for frame {beyond}, but {self.file} has {count}")
        return spans[0] if len(spans) == 1 else sorted(set().union(*spans))

    def _spans(self) -> list[tuple[int, int | None, int]]:
        spans = []
        for term in re.sub(r"\s*([:-])\s*", r"\1", self.frames).replace(",", " ").split() or [""]:
            match = _SPAN.fullmatch(term) if term and term[0] != "-" else None
            if match:
                first, step = int(match[1] or 1), int(match[4] or 1)
                last = int(match[3]) if match[3] else None if match[2] else first
            if not match or min(first, step) < 1 or (last is not None and last < first):
                raise InputError(
                    f"--frames takes FIRST:LAST:STEP, counted from 1, as in 1:100:10 or ::10, or a list such "
                    f"as 3,7; not {self.frames!r}"
                )
            spans.append((first, last, step))
        return spans
