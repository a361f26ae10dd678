"""The lowest roots as a request asks for them, in `run`, `ensemble` and `optimize` alike."""

import logging
from functools import partial
from typing import TYPE_CHECKING, Any

from spamm_tdscf.calculation import SOLVERS
from spamm_tdscf.cli import stages
from spamm_tdscf.cli.request import Request
from spamm_tdscf.cli.selections import region_atoms
from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.output import frontier, report
from spamm_tdscf.response import TDA, TDDFT, TDHF
from spamm_tdscf.runtime.files import make_folder
from spamm_tdscf.runtime.ranks import Team
from spamm_tdscf.scf import RHF

if TYPE_CHECKING:
    from spamm_tdscf.checkpoint.store import Checkpoint

_log = logging.getLogger("spamm_tdscf")


def excitations(mf: RHF, request: Request) -> TDHF:
    options: dict[str, Any] = {"solver": request.solver, "guess": request.guess, "seed": request.seed}
    options |= {"atoms": region_atoms(mf.mol, request.atoms), "frozen_core": request.frozen_core}
    options["edge"] = request.edge
    if request.max_cycle:
        options["max_cycle"] = request.max_cycle
    method = {"TDA": TDA, "TDDFT": TDDFT, "TDHF": TDHF}[request.method]
    return method(mf, nstates=request.nstates, singlet=not request.triplet, **options)


def solve(td: TDHF, checkpoint: "Checkpoint | None") -> None:
    td._after_guess = checkpoint.after_response if checkpoint else None
    stages.response(td, checkpoint)
    td._after_guess = None


def write_orbitals_and_densities(request: Request, td: TDHF, team: Team) -> None:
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


def require_convergence(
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
