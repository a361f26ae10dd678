"""Linear-scaling TDHF and TDDFT excitation energies."""

from importlib import import_module
from typing import TYPE_CHECKING

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.errors import (
    ConvergenceError,
    ConvergenceWarning,
    InputError,
    InputWarning,
    InstabilityError,
    SpectrumWarning,
)
from spamm_tdscf.version import __version__

if TYPE_CHECKING:
    from spamm_tdscf import structures
    from spamm_tdscf.fock.builder import JKBuilder
    from spamm_tdscf.matrix import SpammMatrix
    from spamm_tdscf.molecule.environment.files import read_point_charges
    from spamm_tdscf.molecule.reader import read_molecule
    from spamm_tdscf.optimization.calculator import Calculator
    from spamm_tdscf.response import TDA, TDDFT, TDHF
    from spamm_tdscf.response.excitons.calculation import Excitons
    from spamm_tdscf.response.polarizability import Polarizability
    from spamm_tdscf.response.spin_orbit import spin_orbit
    from spamm_tdscf.scf import RHF, RKS

__all__ = [
    "RHF",
    "RKS",
    "TDA",
    "TDDFT",
    "TDHF",
    "Accuracy",
    "Calculator",
    "ConvergenceError",
    "ConvergenceWarning",
    "Excitons",
    "InputError",
    "InputWarning",
    "InstabilityError",
    "JKBuilder",
    "Polarizability",
    "SpammMatrix",
    "SpectrumWarning",
    "__version__",
    "read_molecule",
    "read_point_charges",
    "spin_orbit",
    "structures",
]

# Imported on first use, so that `--help` is instant and `--threads` acts before NumPy loads.
_HOMES = {
    "Excitons": "response.excitons.calculation",
    "Calculator": "optimization.calculator",
    "JKBuilder": "fock.builder",
    "Polarizability": "response.polarizability",
    "RHF": "scf",
    "RKS": "scf",
    "SpammMatrix": "matrix",
    "TDA": "response",
    "TDDFT": "response",
    "TDHF": "response",
    "read_molecule": "molecule.reader",
    "read_point_charges": "molecule.environment.files",
    "spin_orbit": "response.spin_orbit",
}

if not TYPE_CHECKING:  # a visible __getattr__ would make type checkers accept any misspelt name

    def __getattr__(name: str) -> object:
        if name == "structures":
            return import_module(f"{__name__}.structures")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
