"""The terms of a molecule's surroundings: point charges, and a continuum solvent."""
