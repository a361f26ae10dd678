"""What `spamm-tdscf run` was asked to do, and the checks that need no molecule."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from spamm_tdscf.calculation import Calculation
from spamm_tdscf.errors import InputError
from spamm_tdscf.runtime.files import check_outputs, is_stream

PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
CUBE_KINDS = ("transition", "hole", "electron")
AXES = ("ev", "nm")
STANDARD_OUTPUT = Path("-")


@dataclass(frozen=True, kw_only=True)
class Request(Calculation):
    """One field for each option. None leaves the choice to the file or to the library."""

    curves: ClassVar[tuple[str, ...]] = ("plot", "csv")  # the outputs that show a broadened spectrum

    file: Path
    topology: Path | None = None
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
    csv: Path | None = None
    width_ev: float | None = None
    range: str | None = None
    axis: str | None = None
    save_region: Path | None = None
    fragments: Sequence[str] = ()
    molden: Path | None = None
    cube: Path | None = None
    cube_spacing: float = 0.3
    spin_orbit: bool = False
    relaxed: bool = False

    @property
    def cube_kinds(self) -> list[str]:
        return [*CUBE_KINDS, *["difference"] * self.relaxed]

    def cube_files(self, state: int) -> list[Path]:
        """In the order of `cube_kinds`. `state` counts from 0, and the names from 1 like the table."""
        return [self.cube / f"state{state + 1}_{kind}.cube" for kind in self.cube_kinds] if self.cube else []

    def molden_files(self, state: int) -> list[Path]:
        names = [f"state{state + 1}.molden", *["frontier.molden"] * (not state)]
        return [self.molden / name for name in names] if self.molden else []

    def region_files(self) -> list[Path]:
        """Of its atoms and of its charges."""
        return [self.save_region, self.save_region.with_suffix(".pc")] if self.save_region else []

    @property
    def has_curve(self) -> bool:
        return any(getattr(self, output) for output in self.curves)

    def range_ends(self) -> tuple[float, float] | None:
        """In the unit of the axis, the lower first."""
        if self.range is None:
            return None
        match = re.fullmatch(r"\s*(\d{1,9}\.?\d*)\s*[:-]\s*(\d{1,9}\.?\d*)\s*", self.range, re.ASCII)
        low, high = sorted(map(float, match.groups())) if match else (0, 0)
        if not 0 < low < high:
            raise InputError(
                f"--range takes two positive numbers, as in 2.5:6 or 200:500, not {self.range!r}"
            )
        return low, high

    def _check_view(self) -> None:
        if self.width_ev is not None and not 1e-4 <= self.width_ev <= 10:
            raise InputError(f"--width-ev must be from 0.0001 to 10, not {self.width_ev}")
        if self.width_ev is not None and self.triplet:
            raise InputError(
                "--width-ev has no effect on triplets, which do not absorb and are shown as levels"
            )
        has_width = self.width_ev != type(self).width_ev
        if (self.range_ends() or self.axis or has_width) and not self.has_curve:
            raise InputError(f"--width-ev, --range and --axis need --{' or --'.join(self.curves)}")
        if self.csv == self.json == STANDARD_OUTPUT:
            raise InputError("only one of --csv and --json can go to standard output")
        if self.save_region and self.save_region.suffix.lower() != ".xyz":
            raise InputError(f"--save-region {self.save_region} must end in .xyz")

    def check(self) -> None:
        self._check_view()
        counts = ("nstates", "max_cycle", "max_scf_cycle")
        for name in (*counts, "tau_mtx", "tau_2e", "max_memory", "cube_spacing"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} must be a positive number, not {value}")
        if self.spin_orbit and self.triplet:
            raise InputError("--spin-orbit gives both singlets and triplets, so leave out --triplet")
        if self.relaxed and (self.frozen_core or self.edge):
            raise InputError("--relaxed is not supported with --frozen-core or --edge")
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
        return {"--checkpoint": self.checkpoint, "--json": self.json, "--plot": self.plot, "--csv": self.csv}

    def check_outputs(self, states: int) -> None:
        """With the files of this many states, which are checked once that many are known to exist."""
        named = self.named_outputs()
        outputs = [(option, path) for option, path in named.items() if path and path != STANDARD_OUTPUT]
        outputs += [("--save-region", path) for path in self.region_files()]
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
        for source in (
            self.topology,
            self.point_charges,
            self.basis,
            self.ecp,
            *(x.partition("=")[2] for x in self.basis_on),
        ):
            if source and os.path.isfile(source):
                check_outputs(outputs, Path(source))
