"""An excited state's relaxed density and gradient.

The root's vector is first converged further. That and the orbitals' relaxation are two more problems for the
subspace iteration.
"""
