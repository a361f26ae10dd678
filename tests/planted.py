"""Roots that the model knows nothing of, planted under the lowest: how often does the test miss one?"""

from functools import cache

import numpy as np
from g2 import mole

import spamm_tdscf as st
from spamm_tdscf.matrix import combine
from spamm_tdscf.response.duals import unpacked
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.model.guess import Guess
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.solvers.search import Search


class Planted(Liouvillian):
    """With one root moved down by `depth`. The others stay, since it is an eigenvector."""

    root, depth = None, 0.0

    def _image(self, field, dual):
        ((x,), (image,)) = unpacked(dual), super()._image(field, dual)
        return (combine([1.0, -self.depth * self.root.dot(x)], [image, self.root]),)


@cache
def _formaldehyde():
    td = st.TDA(st.RHF(mole("H2CO")), nstates=6).run()
    properties = td._finished().properties
    operator = Planted(properties.orbitals, singlet=True, tamm_dancoff=True)
    return td.e, properties.duals, operator, Guess(Model(operator))


def is_missed(seed, risk):
    """The solver starts on the root that was the lowest, so only the test can lead it to the planted one."""
    energies, roots, operator, guess = _formaldehyde()
    search = Search(guess)
    guess.noise.rng = rng = np.random.default_rng(seed)
    state, below = rng.integers(1, len(roots)), np.exp(rng.uniform(np.log(1e-4), np.log(3e-2)))
    operator.root, operator.depth = roots[state][0], energies[state] - energies[0] + below
    search.risk = risk
    return all(now.energies[0] > energies[0] - below / 2 for now in search.lowest(operator, [roots[0]]))
