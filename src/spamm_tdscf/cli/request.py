"""What `spamm-tdscf run` was asked to do, and the checks that need no molecule."""

import math
import os
from collections.abc import Sequence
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
    point_charges: Path | None = None
    solvent: str | None = None
    max_cycle: int | None = None
    max_scf_cycle: int | None = None
    max_memory: float | None = None
    checkpoint: Path | None = None
    json: Path | None = None
    plot: Path | None = None
    fragments: Sequence[str] = ()
    molden: Path | None = None
    cube: Path | None = None
    cube_spacing: float = 0.3

    def cube_files(self, state: int) -> list[Path]:
        """In the order of CUBE_KINDS. `state` counts from 0, and the names from 1 like the table."""
        return [self.cube / f"state{state + 1}_{kind}.cube" for kind in CUBE_KINDS] if self.cube else []

    def molden_files(self, state: int) -> list[Path]:
        names = [f"state{state + 1}.molden", *["frontier.molden"] * (not state)]
        return [self.molden / name for name in names] if self.molden else []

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

    def named_outputs(self) -> dict[str, Path | None]:
        return {"--checkpoint": self.checkpoint, "--json": self.json, "--plot": self.plot}

    def check_outputs(self, states: int) -> None:
        """With the files of this many states, which are checked once that many are known to exist."""
        named = self.named_outputs()
        outputs = [(option, path) for option, path in named.items() if path and path != STANDARD_OUTPUT]
        folders = [("--cube", self.cube, self.cube_files), ("--molden", self.molden, self.molden_files)]
        new: dict[str, tuple[str, Path]] = {}  # the two may share a folder
        for option, folder, files in folders:
            if folder and os.path.isdir(folder):
                outputs += [(option, path) for state in range(states) for path in files(state)]
            elif folder and os.path.exists(folder):
                raise InputError(f"cannot write into {folder}: it is a file, not a folder")
            elif folder:
                new[os.path.realpath(folder)] = option, folder
        outputs += new.values()
        check_outputs(outputs, self.file)
        for source in self.point_charges, self.basis, self.ecp, *(x.partition("=")[2] for x in self.basis_on):
            if source and os.path.isfile(source):
                check_outputs(outputs, Path(source))
