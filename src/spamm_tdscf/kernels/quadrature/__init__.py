"""Kernels of the exchange-correlation quadrature."""
