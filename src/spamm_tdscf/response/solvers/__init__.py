"""The block Davidson solver and the paper's solvers."""
