"""Solvents by the names that chemists use, against handbook dielectric constants near room temperature."""

import pytest
from pyscf.solvent.smd import solvent_db

from spamm_tdscf import InputError
from spamm_tdscf.molecule.environment.solvents import OTHER_NAMES, resolve_solvent


@pytest.mark.parametrize(
    ("names", "eps"),
    [
        (("Ethyl acetate", "EtOAc"), 6.0),
        (("isopropanol", "Propan-2-ol", "i-PrOH", "isopropyl alcohol"), 19.9),
        (("n-butanol", "butan\u20111\u2011ol"), 17.5),
        (("tert-butanol", "t-BuOH"), 12.5),
        (("CH3CN", "CH\u2083CN", "MeCN"), 35.9),
        (("methylene chloride", "CH2Cl2"), 8.9),
        (("dimethyl sulphoxide",), 46.5),
        (("hexane", "n-Hexane"), 1.88),
        (("nonane", "n-nonane"), 1.97),
        (("ethane-1,2-diol", "ethylene glycol"), 40),
        (("n-butyl acetate",), 5.0),
        (("para-xylene",), 2.27),
        (("butan-2-one", "MEK"), 18.1),
    ],
)
def test_everyday_names(names, eps):
    assert [resolve_solvent(name).eps for name in names] == pytest.approx([eps] * len(names), rel=0.04)


def test_no_name_takes_the_place_of_another():
    for name in filter(None, solvent_db):
        assert resolve_solvent(name).name == name
    for name, others in OTHER_NAMES.items():
        assert {resolve_solvent(other).name for other in others.split()} == {name}


@pytest.mark.parametrize("name", ["C2H6O", "C6H12", "2-methyltetrahydrofuran", "1,3-dioxane", ""])
def test_an_isomer_is_not_guessed(name):
    with pytest.raises(InputError, match="nearest names"):
        resolve_solvent(name)


def test_a_decimal_comma_is_not_taken_for_two_constants(command):
    status, _, err = command("run", "water.xyz", "--basis", "sto-3g", "--solvent", "78,36")
    assert (status, "decimal comma" in err) == (2, True)
