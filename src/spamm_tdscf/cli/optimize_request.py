"""What `spamm-tdscf optimize` was asked to do, and the checks that need no molecule."""

from dataclasses import dataclass
from pathlib import Path

from spamm_tdscf.cli.request import Request
from spamm_tdscf.errors import InputError
from spamm_tdscf.runtime.files import is_stream


@dataclass(frozen=True, kw_only=True)
class OptimizeRequest(Request):
    """`state` counts from 1, and 0 is the ground state."""

    output: Path
    state: int = 0
    move: str | None = None
    max_steps: int = 100

    @property
    def steps_file(self) -> Path:
        return self.output.with_suffix(".steps.xyz")

    def check(self) -> None:
        if self.state < 0:
            raise InputError(
                f"--state counts from 1, with 0 for the ground state, and cannot be {self.state}"
            )
        if self.max_steps < 1:
            raise InputError(f"--max-steps must be a positive number, not {self.max_steps}")
        if self.output.suffix.lower() != ".xyz" or is_stream(self.output):
            raise InputError(f"-o {self.output} must be a regular file that ends in .xyz")
        if self.state and (self.frozen_core or self.edge):
            raise InputError("an excited state's gradient is not supported with --frozen-core or --edge")
        super().check()

    def named_outputs(self) -> dict[str, Path | None]:
        return super().named_outputs() | {"-o": self.output, "-o (its steps)": self.steps_file}
