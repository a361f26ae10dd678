"""Kernels of the exchange matrix."""
