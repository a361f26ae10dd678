"""The job behind `spamm-tdscf run`: check, ground state, response, results."""

import logging
from functools import partial
from typing import TYPE_CHECKING, Any

from spamm_tdscf.calculation import SOLVERS
from spamm_tdscf.cli import stages
from spamm_tdscf.cli.console import Console
from spamm_tdscf.cli.memory import check_fit
from spamm_tdscf.cli.request import STANDARD_OUTPUT, Request
from spamm_tdscf.cli.selections import named_fragments, region_atoms
from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.output import frontier, report
from spamm_tdscf.output.broadening import Sticks, as_csv
from spamm_tdscf.output.fragments import Fragment
from spamm_tdscf.response import TDA, TDDFT, TDHF
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.files import make_folder
from spamm_tdscf.runtime.ranks import ALONE, Team
from spamm_tdscf.scf import RHF

if TYPE_CHECKING:
    from spamm_tdscf.checkpoint.store import Checkpoint
    from spamm_tdscf.cli.triplets import Triplets
    from spamm_tdscf.output.spin_orbit import Crossings

_log = logging.getLogger("spamm_tdscf")


def run(request: Request, console: Console, started: float, team: Team = ALONE, on_node: int = 1) -> None:
    """Unconverged roots are reported and written like any others, and then raise ConvergenceError.

    Of the `team`, of which `on_node` ranks share this one's memory, only rank 0 touches files.
    """
    mf = stages.ground_method(request, team)
    mol, td = mf.mol, _excitations(mf, request)
    fragments, triplets = named_fragments(mol, request.fragments), _triplets(td, request)
    estimate = check_fit(mf, request, team.size)
    stages.check_node(request, estimate, on_node)
    team.on_first(partial(request.check_outputs, request.nstates))
    with ranks.using(mf._team()):
        checkpoint, title = stages.open_checkpoint(mf, request), report.title(request, mol.elements)
        _log.info("%s, in about %.1f GB of memory", title, estimate / 1e9, extra={"phase": "input"})
        team.on_first(partial(stages.save_region, mf, request))
        with ledger.recording() as record:
            stages.ground_state(mf, checkpoint)
            if triplets:
                triplets.solve(_response, checkpoint)
            _response(td, checkpoint)
            states = report.states_of(td, fragments, request.relaxed)
            crossings = triplets.crossings(states, fragments) if triplets else None
        costs = stages.costs(record, started, estimate, team)
        if not team.rank:
            _report(request, console, td, states, costs, fragments, crossings)
        _write_orbitals_and_densities(request, td, team)
    _require_convergence(request, states, td._failure)
    if triplets and crossings:
        _require_convergence(request, crossings.triplets, triplets.td._failure, "triplet")


def _triplets(singlets: TDHF, request: Request) -> "Triplets | None":
    if not request.spin_orbit:
        return None
    from spamm_tdscf.cli.triplets import Triplets

    return Triplets(singlets, request)


def _report(
    request: Request,
    console: Console,
    td: TDHF,
    states: list[report.State],
    costs: report.Costs,
    fragments: list[Fragment],
    crossings: "Crossings | None" = None,
) -> None:
    """The most valuable first, in case the disk fills."""
    mf, mol = td.mf, td.mf.mol
    more = crossings.as_json() if crossings else None
    document = report.as_json(request, mf, td, states, costs, console.warnings, fragments, more)
    sticks, view = (
        Sticks.of([([state._asdict() for state in states], td.complete_below)]),
        stages.view_of(request),
    )
    texts = {request.json: document, request.csv: as_csv(sticks, view) if request.csv else ""}
    below = crossings.table(fragments, td.atoms is not None and not td.edge) if crossings else ""
    console.result(texts.pop(STANDARD_OUTPUT, "") or report.table(request, mf, td, states, fragments) + below)
    stages.write_texts(texts)
    if request.plot:
        from spamm_tdscf.output.plot import write_plot

        _log.info("drawing %s", request.plot, extra={"phase": "output"})
        title = f"{report.title(request, mol.elements)}\n{report.setting(request, mol.natm, mf.environment)}"
        names = [fragment.name for fragment in fragments]
        write_plot(
            request.plot, mol, title, states, td.populations, names, view, td.complete_below, crossings
        )


def _excitations(mf: RHF, request: Request) -> TDHF:
    options: dict[str, Any] = {"solver": request.solver, "guess": request.guess, "seed": request.seed}
    options |= {"atoms": region_atoms(mf.mol, request.atoms), "frozen_core": request.frozen_core}
    options["edge"] = request.edge
    if request.max_cycle:
        options["max_cycle"] = request.max_cycle
    method = {"TDA": TDA, "TDDFT": TDDFT, "TDHF": TDHF}[request.method]
    return method(mf, nstates=request.nstates, singlet=not request.triplet, **options)


def _response(td: TDHF, checkpoint: "Checkpoint | None") -> None:
    if checkpoint:
        td.restart = checkpoint.response()
        td.callback, td._after_guess = checkpoint.after_response_step, checkpoint.after_response
    td.run()
    td.restart = None
    if checkpoint:
        checkpoint.after_response(td)


def _write_orbitals_and_densities(request: Request, td: TDHF, team: Team) -> None:
    """All ranks compute them, and rank 0 writes."""
    mol = td.mf.mol
    if request.molden:
        from spamm_tdscf.output.molden import MOST_PAIRS, MoldenWriter

        writer = MoldenWriter(mol)
        team.on_first(partial(make_folder, request.molden))
        team.on_first(partial(frontier.write_molden, writer, request.molden_files(0)[1], td.mf))
        for state in range(len(td.e)):
            team.on_first(partial(writer.write, request.molden_files(state)[0], td.nto(state, MOST_PAIRS)))
    if request.cube:
        from spamm_tdscf.output.cube import Grid, write_cubes

        grid = Grid.around(mol, request.cube_spacing)
        team.on_first(partial(make_folder, request.cube))
        for state in range(len(td.e)):
            _log.info("writing the cubes of state %d", state + 1, extra={"phase": "output"})
            kinds = [kind for kind in request.cube_kinds if kind != "difference" or td.converged[state]]
            densities = (getattr(td, f"{kind}_density")(state) for kind in kinds)
            write_cubes(mol, grid, dict(zip(request.cube_files(state), densities)))


def _require_convergence(
    request: Request, states: list[report.State], cause: str, kind: str = "state"
) -> None:
    failed = [f"{kind} {n} (residual {s.residual:.1e})" for n, s in enumerate(states, 1) if not s.converged]
    if not failed:
        return
    if cause:
        raise ConvergenceError(f"not converged: {', '.join(failed)}; {cause}")
    remedies = ["a larger --max-cycle"]
    if request.solver != SOLVERS[0]:
        remedies.append(f"--solver {SOLVERS[0]}")
    remedies.append("a smaller --tau-mtx and --tau-2e if the residuals have stopped falling")
    raise ConvergenceError(f"not converged: {', '.join(failed)}; try {', or '.join(remedies)}")
