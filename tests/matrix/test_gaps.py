"""Dividing by the orbital gaps, against the same in canonical orbitals."""

import numpy as np
import pytest

from spamm_tdscf.matrix import SpammMatrix, Spectrum, products
from spamm_tdscf.matrix.functions.gaps import InverseGaps, Levels


@pytest.mark.parametrize("hole", [0, 1, 3])
def test_a_solution_is_found_for_a_deep_core_as_for_the_valence(hole):
    """A core's step is hundreds of times shorter than its gradient."""
    levels, occupied = np.concatenate([[-500, -20, -0.8, -0.4], np.linspace(0.1, 3, 40)]), 4
    rng, spectrum = np.random.default_rng(0), Spectrum(-510, -0.4, 0.1, 4)
    orbitals = np.linalg.qr(rng.normal(size=(len(levels),) * 2))[0]
    fock, holes = map(SpammMatrix.from_dense, (orbitals.T * levels @ orbitals, orbitals[:occupied]))
    gaps = Levels.of(fock, holes, spectrum, 1e-7)
    gradient = np.zeros((occupied, len(levels) - occupied))
    gradient[hole] = rng.normal(size=gradient.shape[1])
    given = SpammMatrix.from_dense(gradient @ orbitals[occupied:])
    step = InverseGaps(gaps, holes, spectrum).solve(lambda x: products(gaps.times_gaps(x), 0), given, 0.01)
    expected = (gradient**2 / (levels[occupied:] - levels[:occupied, None])).sum()
    assert step.dot(given) == pytest.approx(expected, rel=0.05)
