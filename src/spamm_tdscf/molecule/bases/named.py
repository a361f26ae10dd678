"""A set by its name: the Basis Set Exchange's, else one that a rule derives from those, else PySCF's."""

import re
from collections.abc import Collection

from pyscf import gto

from spamm_tdscf.basis.checks import ecp_made_for
from spamm_tdscf.molecule.bases import exchange, pyscf_library
from spamm_tdscf.molecule.bases.exchange import letters
from spamm_tdscf.molecule.bases.numbers import BasisSet, Shells, momenta, same_functions, softest

SYNONYMS = {  # on a name's letters
    r"(?<=[\d+])g(\(d\)|s)$": "g*",
    r"(?<=[\d+])g(\(d,p\)|ss)$": "g**",
    r"def2svpp$": "def2sv(p)",  # Gaussian's
    r"pvdpdz$": "pv(d+d)z",
    r"^def2$": "def2ecp",
    r"^lanl2$": "lanl2dzecp",
}
MONTHS = ("jul", "jun", "may", "apr", "mar")
ZETAS = "dtq5"
NOT_MAIN_GROUP = {*range(21, 31), *range(39, 49), *range(57, 81), *range(89, 113)}
ARGON = 18


def canonical(name: str) -> str:
    key = letters(name)
    for pattern, meaning in SYNONYMS.items():
        key = re.sub(pattern, meaning, key)
    return key


def named_set(name: str, elements: Collection[str]) -> BasisSet | None:
    """For those of the elements that it has. None if the name is not known."""
    key = canonical(name)
    found = exchange.look_up(key, elements) or _derived(key, elements) or _pyscf_only(key, elements)
    if found is None or "scalar_ecp" in found.about:
        return found
    partners = {element: partner for element in found.shells if (partner := ecp_made_for(key, element))}
    return found._replace(ecps=found.ecps | {e: pyscf_library.ecps(x, [e])[e] for e, x in partners.items()})


def _derived(key: str, elements: Collection[str]) -> BasisSet | None:
    if key == "sdd":
        return _sdd(elements)
    if key.startswith("unc"):
        parent, rule = key.removeprefix("unc"), lambda shells, _: gto.uncontract(shells)
    elif key.startswith("madef2"):
        parent, rule = key.removeprefix("ma"), _minimally_augmented
    elif key == "def2tzvp(f)":
        parent, rule = "def2tzvp", _without_f
    elif calendar := re.fullmatch(rf"({'|'.join(MONTHS)}|maug)(ccp(?:w?c)?v([{ZETAS}])z(?:pp)?)", key):
        most = ZETAS.index(calendar[3]) + 1  # which leaves a main-group atom its diffuse s and p
        if (dropped := most if calendar[1] == "maug" else MONTHS.index(calendar[1])) > most:
            return None
        parent, rule = f"aug{calendar[2]}", lambda shells, z: _less_diffuse(shells, z, dropped)
    else:
        return None
    found = named_set(parent, elements)
    return found and found._replace(shells={e: rule(x, gto.charge(e)) for e, x in found.shells.items()})


def _minimally_augmented(shells: Shells, z: int) -> Shells:
    """Zheng, Xu and Truhlar, Theor. Chem. Acc. 128, 295 (2011): a third of the softest s and p exponents."""
    ells = (0, 1) if z > 1 else ()
    return shells + [[ell, [min(softest(s) for s in shells if s[0] == ell) / 3, 1.0]] for ell in ells]


def _without_f(shells: Shells, z: int) -> Shells:
    """As ORCA's manual defines def2-TZVP(-f)."""
    return [shell for shell in shells if shell[0] < 3 or z in NOT_MAIN_GROUP]


def _less_diffuse(shells: Shells, z: int, dropped: int) -> Shells:
    """Truhlar's calendar: H and He lose every diffuse shell, and other atoms one a month, from the top."""
    ells = sorted(set(momenta(shells)), reverse=True)[: dropped if z > 2 else None]
    diffuse = [min((s for s in shells if s[0] == ell and len(s) == 2), key=softest) for ell in ells]
    return [shell for shell in shells if shell not in diffuse]


def _sdd(elements: Collection[str]) -> BasisSet:
    """As in Gaussian: D95 up to argon, and then Stuttgart's sets, with the small core where there is one."""
    light = [element for element in elements if gto.charge(element) <= ARGON]
    heavy = [element for element in elements if element not in light]
    sdd = BasisSet({}, {}, "sdd scalar_ecp")
    for name, covered in ("DZ (Dunning-Hay)", light), ("Stuttgart RLC", heavy), ("Stuttgart RSC 1997", heavy):
        part = exchange.look_up(name, covered)
        assert part is not None
        sdd.shells.update(part.shells)
        sdd.ecps.update(part.ecps)
    return sdd


def _pyscf_only(key: str, elements: Collection[str]) -> BasisSet | None:
    if not pyscf_library.lists(key):
        return None
    shells = pyscf_library.shells(key, elements)
    if not (file := pyscf_library.file_of(key)) and not pyscf_library.shells(key, "C"):
        return None  # such as 6-31G(z)
    if plain := re.match(r"(6311?|321|431)\+*g", key):  # the shells that it adds to must not be outdated
        current, older = (
            exchange.look_up(core := f"{plain[1]}g", elements),
            pyscf_library.shells(core, elements),
        )
        assert current is not None
        shells = {
            e: x for e, x in shells.items() if same_functions(current.shells.get(e, []), older.get(e, []))
        }
    has_ecp = pyscf_library.ecps(key, ("Au", "Ag", "Cu", "I", "Cl", "U", "Pb", "Lu", "Og"))
    return BasisSet(
        shells, pyscf_library.ecps(key, elements), f"{key} {file}" + " scalar_ecp" * bool(has_ecp)
    )
