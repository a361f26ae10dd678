"""The process of one point: `python -m benchmarks.worker PARAMETERS_AS_JSON RESULT_FILE`."""

import json
import logging
import sys
from importlib import import_module
from pathlib import Path

from spamm_tdscf.runtime.memory import peak

HOMES = {
    "assemblies": ("pocket", "stack"),
    "calculations": ("excitation", "responses"),
    "commands": ("command", "parallel"),
    "cores": ("task_times",),
    "drawn": ("drawn_runs", "planted_roots"),
    "peers": ("psi4",),
    "quirqi": ("paper_exit", "quirqi_steps"),
    "spectra": ("absorption",),
    "spin_orbit": ("spin_orbit",),
}


class _CompilationWatch(logging.Handler):
    seen = False

    def emit(self, record: logging.LogRecord) -> None:
        self.seen |= record.getMessage().startswith("compiling")


def measure(parameters: dict) -> dict:
    """`kind` names the function in `benchmarks.measure`; `threads` acts through the environment."""
    kind, options = parameters["kind"], {k: v for k, v in parameters.items() if k not in ("kind", "threads")}
    home = next(module for module, kinds in HOMES.items() if kind in kinds)
    log, watch = logging.getLogger("spamm_tdscf"), _CompilationWatch()
    log.setLevel(logging.INFO)
    log.addHandler(watch)
    try:
        measured = getattr(import_module(f"benchmarks.measure.{home}"), kind)(**options)
    finally:
        log.removeHandler(watch)
    return {"peak_memory_mb": round(peak() / 1e6, 1), "compiled": watch.seen} | measured


if __name__ == "__main__":
    Path(sys.argv[2]).write_text(json.dumps(measure(json.loads(sys.argv[1]))))
