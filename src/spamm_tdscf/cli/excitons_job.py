"""The job behind `spamm-tdscf excitons`: check, ground state, Hamiltonian, results."""

import hashlib
import logging
import math
from functools import partial
from typing import TYPE_CHECKING

from spamm_tdscf.cli import memory, stages
from spamm_tdscf.cli.console import Console
from spamm_tdscf.cli.excitons_request import ExcitonsRequest
from spamm_tdscf.cli.excitons_sites import named_sites
from spamm_tdscf.cli.request import STANDARD_OUTPUT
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
    from spamm_tdscf.scf.steps import Step

_log = logging.getLogger("spamm_tdscf")

SURROUNDINGS = 100  # atoms over which a site's vector spreads, beyond twice the site's own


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
    estimate = _check_fit(mf, request, sites, team.size)
    stages.check_node(request, estimate, on_node)
    with ranks.using(mf._team()):
        checkpoint, title = _open_checkpoint(mf, request, sites), results.title(request, mol.elements)
        _log.info("%s, in about %.1f GB of memory", title, estimate / 1e9, extra={"phase": "input"})
        team.on_first(partial(stages.save_region, mf, request))
        with ledger.recording() as record:
            stages.ground_state(mf, checkpoint)
            _solve(model, checkpoint)
    costs = stages.costs(record, started, estimate, team)
    if team.rank:
        return
    document = report.document(request, mf, model, results.as_json(model, sites), costs, console.warnings)
    texts = {request.json: document, request.csv: results.as_csv(model, sites) if request.csv else ""}
    console.result(texts.pop(STANDARD_OUTPUT, "") or results.table(request, model, sites))
    stages.write_texts(texts)
    if request.plot:
        from spamm_tdscf.output.excitons_plot import write_plot

        _log.info("drawing %s", request.plot, extra={"phase": "output"})
        title += "\n" + report.setting(request, mol.natm, mf.environment)
        write_plot(request.plot, title, model, sites, stages.view_of(request))
    if not model.converged.all():
        raise ConvergenceError(f"the excitons are not converged: {model._failure}")


def _check_fit(mf: RHF, request: ExcitonsRequest, sites: list[Fragment], count: int) -> float:
    """The local vectors together take as much as a few roots of the whole system."""
    mol, reached = mf.mol, (min(2 * len(site.atoms) + SURROUNDINGS, mf.mol.natm) for site in sites)
    roots = math.ceil(request.nstates * sum(reached) / mol.natm)
    job = mol, mf._thresholds(1.0), roots, request.functional != "hf"
    sized = partial(memory.estimate, *job, channels=1 if request.tda else 2, environment=mf.environment)
    return memory._fitted(sized, count, request, "fewer sites or states, a smaller basis")


def _open_checkpoint(mf: RHF, request: ExcitonsRequest, sites: list[Fragment]) -> "Checkpoint | None":
    digest = hashlib.sha256(repr([site.atoms for site in sites]).encode()).hexdigest()[:12]
    subject = (
        f"{request.nstates} {request.method} states on {len(sites)} sites #{digest}, seed {request.seed}"
    )
    return stages.open_checkpoint(mf, request, subject, place="excitons")


def _solve(model: Excitons, checkpoint: "Checkpoint | None") -> None:
    def after_step(step: "Step") -> None:
        model.restart = None  # frees its vectors
        if checkpoint:
            checkpoint.after_response_step(step)

    model.restart, model.callback = checkpoint.response() if checkpoint else None, after_step
    model.run()
    if checkpoint:
        checkpoint.after_response(model)
