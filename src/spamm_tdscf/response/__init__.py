"""Excitations: the operator L, its solvers, guesses and properties."""
