"""The job behind `spamm-tdscf spectrum`: check, ground state, damped response, results."""

import logging
from functools import partial
from typing import Any

import numpy as np
from pyscf.data.nist import HARTREE2EV

from spamm_tdscf.cli import stages
from spamm_tdscf.cli.console import Console
from spamm_tdscf.cli.memory import check_spectrum_fit
from spamm_tdscf.cli.selections import region_atoms
from spamm_tdscf.cli.spectrum_request import SpectrumRequest
from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.output import absorption, report
from spamm_tdscf.response.polarizability import MAX_CYCLE, Polarizability
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.ranks import ALONE, Team

_log = logging.getLogger("spamm_tdscf")

PEAKS = 4


def run(
    request: SpectrumRequest, console: Console, started: float, team: Team = ALONE, on_node: int = 1
) -> None:
    """An unconverged curve is reported and written like any other, and then raises ConvergenceError."""
    mf = stages.ground_method(request, team)
    mol, count = mf.mol, request.points or request.smooth_points
    # The smooth grid keeps the whole window under watch, however few points are printed.
    grids = [np.linspace(request.from_ev, request.to_ev, n) for n in (count, request.smooth_points)]
    response = Polarizability(
        mf,
        np.concatenate(grids) / HARTREE2EV,
        request.damping_ev / HARTREE2EV,
        atoms=region_atoms(mol, request.atoms),
        frozen_core=request.frozen_core,
        edge=request.edge,
        n_peaks=PEAKS,
        max_cycle=request.max_cycle or MAX_CYCLE,
    )
    estimate = check_spectrum_fit(mf, request, team.size)
    stages.check_node(request, estimate, on_node)
    with ranks.using(mf._team()):
        checkpoint, title = (
            stages.open_checkpoint(mf, request, request.window),
            absorption.title(request, mol.elements),
        )
        stages.begin(mf, request, team, f"{title}, in at most about", estimate)
        with ledger.recording() as record:
            stages.ground_state(mf, checkpoint)
            stages.response(response, checkpoint)
    costs = stages.costs(record, started, estimate, team)
    if team.rank:
        return
    printed, smooth = map(partial(absorption.curves_of, response), grids, (slice(count), slice(count, None)))
    peaks = absorption.peaks_of(response)
    results: dict[str, Any] = absorption.as_json(printed, peaks, request.damping_ev)
    document = report.document(request, mf, response, results, costs, console.warnings)
    texts = {request.json: document, request.csv: absorption.as_csv(printed)}
    stages.deliver(console, absorption.table(request, mf, response, smooth, peaks), texts)
    if request.plot:
        from spamm_tdscf.output.plot import write_spectrum_plot

        _log.info("drawing %s", request.plot, extra={"phase": "output"})
        title = (
            f"{title}, damping {request.damping_ev:g} eV\n{report.setting(request, mol.natm, mf.environment)}"
        )
        write_spectrum_plot(request.plot, mol, title, smooth, peaks, request.axis == "nm")
    if not response.converged.all():
        raise ConvergenceError(
            f"the spectrum is not converged {absorption.unconverged(smooth, printed)}; try a larger "
            "--damping-ev, --max-cycle or --max-memory, a narrower window, or --accuracy tight"
        )
