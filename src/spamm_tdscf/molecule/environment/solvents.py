"""A solvent from its name or its dielectric constants."""

import re
import unicodedata
from difflib import get_close_matches
from numbers import Real
from typing import NamedTuple

import numpy as np

from spamm_tdscf.errors import InputError

RADIUS_SCALE, POINTS_PER_SPHERE = 1.2, 302  # PySCF's defaults
# The name in PySCF's table, and what chemists call it. A formula that isomers share is left out.
OTHER_NAMES = {
    "water": "H2O aqueous",
    "methanol": "MeOH CH3OH methylalcohol",
    "ethanol": "EtOH C2H5OH CH3CH2OH ethylalcohol",
    "1-propanol": "nPrOH propanol propylalcohol",
    "2-propanol": "iPrOH IPA isopropanol ipropanol isopropylalcohol (CH3)2CHOH",
    "1-butanol": "nBuOH BuOH butanol butylalcohol",
    "2-butanol": "secbutanol sBuOH",
    "2-methyl-1-propanol": "isobutanol iBuOH isobutylalcohol",
    "2-methyl-2-propanol": "tertbutanol tbutanol tBuOH tertbutylalcohol",
    "1-pentanol": "pentanol amylalcohol",
    "1-hexanol": "hexanol",
    "1-octanol": "octanol",
    "1-decanol": "decanol",
    "2-propen-1-ol": "allylalcohol",
    "1,2-ethanediol": "ethyleneglycol glycol",
    "2,2,2-trifluoroethanol": "TFE trifluoroethanol CF3CH2OH",
    "2-methoxyethanol": "methylcellosolve",
    "benzylalcohol": "BnOH",
    "acetonitrile": "MeCN ACN CH3CN",
    "propanonitrile": "propionitrile propanenitrile EtCN",
    "butanonitrile": "butyronitrile butanenitrile PrCN",
    "benzonitrile": "PhCN C6H5CN",
    "acetone": "propanone 2propanone Me2CO (CH3)2CO CH3COCH3",
    "butanone": "2butanone MEK methylethylketone",
    "4-methyl-2-pentanone": "MIBK methylisobutylketone",
    "dimethylsulfoxide": "DMSO Me2SO (CH3)2SO",
    "tetrahydrothiophene-S,S-dioxide": "sulfolane",
    "N,N-dimethylformamide": "DMF dimethylformamide HCON(CH3)2",
    "N,N-dimethylacetamide": "DMA DMAc dimethylacetamide",
    "N-methylformamide(E/Zmixture)": "NMF Nmethylformamide Nmethylformamidemixture",
    "formamide": "HCONH2",
    "tetrahydrofuran": "THF oxolane",
    "1,4-dioxane": "dioxane pdioxane",
    "diethylether": "ether ethylether Et2O (C2H5)2O",
    "diisopropyl ether": "isopropylether DIPE iPr2O",
    "butylether": "dibutylether dinbutylether Bu2O",
    "anisole": "methoxybenzene PhOMe",
    "ethylphenylether": "phenetole ethoxybenzene",
    "ethylethanoate": "EtOAc AcOEt CH3COOC2H5 CH3COOCH2CH3",
    "methylethanoate": "MeOAc",
    "acetic acid": "ethanoicacid AcOH HOAc CH3COOH CH3CO2H",
    "formicacid": "methanoicacid HCOOH HCO2H",
    "dichloromethane": "DCM CH2Cl2 methylenechloride",
    "chloroform": "CHCl3 trichloromethane",
    "carbon tetrachloride": "CCl4 tetrachloromethane",
    "1,2-dichloroethane": "DCE dichloroethane ethylenedichloride ClCH2CH2Cl",
    "tetrachloroethene": "perchloroethene C2Cl4",
    "bromoform": "CHBr3 tribromomethane",
    "dibromomethane": "CH2Br2",
    "diiodomethane": "CH2I2",
    "iodomethane": "methyliodide MeI CH3I",
    "carbon disulfide": "CS2",
    "nitromethane": "MeNO2 CH3NO2",
    "triethylamine": "Et3N NEt3 TEA",
    "pyridine": "C5H5N",
    "benzene": "C6H6 PhH",
    "toluene": "methylbenzene PhMe PhCH3 C6H5CH3 C7H8",
    "xylene (mixture)": "xylene xylenes xylenemixture",
    "mesitylene": "1,3,5trimethylbenzene",
    "isopropylbenzene": "cumene",
    "chlorobenzene": "PhCl C6H5Cl",
    "o-dichlorobenzene": "1,2dichlorobenzene oDCB",
    "nitrobenzene": "PhNO2 C6H5NO2",
    "perfluorobenzene": "hexafluorobenzene C6F6",
    "2,2,4-trimethylpentane": "isooctane",
    "methylcyclohexane": "MCH",
    "decalin (cis/trans mixture)": "decalin decalinmixture",
}
# Patterns that are written in two ways, and the one that keys use
SPELLINGS = {
    r"[\s_\u2010-\u2015\u2212-]": "",
    "sulph": "sulf",
    "acetate$": "ethanoate",
    "formate$": "methanoate",
    "propion(?=ate|ic)": "propano",
    "butyr(?=ate|ic)": "butano",
    "chloroethylene$": "chloroethene",
    r"^([a-z]+an)e?(\d|\d,\d)(ol|diol|one)$": r"\2\1\3",  # propan-2-ol
    "andiol": "anediol",
    r"^n(?=(prop|but|pent|hex|hept|oct|non|dec)anol)": "1",
    r"^n(?=(prop|but|pent|hex|hept|oct|non|dec|undec|dodec))": "",  # n-hexane
    "^ortho": "o",
    "^meta": "m",
    "^para": "p",
}


