"""Functions of symmetric matrices, by products alone: roots, projectors, their orbitals and gaps."""
