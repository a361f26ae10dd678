"""Other programs' names against libxc's own descriptions, dispersion suffixes, and a tuned omega."""

import ctypes
import json
import warnings

import pytest
from pyscf import dft, gto, lib

import spamm_tdscf as st
from spamm_tdscf.fock.xc import Functional
from spamm_tdscf.fock.xc.names import SPELLINGS, WITH_DISPERSION, settled_by_pyscf

WATER = "O 0 0 0.1; H 0 0.76 -0.5; H 0.1 -0.76 -0.5"
PBE, TPSS, PW91 = "Perdew, Burke & Ernzerhof", "Tao, Perdew, Staroverov & Scuseria", "Perdew & Wang 91"
# By each row's first name: the published exact exchange at short range, and words of each part's description
PUBLISHED = {
    "SVWN5": (0, "Slater", "(VWN5)"),
    "SVWN3": (0, "Slater", "RPA"),
    "PWLDA": (0, "Slater", "Perdew & Wang"),
    "B-LYP": (0, "Becke 88", "Lee, Yang & Parr"),
    "B-P": (0, "Becke 88", "Perdew 86 based on VWN5"),
    "BPW91": (0, "Becke 88", PW91),
    "PBEPBE": (0, PBE, PBE),
    "PW91PW91": (0, PW91, PW91),
    "MPWPW91": (0, "mPW91", PW91),
    "MPWLYP": (0, "mPW91", "Lee, Yang & Parr"),
    "B3LYP/G": (0.2, "B3LYP"),
    "B3-LYP": (0.2, "B3LYP with VWN functional 5"),
    "B3PW": (0.2, "B3PW91"),
    "BHLYP": (0.5, "a.k.a. BHLYP"),
    "MPW1PW91": (0.25, "mPW1PW"),
    "B98": (0.2198, "SB98 (2c)"),
    "HSEH1PBE": (0.25, "HSE06"),
    "OHSE2PBE": (0.25, "HSE03"),
    "LC-WHPBE": (0, "Weintraub, Henderson and Scuseria"),
    "LC-WPBE08": (0, "Weintraub, Henderson and Scuseria"),
    "TPSSTPSS": (0, TPSS, TPSS),
    "REVTPSSREVTPSS": (0, f"revised {TPSS}", "revised TPSS"),
    "SCANFUNC": (0, "SCAN exchange", "SCAN correlation"),
    "VSXC": (0, "X part of VSXC", "VSXC (correlation"),
    "THCTH": (0, "tau-HCTH from", "part of tau-hcth"),
    "REVM06-L": (0, "revM06-L exchange", "revM06-L correlation"),
    "THCTHHYB": (0.15, "Hybrid version of tau-HCTH", "hyb-tau-hcth"),
    "BMK": (0.42, "Boese-Martin for kinetics", "Boese-Martin correlation"),
    "M08-HX": (0.5223, "M08-HX", "M08 correlation"),
    "M08-SO": (0.5679, "M08-SO hybrid", "M08-SO correlation"),
    "M11": (0.428, "M11 hybrid", "M11 correlation"),
    "REVM06": (0.4041, "Revised Minnesota M06 hybrid", "Revised Minnesota M06 correlation"),
    "REVM11": (0.225, "Revised Minnesota M11 hybrid", "Revised Minnesota M11 correlation"),
    "B97-D": (0, "Becke 97-D"),
    "APFD": (0.2294, "APF"),
    "WB97X-D": (0.222, "wB97X-D range"),
    "WB97X-D3": (0.1957, "wB97X-D3"),
    "WB97X-D3(BJ)": (0.167, "wB97X-V"),
    "B97M-D3(BJ)": (0, "B97M-V"),
    "WB97M-D3(BJ)": (0.15, "wB97M-V"),
    "CF22D": (0.4628, "CF22D hybrid", "CF22D correlation"),
}


def descriptions(functional):
    library = lib.load_library("libxc_itrf")
    info, name = (
        ctypes.CFUNCTYPE(result, ctypes.c_void_p)((function, library))
        for function, result in (
            ("xc_func_get_info", ctypes.c_void_p),
            ("xc_func_info_get_name", ctypes.c_char_p),
        )
    )
    return [name(info(part)).decode() for part in dft.libxc._get_xc(functional._code).xc_objs]


@pytest.mark.parametrize("row", [*SPELLINGS.values(), *WITH_DISPERSION.values()])
def test_every_row_is_the_functional_that_libxc_describes(row):
    share, *words = PUBLISHED[row.split()[0]]
    for name in row.split():
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            functional = Functional(name.lower())
        assert any("dispersion" in str(w.message) for w in said) == (row in WITH_DISPERSION.values())
        assert functional.exchange.full == pytest.approx(share, abs=1e-4)
        assert all(word in text for word, text in zip(words, descriptions(functional), strict=True))


@pytest.mark.parametrize("name", ["b3lyp", "blyp", "bp86", "svwn", "lc_wpbe", "wb97x", "b97", "pbe1pbe"])
def test_pyscf_names_keep_their_meaning(name):
    assert dft.libxc.parse_xc(Functional(name)._code) == dft.libxc.parse_xc(name)


