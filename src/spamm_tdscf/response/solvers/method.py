"""The user's choice of solver and guess."""

from typing import NamedTuple

from spamm_tdscf.response.calculation import whole_number

MAX_CYCLE = {"preconditioned": 200, "quirqi": 500, "rqi": 2000}  # by solver; the paper's count for each root


class Method(NamedTuple):
    solver: str
    guess: str
    wanted: int
    max_cycle: int
    seed: int

    @classmethod
    def checked(cls, solver: str, guess: str, nstates: object, max_cycle: object, seed: object) -> "Method":
        wanted = whole_number("nstates", nstates, 1)
        cycles = whole_number("max_cycle", MAX_CYCLE[solver] if max_cycle is None else max_cycle, 1)
        return cls(solver, guess, wanted, cycles, whole_number("seed", seed, 0))

    @property
    def is_the_papers(self) -> bool:
        return self.solver != "preconditioned"
