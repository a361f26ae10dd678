"""What `spamm-tdscf run` was asked to do, and the checks that need no molecule."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

from spamm_tdscf.calculation import Calculation
from spamm_tdscf.errors import InputError
from spamm_tdscf.runtime.files import check_outputs, is_stream

PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
CUBE_KINDS = ("transition", "hole", "electron")
STANDARD_OUTPUT = Path("-")


@dataclass(frozen=True, kw_only=True)
class Request(Calculation):
    """One field for each option. None leaves the choice to the file or to the library."""

    file: Path
    charge: int | None = None
    unit: str | None = None
    cart: bool = False
    max_cycle: int | None = None
    max_scf_cycle: int | None = None
    max_memory: float | None = None
    checkpoint: Path | None = None
    json: Path | None = None
    plot: Path | None = None
    cube: Path | None = None
    cube_spacing: float = 0.3

    def cube_files(self, state: int) -> list[Path]:
        """In the order of CUBE_KINDS. `state` counts from 0, and the names from 1 like the table."""
        return [self.cube / f"state{state + 1}_{kind}.cube" for kind in CUBE_KINDS] if self.cube else []

    def check(self) -> None:
        counts = ("nstates", "max_cycle", "max_scf_cycle")
        for name in (*counts, "tau_mtx", "tau_2e", "max_memory", "cube_spacing"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} must be a positive number, not {value}")
        if self.seed < 0:
            raise InputError(f"--seed must not be negative, and is {self.seed}")
        if not 0.01 <= self.cube_spacing <= 5:
            raise InputError(f"--cube-spacing must be from 0.01 to 5 bohr, not {self.cube_spacing}")
        if self.plot and self.plot.suffix.lower() not in PLOT_FORMATS:
            raise InputError(f"--plot {self.plot} must end in one of {', '.join(PLOT_FORMATS)}")
        if (path := self.checkpoint) and (path == STANDARD_OUTPUT or is_stream(path)):
            raise InputError(f"--checkpoint needs a regular file, not {path}")
        self.check_outputs(states=0)

    def check_outputs(self, states: int) -> None:
        """With the cubes of this many states, which are checked once that many are known to exist."""
        named = {"--checkpoint": self.checkpoint, "--json": self.json, "--plot": self.plot}
        outputs = [(option, path) for option, path in named.items() if path and path != STANDARD_OUTPUT]
        if self.cube and os.path.isdir(self.cube):
            outputs += [("--cube", path) for state in range(states) for path in self.cube_files(state)]
        elif self.cube and os.path.exists(self.cube):
            raise InputError(f"cannot write into {self.cube}: it is a file, not a folder")
        elif self.cube:
            outputs.append(("--cube", self.cube))
        check_outputs(outputs, self.file)
