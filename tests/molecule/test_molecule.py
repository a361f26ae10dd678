"""Basis sets, ECPs, objects in place of files, and the checks that need only a molecule."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from pyscf import gto
from pyscf.data.nist import BOHR

import spamm_tdscf as st
from spamm_tdscf.basis.checks import check_molecule

pytestmark = pytest.mark.filterwarnings("error::spamm_tdscf.InputWarning")

WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"
IODIDE = Atoms("HI", [[0, 0, 0], [0, 0, 1.61]])


def mole(atom=WATER, **options):
    return gto.M(atom=atom, verbose=0, **options)


@pytest.mark.parametrize("name", ["6-31G**", "6-31g(D,P)", " CC-pVDZ ", "Def2-SVP", "sto3g"])
@pytest.mark.parametrize("cart", [False, True])
def test_the_molecule_is_the_one_that_pyscf_builds(name, cart):
    ours, theirs = st.read_molecule(mole(), name, cart=cart), mole(basis=name.strip().lower(), cart=cart)
    assert ours.intor("int1e_nuc") == pytest.approx(theirs.intor("int1e_nuc"), abs=1e-12)
    assert ours.copy().build().nao == theirs.nao


def test_objects_bring_their_positions_and_charge():
    atoms = molecule("NH3")
    assert st.read_molecule(atoms, "sto-3g").atom_coords("angstrom") == pytest.approx(atoms.positions)
    hydroxide = Atoms("OH", [[0, 0, 0], [0, 0, 0.97]], charges=[-1.2, 0.2])
    assert st.read_molecule(hydroxide, "sto-3g").nelectron == 10
    assert st.read_molecule(mole(charge=2), "3-21g").nelectron == 8
    assert st.read_molecule(gto.Mole(atom=WATER), "3-21g").nao == 13


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (Atoms("He", cell=[3, 3, 3], pbc=True), {}, "periodic cell"),
        (Atoms(), {}, "no atoms"),
        (Atoms("He", [[np.nan, 0, 0]]), {}, "NaN"),
        (molecule("O2"), {}, "open shell"),
        (molecule("H2O"), {"charge": 1}, "odd number of electrons"),
        (molecule("H2O"), {"charge": 10}, "no electrons"),
        (molecule("H2O"), {"charge": -100}, "do not fit"),
        (molecule("H2O"), {"charge": 0.5}, "whole number"),
        (molecule("H2O"), {"basis": "3-22g"}, "unknown basis '3-22g'; did you mean 3-21g"),
        (molecule("H2O"), {"basis": "6-31g(z)"}, "unknown basis"),
        (molecule("H2O"), {"basis": ""}, "unknown basis"),
        (molecule("H2O"), {"basis": "cc-pv5z"}, "g functions"),
        (molecule("H2O"), {"ecp": "nonsense"}, "unknown ECP"),
        (IODIDE, {"basis": "6-31g"}, "no functions for I"),
        (IODIDE, {"basis": "3-21g", "ecp": "lanl2dz"}, "all-electron basis"),
        (42, {}, "expected a path"),
    ],
)
def test_refusals(source, options, cause):
    with pytest.raises(st.InputError, match=cause):
        st.read_molecule(source, **{"basis": "sto-3g", **options})


def test_an_ecp_goes_to_the_elements_that_it_covers(capfd):
    assert list(st.read_molecule(IODIDE, "def2-SVP", ecp="DEF2-svp").atom_charges()) == [1, 25]
    assert st.read_molecule(molecule("H2O"), "def2-svp", ecp="def2-svp").nelectron == 10
    assert st.read_molecule(IODIDE, "3-21g").nelectron == 54
    assert capfd.readouterr() == ("", "")


def test_text_in_the_place_of_a_name_is_never_evaluated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    payload = "H S\n 1.0 open('evaluated','w').write('1')\n"
    for name in ("basis.nw", "own", "sto-3g"):
        (tmp_path / name).write_text(payload)
    for name in (payload, "basis.nw", "own", "uncown", "own@1s", str(tmp_path / "own")):
        for options in ({"basis": name}, {"basis": "3-21g", "ecp": name}):
            with pytest.raises(st.InputError, match="unknown"):
                st.read_molecule(molecule("H2"), **options)
    assert st.read_molecule(molecule("H2"), "sto-3g").bas_nprim(0) == 3
    assert not (tmp_path / "evaluated").exists()


@pytest.mark.parametrize(
    "name", ["H2", "N2", "CO2", "C2H2", "H2O", "C6H6", "SiH4", "NaCl", "CH3CONH2", "CH3NO2"]
)
def test_only_the_wrong_unit_is_refused(name):
    atoms = molecule(name)
    st.read_molecule(atoms, "sto-3g")
    for factor, fault in ((BOHR, "too short"), (1 / BOHR, "too long")):
        with pytest.raises(st.InputError, match=f"{fault}.*wrong unit"):
            st.read_molecule(Atoms(atoms.symbols, factor * atoms.positions), "sto-3g")


def test_weakly_bound_and_stretched_pairs_are_read():
    for symbols, distance in (("Ar2", 3.76), ("H2", 2.5)):
        assert st.read_molecule(Atoms(symbols, [[0, 0, 0], [0, 0, distance]]), "sto-3g").natm == 2


def test_missing_hydrogens_are_refused_but_bare_carbon_is_not():
    atoms = molecule("CH3CH2OH")
    with pytest.raises(st.InputError, match="no hydrogens"):
        st.read_molecule(atoms[atoms.numbers > 1], "sto-3g")
    assert st.read_molecule(molecule("C60"), "sto-3g").natm == 60


def test_ionised_groups_are_refused_until_a_charge_is_given():
    formate = Atoms("CO2H", [[0, 0, 0], [1.13, 0.53, 0], [-1.13, 0.53, 0], [0, -1.12, 0]])
    two = formate + Atoms(formate.symbols, formate.positions + 5)
    with pytest.raises(st.InputError, match="suggest -2"):
        st.read_molecule(two, "sto-3g")
    assert st.read_molecule(two, "sto-3g", charge=-2).nelectron == 48


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mole("H 0 0 0; H 0 0 0"), "coincide"),
        (lambda: mole([("He", (0, 0, np.nan))]), "NaN"),
        (lambda: mole("O 0 0 0; O 0 0 1.2", spin=2), "open shell"),
        (lambda: mole("H 0 0 0; I 0 0 1.6", basis={"H": "sto-3g", "I": "def2-svp"}), "ECP"),
        (lambda: mole(basis={"O": "sto-3g"}), "no functions for H"),
        (lambda: mole(basis="gth-szv", pseudo="gth-pade"), "pseudopotentials"),
        (lambda: mole(nucmod="G"), "point nuclei"),
        (lambda: gto.Mole(atom=WATER), "not built"),
        (gto.Mole, "no atoms"),
        (lambda: molecule("H2O"), "read_molecule"),
        (lambda: Atoms("He", cell=[3, 3, 3], pbc=True), "periodic"),
    ],
)
def test_a_users_own_molecule_is_checked(make, cause):
    with pytest.raises(st.InputError, match=cause):
        check_molecule(make())


def test_unusual_molecules_that_are_sound_pass():
    assert check_molecule(mole(WATER + "; ghost-O 0 0 0.117")) is None
    assert check_molecule(mole("Ne 0 0 0", basis=[[ell, [1.0, 1.0]] for ell in range(5)])) is None
    assert check_molecule(mole("O 0 0 0; O 0 0 1.2", spin=2), closed_shell=False) is None
