"""How much exact exchange a model has, and at which range."""

from typing import NamedTuple

import numpy as np


class ExactExchange(NamedTuple):
    """Exchange under the operator (full + long_range * erf(omega r)) / r. The default is Hartree-Fock."""

    full: float = 1.0
    long_range: float = 0.0
    omega: float = 0.0

    @property
    def largest(self) -> float:
        """The largest share at any distance; zero for a pure functional."""
        return max(abs(self.full), abs(self.full + self.long_range))

    def attenuation(self, exponents: np.ndarray) -> np.ndarray:
        """A Gaussian's Schwarz factor under this operator, over that under `largest` / r.

        Its repulsion with itself is mostly of short range. A plain Gaussian would have half its exponent
        below; a third covers the wider products of p and d functions, to within a tenth.
        """
        if self.long_range <= 0 or self.full < 0:
            return np.ones_like(exponents)
        long_part = self.omega / np.sqrt(self.omega**2 + exponents / 3)
        return np.sqrt((self.full + self.long_range * long_part) / self.largest)
