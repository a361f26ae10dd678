"""The job behind `spamm-tdscf run`: check, ground state, response, results."""

import logging
from functools import partial
from typing import TYPE_CHECKING, Any

from pyscf import gto

from spamm_tdscf.calculation import SOLVERS
from spamm_tdscf.cli import stages
from spamm_tdscf.cli.console import Console
from spamm_tdscf.cli.memory import check_fit
from spamm_tdscf.cli.request import CUBE_KINDS, STANDARD_OUTPUT, Request
from spamm_tdscf.cli.selections import named_fragments, region_atoms
from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.output import report
from spamm_tdscf.output.fragments import Fragment
from spamm_tdscf.response import TDA, TDDFT, TDHF
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.files import atomic_file, make_folder
from spamm_tdscf.runtime.ranks import ALONE, Team
from spamm_tdscf.scf import RHF

if TYPE_CHECKING:
    from spamm_tdscf.checkpoint.store import Checkpoint

_log = logging.getLogger("spamm_tdscf")


def run(request: Request, console: Console, started: float, team: Team = ALONE, on_node: int = 1) -> None:
    """Unconverged roots are reported and written like any others, and then raise ConvergenceError.

    Of the `team`, of which `on_node` ranks share this one's memory, only rank 0 touches files.
    """
    mf = stages.ground_method(request, team)
    mol, td = mf.mol, _excitations(mf, request)
    fragments = named_fragments(mol, request.fragments)
    estimate = check_fit(mf, request)
    stages.check_node(request, estimate, on_node)
    team.on_first(partial(request.check_outputs, request.nstates))
    checkpoint = None if team.rank else stages.open_checkpoint(mf, request)
    title = report.title(request, mol.elements)
    _log.info("%s, in about %.1f GB of memory", title, estimate / 1e9, extra={"phase": "input"})

    with ledger.recording() as record:
        stages.ground_state(mf, checkpoint, team)
        _response(td, checkpoint, team)
        if team.rank:
            return
        states = report.states_of(td, fragments)
    costs = stages.costs(record, started, estimate, team)

    document = report.as_json(request, mf, td, states, costs, console.warnings, fragments)
    console.result(
        document if request.json == STANDARD_OUTPUT else report.table(request, mf, td, states, fragments)
    )
    _write_files(request, mol, td, states, fragments, document)
    _require_convergence(request, states)


def _excitations(mf: RHF, request: Request) -> TDHF:
    options: dict[str, Any] = {"solver": request.solver, "guess": request.guess, "seed": request.seed}
    options |= {"atoms": region_atoms(mf.mol, request.atoms), "frozen_core": request.frozen_core}
    if request.max_cycle:
        options["max_cycle"] = request.max_cycle
    method = {"TDA": TDA, "TDDFT": TDDFT, "TDHF": TDHF}[request.method]
    return method(mf, nstates=request.nstates, singlet=not request.triplet, **options)


def _response(td: TDHF, checkpoint: "Checkpoint | None", team: Team) -> None:
    td.restart = team.on_first(lambda: checkpoint.response() if checkpoint else None)
    if checkpoint:
        td.callback, td._after_guess = checkpoint.after_response_step, checkpoint.after_response
    td.run()
    td.restart = None
    if checkpoint:
        checkpoint.after_response(td)


def _write_files(
    request: Request,
    mol: gto.Mole,
    td: TDHF,
    states: list[report.State],
    fragments: list[Fragment],
    document: str,
) -> None:
    """The most valuable first, in case the disk fills."""
    if request.json and request.json != STANDARD_OUTPUT:
        with atomic_file(request.json) as file:
            file.write(document.encode() + b"\n")
    if request.plot:
        from spamm_tdscf.output.plot import write_plot

        _log.info("drawing %s", request.plot, extra={"phase": "output"})
        title, names = report.title(request, mol.elements), [fragment.name for fragment in fragments]
        write_plot(request.plot, mol, title, states, td.populations, names)
    if request.molden:
        from spamm_tdscf.output.molden import MOST_PAIRS, MoldenWriter

        writer = MoldenWriter(mol)
        make_folder(request.molden)
        for state in range(len(states)):
            writer.write(request.molden_files(state)[0], td.nto(state, MOST_PAIRS))
    if request.cube:
        from spamm_tdscf.output.cube import Grid, write_cubes

        grid = Grid.around(mol, request.cube_spacing)
        make_folder(request.cube)
        for state in range(len(states)):
            _log.info("writing the cubes of state %d", state + 1, extra={"phase": "output"})
            densities = (getattr(td, f"{kind}_density")(state) for kind in CUBE_KINDS)
            write_cubes(mol, grid, dict(zip(request.cube_files(state), densities)))


def _require_convergence(request: Request, states: list[report.State]) -> None:
    failed = [f"state {n} (residual {s.residual:.1e})" for n, s in enumerate(states, 1) if not s.converged]
    if not failed:
        return
    remedies = ["a larger --max-cycle"]
    if request.solver != SOLVERS[0]:
        remedies.append(f"--solver {SOLVERS[0]}")
    remedies.append("a smaller --tau-mtx and --tau-2e if the residuals have stopped falling")
    raise ConvergenceError(f"not converged: {', '.join(failed)}; try {', or '.join(remedies)}")
