"""Kernels on the leaves of matrices."""