class Solvent(NamedTuple):
    name: str | None
    eps: float
    eps_optical: float
    radii: np.ndarray  # of the cavity's spheres, in bohr, by atomic number
    points_per_sphere: int = POINTS_PER_SPHERE

    def __str__(self) -> str:
        return f"{self.name or 'a solvent'} (C-PCM, eps {self.eps:g}, optical eps {self.eps_optical:.4g})"


def resolve_solvent(given: object) -> Solvent:
    from pyscf.solvent.pcm import modified_Bondi

    if isinstance(given, Solvent):
        return given
    name, eps, optical = _named(given) if isinstance(given, str) else (None, *_constants(given))
    return Solvent(name, eps, optical, RADIUS_SCALE * modified_Bondi)


def _constants(given: object) -> tuple[float, float]:
    pair = given.tolist() if isinstance(given, np.ndarray) else given
    if not (isinstance(pair, tuple | list) and len(pair) == 2 and all(isinstance(x, Real) for x in pair)):
        raise InputError(
            f"the solvent must be a name, or its static and optical dielectric constants, not {given!r}"
        )
    eps, optical = map(float, pair)
    if not (eps >= 1 and optical >= 1):
        raise InputError(f"a solvent's dielectric constants are at least 1, not {eps:g} and {optical:g}")
    if optical > 1.1 * eps:  # measured values for some non-polar solvents cross by a few per cent
        raise InputError(
            f"the optical dielectric constant {optical:g} exceeds the static {eps:g}, which comes first"
        )
    return eps, optical


def _named(given: str) -> tuple[str, float, float]:
    from pyscf.solvent.smd import solvent_db

    names = {_key(other): name for name, others in OTHER_NAMES.items() for other in others.split()}
    names |= {_key(name): name for name in solvent_db if name}
    if (name := names.get(_key(given))) is None:
        nearest = dict.fromkeys(names[key] for key in get_close_matches(_key(given), names, 4, cutoff=0))
        raise InputError(
            f"the solvent {given[:60]!r} is not in PySCF's table; the nearest names are "
            f"{', '.join(map(repr, nearest))}; or give the static and the optical dielectric constant"
        )
    refractive_index, eps = solvent_db[name][0], solvent_db[name][5]
    return name, float(eps), float(refractive_index) ** 2


def _key(name: str) -> str:
    key = unicodedata.normalize("NFKC", name).lower()  # which also brings down a formula's subscripts
    for pattern, spelling in SPELLINGS.items():
        key = re.sub(pattern, spelling, key)
    return key
