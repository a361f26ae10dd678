"""How the kernels of integrals and grids read and write the values of matrices."""
