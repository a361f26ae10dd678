"""Coulomb matrices, by a tree code."""

from spamm_tdscf.fock.coulomb.build import Coulomb

__all__ = ["Coulomb"]
