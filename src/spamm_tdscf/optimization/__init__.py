"""Energies and forces as the atoms move: the calculator for ASE, and the search for a minimum."""
