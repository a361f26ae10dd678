"""From geometry files and names of bases to a checked PySCF molecule."""
