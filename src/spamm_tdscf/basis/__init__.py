"""Spatial order, shells, pairs and one-electron matrices; the only layer that knows PySCF's order."""
