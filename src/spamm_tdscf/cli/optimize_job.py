"""The job behind `spamm-tdscf optimize`: check, relax, and report the last geometry as `run` would."""

from dataclasses import replace
from functools import partial

import numpy as np
from pyscf import gto

from spamm_tdscf.cli import roots, stages
from spamm_tdscf.cli.console import Console
from spamm_tdscf.cli.memory import check_fit
from spamm_tdscf.cli.optimize_request import OptimizeRequest
from spamm_tdscf.cli.optimize_walk import Walk
from spamm_tdscf.cli.selections import named_fragments, selected
from spamm_tdscf.errors import ConvergenceError, InputError
from spamm_tdscf.molecule.roster import roster_of
from spamm_tdscf.output import report
from spamm_tdscf.output.emission import Course
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.ranks import ALONE, Team

MOST_MOVING = 1000  # atoms; the optimiser's work grows with their cube


def run(
    request: OptimizeRequest, console: Console, started: float, team: Team = ALONE, on_node: int = 1
) -> None:
    """A search that runs out of steps is reported like any other, and then raises ConvergenceError."""
    request = replace(request, nstates=max(request.nstates, request.state))
    mf = stages.ground_method(request, team)
    mol, td = mf.mol, roots.excitations(mf, request)
    moving, fragments = _moving_atoms(mol, request.move), named_fragments(mol, request.fragments)
    estimate = check_fit(mf, request, team.size)
    stages.check_node(request, estimate, on_node)
    team.on_first(partial(request.check_outputs, request.nstates))
    with ranks.using(team), ledger.recording() as record:
        walk, title = Walk(request, td, moving, team), report.title(request, mol.elements)
        stages.begin(mf, request, team, f"{title}, in about", estimate)
        walk.run()
    with ranks.using(mf._team()):
        states = report.states_of(td, fragments, request.relaxed)
        costs = stages.costs(record, started, estimate, team)
        if not team.rank:
            course = _course(walk, states)
            text = report.as_json(
                request, mf, td, states, costs, console.warnings, fragments, course.record()
            )
            table = f"{report.table(request, mf, td, states, fragments)}\n\n{course.table()}"
            stages.deliver(console, table, {request.json: text})
            if request.plot:
                from spamm_tdscf.output.emission_plot import write_emission_plot

                write_emission_plot(request.plot, title, course)
        roots.write_orbitals_and_densities(request, td, team)
    if not walk.converged:
        raise ConvergenceError(
            f"the geometry has not converged in {len(walk.steps) - 1} steps; the same command with a larger "
            "--max-steps goes on from there"
        )
    roots.require_convergence(request, states, td._failure)


def _moving_atoms(mol: gto.Mole, selection: str | None) -> np.ndarray:
    if not all(map(gto.charge, mol.elements)):
        raise InputError("a geometry with ghost atoms cannot be optimised")
    groups = [range(mol.natm)] if selection is None else selected(mol, "--move", selection)
    atoms = np.unique(np.concatenate(groups))
    atoms = atoms[atoms < mol.natm - roster_of(mol).caps]  # a cap holds the place of the bond that was cut
    if len(atoms) < 2:
        raise InputError("at least two atoms must move")
    if len(atoms) > MOST_MOVING:
        raise InputError(
            f"{len(atoms):,} atoms would move, and the optimiser takes up to {MOST_MOVING:,}; choose them "
            "with --move, or use spamm_tdscf.Calculator with ASE's LBFGS"
        )
    return atoms


def _course(walk: Walk, states: list[report.State]) -> Course:
    steps = walk.steps
    return Course(
        np.array([step.energy for step in steps]),
        np.array([step.excitation for step in steps]),
        np.array([np.linalg.norm(step.gradient[walk.moving], axis=1).max() for step in steps]),
        steps[-1].state,
        steps[0].absorption,
        states[walk.root].oscillator_strength if steps[-1].state else 0.0,
        walk.converged,
        steps[-1].positions,
        steps[-1].gradient,
    )
