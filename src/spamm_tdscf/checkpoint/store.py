"""Saving a run as it goes, and resuming it."""

import hashlib
import json
import logging
import time
import warnings
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from pyscf import gto

from spamm_tdscf.calculation import Calculation
from spamm_tdscf.checkpoint.archive import Archive, Snapshot, read_attributes, read_snapshot, write_archive
from spamm_tdscf.errors import InputError, InputWarning
from spamm_tdscf.molecule.basis_sets import in_pyscfs_sets
from spamm_tdscf.molecule.formula import formula
from spamm_tdscf.runtime import budget, ledger, ranks
from spamm_tdscf.scf.environment import Environment
from spamm_tdscf.scf.identity import outlined, verified
from spamm_tdscf.version import __version__

FORMAT = 3  # covers the snapshots' keys and the order of the basis; a change to either needs a migration
WORK_PER_WRITE = 15  # the work between two writes lasts at least this many times as long as a write
VACUUM = Environment()
PLACES = {"response": "the excited states", "spectrum": "the spectrum", "excitons": "the excitons"}
PLACES["triplets"] = "the triplets"  # beside the singlets that they couple to


class Step(Protocol):
    def snapshot(self) -> Snapshot: ...


class Checkpoint:
    """The latest state of the ground state and of the response, in one file.

    Making one refuses a file that is damaged or belongs to another calculation, and does not touch it.
    With a `window`, the response goes in its own `place`, beside that of the excited states. Stating the
    functional's `own_omega` is the same as leaving it out. All ranks call every method together, and rank 0
    alone touches the file.
    """

    def __init__(
        self,
        path: Path,
        mol: gto.Mole,
        calculation: Calculation,
        environment: Environment = VACUUM,
        *,
        window: str = "",
        place: str = "spectrum",
        own_omega: float | None = None,
    ) -> None:
        self.path, self._untuned = path, f"(omega={own_omega})"
        self._identity = _identity(mol, calculation) | {"environment": _surroundings(environment)}
        self._place, self._wish = place if window else "response", _wish(calculation, window)
        self._stored: dict[str, Any] = {}
        self._ground: Snapshot | None = None  # the finished ground state, which every later write repeats
        self._next_write = 0.0
        self._stored = ranks.current().on_first(self._attributes)

    def _attributes(self) -> dict[str, Any]:
        if (
            self.path.exists() and self.path.stat().st_size
        ):  # an empty one, as mktemp makes, has nothing to lose
            try:
                self._stored = {"environment": _surroundings(VACUUM)} | read_attributes(self.path)
                self._check_identity()
            except InputError as error:
                raise InputError(
                    f"{error}; it is left untouched, so name another file or remove it"
                ) from None
        return self._stored

    def ground_state(self) -> Snapshot | None:
        if not self._stored:
            return None
        snapshot = self._read("ground")
        self._ground = snapshot if self._stored["ground_finished"] else None
        self._say("reusing the finished ground state" if self._ground else "resuming the ground state")
        return snapshot

    def response(self) -> Snapshot | None:
        if not (theirs := self._stored.get(self._place)):
            return None
        if theirs != self._wish:
            self._say(f"replacing {PLACES[self._place]} of another request ({theirs})")
            return None
        self._say(f"resuming {PLACES[self._place]}")
        return self._read(self._place)

    def turn_to(self, place: str, calculation: Calculation) -> None:
        """To another set of states on the same ground state. Those stored so far stay."""
        self._place, self._wish = place, _wish(calculation, "")

    def after_scf_step(self, step: Step) -> None:
        for place in (place for place in PLACES if self._stored.get(place)):
            self._say(f"the ground state is refined, which outdates {PLACES[place]} in the file")
        self._stored, self._ground = {}, None  # a tighter accuracy refines even a finished ground state
        if self._is_due():
            self._write(step.snapshot(), None)

    def after_scf(self, mf: Step, converged: bool) -> None:
        if self._ground is None:
            snapshot = mf.snapshot()
            self._ground = snapshot if converged else None
            self._write(snapshot, None)

    def after_response_step(self, step: Step) -> None:
        if self._is_due():
            self.after_response(step)

    def after_response(self, td: Step) -> None:
        assert self._ground is not None
        self._write(self._ground, td.snapshot())

    def _read(self, name: str) -> Snapshot | None:
        snapshot = read_snapshot(self.path, name)
        return snapshot and verified(snapshot)

    def _is_due(self) -> bool:
        """A job that runs out of memory stops within an iteration, so it must have saved the one before."""
        team = ranks.current()
        on_time = not team.rank and time.monotonic() >= self._next_write
        return bool(team.collect(on_time or budget.is_tight()).any())

    def _write(self, ground: Snapshot, response: Snapshot | None) -> None:
        start = time.monotonic()
        kept = {
            place: self._stored[place] for place in PLACES if place != self._place and self._stored.get(place)
        }
        progress = {
            "ground_finished": ground is self._ground,
            self._place: self._wish if response else "",
        } | kept
        snapshots = {"ground": outlined(ground)} | ({self._place: outlined(response)} if response else {})
        try:
            with ledger.phase("checkpoint"):
                write_archive(
                    self.path,
                    Archive(
                        self._identity | progress | {"format": str(FORMAT), "version": __version__},
                        snapshots,
                        tuple(kept),
                    ),
                )
            self._stored |= progress
        except InputError as error:  # a full disk must not cost hours of work
            message = f"{error}; the checkpoint keeps its last good state, and the run goes on"
            warnings.warn(message, InputWarning, stacklevel=2)
        self._next_write = time.monotonic() + WORK_PER_WRITE * (time.monotonic() - start)

    def _say(self, message: str) -> None:
        logging.getLogger("spamm_tdscf").info("%s: %s", self.path, message, extra={"phase": "checkpoint"})

    def _check_identity(self) -> None:
        if (stored := str(self._stored.get("format"))) not in map(str, range(1, FORMAT + 1)):
            raise InputError(
                f"the checkpoint {self.path} was written for another format ({stored}, not {FORMAT})"
            )
        for key, ours in self._identity.items():
            theirs = str(self._stored.get(key))
            (old, _, old_digest), (new, _, new_digest) = theirs.partition(" #"), ours.partition(" #")
            if (old_digest or old).removesuffix(self._untuned) != (new_digest or new).removesuffix(
                self._untuned
            ):
                values = f" ({old}, not {new})" if old != new else ""
                raise InputError(f"the checkpoint {self.path} was written for another {key}{values}")


