"""The Protein Data Bank's mmCIF files of structures and of ligands, from gemmi's tables."""

import re

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.formats.named_atoms import Atom, cell_vectors, named_geometry, with_partial_charges
from spamm_tdscf.molecule.geometry import PERIODIC, Geometry, warn_of_frames
from spamm_tdscf.molecule.text import Line, number, refuse

_POSITIONS = ("cartn_{}", "pdbx_model_cartn_{}_ideal", "model_cartn_{}", "{}")  # a structure's, a ligand's
_CELL = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")


def read(lines: list[Line]) -> Geometry:
    from gemmi import cif

    source, text = lines[0].source, "\n".join(line.text for line in lines)
    try:
        document = cif.read_string(
            re.sub("[^\0-\x7f]", "x", text)
        )  # CIF is ASCII, but authors' names are not
        found = [
            (b, b.get_mmcif_category(name)) for name in ("_atom_site", "_chem_comp_atom") for b in document
        ]
    except (ValueError, RuntimeError) as error:
        cause = re.sub(r"^\w+:(\d+)\S*", r"line \1:", str(error))
        raise InputError(f"{source}, {cause[:150]}; the CIF file is damaged or cut short") from None
    if not (found := [(b, t) for b, t in found if re.search(r"cartn_x|\bx\b", " ".join(t).lower())]):
        refuse("_atom_site.fract_x", lines, PERIODIC)
        raise InputError(f"{source}: there is no table _atom_site with positions, so there are no atoms")
    block, table = found[0][0], {tag.lower(): values for tag, values in found[0][1].items()}

    def column(*tags: str) -> list[str]:
        """The first of these that has any value."""
        values = next((table[tag] for tag in tags if any(table.get(tag, ()))), None)
        return [value or "" for value in values or [""] * len(next(iter(table.values())))]

    # A ligand's ideal coordinates may lack atoms that its observed ones have.
    sets = [list(zip(*(column(tag.format(axis)) for axis in "xyz"))) for tag in _POSITIONS]
    positions = max(sets, key=lambda rows: sum(map(all, rows)))
    names, kinds = (
        column("auth_atom_id", "label_atom_id", "atom_id"),
        column("auth_comp_id", "label_comp_id", "comp_id"),
    )
    places = [a + b for a, b in zip(column("auth_seq_id", "label_seq_id"), column("pdbx_pdb_ins_code"))]
    chains, charges = column("auth_asym_id", "label_asym_id"), column("pdbx_formal_charge", "charge")
    elements, conformers, models = column("type_symbol"), column("label_alt_id"), column("pdbx_pdb_model_num")
    if len({block.name for block, _ in found}) > 1 or len(set(models)) > 1:
        warn_of_frames(source, "models or data blocks")
    atoms = []
    for i in (i for i, model in enumerate(models) if model == models[0]):
        row = Line(f"{source}, atom {i + 1}", 0, " ".join([names[i], *positions[i]]))
        position, charge = row.position(list(positions[i])), row.whole(charges[i] or "0", "the charge")
        residue = kinds[i], places[i] or "1", chains[i]
        atoms.append(Atom(0, names[i], elements[i].capitalize(), position, *residue, charge, conformers[i]))
    cell = cell_vectors(source, [block.find_value(f"_cell.{name}") or "" for name in _CELL])
    geometry = named_geometry(source, atoms, cell)
    partial = [number(value) or 0.0 for value in column("partial_charge")]  # a restraint file's
    return with_partial_charges(geometry, partial) if geometry.charge is None else geometry
