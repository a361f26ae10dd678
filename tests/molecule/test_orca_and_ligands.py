"""ORCA's units and parameters, and the ligand files of refinement programs."""

import numpy as np
import pytest
from pyscf.data.nist import BOHR

import spamm_tdscf as st
from spamm_tdscf.molecule.formats import read_geometry

pytestmark = pytest.mark.filterwarnings("error::spamm_tdscf.InputWarning")

H2 = "H 0 0 0\nH 0 0 1.4\n"


@pytest.fixture
def read(tmp_path):
    def geometry(text):
        (tmp_path / "input").write_text(text)
        return read_geometry(tmp_path / "input")

    return geometry


def ligand(tags, *rows):
    head = "".join(f"_chem_comp_atom.{tag}\n" for tag in f"atom_id type_symbol {tags}".split())
    return "data_LIG\nloop_\n" + head + "\n".join(rows)


def test_a_coords_block_may_give_only_the_unit(read):
    unit, block = "%coords Units Bohrs end\n", f"* xyz 0 1\n{H2}*\n"
    assert read(unit + block).unit == read(block + unit).unit == "bohr"


def test_point_charges_have_the_unit_of_their_block_and_end_with_it(read):
    job = f"%coords\nUnits Bohrs\ncoords\n{H2}Q 0.5 0 0 9\nend\nend\n"
    with pytest.warns(st.InputWarning, match="several frames"):
        geometry = read(f"{job}$new_job\n{job}")
    assert geometry.unit == "bohr"
    assert geometry.point_charges == pytest.approx(np.array([[0.5, 0, 0, 9 * BOHR]]))


def test_parameters_are_filled_in_but_never_evaluated(read):
    text = (
        "%coords\nCTyp internal\npardef\nRhh = 0.8;\nend\ncoords\nH 0 0 0 0 0 0\nH 1 0 0 {rHH} 0 0\nend\nend"
    )
    assert read(text).positions[1] == pytest.approx([0, 0, 0.8])
    for scan in ("d = 0.7, 0.9, 3", "d [0.7 0.8]"):
        with pytest.warns(st.InputWarning, match="a scan"):
            assert read(f"%paras {scan} end\n* xyz 0 1\nH 0 0 0\nH 0 0 {{d}}\n*").positions[1, 2] == 0.7
    with pytest.raises(st.InputError, match=r"line 8: .*expressions"):
        read(text.replace("{rHH}", "{2*rHH}"))


def test_a_ligand_may_have_its_charge_only_in_parts(read):
    text = ligand("charge partial_charge x y z", "O O 0 -1.2 0 0 0", "H H 0 0.201 0 0 0.96")
    assert read(text).charge == -1


def test_a_ligand_takes_the_coordinates_that_are_complete(read):
    tags = " ".join(form.format(a) for form in ("pdbx_model_Cartn_{}_ideal", "model_Cartn_{}") for a in "xyz")
    text = ligand(tags, "F F 0 0 0 5 5 5", "H H ? ? ? 5 5 6")
    assert read(text).positions[:, 2] == pytest.approx([5, 6])


def test_a_ligands_fault_names_its_atom(read):
    with pytest.raises(st.InputError, match=r"atom 2: the coordinate 'O\.9'"):
        read(ligand("x y z", "F F 0 0 0", "H H 0 0 O.9"))