@pytest.mark.parametrize(
    ("name", "stem"),
    [
        ("B3LYP-D3(BJ)", "b3lyp"),
        ("b3-lyp-d3", "hyb_gga_xc_b3lyp5"),
        ("CAM-B3LYP-GD3BJ", "camb3lyp"),
        ("PBE0 D4", "pbe0"),
        ("PW6B95D3", "pw6b95"),
        ("blyp-d", "blyp"),
        ("ωB97XD", "hyb_gga_xc_wb97x_d"),
    ],
)
def test_a_dispersion_suffix_runs_and_says_so(name, stem):
    with pytest.warns(st.InputWarning, match="lacks the dispersion term"):
        assert dft.libxc.parse_xc(Functional(name)._code) == dft.libxc.parse_xc(stem)


@pytest.mark.parametrize(
    ("xc", "omega", "cause"),
    [
        ("b3lyp", 0.2, "not range-separated"),
        ("hf", 0.2, "not range-separated"),
        ("mn12sx", 0.2, "does not let"),
        *(("wb97x", value, "positive") for value in (0, -0.2, float("nan"), "0.2")),
    ],
)
def test_an_omega_that_cannot_be_honoured_is_refused(xc, omega, cause):
    with pytest.raises(st.InputError, match=cause):
        st.RKS(gto.M(atom=WATER), xc, omega=omega)


@pytest.mark.parametrize("xc", ["camb3lyp", "lc_wpbe"])
def test_a_tuned_omega_matches_pyscf_and_guards_restarts(xc):
    mol = gto.M(atom=WATER, basis="sto-3g", verbose=0)
    theirs = dft.RKS(mol, xc=xc)
    theirs.grids.level, theirs.omega = 1, 0.17
    expected = theirs.run().TDA().run(nstates=2).e
    mf = st.RKS(mol, xc, omega=0.17, grid_level=1)
    for ground in (mf, theirs):
        assert st.TDA(ground, nstates=2).run().e == pytest.approx(expected, rel=1e-4)
    other = st.RKS(mol, xc, grid_level=1)
    other.restart = mf.snapshot()
    with pytest.raises(st.InputError, match="another molecule, basis or functional"):
        other.run()


def test_omega_enters_the_json_and_the_checkpoint(tmp_path, capsys):
    from spamm_tdscf.cli import main

    (tmp_path / "h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.74\n")
    run = ["run", str(tmp_path / "h2.xyz"), "--basis", "6-31g", "--checkpoint", str(tmp_path / "c.h5")]
    assert main([*run, "--xc", "wb97x", "--omega", "0.2", "--json", str(tmp_path / "out.json")]) == 0
    assert json.loads((tmp_path / "out.json").read_text())["omega"] == 0.2
    assert "omega=0.2" in capsys.readouterr().out
    assert main([*run, "--xc", "wb97x", "--omega", "0.25"]) == 2
    assert "another functional" in capsys.readouterr().err


def test_a_known_pair_may_be_joined_by_a_hyphen():
    assert dft.libxc.parse_xc(Functional("pw91-pw91")._code) == dft.libxc.parse_xc("pw91,pw91")


def test_a_pyscf_ground_state_that_read_the_name_otherwise_is_refused():
    theirs = gto.M(atom="He", basis="6-31g", verbose=0).RKS(xc="b97-d3").set(disp=False).run()
    with pytest.raises(st.InputError, match="another functional here than in PySCF"):
        st.TDDFT(theirs).run()


def test_thresholds_of_ones_own_do_not_quietly_coarsen_a_meta_ggas_grid(command):
    mol = gto.M(atom="He", basis="6-31g", verbose=0)
    with pytest.warns(st.InputWarning, match="needs grid_level=5, but the accuracy has 3"):
        st.RKS(mol, "tpss", st.Accuracy(tau_mtx=1e-5)).run()
    mol.tofile("helium.xyz")
    _, out, _ = command(
        "run", "helium.xyz", "--basis", "6-31g", "--xc", "tpss", "--tau-mtx", "1e-5", "--json", "-"
    )
    assert json.loads(out)["accuracy"]["grid_level"] == 5


@pytest.mark.parametrize(
    ("xc", "cause"),
    [
        *((name, "no exchange") for name in (",lyp", "gga_c_pbe", "lda_c_vwn", ",0.2*vwn+0.8*lyp")),
        ("lda", "exchange alone"),
        *((name, "correlation twice") for name in ("pbe0,pbe", "b3lyp,lyp", "b3lyp5,vwn")),
        *((name, "give omega") for name in ("LC-BLYP", "lcblyp", "LC-BLYP-D3", "lc_bop", "LC-PBEOP")),
    ],
)
def test_half_a_functional_or_an_ambiguous_one_is_refused(xc, cause):
    with pytest.raises(st.InputError, match=cause):
        Functional(xc)


def test_what_is_stated_in_full_is_taken():
    assert Functional("LC-BLYP", 0.47).exchange == (0, 1, 0.47)
    assert Functional("LC-BLYP", 0.33).exchange == Functional("hyb_gga_xc_lc_blyp").exchange == (0, 1, 0.33)
    for name in ("slater", "lda,", "hf,lyp", "lda,vwn", "b3lyp,"):
        assert dft.libxc.parse_xc(Functional(name)._code) == dft.libxc.parse_xc(name)


@pytest.mark.parametrize("name", ["lda", "lc_blyp", "LCBOP", "lc_pbeop", "b3lyp"])
def test_an_ambiguous_name_can_be_taken_as_pyscf_reads_it(name):
    assert dft.libxc.parse_xc(Functional(settled_by_pyscf(name))._code) == dft.libxc.parse_xc(name)
