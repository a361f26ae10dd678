"""A ground state, finished or not, as a flat dictionary that a checkpoint can store."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from itertools import count, takewhile
from typing import Any

import numpy as np

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.dependence_penalty import dependence_of
from spamm_tdscf.fock.term import Term
from spamm_tdscf.matrix import SpammMatrix, Spectrum
from spamm_tdscf.matrix.functions.dependence import Dependence
from spamm_tdscf.matrix.functions.inverse_root import InverseRoot
from spamm_tdscf.matrix.packed import PackedMatrix
from spamm_tdscf.scf.hamiltonian import Hamiltonian
from spamm_tdscf.scf.identity import TERMS_MARK, digests_of, is_exact, outline, outline_of
from spamm_tdscf.scf.iteration.diis import packed
from spamm_tdscf.scf.iteration.progress import Progress, Solution
from spamm_tdscf.scf.rough import RoughStart

Snapshot = dict[str, SpammMatrix | PackedMatrix | np.ndarray | float | int | bool | str]
Stored = dict[str, Any]

# Formats 1 and 2 stored an accuracy as an array. None marks the fields that `Accuracy` no longer has.
ACCURACY_BY_POSITION = (
    *("tau_mtx", "tau_2e", "tau_coulomb", "tau_pair", "scf_tolerance", "epsilon", "gamma", "grid_level"),
    *("response_slack", "xc_slack", None, "conditioning_slack", "polarisation_slack", None),
)


def identity_of(basis: Basis, xc: str, terms: Sequence[Term] = ()) -> str:
    return outline_of(basis, xc, terms) + digests_of(basis)


def pack(
    hamiltonian: Hamiltonian, xc: str, reached: Progress | Solution, rough: RoughStart | None
) -> Snapshot:
    """Without the Fock matrix until the end: a resumed iteration starts with a fresh build."""
    snapshot: Snapshot = {
        "identity": identity_of(hamiltonian.basis, xc, hamiltonian.terms),
        "accuracy": packed_accuracy(hamiltonian.accuracy),
        "inverse_root": hamiltonian.root.matrix,
        "smallest_overlap": hamiltonian.root.smallest,
        "density": reached.density,
        "spectrum": np.array(reached.spectrum or (), float),
        "residual": reached.residual,
        "converged": isinstance(reached, Solution) and reached.converged,
    }
    if rough is not None:
        snapshot["rough_step"], snapshot["rough_residual"] = rough
    if dependence := dependence_of(hamiltonian.terms):
        snapshot |= {"n_dependent": dependence.number, "overlap_padding": dependence.padding}
    if isinstance(reached, Solution):
        return snapshot | {"iteration": reached.iterations, "fock": reached.fock, "energy": reached.energy}
    for kind, history in (("fock", reached.diis.focks), ("error", reached.diis.errors)):
        # Still packed: all of it in floats would be the run's peak.
        snapshot |= {f"diis_{kind}_{n}": matrix for n, matrix in enumerate(history)}
    return snapshot | {"iteration": reached.iteration, "slack": reached.slack, "shift": reached.shift}


def check(snapshot: Stored, basis: Basis, xc: str) -> bool:
    """Refuses the snapshot of another molecule or functional. False if it can serve only as a start."""
    if not isinstance(snapshot, dict) or "identity" not in snapshot:
        raise InputError("restart must be the snapshot() of a ground state")
    identity = identity_of(basis, xc)
    if outline(snapshot["identity"]).partition(TERMS_MARK)[0] != outline(identity):
        raise InputError("the restart data are of another molecule, basis or functional")
    return is_exact(snapshot["identity"], identity)


def check_terms(snapshot: Stored, hamiltonian: Hamiltonian, xc: str) -> None:
    """What `check` cannot see: the terms are made only once the snapshot has given its inverse root."""
    if outline(snapshot["identity"]) != outline_of(hamiltonian.basis, xc, hamiltonian.terms):
        raise InputError("the restart data are of this molecule with other terms in its Hamiltonian")


def packed_accuracy(accuracy: Accuracy) -> str:
    return json.dumps(asdict(accuracy))


def stored_accuracy(snapshot: Stored) -> Accuracy:
    if isinstance(stored := snapshot["accuracy"], str):
        return Accuracy(**json.loads(stored))
    values = {name: value for name, value in zip(ACCURACY_BY_POSITION, stored.tolist()) if name}
    return Accuracy(**values | {"grid_level": int(values["grid_level"])})


def stored_rough_start(snapshot: Stored) -> RoughStart | None:
    if "rough_step" not in snapshot:
        return None
    return RoughStart(snapshot["rough_step"].here(), float(snapshot["rough_residual"]))


def stored_root(snapshot: Stored) -> InverseRoot:
    return InverseRoot(snapshot["inverse_root"].here(), float(snapshot["smallest_overlap"]))


def stored_dependence(snapshot: Stored) -> Dependence | None:
    if "overlap_padding" not in snapshot:
        return None
    return Dependence(int(snapshot["n_dependent"]), snapshot["overlap_padding"].here())


def stored_solution(snapshot: Stored) -> Solution:
    matrices = snapshot["fock"].here(), snapshot["density"].here(), Spectrum(*snapshot["spectrum"].tolist())
    counts = int(snapshot["iteration"]), float(snapshot["residual"])
    return Solution(*matrices, float(snapshot["energy"]), True, *counts)


def stored_progress(snapshot: Stored) -> Progress:
    levels = snapshot["spectrum"]
    spectrum = Spectrum(*levels.tolist()) if len(levels) and np.isfinite(levels).all() else None
    now = Progress(snapshot["density"].here(), spectrum, float(snapshot.get("slack", 1.0)))
    now.shift, now.iteration = float(snapshot.get("shift", 0.0)), int(snapshot["iteration"])
    now.residual = float(snapshot["residual"])
    now.diis.focks, now.diis.errors = (list(_stored_history(snapshot, kind)) for kind in ("fock", "error"))
    return now


def _stored_history(snapshot: Stored, kind: str) -> Iterator[PackedMatrix]:
    """Format 1 did not pack the differences."""
    for name in takewhile(snapshot.__contains__, (f"diis_{kind}_{n}" for n in count())):
        matrix = snapshot[name].here()
        yield matrix if isinstance(matrix, PackedMatrix) else packed(matrix)
