"""The job behind `spamm-tdscf excitons`: check, ground state, Hamiltonian, results."""

import hashlib
import logging
from typing import TYPE_CHECKING

from spamm_tdscf.cli import stages
from spamm_tdscf.cli.console import Console
from spamm_tdscf.cli.excitons_request import ExcitonsRequest
from spamm_tdscf.cli.excitons_sites import named_sites
from spamm_tdscf.cli.memory import check_excitons_fit
from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.output import excitons as results
from spamm_tdscf.output import report
from spamm_tdscf.output.fragments import Fragment
from spamm_tdscf.response.excitons.calculation import Excitons
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.ranks import ALONE, Team
from spamm_tdscf.scf import RHF

if TYPE_CHECKING:
    from spamm_tdscf.checkpoint.store import Checkpoint

_log = logging.getLogger("spamm_tdscf")


def run(
    request: ExcitonsRequest, console: Console, started: float, team: Team = ALONE, on_node: int = 1
) -> None:
    """An unconverged Hamiltonian is reported and written like any other, and then raises ConvergenceError."""
    mf = stages.ground_method(request, team)
    mol, sites = mf.mol, named_sites(mf.mol, request.sites)
    model = Excitons(
        mf,
        [site.atoms for site in sites],
        request.nstates,
        request.tda,
        frozen_core=request.frozen_core,
        seed=request.seed,
        max_cycle=request.max_cycle,
    )
    estimate = check_excitons_fit(mf, request, [len(site.atoms) for site in sites], team.size)
    stages.check_node(request, estimate, on_node)
    with ranks.using(mf._team()):
        checkpoint, title = _open_checkpoint(mf, request, sites), results.title(request, mol.elements)
        stages.begin(mf, request, team, f"{title}, in about", estimate)
        with ledger.recording() as record:
            stages.ground_state(mf, checkpoint)
            stages.response(model, checkpoint)
    costs = stages.costs(record, started, estimate, team)
    if team.rank:
        return
    document = report.document(request, mf, model, results.as_json(model, sites), costs, console.warnings)
    texts = {request.json: document, request.csv: results.as_csv(model, sites) if request.csv else ""}
    stages.deliver(console, results.table(request, model, sites), texts)
    if request.plot:
        from spamm_tdscf.output.excitons_plot import write_plot

        _log.info("drawing %s", request.plot, extra={"phase": "output"})
        title += "\n" + report.setting(request, mol.natm, mf.environment)
        write_plot(request.plot, title, model, sites, stages.view_of(request))
    if not model.converged.all():
        raise ConvergenceError(f"the excitons are not converged: {model._failure}")


def _open_checkpoint(mf: RHF, request: ExcitonsRequest, sites: list[Fragment]) -> "Checkpoint | None":
    digest = hashlib.sha256(repr([site.atoms for site in sites]).encode()).hexdigest()[:12]
    subject = (
        f"{request.nstates} {request.method} states on {len(sites)} sites #{digest}, seed {request.seed}"
    )
    return stages.open_checkpoint(mf, request, subject, place="excitons")
