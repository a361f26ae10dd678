"""GROMACS's XTC and TRR frames, read in a second process: unpacking a damaged one crashes the library.

Run as a script, this is that process. It ends with its input, and so does not outlive a killed job.
"""

import pickle
import subprocess
import sys
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

NANOMETRE = 10.0


class XdrFile:
    """Faults raise OSError."""

    def __init__(self, path: Path, kind: str) -> None:
        self._file, self._process = (str(path), kind), cast("subprocess.Popen[bytes] | None", None)
        self._offsets = self._ask(None)
        try:
            self.has_rest = bool(self._ask(self._offsets[-1])[2] < path.stat().st_size)
        except OSError:  # the last frame says so itself
            self.has_rest = False

    def __len__(self) -> int:
        return len(self._offsets)

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The positions and the box, in angstrom."""
        return self._ask(self._offsets[index])[:2]

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._process.communicate()
            self._process = None

    __del__ = close

    def _ask(self, offset: int | None) -> Any:
        pipes: dict[str, Any] = {
            "stdin": subprocess.PIPE,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.DEVNULL,
        }
        self._process = process = self._process or subprocess.Popen([sys.executable, "-P", __file__], **pipes)
        try:
            _send((*self._file, offset), cast(IO[bytes], process.stdin))
            answer = pickle.load(cast(IO[bytes], process.stdout))
        except (EOFError, OSError, pickle.UnpicklingError):
            answer = "it cannot be unpacked"
        if isinstance(answer, str):
            self.close()  # its memory may be corrupted
            raise OSError(answer)
        return answer


def _send(message: object, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _answer(path: str, kind: str, offset: int | None) -> object:
    """The frames' offsets; or the frame at one of them, and where it ends."""
    from MDAnalysis.lib.formats import libmdaxdr

    with getattr(libmdaxdr, f"{kind}File")(path) as file:
        if offset is None:
            return file.offsets
        file.set_offsets(np.array([0, offset]))  # it takes the first for 0, whatever it is told
        file.seek(1)
        frame = file.read()
        if not getattr(frame, "hasx", True):
            return "it holds no positions, only velocities or forces"
        return NANOMETRE * frame.x.astype(float), NANOMETRE * frame.box.astype(float), file._bytes_tell()


if __name__ == "__main__":
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        try:
            _send(_answer(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
        except Exception as error:
            _send(str(error) or repr(error), sys.stdout.buffer)
