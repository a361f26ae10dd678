"""States that the Hamiltonian leaves out, and that lie among its excitons or mix with them."""

from collections.abc import Iterator

import numpy as np
from pyscf.data.nist import HARTREE2EV

from spamm_tdscf.molecule.roster import roster_of
from spamm_tdscf.response.analysis.properties import Properties
from spamm_tdscf.response.duals import Dual, mix, norm
from spamm_tdscf.response.excitons.solution import Solution
from spamm_tdscf.response.progress import NEAR

LEAST_SHARE = 0.9  # of an exciton on the sites' own states; surroundings that only polarise leave more
MOST_EXAMINED = 4  # excitons, each of which may be spread over the whole system
MOST_NAMED = 5


def resonances(solution: Solution, vectors: list[Dual]) -> list[str]:
    """What to tell the user, with sites and atoms counted from 1. `vectors` are the solution's basis."""
    return _Examiner(solution, vectors).findings()


class _Examiner:
    def __init__(self, solution: Solution, vectors: list[Dual]) -> None:
        self.solution, self.vectors, self.orbitals = solution, vectors, solution.operator.orbitals
        self.mol, self.wanted, self.rest = (
            solution.ground.basis.mol,
            solution.method.wanted,
            len(solution.sites),
        )
        self.owners = np.full(self.mol.natm, self.rest)
        for number, atoms in enumerate(solution.sites):
            self.owners[list(atoms)] = number
        self.energies, self.axes = np.linalg.eigh(solution.problem.hamiltonian)
        self.more_states = f"Raise nstates above {self.wanted}"

    def findings(self) -> list[str]:
        return [*self._mixed(), *self._left_out(), *self._transfers()]

    def _mixed(self) -> Iterator[str]:
        problem, targets, named = self.solution.problem, self.solution.targets, set()
        overlaps = self.axes.T @ problem.overlaps
        shares = np.square(overlaps).sum(1)
        for k in np.argsort(shares)[: min(np.count_nonzero(shares < LEAST_SHARE), MOST_EXAMINED)]:
            weights = [np.concatenate([self.axes[:, k], -overlaps[k]])] * len(targets[0])
            what, remedy = self._described(mix(weights, [*self.vectors, *targets], self.orbitals.tau))
            if what not in named:
                named.add(what)
                yield (
                    f"exciton {k + 1} at {self.energies[k] * HARTREE2EV:.2f} eV mixes with a state"
                    f"{self._near(overlaps[k])} that the Hamiltonian leaves out, and only "
                    f"{shares[k]:.0%} of it is the sites' own states. Most of the rest is {what}. {remedy}"
                )

    def _near(self, mixture: np.ndarray) -> str:
        """Where the root lies that has taken most of this mixture of the sites' states, if one was seen."""
        levels, overlaps = self.solution.outside or self.solution.problem.outside
        taken = np.square(overlaps @ mixture) / (mixture @ mixture)
        if taken.max(initial=0) < (1 - mixture @ mixture) / 2:
            return ""
        return f" near {levels[taken.argmax()] * HARTREE2EV:.1f} eV"

    def _left_out(self) -> Iterator[str]:
        found = []
        for number, states in self.solution.next_states.items():
            level = self.solution.next_level(number, states.energies[-1])
            if level < self.energies[-1] + NEAR:
                found.append((level, number, states.vectors[-1]))
        found.sort(key=lambda entry: entry[:2])
        if named := [
            f"{self._described(vector)[0]} near {level * HARTREE2EV:.2f} eV"
            for level, _, vector in found[:MOST_NAMED]
        ]:
            yield (
                f"the excitons reach {self.energies[-1] * HARTREE2EV:.2f} eV, and the Hamiltonian leaves out "
                f"{_listed(named, len(found))}, so the spectrum is incomplete from there on. "
                + self.more_states
            )

    def _transfers(self) -> Iterator[str]:
        properties, found = Properties(self.orbitals, self.solution.targets, True), []
        for state in range(len(properties.duals)):
            site, electron = state // self.wanted, properties.exciton(state).electron
            shares = np.bincount(self.owners, electron, self.rest + 1)
            if shares[site] < 0.5:
                shares[site] = 0
                found.append(
                    f"state {state % self.wanted + 1} of site {site + 1} is a charge transfer to "
                    + self._place(int(shares.argmax()), electron)
                )
        if found:
            yield (
                f"{_listed(found[:MOST_NAMED], len(found))}. If the site's own excitation is wanted, raise "
                "nstates, join the two in one site, or take a functional with more exact exchange"
            )

    def _described(self, vector: Dual) -> tuple[str, str]:
        """What it mostly is, and how to take that in."""
        properties = Properties(self.orbitals, [vector], True)
        shares, carriers = properties.charge_transfer(0, self.owners), properties.exciton(0)
        hole, electron = map(int, np.unravel_index(shares.argmax(), shares.shape))
        source = self._place(hole, carriers.hole)
        if hole < self.rest and self._share_on(hole, vector) < 0.5 * shares[hole].sum():
            return (
                f"an excitation from orbitals that the edge of {source} cuts",
                "Add its neighbouring atoms to it",
            )
        remedy = "Make those atoms a site, or part of one" if hole == self.rest else self.more_states
        if hole != electron:
            return f"a charge transfer from {source} to {self._place(electron, carriers.electron)}", remedy
        return f"an excitation of {source}" if hole == self.rest else f"a further state of {source}", remedy

    def _share_on(self, site: int, vector: Dual) -> float:
        """Of the site's own holes. A bond at its edge may lie half on its atoms, and be none of those."""
        parts = (self.solution.site_holes[site] @ self.orbitals.over_functions(x) for x in vector)
        return (norm(tuple(parts)) / norm(vector)) ** 2

    def _place(self, group: int, populations: np.ndarray) -> str:
        if group < self.rest:
            return f"site {group + 1}"
        outside = populations * (self.owners == self.rest)
        leading = [atom for atom in np.argsort(-outside)[:4].tolist() if outside[atom] > outside.max() / 4]
        return "the atoms around " + ", ".join(map(roster_of(self.mol).label, sorted(leading)))


def _listed(names: list[str], count: int) -> str:
    return ", ".join(names) + (f" and {count - len(names)} more" if count > len(names) else "")
