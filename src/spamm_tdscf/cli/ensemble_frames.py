"""The frames of an ensemble, one by one: each is a `run` of its own, on one rank."""

import hashlib
import json
import logging
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spamm_tdscf.cli import roots, stages
from spamm_tdscf.cli.ensemble_request import EnsembleRequest
from spamm_tdscf.cli.inputs import frame_geometry, in_angstrom, inputs_of
from spamm_tdscf.cli.memory import check_fit
from spamm_tdscf.cli.selections import named_fragments
from spamm_tdscf.errors import ConvergenceError, InputError, InstabilityError
from spamm_tdscf.molecule.geometry import Geometry
from spamm_tdscf.molecule.roster import roster_of
from spamm_tdscf.molecule.simulation.trajectory import Trajectory
from spamm_tdscf.output import report
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.ranks import ALONE
from spamm_tdscf.scf import RHF
from spamm_tdscf.scf.earlier import Earlier

FAULTS = {kind.__name__: kind for kind in (InputError, ConvergenceError, InstabilityError, MemoryError)}
Read = Callable[[], Geometry]


class Frames:
    """Of the last frame it keeps the density, as the next one's guess."""

    def __init__(self, request: EnsembleRequest, on_node: int) -> None:
        self.request, self.on_node = request, on_node
        self.trajectory = Trajectory(request.file, request.topology)
        self._last: tuple[object, Earlier] | None = None

    def each(self, numbers: Sequence[int]) -> Iterator[tuple[int, Read]]:
        return zip(numbers, self.trajectory.frames(numbers, self.request.unit))

    def digest(self, frame: Geometry) -> str:
        """Of all that the files give for this frame."""
        topology, digest = (
            self.trajectory.topology,
            hashlib.sha256(repr((frame.labels, frame.charge)).encode()),
        )
        atoms = (topology.numbers, topology.charges) if topology else ()
        for values in (frame.positions, frame.box, frame.partial_charges, frame.sites, *atoms):
            digest.update(b"" if values is None else np.asarray(values, "<f8").tobytes())
        return digest.hexdigest()

    def prepared(self, frame: Geometry) -> tuple[RHF, float]:
        """The ground state, not yet run, and the estimate of memory. Bad options are refused by now."""
        request = self.request
        geometry = frame_geometry(request, frame, self.trajectory.topology)
        mf = stages.method_for(request, *inputs_of(geometry, replace(in_angstrom(request), checkpoint=None)))
        roots.excitations(mf, request)
        named_fragments(mf.mol, request.fragments)
        stages.check_node(request, estimate := check_fit(mf, request), self.on_node)
        return mf, estimate

    def record(self, number: int, read: Read, checkpoint: Path | None) -> dict[str, Any]:
        """The frame's result, or why there is none."""
        try:
            with quietly() as doubts:
                started, frame = time.perf_counter(), read()
                result = self._result(frame, checkpoint, started)
        except Exception as error:  # even a fault of ours must not cost the other frames
            kind = next((name for name, kind in FAULTS.items() if isinstance(error, kind)), None)
            return {"error": str(error) if kind and str(error) else repr(error), "kind": kind}
        result["warnings"] = list(dict.fromkeys(str(doubt.message) for doubt in doubts))
        return {"digest": self.digest(frame), "result": {"frame": number} | result}

    def _result(self, frame: Geometry, checkpoint: Path | None, started: float) -> dict[str, Any]:
        request, (mf, estimate) = replace(self.request, checkpoint=checkpoint), self.prepared(frame)
        atoms = roster_of(mf.mol).serials, [label for label, _ in mf.mol._atom]
        mf.guess, self._last = self._last[1] if self._last and self._last[0] == atoms else None, None
        td, fragments = roots.excitations(mf, request), named_fragments(mf.mol, request.fragments)
        progress = stages.open_checkpoint(mf, request)
        with ledger.recording() as record:
            stages.ground_state(mf, progress)
            mf.guess, self._last = None, (atoms, Earlier(mf.state.basis, mf.state.density))
            roots.solve(td, progress)
            states = report.states_of(td, fragments)
        roots.require_convergence(request, states, td._failure)
        costs = stages.costs(record, started, estimate, ALONE)
        return json.loads(report.as_json(request, mf, td, states, costs, [], fragments))


@contextmanager
def quietly() -> Iterator[list[warnings.WarningMessage]]:
    """Collects warnings, and hides the progress within a frame."""
    log, is_heard = logging.getLogger("spamm_tdscf"), lambda record: record.levelno >= logging.WARNING
    log.addFilter(is_heard)
    try:
        with warnings.catch_warnings(record=True) as doubts:
            yield doubts
    finally:
        log.removeFilter(is_heard)
