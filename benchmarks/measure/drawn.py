"""The tests' drawn runs, in numbers that no test has the time for."""

import signal
import sys
from functools import partial
from importlib import import_module

import numpy as np

from benchmarks.runner import ROOT

FAMILIES = {
    "any": ("sweep", "runs"),
    "low triplets": ("sweep_jobs", "triplet_runs"),
    "regions": ("sweep", "region_runs"),
    "X-ray edges": ("sweep_jobs", "edge_runs"),
    "excitons": ("sweep_jobs", "exciton_runs"),
    "a pigment that is no site": ("sweep_jobs", "left_out_pigment_runs"),
}
FIRST_SEED, MOLECULES = 10_000, 50  # of a point
LONGEST_REFERENCE = 15  # CPU seconds


def drawn_runs(family: str, size: int, molecules: int = MOLECULES) -> dict:
    """The `size`th block of seeds. Errors are in promises, and a molecule without a reference is left out."""
    sys.path.append(str(ROOT / "tests"))
    module, name = FAMILIES[family]
    draw, runs, left_out = getattr(import_module(module), name), [], []
    if family == "any":
        draw = partial(draw, many_leaves=1200, exact_roots=_patient_roots)
    for seed in range(first := FIRST_SEED + (size - 1) * molecules, first + molecules):
        try:
            runs += draw(seed)
        except _NoReferenceError:
            left_out.append(seed)
    converged = [(run, run.converged) for run in runs if len(run.errors)]
    errors, reported = (
        np.concatenate([getattr(run, part)[kept] / run.promise for run, kept in converged])
        for part in ("errors", "reported")
    )
    return {
        "runs": len(runs),
        "roots": len(errors),
        "unconverged": sum(not kept.all() for _, kept in converged),
        "worst": float(errors.max(initial=0)),
        "understated": float((errors / reported)[errors > 0.1].max(initial=0)),
        "faults": [f"{run.label}: {run.fault}" for run in runs if run.fault],
        "left_out": left_out,
    }


def planted_roots(risk: float, seeds: int) -> dict:
    """How often the test, at that stated chance, misses a root that is hidden from the guess."""
    sys.path.append(str(ROOT / "tests"))
    is_missed = import_module("planted").is_missed
    return {"missed": [seed for seed in range(seeds) if is_missed(seed, risk)]}


class _NoReferenceError(Exception):
    pass


def _patient_roots(ours: object, grid: object) -> object:
    """PySCF may not converge, or take minutes over a functional's matrices."""

    def give_up(*_: object) -> None:
        raise _NoReferenceError

    def limited(work: object, *arguments: object) -> object:
        signal.signal(signal.SIGPROF, give_up)
        signal.setitimer(signal.ITIMER_PROF, LONGEST_REFERENCE)
        try:
            return work(*arguments)
        except AssertionError:
            raise _NoReferenceError from None
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)

    return partial(limited, limited(import_module("sweep").exact_roots, ours, grid))
