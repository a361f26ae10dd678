"""The public name of the model molecules."""

from spamm_tdscf.molecule.structures import nanotube, polyyne, ppv

__all__ = ["nanotube", "polyyne", "ppv"]
