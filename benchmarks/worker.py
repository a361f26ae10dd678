"""The process of one point: `python -m benchmarks.worker PARAMETERS_AS_JSON RESULT_FILE`."""

import json
import logging
import sys
from importlib import import_module
from pathlib import Path

from spamm_tdscf.runtime.memory import peak

HOMES = {
    "surroundings": ("surrounded",),
    "calculations": ("excitation", "ground", "responses"),
    "commands": ("command", "first_run", "parallel", "resume", "startup"),
    "kernels": ("decaying_product", "exchange", "exchange_work", "product"),
    "paper_exit": ("paper_exit",),
    "peers": ("ergo", "psi4", "pyscf"),
    "ranks": ("ranked",),
    "cores": ("busy", "task_times"),
    "region": ("confined",),
    "spectra": ("absorption", "polarizability", "sticks"),
    "rates": ("coulomb_rate", "exchange_rate", "quadrature_rate"),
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
