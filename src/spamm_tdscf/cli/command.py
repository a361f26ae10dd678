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

from spamm_tdscf.accuracy import PRESETS
from spamm_tdscf.calculation import GUESSES, SOLVERS
from spamm_tdscf.cli import launch
from spamm_tdscf.cli.console import Console
from spamm_tdscf.cli.ensemble_request import EnsembleRequest
from spamm_tdscf.cli.request import AXES, Request
from spamm_tdscf.cli.spectrum_request import SpectrumRequest
from spamm_tdscf.errors import ConvergenceError, InputError, InstabilityError
from spamm_tdscf.runtime import budget
from spamm_tdscf.runtime.threads import limit_threads, thread_count
from spamm_tdscf.version import __version__

if TYPE_CHECKING:
    from spamm_tdscf.runtime.ranks import Team

EXIT_STATUS = {InputError: 2, ConvergenceError: 3, InstabilityError: 4}
JOBS = {"run": (Request, "job"), "spectrum": (SpectrumRequest, "spectrum_job")}  # and the module of each
JOBS["ensemble"] = EnsembleRequest, "ensemble_job"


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
        request = JOBS[command][0](**options)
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
            request = JOBS[command][0](**options)
            team.on_first(request.check)
            with budget.limited(request.max_memory, node.ranks):
                _load_job(command)(request, console, started, team, node.ranks)
        else:
            team.on_first(lambda: _alone(command, options, console, started))


def _load_job(command: str) -> Callable[..., None]:
    """The libraries make many objects that never die. Searching them for cycles would take half a second."""
    gc.disable()
    try:
        run: Callable[..., None] = import_module(f"spamm_tdscf.cli.{JOBS[command][1]}").run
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
    subjects = {"run": "the lowest excitations", "spectrum": "the absorption spectrum"}
    for name, subject in (subjects | {"ensemble": "the mean spectrum over a trajectory"}).items():
        job = commands.add_parser(
            name,
            help=f"compute {subject} of a molecule",
            description=f"Compute {subject} of a closed-shell molecule.",
            epilog="Exit status: 0 done, 2 bad input, 3 not converged, 4 unstable ground state, "
            "130 interrupted.",
            argument_default=argparse.SUPPRESS,  # the defaults are those of the request
        )
        job._negative_number_matcher = re.compile(r"-\.?\d")  # or argparse takes -1e-5 for an option
        _add_job_options(job, states=name != "spectrum", orbitals=name == "run")
        _add_view_options(job, name)
    build = commands.add_parser("build", help="write a model molecule as XYZ")
    build.add_argument("family", choices=("ppv", "nanotube", "polyyne"))
    build.add_argument("size", type=float, help="rings, angstrom of the (4,3) tube, or carbons")
    build.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: standard output")
    return parser


def _add_view_options(job: argparse.ArgumentParser, command: str) -> None:
    if command == "ensemble":
        job.add_argument("--frames", metavar="FIRST:LAST:STEP", help="from 1, as in 1:100:10; default: all")
    add = job.add_argument_group("curves and region").add_argument
    if command != "spectrum":
        add("--csv", type=Path, metavar="PATH", help="the broadened spectrum; with -, in place of the table")
        add("--width-ev", type=float, metavar="EV", help="of each line at half its height; default: 0.3")
        add("--range", metavar="LOW:HIGH", help="of the curves, in the unit of the axis")
    add("--axis", type=str.lower, choices=AXES, help="the plot's main unit; default: ev")
    add("--save-region", type=Path, metavar="XYZ", help="the quantum atoms, and beside them their charges")


