"""What the jobs share, from the input through the ground state and the response to the written results."""

import logging
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyscf import gto

from spamm_tdscf.accuracy import Accuracy, grid_level_for
from spamm_tdscf.cli.console import Console
from spamm_tdscf.cli.inputs import read_inputs
from spamm_tdscf.cli.request import STANDARD_OUTPUT, Request
from spamm_tdscf.errors import ConvergenceError, InputError
from spamm_tdscf.output import report
from spamm_tdscf.output.broadening import View
from spamm_tdscf.runtime import ledger, memory
from spamm_tdscf.runtime.files import atomic_file
from spamm_tdscf.runtime.ranks import Team
from spamm_tdscf.runtime.threads import thread_count
from spamm_tdscf.scf import RHF, RKS

if TYPE_CHECKING:
    from spamm_tdscf.checkpoint.store import Checkpoint
    from spamm_tdscf.response import TDHF
    from spamm_tdscf.response.excitons.calculation import Excitons
    from spamm_tdscf.response.polarizability import Polarizability
    from spamm_tdscf.scf.steps import Step

_log = logging.getLogger("spamm_tdscf")


def ground_method(request: Request, team: Team) -> RHF:
    """Not yet run, so that the response can refuse its options before any long work."""
    mf = method_for(request, *team.on_first(partial(read_inputs, request)))
    mf.comm = team
    for line in report.cut_lines(mf.mol):
        _log.info("%s", line, extra={"phase": "input"})
    return mf


def method_for(request: Request, fields: dict[str, Any], surroundings: dict[str, Any]) -> RHF:
    mol = gto.Mole()
    vars(mol).update(fields)
    options: dict[str, Any] = {"accuracy": request.thresholds(), **surroundings}
    if request.max_scf_cycle:
        options["max_cycle"] = request.max_scf_cycle
    plain = request.functional == "hf" and request.omega is None
    mf = RHF(mol, **options) if plain else RKS(mol, request.xc, omega=request.omega, **options)
    if isinstance(given := mf.accuracy, Accuracy) and (functional := mf._functional()) and functional.meta:
        mf.accuracy = replace(given, grid_level=grid_level_for(given.epsilon, meta_gga=True))
    return mf


def save_region(mf: RHF, request: Request) -> None:
    """Before the long work, so that it can be looked at meanwhile."""
    if request.save_region:
        from spamm_tdscf.output.region_file import write_region

        atoms, charges = request.region_files()
        write_region(atoms, charges, mf.mol, mf.environment.point_charges)


def begin(mf: RHF, request: Request, team: Team, heading: str, estimate: float) -> None:
    """Once nothing is left to refuse."""
    _log.info("%s %.1f GB of memory", heading, estimate / 1e9, extra={"phase": "input"})
    team.on_first(partial(save_region, mf, request))


def deliver(console: Console, table: str, texts: dict[Path | None, str]) -> None:
    """Each text goes to its path, if one was given. One for standard output takes the table's place."""
    console.result(texts.pop(STANDARD_OUTPUT, "") or table)
    for path, text in texts.items():
        if path:
            with atomic_file(path) as file:
                file.write(text.encode() + b"\n")


def view_of(request: Request) -> View:
    ends, in_nm = request.range_ends(), request.axis == "nm"
    if ends and in_nm:
        ends = report.EV_TIMES_NM / ends[1], report.EV_TIMES_NM / ends[0]
    return View(request.width_ev or View().width_ev, ends, in_nm, request.triplet)


def check_node(request: Request, estimate: float, on_node: int) -> None:
    if on_node > 1 and not request.max_memory and on_node * estimate > (available := memory.available()):
        raise InputError(
            f"{on_node} ranks on one node need about {estimate / 1e9:.2f} GB of memory each, but "
            f"{available / 1e9:.1f} GB are available; use fewer ranks with more --threads, or let it try "
            "with --max-memory"
        )


def open_checkpoint(
    mf: RHF, request: Request, window: str = "", place: str = "spectrum"
) -> "Checkpoint | None":
    if request.checkpoint is None:
        return None
    from spamm_tdscf.checkpoint.store import Checkpoint

    functional = mf._functional()
    own_omega = request.omega if functional and not functional.tuned_omega else None
    return Checkpoint(
        request.checkpoint, mf.mol, request, mf.environment, window=window, place=place, own_omega=own_omega
    )


def ground_state(mf: RHF, checkpoint: "Checkpoint | None") -> None:
    if checkpoint:
        mf.restart, mf.callback = checkpoint.ground_state(), checkpoint.after_scf_step
    mf.run()
    mf.restart = None  # frees its matrices
    if checkpoint:
        checkpoint.after_scf(mf, mf.converged)
    if not mf.converged:
        residuals = ", ".join(f"{residual:.1e}" for residual in mf.residuals[-4:])
        raise ConvergenceError(
            f"the ground state is not converged after {mf.n_iterations} cycles, with the last residuals "
            f"{residuals}; try a larger --max-scf-cycle if they still fall, or else --accuracy tight, and "
            "check the charge and the geometry"
        )


def response(calculation: "TDHF | Polarizability | Excitons", checkpoint: "Checkpoint | None") -> None:
    def after_step(step: "Step") -> None:
        calculation.restart = None  # frees its vectors once the solver has let go of them
        if checkpoint:
            checkpoint.after_response_step(step)

    if checkpoint:
        calculation.restart, calculation.callback = checkpoint.response(), after_step
    calculation.run()
    calculation.restart = calculation.callback = None
    if checkpoint:
        checkpoint.after_response(calculation)


def costs(record: ledger.Ledger, started: float, estimate: float, team: Team) -> report.Costs:
    timings = {**record.seconds, "total": time.perf_counter() - started}
    return report.Costs(
        timings,
        round(float(team.collect(memory.peak()).max()) / 1e6, 1),
        round(estimate / 1e6, 1),
        thread_count(),
        team.size,
    )
