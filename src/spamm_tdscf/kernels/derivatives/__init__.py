"""Derivatives by the positions of the atoms, contracted with densities as they are made."""
