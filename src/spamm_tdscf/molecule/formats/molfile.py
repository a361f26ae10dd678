"""MDL molfiles, and the first record of an SD file. RDKit reads them, and knows the hydrogens they imply."""

import re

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
    rows = [_in_columns(line.text) for line in filled(lines[counts.number :])]
    sizes, version = _in_columns(counts.text)[:6], "V3000" if "v3000" in counts.text.lower() else "V2000"
    text = "\n".join(["\n\n", f"{sizes}{'  0' * 8}999 {version}", *rows, "M  END"]).encode("ascii", "replace")
    with rdBase.BlockLogs():
        mol = Chem.MolFromMolBlock(text, sanitize=False, removeHs=False)
    if mol is None or not mol.GetNumAtoms():
        raise counts.error("the molfile's atoms or bonds do not fit these counts")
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


def _in_columns(text: str) -> str:
    """RDKit needs the standard's columns, which pasting from a page moves. Full ones run together."""
    if atom := re.match(r"\s*" + r"(-?\d*\.\d+)(?:\s+|(?=-))" * 3 + r"(\S+)\s*(\S*)(.*)", text):
        x, y, z, symbol, mass, rest = atom.groups()
        return f"{x:>10.10}{y:>10.10}{z:>10.10} {symbol.capitalize():3}{mass:>2}{_in_columns(rest)}"
    if listed := re.match(r"\s*M\s+(V30|CHG|RAD|END)\s*(.*?)\s*$", text.upper()):
        values = listed[2] if listed[1] == "V30" else "".join(f"{v:>4}" for v in listed[2].split())[2:]
        return f"M  {listed[1]} {values}"
    whole = re.match(r"\s*-?\d", text)
    return "".join(word.rjust(-(-len(word) // 3) * 3) for word in text.split()) if whole else text
