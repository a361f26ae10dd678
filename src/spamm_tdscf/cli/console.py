"""Everything that the command line prints: results on standard output, the rest on standard error."""

import logging
import os
import shutil
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from spamm_tdscf.cli.forecast import Forecast


class Console(logging.Handler):
    """Shows the library's log as progress. On a terminal, each iteration overwrites the one before."""

    def __init__(self, quiet: bool = False) -> None:
        super().__init__(logging.WARNING if quiet else logging.INFO)
        self.warnings: list[str] = []
        self.lost_output: OSError | None = None  # kept, so that the files still get written
        self._start = time.perf_counter()
        self._forecast = Forecast()
        self._terminal = sys.stderr.isatty()
        self._open_phase: str | None = None  # whose line the cursor is still on

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take over the package's log and all warnings."""
        logger = logging.getLogger("spamm_tdscf")
        level, propagate = logger.level, logger.propagate
        logger.addHandler(self)
        logger.setLevel(self.level)
        logger.propagate = False
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: self.warning(str(message))
                yield
        finally:
            self._end_line()
            logger.removeHandler(self)
            logger.setLevel(level)
            logger.propagate = propagate

    def result(self, text: str) -> None:
        self._end_line()
        try:
            print(text, flush=True)
        except OSError as error:
            # Python would fail again, and loudly, when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            self.lost_output = error

    def warning(self, message: str) -> None:
        if (message := _one_line(message)) not in self.warnings:
            self.warnings.append(message)
            self._line(f"warning: {message}")

    def error(self, message: str) -> None:
        self._line(f"error: {_one_line(message)}")

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self.warning(record.getMessage())
            return
        minutes, seconds = divmod(round(time.perf_counter() - self._start, 1), 60)
        text = f"[{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:04.1f}] {record.getMessage()}"
        if hasattr(record, "distance"):
            text += self._forecast.time_left(record.__dict__["phase"], record.distance, record.created)
        if not (self._terminal and hasattr(record, "iteration")):
            self._line(text)
            return
        phase = getattr(record, "phase", "")
        if phase != self._open_phase:
            self._end_line()
        width = shutil.get_terminal_size().columns - 1  # a wrapped line could not be overwritten
        print(f"\r{text[:width]}\x1b[K", end="", file=sys.stderr, flush=True)
        self._open_phase = phase

    def _line(self, text: str) -> None:
        self._end_line()
        print(text, file=sys.stderr, flush=True)

    def _end_line(self) -> None:
        if self._open_phase is not None:
            print(file=sys.stderr)
            self._open_phase = None


def _one_line(message: str) -> str:
    """Messages quote files, whose control characters must not reach the terminal."""
    return "".join(c if c.isprintable() else " " for c in message).strip()
