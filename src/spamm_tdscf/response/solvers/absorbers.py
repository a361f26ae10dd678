"""Starts for an X-ray edge with many absorbers, which the model cannot rank.

Core holes hardly couple, so each row of an amplitude is a problem of its own, and one build serves them all.
"""

import numpy as np

from spamm_tdscf.matrix import SpammMatrix, combine, products
from spamm_tdscf.matrix.functions.gaps import ROUGH_TAU
from spamm_tdscf.response.duals import Dual, at_unit_peak
from spamm_tdscf.response.iteration import ROOM
from spamm_tdscf.response.model.band import LOWERING
from spamm_tdscf.response.model.guess import Guess
from spamm_tdscf.response.model.roots import SPREAD_TOLERANCE
from spamm_tdscf.response.operator import Liouvillian


def absorbers_starts(operator: Liouvillian, guess: Guess) -> list[Dual]:
    """Davidson's iteration in every row at once, in the TDA. Each start has one hole."""
    vectors, images, step = list[SpammMatrix](), list[SpammMatrix](), guess.noise()
    size = min(operator.tau / ROUGH_TAU, 1.0)
    energy, before = np.zeros((step.shape[0], ROOM, ROOM)), np.array(np.inf)
    for n in range(min(ROOM, operator.orbitals.size // step.shape[0])):
        for _ in range(2):
            (step,) = operator.annihilate((step,))
            step = _unit_rows(_mixed([step, *vectors], [1.0, *(-_row_dots(step, x) for x in vectors)]))
        vectors.append(step)
        (image,) = operator([(size * vectors[-1],) * operator.channels])
        images.append(combine([1 / (size * len(image))] * len(image), image) - operator.depth * vectors[-1])
        energy[:, n, : n + 1] = np.transpose([_row_dots(images[-1], x) for x in vectors])
        levels, weights = np.linalg.eigh(energy[:, : n + 1, : n + 1])
        if (before - levels[:, 0]).max() < SPREAD_TOLERANCE:
            break
        lowest, before = weights[:, :, 0].T, levels[:, 0]
        residual = _mixed([*vectors, *images], [*(levels[:, 0] * lowest), *-lowest])
        (step,) = guess.model.correction((_unit_rows(residual),), guess.shift).step
    limit = np.sort(levels, axis=None)[: guess.wanted][-1] + LOWERING
    starts = (
        _mixed(vectors, np.outer(weights[hole, :, state], np.arange(len(levels)) == hole))
        for hole, state in np.argwhere(levels < limit)
    )
    return guess.duals([at_unit_peak((x,))[0].filter(ROUGH_TAU).astype(np.float32) for x in starts])


def _row_dots(x: SpammMatrix, y: SpammMatrix) -> np.ndarray:
    return products([(1.0, x, y.T)], ROUGH_TAU**2 * x.peak * y.peak).diagonal()


def _unit_rows(x: SpammMatrix) -> SpammMatrix:
    lengths = np.sqrt(_row_dots(x, x))
    return x.scaled(rows=np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0))


def _mixed(matrices: list[SpammMatrix], weights: list | np.ndarray) -> SpammMatrix:
    """With a weight for each matrix and row."""
    rows = matrices[0].shape[0]
    return combine(
        np.ones(len(matrices)), [x.scaled(np.broadcast_to(w, rows)) for x, w in zip(matrices, weights)]
    )
