"""The paper's own solver: where its rule stops it, and what an iteration costs."""

from collections.abc import Iterator
from itertools import islice
from unittest.mock import patch

import numpy as np

import spamm_tdscf as st
from benchmarks.measure.calculations import ground_state, response
from benchmarks.molecules import build
from spamm_tdscf.response.duals import overlap
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.solvers import quirqi
from spamm_tdscf.response.solvers.polarization import polarization_guess
from spamm_tdscf.response.solvers.search import Search
from spamm_tdscf.response.solvers.square import SquareLiouvillian
from spamm_tdscf.runtime import heap, ledger

EPSILON, GAMMA = 1e-4, 1e-3
MOST_ITERATIONS = 100
COUNTED_ITERATIONS = 3


class _Watched(quirqi.RayleighDescent):
    """Gives each iterate's omega, and its largest gradient element at unit peak and once normalised."""

    def _report(self, point, g, error, converged) -> tuple[float, float, float]:
        largest = max(x.max_abs() for x in g)
        return point.omega, largest, largest / np.sqrt(overlap(point.dual))


def _until_exit(iterates: Iterator[tuple]) -> Iterator[tuple]:
    """Line 4 of Algorithm 1. It never normalises v, so gamma is for the guess's scale, whatever the size."""
    before = np.inf
    for _, (omega, largest, normalised) in zip(range(MOST_ITERATIONS), iterates):
        yield omega, normalised
        if (before - omega) / omega <= EPSILON or largest <= GAMMA:
            return
        before = omega


def paper_exit(accuracy: dict, **molecule: object) -> dict:
    """QUIRQI from the paper's guess. `root` is the default solver's, on the same ground state."""
    mf = st.RHF(build(**molecule), st.Accuracy(**accuracy)).run()
    root = float(st.TDHF(mf).run().e[0])
    with heap.recycling():
        orbitals = Orbitals(mf.state)
        operator = Liouvillian(orbitals, singlet=True, tamm_dancoff=False)
        model = Model(operator)
        (guess,) = polarization_guess(operator, model)
        descent, before = _Watched(SquareLiouvillian(operator), model, True, []), operator.n_builds
        # Our periodic rebuild moves omega by its drift alone, which the paper's rule would take for the end.
        unbroken = patch.object(quirqi, "REBUILD_INTERVAL", MOST_ITERATIONS)
        with unbroken, ledger.recording() as record, ledger.phase("total"):
            iterates = descent.run(tuple(map(orbitals.over_functions, guess)))
            energies, normalised = map(list, zip(*_until_exit(iterates)))
    return {
        "n_carbons": mf.mol.elements.count("C"),
        "n_ao": int(mf.mol.nao),
        "root": root,
        "energy": min(energies),
        "energies": energies,
        "normalised_gradients": normalised,
        "n_iterations": len(energies),
        "n_builds": operator.n_builds - before,
        "response_timings": dict(record.seconds),
        "response_work": dict(record.work),
    }


def quirqi_steps(**system: object) -> dict:
    """The default solver's root, and the work of QUIRQI's next iterations from there.

    As in the paper, nothing looks for a lower root.
    Late iterations are the dear ones, since their directions reach furthest.
    """
    mf, point = ground_state(**system)
    td = st.TDHF(mf)
    with patch.object(Search, "_needs_no_test", lambda *_: True):
        point |= response(td)
    start = td._finished().properties.over_functions(0)
    del td
    with heap.recycling():
        operator = Liouvillian(Orbitals(mf.state), singlet=True, tamm_dancoff=False)
        iterates = _Watched(SquareLiouvillian(operator), Model(operator), True, []).run(start)
        energies, before = [next(iterates)[0]], operator.n_builds
        del start
        with ledger.recording() as record, ledger.phase("total"):
            energies += [omega for omega, *_ in islice(iterates, COUNTED_ITERATIONS)]
    point["quirqi"] = {
        "energies": energies,
        "n_builds": operator.n_builds - before,
        "response_timings": dict(record.seconds),
        "response_work": dict(record.work),
    }
    return point
