"""Shell pairs, Hermite Gaussians and one-electron integrals."""
