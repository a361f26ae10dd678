"""Kernels of the Coulomb tree code."""