def in_stored_sets(path: Path, mol: gto.Mole, calculation: Calculation) -> gto.Mole:
    """The molecule in PySCF's version of its basis and ECP, if the file at `path` was made in that."""
    candidates = list(in_pyscfs_sets(mol, calculation.basis, calculation.ecp))
    try:
        stored = read_attributes(path) if candidates else {}  # which reads the whole file
    except InputError:
        return mol  # making the Checkpoint says why
    for older, changed in candidates:
        identity = _identity(older, calculation)
        if all(str(stored.get(key))[-64:] == identity[key][-64:] for key in ("basis", "ECP")):  # the digests
            if changed:
                warnings.warn(
                    f"the checkpoint {path} was made in PySCF's older version of {calculation.basis} for "
                    f"{', '.join(changed)}, and the run goes on in that; for the Basis Set Exchange's "
                    "current set, name another checkpoint",
                    InputWarning,
                    stacklevel=2,
                )
            return older
    return mol


def _identity(mol: gto.Mole, calculation: Calculation) -> dict[str, str]:
    """What the ground state depends on. Where a digest follows the name, it alone must agree."""
    basis = calculation.bases + (" Cartesian" if mol.cart else "")
    sets_of_atoms = [[label for label, _ in mol._atom]] if calculation.basis_on else []
    return {
        "molecule": formula(mol.elements),
        "geometry": " #" + _digest([mol.elements, (np.round(mol.atom_coords(), 7) + 0.0).tolist()]),
        "charge": str(mol.charge),
        "basis": f"{basis} #{_digest([mol._basis, mol.cart, *sets_of_atoms])}",
        "ECP": f"{calculation.ecp or 'none'} #{_digest(mol._ecp)}",
        "functional": calculation.functional + calculation.tuning,
    }


def _surroundings(environment: Environment) -> str:
    """A file that does not state them, as none of format 1 does, is in vacuum."""
    charges, solvent = environment.record()["point_charges"], environment.solvent
    numbers = charges and charges["sha256"], solvent and (solvent.eps, solvent.eps_optical)
    return f"{environment} #{_digest(numbers)}"


def _wish(asked: Calculation, window: str) -> str:
    """What the response depends on, besides the ground state."""
    region = (f", atoms {asked.atoms}" if asked.atoms else "") + ", frozen core" * asked.frozen_core
    region += f", {asked.edge_name}" * bool(asked.edge)
    subject = window or (
        f"{asked.nstates} {asked.method} {asked.spin}s, solver {asked.solver}, "
        f"guess {asked.guess}, seed {asked.seed}"
    )
    return (
        f"{subject}, accuracy {asked.accuracy or 'normal'}, "
        f"tau_mtx {asked.tau_mtx}, tau_2e {asked.tau_2e}{region}"
    )


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
