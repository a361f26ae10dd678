"""Excitations: the operator L, its solvers, guesses and properties."""

from spamm_tdscf.response.excitations import TDA, TDDFT, TDHF

__all__ = ["TDA", "TDDFT", "TDHF"]
