"""Basis sets and ECPs by name and from files, against the Basis Set Exchange's text as PySCF parses it."""

import subprocess
import sys

import basis_set_exchange as bse
import numpy as np
import pytest
from ase import Atoms
from hypothesis import given, settings
from hypothesis import strategies as draw
from pyscf import gto
from scipy.linalg import eigh

import spamm_tdscf as st
from spamm_tdscf.molecule.bases.numbers import same_functions
from spamm_tdscf.molecule.basis_sets import basis_and_ecp


def atom(element, basis, ecp=None):
    return gto.M(atom=element, spin=None, verbose=0, **basis_and_ecp(basis, ecp, [element]))


def published(element, name, ecp=None):
    basis, potential = (bse.get_basis(x, [element], fmt="nwchem", header=False) for x in (name, ecp or name))
    potential = potential.partition("\nECP\n")[2]
    ecp = {element: gto.basis.parse_ecp(potential)} if potential else {}
    return gto.M(
        atom=element, basis=gto.basis.parse(basis.partition("END")[0]), ecp=ecp, spin=None, verbose=0
    )


def assert_same(ours, theirs):
    """The one-electron levels see every function and the ECP, and not how the functions are mixed."""
    found, expected = (eigh(x.RHF().get_hcore(), x.intor("int1e_ovlp"))[0] for x in (ours, theirs))
    assert ours.nelectron == theirs.nelectron
    assert found == pytest.approx(expected, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    ("element", "typed", "name"),
    [
        ("Cu", "3-21g", "3-21G"),  # PySCF's is outdated, down to STO-6G
        ("Ca", "6-31G(d)", "6-31G*"),
        ("K", "631gss", "6-31G**"),
        ("Li", "cc-pVTZ", "cc-pVTZ"),
        ("Mg", "aug\u2010cc\u2013pVDZ", "aug-cc-pVDZ"),
        ("Fe", "sto-6g", "STO-6G"),
        ("Br", "6-31G(d, p)", "6-31G**"),
        ("H", "Def2SVPP", "def2-SV(P)"),
        ("Cl", "MIDI!", "MIDI!"),
        ("I", "def2-SVP", "def2-SVP"),  # with their own ECPs
        ("Ce", "def2-SVP", "def2-SVP"),
        ("Cl", "LanL2DZ", "LANL2DZ"),
        ("Hg", "aug-cc-pVDZ-PP", "aug-cc-pVDZ-PP"),
        ("C", "SDD", "DZ (Dunning-Hay)"),
        ("Zn", "SDD", "Stuttgart RSC 1997"),
        ("I", "SDD", "Stuttgart RLC"),
        ("O", "jul-cc-pVDZ", "jul-cc-pV(D+d)Z"),  # which differ only from aluminium on
        ("O", "jun-cc-pVDZ", "jun-cc-pV(D+d)Z"),
        ("N", "jun-cc-pVTZ", "jun-cc-pV(T+d)Z"),
        ("C", "may-cc-pVTZ", "may-cc-pV(T+d)Z"),
        ("F", "maug-cc-pVTZ", "maug-cc-pV(T+d)Z"),
        ("H", "jul-cc-pVTZ", "cc-pVTZ"),
        ("Fe", "def2-TZVP(-f)", "def2-TZVP"),
    ],
)
def test_a_name_gives_the_current_published_set(element, typed, name):
    assert_same(atom(element, typed), published(element, name))


def test_def2_tzvp_minus_f_takes_only_the_f_shell_from_the_main_group():
    theirs = gto.M(atom="Ne", basis=[shell for shell in gto.basis.load("def2-tzvp", "Ne") if shell[0] < 3])
    assert_same(atom("Ne", "def2-TZVP(-f)"), theirs)
    assert atom("Ne", "ma-def2-TZVP(-f)").nao == theirs.nao + 4


@pytest.mark.parametrize(
    ("element", "name", "ecp"),
    [
        ("Zn", "ma-def2-tzvp", None),
        ("Xe", "ma-def2-svp", "def2-svp"),
        ("Xe", "def2-mtzvp", "def2-svp"),
        ("Mg", "ccecp-aug-cc-pvdz", "ccecp"),
        ("Ar", "bfd-vdz", "bfd"),
        ("Ar", "sbkjc", "sbkjc"),
        ("Ar", "3-21g*", None),
        ("Ne", "6-31+g(2d,p)", None),
        ("Ne", "unc-sto-3g", None),
    ],
)
def test_names_that_pyscf_has_keep_their_meaning_and_get_their_ecp(element, name, ecp):
    assert_same(atom(element, name), gto.M(atom=element, basis=name, ecp=ecp))


@pytest.mark.parametrize(("ecp", "name"), [("SDD", "Stuttgart RSC 1997"), ("lanl2dz", "LANL2DZ")])
def test_another_ecp_of_the_same_core_is_taken(ecp, name):
    assert_same(atom("Ag", "def2-svp", ecp), published("Ag", "def2-SVP", name))


