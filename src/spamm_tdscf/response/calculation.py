"""What every calculation on a ground state does first: it checks its options, and takes that state."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from pyscf import gto

from spamm_tdscf.accuracy import Accuracy, resolve_accuracy
from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.dependence_penalty import highest_trusted
from spamm_tdscf.runtime import heap, ranks
from spamm_tdscf.runtime.threads import using_threads
from spamm_tdscf.scf import RHF, ground_state
from spamm_tdscf.scf.adopt import team_of
from spamm_tdscf.scf.attributes import CheckedAttributes
from spamm_tdscf.scf.state import GroundState
from spamm_tdscf.scf.steps import Step


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


class ResponseCalculation(CheckedAttributes):
    mf: Any
    accuracy: Accuracy | str | None
    callback: Callable[[Step], object] | None

    @property
    def _has_preset(self) -> bool:
        return isinstance(self.accuracy or getattr(self.mf, "accuracy", "normal"), str)

    def _checked_molecule(self) -> gto.Mole:
        """That of `mf`, once the options that all calculations share are checked."""
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function, not {self.callback!r}")
        if self.accuracy is not None:
            resolve_accuracy(self.accuracy)
        if (mol := getattr(self.mf, "mol", None)) is None:
            raise InputError(f"mf must be a ground state such as RHF(mol), not {type(self.mf).__name__}")
        return mol

    def _threads(self) -> AbstractContextManager[None]:
        return using_threads(self.mf.threads if isinstance(self.mf, RHF) else None)

    @contextmanager
    def _on_ground_state(self, *options: object) -> Iterator[GroundState]:
        """The block has that state's threads and ranks, which must agree on the `options`."""
        with self._threads(), heap.recycling(), ranks.sharing(team_of(self.mf)) as team:
            team.require_same("the options", (*options, self.accuracy))
            yield ground_state(self.mf, self.accuracy)


def check_below_penalty(ground: GroundState, energies: np.ndarray) -> None:
    if energies[-1] > (limit := highest_trusted(ground.terms)):
        raise InputError(
            f"in a nearly dependent basis only roots below {limit:g} hartree can be found, and there are "
            f"{np.count_nonzero(energies <= limit)} of those; ask for no more states"
        )
