"""Quadtree matrices with a sparse approximate multiply, and functions of them."""

from spamm_tdscf.matrix.spamm import SpammMatrix, combine, gram, products

__all__ = ["SpammMatrix", "combine", "gram", "products"]