def _add_job_options(job: argparse.ArgumentParser, states: bool, orbitals: bool = True) -> None:
    """Those for single `states`, or else those for a spectrum."""
    add = job.add_argument_group("molecule").add_argument
    add("file", type=Path, metavar="FILE", help="XYZ, PDB, mmCIF, SDF, MOL2, GRO, Gaussian, ORCA and others")
    add("--basis", required=True, metavar="NAME", help="a name, such as 3-21g or def2-svp, or a file")
    add("--basis-on", nargs="+", action="extend", metavar="ATOMS=NAME", help="as in CRO+4=def2-svp")
    add("--charge", type=int, metavar="N", help="default: what the file states, else 0")
    add("--unit", metavar="{angstrom,bohr}", help="default: what the file states, else angstrom")
    add("--cart", action="store_true", help="Cartesian functions (6d, 10f) in place of spherical ones")
    add("--ecp", metavar="NAME", help="effective core potential or its file; default: the basis's own")

    add = job.add_argument_group("environment").add_argument
    add("--quantum", metavar="ATOMS", help="keep these quantum, as in CRO+4, and make the rest point charges")
    add("--topology", type=Path, metavar="FILE", help="atoms and charges: prmtop, TPR, top, PSF, PQR or MOL2")
    add("--point-charges", type=Path, metavar="FILE", help="rows of q x y z in angstrom, or PQR")
    add("--solvent", metavar="NAME", help="C-PCM: a name, or static and optical eps, as in 78.36,1.78")

    if not states:
        add, damping = job.add_argument_group("spectrum").add_argument, SpectrumRequest.damping_ev
        add("--from-ev", type=float, required=True, metavar="EV", help="the lowest photon energy")
        add("--to-ev", type=float, required=True, metavar="EV", help="the highest")
        add("--damping-ev", type=float, metavar="EV", help=f"half width of each line; default: {damping}")
        add("--points", type=int, metavar="N", help="energies to write; default: 5 for each damping")

    add = job.add_argument_group("method").add_argument
    add("--xc", metavar="NAME", help="density functional, such as b3lyp; default: Hartree-Fock")
    add("--omega", type=float, metavar="X", help="range parameter in 1/bohr; default: the functional's own")
    if states:
        add("--nstates", type=int, metavar="N", help="how many of the lowest states; default: 1")
        add("--triplet", action="store_true", help="triplets in place of singlets")
        add("--tda", action="store_true", help="the Tamm-Dancoff approximation")
    add("--atoms", metavar="ATOMS", help="only states whose hole is on these, such as 1-12,15 or TYR29")
    add("--frozen-core", action="store_true", help="no holes in the core orbitals")

    add = job.add_argument_group("accuracy and solver").add_argument
    errors = "1e-3, 1e-4 (default) or 1e-6" if states else "3%%, 1%% (default) or 0.1%% of the peak"
    add("--accuracy", type=str.lower, choices=PRESETS, help=f"relative error {errors}")
    add("--tau-mtx", type=float, metavar="X", help="threshold on matrix leaves")
    add("--tau-2e", type=float, metavar="X", help="threshold on exchange integrals")
    if states:
        add("--solver", type=str.lower, choices=SOLVERS, help=f"default: {SOLVERS[0]}")
        add("--guess", type=str.lower, choices=GUESSES, help=f"default: {GUESSES[0]}")
        add("--seed", type=int, metavar="N", help="of the random part of the guess; default: 0")
    add("--max-cycle", type=int, metavar="N", help="most iterations for the response")
    add("--max-scf-cycle", type=int, metavar="N", help="most iterations for the ground state")

    add = job.add_argument_group("resources").add_argument
    add("--threads", type=int, metavar="N", help="per rank; default: OMP_NUM_THREADS, else all cores")
    add("--max-memory", type=float, metavar="GB", help="keep the job within this; default: what is available")
    add("--checkpoint", type=Path, metavar="PATH", help="save progress here, and resume from it")

    add = job.add_argument_group("output").add_argument
    add("--json", type=Path, metavar="PATH", help="results as JSON; with -, in place of the table")
    if states:
        add("--plot", type=Path, metavar="PATH", help="spectrum, holes and electrons as PNG, PDF or SVG")
        add("--fragments", nargs="+", metavar="ATOMS", help="charge transfer between these, or `molecules`")
    if states and orbitals:
        add("--molden", type=Path, metavar="FOLDER", help="natural transition orbitals as Molden files")
        add(
            "--cube",
            type=Path,
            metavar="FOLDER",
            help="transition, hole and electron densities as cube files",
        )
        add("--cube-spacing", type=float, metavar="BOHR", help=f"default: {Request.cube_spacing}")
    if not states:
        add("--csv", type=Path, metavar="PATH", help="the curves as CSV; with -, in place of the table")
        add("--plot", type=Path, metavar="PATH", help="the curve and its peaks' atoms as PNG, PDF or SVG")
    add("--quiet", action="store_true", help="no progress; warnings and errors still show")
