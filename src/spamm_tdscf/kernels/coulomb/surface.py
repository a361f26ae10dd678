"""The surface of a solvent's cavity: which points are exposed, and a sparse inverse of their repulsion."""

import math

import numpy as np

from spamm_tdscf.kernels.cache import kernel


@kernel
def switch_off_buried(
    centres: np.ndarray, spheres: np.ndarray, directions: np.ndarray, pairs: np.ndarray, exposure: np.ndarray
) -> None:
    """For each pair (i, j), multiply the `exposure` of the points on sphere i by the switch of sphere j.

    A row of `spheres` is the radius, the radius at which the switch starts to rise, and its width.
    """
    for pair in range(len(pairs)):
        i, j = pairs[pair, 0], pairs[pair, 1]
        for point in range(len(directions)):
            if exposure[i, point] > 0:
                squared = 0.0
                for axis in range(3):
                    arm = centres[i, axis] - centres[j, axis] + spheres[i, 0] * directions[point, axis]
                    squared += arm * arm
                x = min(max((math.sqrt(squared) - spheres[j, 1]) / spheres[j, 2], 0.0), 1.0)
                exposure[i, point] *= x * x * x * (10 - 15 * x + 6 * x * x)


@kernel
def inverse_factor_rows(
    points: np.ndarray, widths: np.ndarray, diagonal: np.ndarray, columns: np.ndarray, rows: np.ndarray
) -> None:
    """Rows of a triangular G with G S G^T near 1, where S is the repulsion of the Gaussians.

    Each row of `columns` ends with its own point, and may start with some -1 for none.
    """
    size = columns.shape[1]
    lower, inverse = np.empty((size, size)), np.empty(size)
    for row in range(len(columns)):
        first, members, solution = 0, columns[row], rows[row]
        while members[first] < 0:
            solution[first], first = 0.0, first + 1
        for a in range(first, size):
            i = members[a]
            for b in range(first, a):
                j = members[b]
                x, y, z = (
                    points[i, 0] - points[j, 0],
                    points[i, 1] - points[j, 1],
                    points[i, 2] - points[j, 2],
                )
                squared, width = x * x + y * y + z * z + 1e-30, widths[i] + widths[j]
                screening = 1.0 if squared > 16 * width else math.erf(math.sqrt(squared / width))
                lower[b, a] = screening / math.sqrt(squared)
            lower[a, a], solution[a] = diagonal[i], 0.0
        for a in range(first, size):  # Cholesky's factor, transposed so that the inner loop is contiguous
            inverse[a] = 1 / math.sqrt(lower[a, a])
            pivot = lower[a]
            for b in range(a + 1, size):
                pivot[np.uint64(b)] *= inverse[a]
            for b in range(a + 1, size):
                factor, target = pivot[np.uint64(b)], lower[b]
                for c in range(b, size):
                    target[np.uint64(c)] -= factor * pivot[np.uint64(c)]
        solution[size - 1] = inverse[size - 1]
        for a in range(size - 2, first - 1, -1):
            total = 0.0
            for b in range(a + 1, size):
                total += lower[a, b] * solution[b]
            solution[a] = -total * inverse[a]
