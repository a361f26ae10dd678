"""Whether a geometry differs from its mirror image."""

import numpy as np
from pyscf import gto
from scipy.spatial import KDTree

SAME_PLACE = 0.05  # angstrom; an optimiser leaves symmetric atoms closer than this to their images
SAMPLE = 16  # atoms that are tried first, and rule out nearly every map


def is_chiral(mol: gto.Mole) -> bool:
    """No rotation of its mirror image puts every atom on one of its element. A twisted conformer counts."""
    numbers = np.array([gto.charge(element) for element in mol.elements])
    positions = mol.atom_coords("angstrom")[numbers > 0]
    positions, numbers = positions - positions.mean(0), numbers[numbers > 0]
    radii = np.linalg.norm(positions, axis=1)
    # An improper symmetry keeps the centre, so the images of two atoms off one line through it settle it.
    first = radii.argmax()
    arms = np.linalg.norm(np.cross(positions, positions[first]), axis=1)
    if arms[second := arms.argmax()] <= SAME_PLACE * radii[first]:
        return False
    mirrored = positions @ _frame(positions[first], positions[second]).T * [1, 1, -1]
    atoms = KDTree(np.column_stack([positions, numbers]))
    firsts, seconds = (
        positions[(numbers == numbers[n]) & (abs(radii - radii[n]) < SAME_PLACE)] for n in (first, second)
    )
    apart = np.linalg.norm(positions[first] - positions[second])

    def fits(frame: np.ndarray, part: slice) -> bool:
        return atoms.query(np.column_stack([mirrored[part] @ frame, numbers[part]]))[0].max() < SAME_PLACE

    sample = slice(None, None, len(numbers) // SAMPLE + 1)
    for a in firsts:
        for b in seconds[abs(np.linalg.norm(seconds - a, axis=1) - apart) < SAME_PLACE]:
            if np.cross(a, b).any() and fits(frame := _frame(a, b), sample) and fits(frame, slice(None)):
                return False
    return True


def _frame(along: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """Right-handed axes as rows."""
    normal = np.cross(along, beside)
    axes = np.array([along, np.cross(normal, along), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)
