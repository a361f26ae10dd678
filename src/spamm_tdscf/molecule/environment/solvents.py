"""A solvent from its name or its dielectric constants."""

import re
from difflib import get_close_matches
from numbers import Real
from typing import NamedTuple

import numpy as np

from spamm_tdscf.errors import InputError

RADIUS_SCALE, POINTS_PER_SPHERE = 1.2, 302  # PySCF's defaults
SHORT_NAMES = {
    "h2o": "water",
    "meoh": "methanol",
    "etoh": "ethanol",
    "mecn": "acetonitrile",
    "acn": "acetonitrile",
    "dmso": "dimethylsulfoxide",
    "dmf": "N,N-dimethylformamide",
    "dma": "N,N-dimethylacetamide",
    "thf": "tetrahydrofuran",
    "dcm": "dichloromethane",
    "ch2cl2": "dichloromethane",
    "chcl3": "chloroform",
    "ccl4": "carbon tetrachloride",
    "ether": "diethylether",
    "et2o": "diethylether",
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

    names = {_key(name): name for name in solvent_db if name}
    names = {_key(name[2:]): name for name in solvent_db if name.startswith("n-")} | SHORT_NAMES | names
    if (name := names.get(_key(given))) is None:
        nearest = dict.fromkeys(names[key] for key in get_close_matches(_key(given), names, 4, cutoff=0))
        raise InputError(
            f"the solvent {given[:60]!r} is not in PySCF's table; the nearest names are "
            f"{', '.join(map(repr, nearest))}; or give the static and the optical dielectric constant"
        )
    refractive_index, eps = solvent_db[name][0], solvent_db[name][5]
    return name, float(eps), float(refractive_index) ** 2


def _key(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())
