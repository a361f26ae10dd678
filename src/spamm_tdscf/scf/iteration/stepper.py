"""From a build to the next density: by DIIS, by a mixture while electrons swing, downhill after a stall."""

import logging

from spamm_tdscf.matrix import NoGapError, SpammMatrix
from spamm_tdscf.scf.hamiltonian import Build, Hamiltonian
from spamm_tdscf.scf.iteration.descent import LEAST_SHIFT, Descent
from spamm_tdscf.scf.iteration.diis import Diis
from spamm_tdscf.scf.iteration.mixture import Mixture
from spamm_tdscf.scf.iteration.occupation import Occupation
from spamm_tdscf.scf.iteration.progress import Progress

log = logging.getLogger("spamm_tdscf")


class Stepper:
    """Changes a `Progress`."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self.occupation = Occupation(hamiltonian)
        self._mixture, self._descent = Mixture(), Descent(hamiltonian)

    def best_fock(self, build: Build, error: SpammMatrix, now: Progress) -> SpammMatrix:
        """The best guess at the self-consistent one."""
        if now.descending:
            return build.fock
        extrapolated = now.diis.extrapolate(build.fock, error)
        return self._mixture.lowest_fock(build.density, build.fock, now.residual) or extrapolated

    def advance(self, build: Build, best_fock: SpammMatrix, error: SpammMatrix, now: Progress) -> None:
        if not now.descending:
            try:
                return self.occupation.advance(best_fock, now)
            except NoGapError:
                self.descend(now)
        self._descent.advance(build.fock, error, now)

    def descend(self, now: Progress) -> None:
        log.info("stalled; going on by minimising the energy", extra={"phase": "scf"})
        now.shift, now.diis, self._mixture = LEAST_SHIFT, Diis(), Mixture()
        self.occupation.stop_rotating()

    def extrapolate(self, now: Progress) -> None:
        log.info("stalled; going on by DIIS", extra={"phase": "scf"})
        now.shift = 0.0
        self._descent.interrupt()

    def interrupt(self, now: Progress) -> None:
        """The next Fock matrix will not share the last one's error."""
        now.diis.interrupt()
        self._descent.interrupt()
        self._mixture = Mixture()
