"""Every example runs, and prints what dense algebra on PySCF's integrals gives."""

import hashlib
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from pyscf import tdscf

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
STILBENE = 0.17465381  # TDHF/3-21G, by dense diagonalisation
pytestmark = pytest.mark.filterwarnings("error::spamm_tdscf.ConvergenceWarning")


def dense_singlets(mol, xc=None):
    mf = (mol.RKS(xc=xc) if xc else mol.RHF()).run(verbose=0, conv_tol=1e-11)
    a, b = (x.reshape(x.shape[0] * x.shape[1], -1) for x in tdscf.rhf.get_ab(mf))
    return np.sqrt(np.sort(np.linalg.eigvals((a - b) @ (a + b)).real))


def first_excitation(printed, names):
    assert printed["lowest singlet"] == pytest.approx(STILBENE, rel=1e-4)
    assert names["td"].converged.all()


def states_and_triplets(printed, names):
    singlets = [printed[f"singlet {n}"] for n in range(1, 5)]
    assert singlets == pytest.approx(dense_singlets(names["mf"].mol)[:4], rel=1e-4)
    assert 0 < printed["TDA triplet 1"] < min(singlets[0], printed["TDA triplet 2"])
    assert "stretched H2" in names["output"]
    assert printed["its TDA triplet"] > 0


def exciton_analysis(printed, names):
    assert printed["transition dipole"] == pytest.approx(printed["the same from the density"], abs=1e-3)
    assert names["holes"].sum() == pytest.approx(1)
    assert names["holes"].argmax() == names["electrons"].argmax() == 2  # the middle of the chain


def accuracy(printed, names):
    exact = dense_singlets(names["mol"])[0]
    for name, promise in {"tight": 1e-6, "normal": 1e-4, "loose": 1e-3, "explicit": 1e-3}.items():
        assert printed[name] == pytest.approx(exact, rel=promise)


def with_pyscf(printed, names):
    assert printed["with JKBuilder"] == pytest.approx(printed["PySCF alone"], abs=1e-5)
    assert printed["lowest singlet"] == pytest.approx(dense_singlets(names["mol"])[0], rel=1e-4)


def tddft(printed, names):
    assert printed["b3lyp singlet"] == pytest.approx(dense_singlets(names["mol"], "b3lyp")[0], rel=1e-4)
    assert 0 < printed["cam-b3lyp TDA triplet"] < printed["cam-b3lyp singlet"]


def papers_solver(printed, names):
    assert printed["QUIRQI"] == pytest.approx(printed["default"], rel=2e-4)
    assert names["default"].n_builds < names["paper"].n_builds


def dye_in_water(printed, names):
    assert printed["in vacuum"] == pytest.approx(dense_singlets(names["alone"])[0] * names["EV"], rel=1e-4)
    whole = names["cluster"].RHF().PCM().run(verbose=0).TDHF().run(nstates=2, conv_tol=1e-4).e[0]
    assert -1e-4 < printed["in water"] / names["EV"] - whole < 2e-3  # a region's root lies a little above
    assert printed["in water"] > printed["in vacuum"] + 0.1


@pytest.mark.filterwarnings("ignore:the polarization guess")
@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_example(path, capsys):
    """Each is judged by the function above that bears its name."""
    names = runpy.run_path(str(path), run_name="__main__")
    output = capsys.readouterr().out
    printed = {name: float(x) for name, x in re.findall(r"^(.+?): (-?\d+\.\d+)", output, re.MULTILINE)}
    globals()[path.stem.partition("_")[2]](printed, names | {"output": output})


def test_the_released_examples_are_unchanged():
    """They stand for users' programs, which must go on working. Show a new way in a new example."""
    released = b"".join(path.read_text().encode() for path in sorted(EXAMPLES.glob("0[1-7]_*.py")))
    assert hashlib.sha256(released).hexdigest().startswith("42afad6a58c705fd")
