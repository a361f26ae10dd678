"""An excited state's relaxed density and gradient."""
