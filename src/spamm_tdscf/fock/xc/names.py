"""Functionals as other programs spell them. They overrule PySCF for B98, VWN, and B97s with dispersion."""

import difflib
import re
from typing import NamedTuple

# libxc's functional, or its exchange and correlation: the names in Gaussian, ORCA, Turbomole and Q-Chem
SPELLINGS = {
    "LDA_X,LDA_C_VWN": "SVWN5 S-VWN VWN5 VWN",
    "LDA_X,LDA_C_VWN_RPA": "SVWN3 S-VWN_GAUSSIAN VWN3 LSDA",
    "LDA_X,LDA_C_PW": "PWLDA",
    "GGA_X_B88,GGA_C_LYP": "B-LYP",
    "GGA_X_B88,GGA_C_P86VWN": "B-P B-P86 BVP86",
    "GGA_X_B88,GGA_C_PW91": "BPW91",
    "GGA_X_PBE,GGA_C_PBE": "PBEPBE",
    "GGA_X_PW91,GGA_C_PW91": "PW91PW91",
    "GGA_X_MPW91,GGA_C_PW91": "MPWPW91 MPWPW",
    "GGA_X_MPW91,GGA_C_LYP": "MPWLYP",
    "HYB_GGA_XC_B3LYP": "B3LYP/G B3-LYP_GAUSSIAN",
    "HYB_GGA_XC_B3LYP5": "B3-LYP",
    "HYB_GGA_XC_B3PW91": "B3PW",
    "HYB_GGA_XC_BHANDHLYP": "BHLYP BH-LYP",
    "HYB_GGA_XC_MPW1PW": "MPW1PW91",
    "HYB_GGA_XC_SB98_2C": "B98",
    "HYB_GGA_XC_HSE06": "HSEH1PBE",
    "HYB_GGA_XC_HSE03": "OHSE2PBE",
    "HYB_GGA_XC_LC_WPBE_WHS": "LC-WHPBE",
    "HYB_GGA_XC_LC_WPBE08_WHS": "LC-WPBE08",
    "MGGA_X_TPSS,MGGA_C_TPSS": "TPSSTPSS",
    "MGGA_X_REVTPSS,MGGA_C_REVTPSS": "REVTPSSREVTPSS",
    "MGGA_X_SCAN,MGGA_C_SCAN": "SCANFUNC",
    "MGGA_X_GVT4,MGGA_C_VSXC": "VSXC",
    "MGGA_X_TAU_HCTH,GGA_C_TAU_HCTH": "THCTH",
    "MGGA_X_REVM06_L,MGGA_C_REVM06_L": "REVM06-L",
    "HYB_MGGA_X_TAU_HCTH,GGA_C_HYB_TAU_HCTH": "THCTHHYB",
    "HYB_MGGA_X_BMK,GGA_C_BMK": "BMK",
    "HYB_MGGA_X_M08_HX,MGGA_C_M08_HX": "M08-HX",
    "HYB_MGGA_X_M08_SO,MGGA_C_M08_SO": "M08-SO",
    "HYB_MGGA_X_M11,MGGA_C_M11": "M11",
    "HYB_MGGA_X_REVM06,MGGA_C_REVM06": "REVM06",
    "HYB_MGGA_X_REVM11,MGGA_C_REVM11": "REVM11",
}
# These are not their stem plus a term. Those from a -V functional have dispersion in place of its VV10.
WITH_DISPERSION = {
    "GGA_XC_B97_D": "B97-D B97-D2 B97-D3 B97-D3(0) B97-D3(BJ) B97-D4",
    "HYB_GGA_XC_APF": "APFD",
    "HYB_GGA_XC_WB97X_D": "WB97X-D WB97X-D2",
    "HYB_GGA_XC_WB97X_D3": "WB97X-D3 WB97X-D3(0) WB97X-D3ZERO",
    "HYB_GGA_XC_WB97X_V": "WB97X-D3(BJ) WB97X-D4 WB97X-D4REV",
    "MGGA_XC_B97M_V": "B97M-D3(BJ) B97M-D4",
    "HYB_MGGA_XC_WB97M_V": "WB97M-D3(BJ) WB97M-D4 WB97M-D4REV",
    "HYB_MGGA_X_CF22D,MGGA_C_CF22D": "CF22D",
}
# Gaussian's prefix LC- always means 0.47, and other programs follow one paper or another.
OPEN_OMEGA = {
    "LCBLYP": "0.47 in Gaussian, 0.33 in ORCA and PySCF",
    "LCBOP": "0.47 in PySCF, 0.33 in its first paper",
    "LCPBEOP": "0.33 in PySCF, 0.47 by Gaussian's LC-",
}
DISPERSION_SUFFIX = re.compile(r"(-D|[- ]?G?D[234](M?(BJ|ZERO|OP)?|M?\((BJ|0|ZERO|OP|CSO)\)))$")
REFITTED = re.compile(r"W?B97[XM]?|SSB|OTPSS")  # with another dispersion term, each is another functional
COMMON = (
    "HF PBE BLYP BP86 B3LYP PBE0 BHandHLYP B3PW91 CAM-B3LYP wB97X LC-wPBE LC-BLYP LRC-wPBEh HSE06 "
    "TPSS TPSSh r2SCAN M06 M06-L M06-2X M06-HF MN15 PW6B95"
)


class Meaning(NamedTuple):
    code: str  # for PySCF
    dispersion: bool = False  # the name asks for a term that we leave out
    replaces_vv10: bool = False


def _bare(name: str) -> str:
    return re.sub(r"[-_()]", "", name)


_ROWS = {
    name: Meaning(code, table is WITH_DISPERSION, code.endswith("_V"))
    for table in (SPELLINGS, WITH_DISPERSION)
    for code, names in table.items()
    for name in names.split()
}
# Punctuation is free, except where it tells Turbomole's or ORCA's functional from PySCF's.
_BY_LETTERS = {_bare(name): row for name, row in _ROWS.items() if name not in ("B3-LYP", "B-P", "B-P86")}


def meaning(name: str) -> Meaning:
    """What is not in the tables, and has no dispersion suffix, is left to PySCF."""
    code = name.replace("ω", "w").upper()
    if row := _ROWS.get(code) or _BY_LETTERS.get(_bare(code)):
        return row
    stem = DISPERSION_SUFFIX.sub("", code).strip()
    if stem in (code, "") or REFITTED.fullmatch(stem) or "GGA_" in code or stem.endswith("_"):
        return Meaning(code)
    return meaning(stem)._replace(dispersion=True)


def omegas_in_use(code: str) -> str | None:
    """For a name that programs give different range parameters."""
    return OPEN_OMEGA.get(_bare(code))


def settled_by_pyscf(name: str) -> str:
    """A ground state from PySCF has settled what an ambiguous name means."""
    code = _bare(name.strip().upper())
    return "LDA_X" if code == "LDA" else f"HYB_GGA_XC_LC_{code[2:]}" if code in OPEN_OMEGA else name


def nearest(name: str) -> list[str]:
    known = {_bare(spelling.upper()): spelling for spelling in (*_ROWS, *COMMON.split())}
    return [known[close] for close in difflib.get_close_matches(_bare(name.upper()), known)]
