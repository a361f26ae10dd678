"""Each site's lowest states with holes on that site alone. They say which roots of the whole are meant.

A site's operator and model are copies of the whole system's with other holes, so whatever does not depend
on the holes is made only once.
"""

from copy import copy
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.model_fields import ModelFields
from spamm_tdscf.fock.term import total_response
from spamm_tdscf.matrix import SpammMatrix, combine, products
from spamm_tdscf.matrix.functions.gaps import FACTOR_CULL, ROUGH_CULL
from spamm_tdscf.matrix.sites import column_squares
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.response.duals import Dual
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.model.frontier import Frontier, Side
from spamm_tdscf.response.model.guess import Guess
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.region import Region, over_orbitals
from spamm_tdscf.response.solvers.method import Method
from spamm_tdscf.response.solvers.search import Search, last_of


class SiteStates(NamedTuple):
    energies: np.ndarray
    errors: np.ndarray  # the solver's
    vectors: list[Dual]  # over the whole system's holes, with p . q = 1
    following: float  # an upper bound on the site's next state
    shift: float  # the preconditioner's, below the lowest root of its model
    is_settled: bool  # converged, and tested for missed roots


class SiteSolver:
    def __init__(self, whole: Liouvillian, model: Model) -> None:
        self.whole, self.model = whole, model
        self._empty: dict[int, Side] = {}  # the lowest empty orbitals, by their number
        self._holes = whole.orbitals.holes.astype(np.float64)
        self._density = cache(whole.ground.ao_density)

    def orbitals(self, number: int, atoms: tuple[int, ...], wanted: int) -> Orbitals:
        """Refuses a site that has no hole, or too few states."""
        whole = self.whole.orbitals
        try:
            site = self._with_holes(Region(atoms).holes(whole.ground, self._holes, whole.tau))
        except InputError as error:
            raise InputError(f"site {number + 1}: {error}") from None
        virtual = site.ground.basis.size - site.ground.n_dependent - site.ground.occupied
        if wanted > (count := site.holes.shape[0] * virtual):
            raise InputError(f"nstates = {wanted} asks for more states than site {number + 1} has: {count}")
        return site

    def states(self, site: Orbitals, method: Method) -> tuple[SiteStates, int]:
        """With the number of builds."""
        turn = products([(1.0, site.holes, self.whole.orbitals.columns)], CULLING * site.tau, site.tau)
        operator = self._operator(site, turn)
        guess = Guess(self._model(site, turn), method.wanted, method.seed)
        guess.noise.frontier = _SiteFrontier(guess.model, method.wanted, self._empty)
        # One more than wanted bounds the state that the Hamiltonian leaves out.
        starts = guess.duals(guess.roots().vectors[: method.wanted + 1])
        found = last_of(Search(guess).lowest(operator, starts), method.max_cycle)
        states = SiteStates(
            found.energies,
            found.errors,
            self.whole.orbitals.adopted(found.vectors()[: method.wanted], site.holes),
            float(found.energies[-1] + found.clearance),
            guess.shift,
            bool(found.converged.all()),
        )
        return states, operator.n_builds

    def shift_of(self, holes: np.ndarray, seed: int) -> float:
        """Just below the model's lowest root on those of the whole system's holes that are marked."""
        turn = SpammMatrix.from_sparse(sparse.eye_array(len(holes), format="csr")[holes])
        return Guess(self._model(self._with_holes(turn @ self._holes), turn), seed=seed).shift

    def _with_holes(self, holes: SpammMatrix) -> Orbitals:
        site = copy(self.whole.orbitals)
        vars(site).pop("spectrum", None)
        site.holes = holes.astype(site.dtype)
        site.columns, site.restricted, site.is_local = site.holes.T, True, True
        return site

    def _operator(self, site: Orbitals, turn: SpammMatrix) -> Liouvillian:
        operator, ground, tau = copy(self.whole), site.ground, site.tau
        operator.orbitals, operator.n_builds = site, 0
        operator.levels = operator.levels._replace(
            occupied=over_orbitals(operator.levels.occupied, turn, tau)
        )
        operator._ao_holes = products([(1.0, site.holes, operator.inverse_root)], CULLING * tau, tau)
        operator._ao_columns = operator._ao_holes.T
        weights = np.sqrt(column_squares(operator._ao_holes))
        terms = [term.focused(weights, ground.accuracy) for term in ground.terms]
        operator._response = total_response(terms, self._density, operator.singlet, ground.accuracy)
        return operator

    def _model(self, site: Orbitals, turn: SpammMatrix) -> Model:
        model, turn = copy(self.model), turn.astype(np.float32)
        model.holes = combine([1.0], [site.holes], ROUGH_CULL, np.float32)
        model.columns, model.has_region = model.holes.T, True
        model.size, model.gap = site.size, site.spectrum.gap
        model._law = ModelFields(model.basis, model.exchange, model.singlet, column_squares(model.holes) > 0)
        model.levels = model.levels._replace(occupied=over_orbitals(model.levels.occupied, turn, FACTOR_CULL))
        model.inverse_gaps = copy(model.inverse_gaps)
        model.inverse_gaps.terms = [
            (weight, over_orbitals(holes, turn, ROUGH_CULL), particles)
            for weight, holes, particles in model.inverse_gaps.terms
        ]
        return model


class _SiteFrontier(Frontier):
    """The empty orbitals are the whole system's, and so the same for every site."""

    def __init__(self, model: Model, wanted: int, empty: dict[int, Side]) -> None:
        self._empty = empty
        super().__init__(model, wanted)

    def _side(
        self, decay: SpammMatrix, levels: SpammMatrix, count: int, columns: SpammMatrix | None = None
    ) -> Side:
        if columns is not None:
            return super()._side(decay, levels, count, columns)
        if count not in self._empty:
            self._empty[count] = super()._side(decay, levels, count)
        return self._empty[count]
