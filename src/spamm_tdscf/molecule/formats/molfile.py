"""MDL molfiles, and the first record of an SD file. RDKit reads them, and knows the hydrogens they imply."""

import numpy as np

from spamm_tdscf.molecule.geometry import Geometry, first_frame
from spamm_tdscf.molecule.labels import RADII
from spamm_tdscf.molecule.text import Line, filled, matches

_NONMETALS = ("B", "C", "N", "O", "F", "Si", "P", "S", "Cl", "Ge", "As", "Se", "Br", "Te", "I")


def version_line(lines: list[Line]) -> Line | None:
    """The counts line. It should be fourth, but empty header lines get lost or added."""
    return next((line for line, _ in matches(r"\d[\d\s]{2,60}v[23]000\s*$", lines[:12])), None)


def read(lines: list[Line]) -> Geometry:
    from rdkit import Chem, rdBase

    lines = first_frame(r"\$\$\$\$", lines, "records")
    counts = version_line(filled(lines)) or lines[:4][-1]  # the oldest files have no version
    table = [line.text for line in filled(lines[counts.number :])]
    text = "\n".join(["\n\n", counts.text.upper(), *table, "M  END"]).encode("ascii", "replace")
    with rdBase.BlockLogs():
        mol = Chem.MolFromMolBlock(text, sanitize=False, removeHs=False)
    if mol is None or not mol.GetNumAtoms():
        raise counts.error("the molfile's atoms or bonds do not fit these counts, or have left their columns")
    atoms, positions = list(mol.GetAtoms()), mol.GetConformer().GetPositions()
    labels, unpaired = [a.GetSymbol() for a in atoms], sum(a.GetNumRadicalElectrons() for a in atoms)
    geometry = Geometry(counts.source, labels, positions, None, "angstrom", Chem.GetFormalCharge(mol))
    mol.UpdatePropertyCache(strict=False)
    lacking = [atom.GetTotalNumHs() * (atom.GetSymbol() in _NONMETALS) for atom in atoms]
    if any(lacking) and (mol.GetNumBonds() or "H" not in labels):  # else the writer has left the bonds out
        raise geometry.error(
            f"the bonds imply hydrogens that the file does not list ({sum(lacking)}, the first on "
            f"{geometry.atom(int(np.flatnonzero(lacking)[0]))}); save it with explicit hydrogens"
        )
    # Some programs call any planar molecule 2D, but no drawing has its hydrogens at their true distance.
    radii, pairs = (
        RADII[[a.GetAtomicNum() for a in atoms]],
        mol.GetSubstructMatches(Chem.MolFromSmarts("[#1]~*")),
    )
    ratios = [np.linalg.norm(positions[a] - positions[b]) / (radii[a] + radii[b]) for a, b in pairs]
    if matches(r".*[\d\s]2D\b", lines[: counts.number]) and not abs(np.median(ratios or [0]) - 1) < 0.05:
        raise geometry.error("the header says 2D, so this is a drawing and not a geometry; save it in 3D")
    return geometry._replace(multiplicity=unpaired + 1)
