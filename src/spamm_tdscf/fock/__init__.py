"""G[v]: exchange, Coulomb and exchange-correlation."""
