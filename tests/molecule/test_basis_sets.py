"""Names of basis sets and ECPs that PySCF's own library lacks."""

import numpy as np
import pytest
from pyscf import gto

from spamm_tdscf.molecule.basis_sets import checked_basis, checked_ecp


@pytest.mark.parametrize("name", ["def2-SV(P)", "def2SV(P)", "Def2SVPP"])
def test_def2_sv_p_is_def2_svp_without_hydrogens_p_shell(name):
    ours, full = (
        gto.M(atom="F 0 0 0; H 0 0 1", basis=x) for x in (checked_basis(name, ["F", "H"]), "def2-svp")
    )
    levels = np.linalg.eigvalsh(full.intor("int1e_kin")[:-3, :-3])
    assert np.linalg.eigvalsh(ours.intor("int1e_kin")) == pytest.approx(levels)


def test_pople_names_with_brackets_cover_bromine():
    assert checked_basis("6-31G(d)", ["Br", "H"]) == "6-31g*"


def test_def2_ecp_is_the_one_that_pyscf_files_under_the_basis():
    ecps = checked_ecp("def2-ECP", ["H", "I"]), {"I": "def2-svp"}
    ours, theirs = (
        gto.M(atom="I 0 0 0; H 0 0 1.6", basis="def2-svp", ecp=x).intor("ECPscalar") for x in ecps
    )
    assert ours == pytest.approx(theirs, abs=1e-10)
