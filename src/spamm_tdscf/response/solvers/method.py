"""The user's choice of solver and guess."""

from typing import NamedTuple

MAX_CYCLE = {"preconditioned": 200, "quirqi": 500, "rqi": 2000}  # by solver; the paper's count for each root


class Method(NamedTuple):
    solver: str
    guess: str
    wanted: int
    max_cycle: int
    seed: int

    @property
    def is_the_papers(self) -> bool:
        return self.solver != "preconditioned"