def test_only_the_outdated_element_differs_from_pyscfs_molecule():
    ours = st.read_molecule(Atoms("LiF", [[0, 0, 0], [0, 0, 1.6]]), "cc-pvdz")
    theirs = gto.M(atom="Li 0 0 0; F 0 0 1.6", basis="cc-pvdz")
    difference = abs(ours.intor("int1e_kin") - theirs.intor("int1e_kin"))
    assert difference[14:, 14:].max() == 0 and difference[:14, :14].max() > 1e-3


@pytest.mark.parametrize(
    ("element", "basis", "ecp", "cause"),
    [
        ("Sn", "def2-svp", "lanl2dz", "replaces 46 electrons of Sn.*core of 28"),
        ("I", "lanl2dz", "def2-ecp", "replaces 28 electrons of I.*core of 46"),
        ("Cu", "def2-svp", "sdd", "all-electron"),
        ("O", "3-21g", "ccecp", "all-electron"),
        ("La", "def2-svp", "sdd", "does not cover La"),
        ("O", "3-21g", "6-31g", "unknown ECP"),
        ("I", "minao", None, "no core functions"),
        *(("O", name, None, "relativistic") for name in ("x2c-SVPall", "cc-pVDZ-DK", "ANO-RCC-MB", "ano")),
        *(("O", name, None, "relativistic") for name in ("jorge-DZP-ZORA", "dyall-v2z", "unc-dzp-dkh")),
        *(("O", name, None, "auxiliary") for name in ("def2-universal-jkfit", "cc-pvdz-ri", "ahlrichs")),
        ("H", "gth-szv", None, "pseudopotentials"),
        ("Br", "6-311++G**", None, "no functions for Br"),
        ("Br", "3-21++G", None, "no diffuse functions for Br"),
        ("He", "3-21++G", None, "no diffuse functions for He"),
        ("Ca", "6-31G(2d)", None, "no functions for Ca"),  # PySCF would add to its outdated 6-31G
        ("O", "may-cc-pVDZ", None, "unknown basis"),
    ],
)
def test_refusals(element, basis, ecp, cause):
    with pytest.raises(st.InputError, match=cause):
        basis_and_ecp(basis, ecp, [element])


@pytest.mark.parametrize("form", ["gaussian94", "psi4", "nwchem", "turbomole", "gamess_us", "json"])
def test_a_file_gives_its_functions_and_its_ecp(tmp_path, form):
    text = bse.get_basis("def2-SVP", ["H", "I"], fmt=form)
    (path := tmp_path / "own.txt").write_text(text, encoding="utf-16", newline="\r\n")
    assert_same(atom("I", path), published("I", "def2-SVP"))
    assert_same(atom("I", "def2-SVPD", str(path)), published("I", "def2-SVPD"))
    with pytest.raises(st.InputError, match="no functions for C"):
        atom("C", path)


@pytest.mark.parametrize("form", ["gaussian94", "nwchem", "turbomole", "gamess_us"])
def test_a_file_that_is_cut_short_or_mistyped_is_refused(tmp_path, form):
    lines = bse.get_basis("def2-SVP", ["C"], fmt=form, header=False).strip().split("\n")
    for n, line in enumerate(lines):
        typos = [[*lines[:n], line.replace(".", ".x", 1), *lines[n + 1 :]]] * ("." in line)
        for damaged in (lines[:n], *typos):
            (path := tmp_path / "own").write_text("\n".join(damaged))
            with pytest.raises(st.InputError, match="own"):
                basis_and_ecp(path, None, ["C"])


def test_a_download_of_a_relativistic_set_is_refused(tmp_path):
    (path := tmp_path / "own.gbs").write_text(bse.get_basis("x2c-SVPall", ["I"], fmt="gaussian94"))
    with pytest.raises(st.InputError, match="relativistic"):
        atom("I", path)


def test_a_basis_file_is_not_overwritten(command, tmp_path):
    (tmp_path / "own.json").write_text(text := bse.get_basis("STO-3G", ["H", "O"], fmt="json"))
    status, _, err = command("run", "water.xyz", "--basis", "own.json", "--json", "own.json")
    assert (status, "overwrite" in err, (tmp_path / "own.json").read_text()) == (2, True, text)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(draw.integers(0, 10**6), draw.integers(0, 4))
def test_mixing_contractions_keeps_a_set_and_moving_an_exponent_does_not(seed, ell):
    rng = np.random.default_rng(seed)
    exponents, columns = 10 ** rng.uniform(-2, 3) * 4.0 ** np.arange(4), rng.uniform(0.2, 1, (4, 2))

    def shells(exponents, columns):
        return [[ell, *np.column_stack([exponents, columns]).tolist()]]

    assert same_functions(shells(exponents, columns), shells(exponents, columns @ [[1, 2], [-1, 3]]))
    assert not same_functions(shells(exponents, columns), shells(exponents * [1.01, 1, 1, 1], columns))


def test_a_second_run_does_not_import_the_exchanges_library():
    basis_and_ecp("6-31+g*", None, ["C", "H"])
    code = (
        "import sys; from spamm_tdscf.molecule.basis_sets import basis_and_ecp;"
        "basis_and_ecp('6-31+g*', None, ['C', 'H']); sys.exit('basis_set_exchange' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
