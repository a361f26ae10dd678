"""From a geometry and the name of a basis to a checked PySCF molecule."""

from pathlib import Path

import numpy as np
from pyscf import gto

from spamm_tdscf.io.geometry import Geometry


def read_molecule(
    path: str | Path,
    basis: str,
    charge: int | None = None,
    *,
    unit: str | None = None,
    cart: bool = False,
    ecp: str | None = None,
) -> gto.Mole:
    """A molecule from an XYZ file."""
    lines = Path(path).read_text().splitlines()
    rows = [line.split() for line in lines[2 : 2 + int(lines[0])]]
    positions = np.array([[float(x) for x in row[1:4]] for row in rows])
    geometry = Geometry(str(path), [row[0].capitalize() for row in rows], positions)
    return build_molecule(geometry, basis, charge, unit=unit, cart=cart, ecp=ecp)


def build_molecule(
    geometry: Geometry,
    basis: str,
    charge: int | None = None,
    *,
    unit: str | None = None,
    cart: bool = False,
    ecp: str | None = None,
) -> gto.Mole:
    atoms = list(zip(geometry.symbols, geometry.positions.tolist()))
    return gto.M(
        atom=atoms, basis=basis, charge=charge or 0, unit=unit or "angstrom", cart=cart, ecp=ecp, verbose=0
    )
