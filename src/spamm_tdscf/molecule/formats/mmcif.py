"""The Protein Data Bank's mmCIF files of structures and of ligands. gemmi reads the syntax."""

import re

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.formats.named_atoms import (
    CELL_IGNORED,
    Atom,
    cell_vectors,
    first_conformers,
    named_geometry,
    whole_charge,
)
from spamm_tdscf.molecule.geometry import Geometry, Residue, check_atom_count, warn
from spamm_tdscf.molecule.text import Line, is_integer, number

TAG = re.compile(r"\s*(?:_atom_site[._]|_cell[._]length|_chem_comp_atom\.)", re.IGNORECASE)

_POSITIONS = ("cartn_{}", "pdbx_model_cartn_{}_ideal", "model_cartn_{}", "{}")  # a structure's, a ligand's
_CELL = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")


def read_mmcif(lines: list[Line]) -> Geometry:
    source = lines[0].source
    table, parameters = _atom_table(lines)
    count = len(next(iter(table.values())))

    def column(*tags: str) -> list[str]:
        """The first of these that has any value."""
        return next((table[tag] for tag in tags if any(table.get(tag, ()))), [""] * count)

    # A ligand's ideal coordinates may lack atoms that its observed ones have.
    sets = [[column(tag.format(axis)) for axis in "xyz"] for tag in _POSITIONS]
    xyz = max(sets, key=lambda axes: sum(map(all, zip(*axes))))
    names, elements = column("auth_atom_id", "label_atom_id", "atom_id"), column("type_symbol")
    rows = _rows(lines, names)
    kinds, places = column("auth_comp_id", "label_comp_id", "comp_id"), column("auth_seq_id", "label_seq_id")
    chains, insertions = column("auth_asym_id", "label_asym_id"), column("pdbx_pdb_ins_code")
    charges, conformers = column("pdbx_formal_charge", "charge"), column("label_alt_id")
    models = column("pdbx_pdb_model_num")
    first = [index for index, model in enumerate(models) if model == models[0]]
    check_atom_count(len(first), source)
    if len(first) < count:
        warn(source, "the file has several frames (models), and only the first is read")
    atoms = []
    for i in first:
        line = rows[i] if rows[i].number else _Row(source, i + 1, " ".join([names[i], *(x[i] for x in xyz)]))
        residue = Residue(kinds[i], int(places[i]) if is_integer(places[i]) else 1, chains[i], insertions[i])
        position, charge = line.position([x[i] for x in xyz]), line.whole(charges[i] or "0", "the charge")
        element = elements[i].capitalize()
        atoms.append(Atom(rows[i].number, names[i], element, position, residue, charge, conformers[i]))
    if (cell := cell_vectors(parameters)) is not None:
        warn(source, CELL_IGNORED)
    geometry = named_geometry(source, first_conformers(atoms, source), cell)
    if geometry.charge is None:  # restraint files may give an ion's charge only in parts
        partial = [number(value) or 0.0 for value in column("partial_charge")]
        return geometry._replace(charge=whole_charge(partial, source))
    return geometry


def _rows(lines: list[Line], names: list[str]) -> list[Line]:
    """Each atom's line, which gemmi does not keep. Their numbers are 0 unless every atom has one line."""
    rows = [line for line in lines if line.text.lstrip().startswith(("ATOM", "HETATM"))]
    if len(rows) == len(names):
        return rows
    start = next((line.number for line in lines if "_chem_comp_atom." in line.text.lower()), len(lines))
    rows = [line for line in lines[start:] if line.text.lstrip()[:1] not in ("", "_", "#")][: len(names)]
    if len(rows) == len(names) and all(
        name in (word.strip('"') for word in line.text.split()) for name, line in zip(names, rows)
    ):
        return rows
    return [Line(lines[0].source, 0, "")] * len(names)


class _Row(Line):
    @property
    def place(self) -> str:
        return f"{self.source}, atom {self.number}"


def _atom_table(lines: list[Line]) -> tuple[dict[str, list[str]], list[float]]:
    """The atoms' columns by their tags, with unknown values empty, and the cell's parameters."""
    from gemmi import cif

    source = lines[0].source
    text = re.sub(
        "[^\0-\x7f]", "x", "\n".join(line.text for line in lines)
    )  # CIF is ASCII, but names are not
    try:
        document = cif.read_string(text)
        found = [
            (block, table)
            for block in document
            if len(table := block.find_mmcif_category("_atom_site."))
            or (
                len(table := block.find_mmcif_category("_chem_comp_atom."))
                and any(tag.lower().endswith(("cartn_x", "x_ideal", ".x")) for tag in table.tags)
            )
        ]
    except (ValueError, RuntimeError) as error:
        match = re.match(r"\w+:(\d+)\S*(?: in \S+)? (.*)", str(error))
        place, cause = (f"{source}, line {match[1]}", match[2]) if match else (source, str(error))
        raise InputError(f"{place}: the CIF file is damaged or cut short: {cause[:100]}") from None
    if not found:
        if line := next((line for line in lines if "fract_x" in line.text.lower()), None):
            raise line.error("these atoms fill a periodic cell, and only finite molecules are supported")
        raise InputError(f"{source}: there is no table _atom_site, so there are no atoms")
    if len(found) > 1:
        warn(source, "the file has several frames (data blocks), and only the first is read")
    block, table = found[0]
    columns = {
        tag.partition(".")[2].lower(): [cif.as_string(value) for value in table.column(index)]
        for index, tag in enumerate(table.tags)
    }
    return columns, [number(block.find_value(f"_cell.{name}") or "") or 0.0 for name in _CELL]
