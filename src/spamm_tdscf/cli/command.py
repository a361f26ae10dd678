"""The `spamm-tdscf` command: its arguments and exit statuses. Nothing heavy is imported before it runs."""

import argparse
import atexit
import gc
import re
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from spamm_tdscf.cli import launch
from spamm_tdscf.cli.console import Console
from spamm_tdscf.cli.options import JOBS
from spamm_tdscf.errors import ConvergenceError, InputError, InstabilityError
from spamm_tdscf.runtime import budget
from spamm_tdscf.runtime.threads import limit_threads, thread_count
from spamm_tdscf.version import __version__

if TYPE_CHECKING:
    from spamm_tdscf.runtime.ranks import Team

EXIT_STATUS = {InputError: 2, ConvergenceError: 3, InstabilityError: 4}


def main(arguments: Sequence[str] | None = None) -> int:
    started = time.perf_counter()
    try:
        team = launch.join()
    except InputError as error:
        Console().error(str(error))
        return EXIT_STATUS[InputError]
    options = vars(_parser().parse_args(arguments))
    console, command = Console(options.pop("quiet", False)), options.pop("command")
    try:
        with _interruptible(), console.listening():
            if team:
                _on_ranks(team, command, options, console, started)
            else:
                limit_threads(options.pop("threads") if "threads" in options else thread_count())
                _alone(command, options, console, started)
    except (InputError, ConvergenceError, InstabilityError) as error:
        console.error(str(error))
        return next(status for kind, status in EXIT_STATUS.items() if isinstance(error, kind))
    except MemoryError as error:
        console.error(_out_of_memory(error, options.get("checkpoint")))
        return EXIT_STATUS[InputError]
    except KeyboardInterrupt:
        console.error("interrupted" + ("; the same command resumes" if "checkpoint" in options else ""))
        return 128 + signal.SIGINT
    if isinstance(console.lost_output, BrokenPipeError):  # as after `| head`
        return 128 + signal.SIGPIPE
    if console.lost_output:
        console.error(f"cannot write to standard output: {console.lost_output.strerror}")
        return EXIT_STATUS[InputError]
    return 0


def _out_of_memory(error: MemoryError, checkpoint: Path | None) -> str:
    cause = f": {error}" if isinstance(error, budget.MemoryLimitError) else ""
    progress = (
        "With --checkpoint its progress would be kept" if checkpoint is None else "Nothing is saved yet"
    )
    if checkpoint and checkpoint.is_file() and checkpoint.stat().st_size:
        progress = f"With more memory the same command resumes from {checkpoint}"
    return (
        f"the job ran out of memory{cause}. {progress}; fewer states or threads, a smaller basis or "
        "--accuracy loose need less"
    )


def _alone(command: str, options: dict[str, Any], console: Console, started: float) -> None:
    if command in JOBS:
        request = JOBS[command].request(**options)
        request.check()
        with budget.limited(request.max_memory):
            _load_job(command)(request, console, started)
    else:
        from spamm_tdscf.cli.models import write_model

        write_model(console, **options)


def _on_ranks(team: "Team", command: str, options: dict[str, Any], console: Console, started: float) -> None:
    from spamm_tdscf.runtime.ranks import together

    if team.rank:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # rank 0 passes it on, once its files are whole
    with together(team):
        team.require_same("their options (for separate jobs, set SPAMM_TDSCF_MPI=0)", options)
        node = launch.node_of(team)
        limit_threads(options.pop("threads", node.threads))
        if command in JOBS:
            request = JOBS[command].request(**options)
            team.on_first(request.check)
            with budget.limited(request.max_memory, node.ranks):
                _load_job(command)(request, console, started, team, node.ranks)
        else:
            team.on_first(lambda: _alone(command, options, console, started))


def _load_job(command: str) -> Callable[..., None]:
    """The libraries make many objects that never die. Searching them for cycles would take half a second."""
    gc.disable()
    try:
        run: Callable[..., None] = import_module(f"spamm_tdscf.cli.{JOBS[command].module}").run
    finally:
        gc.freeze()
        gc.enable()
    atexit.register(gc.freeze)
    return run


@contextmanager
def _interruptible() -> Iterator[None]:
    """Ctrl-C inside compiled code or an import can come out as another exception."""
    interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except Exception as error:
        if interrupted:
            raise KeyboardInterrupt from error
        raise
    finally:
        signal.signal(signal.SIGINT, previous)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        Console().error(f"{message}; see {self.prog} --help")
        sys.exit(EXIT_STATUS[InputError])


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="spamm-tdscf", description="Linear-scaling TDHF and TDDFT excitation energies.")
    parser.add_argument("--version", action="version", version=f"spamm-tdscf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, job in JOBS.items():
        options = commands.add_parser(
            name,
            help=f"compute {job.subject} of a molecule",
            description=f"Compute {job.subject} of a closed-shell molecule.",
            epilog="Exit status: 0 done, 2 bad input, 3 not converged, 4 unstable ground state, "
            "130 interrupted.",
            argument_default=argparse.SUPPRESS,  # the defaults are those of the request
        )
        options._negative_number_matcher = re.compile(r"-\.?\d")  # or argparse takes -1e-5 for an option
        job.add_options(options)
    build = commands.add_parser("build", help="write a model molecule as XYZ")
    build.add_argument("family", choices=("ppv", "nanotube", "polyyne"))
    build.add_argument("size", type=float, help="rings, angstrom of the (4,3) tube, or carbons")
    build.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: standard output")
    return parser
