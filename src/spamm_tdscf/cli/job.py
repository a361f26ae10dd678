"""The job behind `spamm-tdscf run`: check, ground state, response, results."""

import logging
from functools import partial
from typing import TYPE_CHECKING

from spamm_tdscf.cli import roots, stages
from spamm_tdscf.cli.console import Console
from spamm_tdscf.cli.memory import check_fit
from spamm_tdscf.cli.request import Request
from spamm_tdscf.cli.selections import named_fragments
from spamm_tdscf.output import report
from spamm_tdscf.output.broadening import Sticks, as_csv
from spamm_tdscf.output.fragments import Fragment
from spamm_tdscf.response import TDHF
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.ranks import ALONE, Team

if TYPE_CHECKING:
    from spamm_tdscf.cli.triplets import Triplets
    from spamm_tdscf.output.spin_orbit import Crossings

_log = logging.getLogger("spamm_tdscf")


def run(request: Request, console: Console, started: float, team: Team = ALONE, on_node: int = 1) -> None:
    """Unconverged roots are reported and written like any others, and then raise ConvergenceError.

    Of the `team`, of which `on_node` ranks share this one's memory, only rank 0 touches files.
    """
    mf = stages.ground_method(request, team)
    mol, td = mf.mol, roots.excitations(mf, request)
    fragments, triplets = named_fragments(mol, request.fragments), _triplets(td, request)
    estimate = check_fit(mf, request, team.size)
    stages.check_node(request, estimate, on_node)
    team.on_first(partial(request.check_outputs, request.nstates))
    with ranks.using(mf._team()):
        checkpoint, title = stages.open_checkpoint(mf, request), report.title(request, mol.elements)
        stages.begin(mf, request, team, f"{title}, in about", estimate)
        with ledger.recording() as record:
            stages.ground_state(mf, checkpoint)
            if triplets:
                triplets.solve(checkpoint)
            roots.solve(td, checkpoint)
            states = report.states_of(td, fragments, request.relaxed)
            crossings = triplets.crossings(states, fragments) if triplets else None
        costs = stages.costs(record, started, estimate, team)
        if not team.rank:
            _report(request, console, td, states, costs, fragments, crossings)
        roots.write_orbitals_and_densities(request, td, team)
    roots.require_convergence(request, states, td._failure)
    if triplets and crossings:
        roots.require_convergence(request, crossings.triplets, triplets.td._failure, "triplet")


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
    stages.deliver(console, report.table(request, mf, td, states, fragments) + below, texts)
    if request.plot:
        from spamm_tdscf.output.plot import write_plot

        _log.info("drawing %s", request.plot, extra={"phase": "output"})
        title = f"{report.title(request, mol.elements)}\n{report.setting(request, mol.natm, mf.environment)}"
        names = [fragment.name for fragment in fragments]
        write_plot(
            request.plot, mol, title, states, td.populations, names, view, td.complete_below, crossings
        )
