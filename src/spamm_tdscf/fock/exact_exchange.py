"""How much exact exchange a model has, and at which range."""

from typing import NamedTuple


class ExactExchange(NamedTuple):
    """Exchange under the operator (full + long_range * erf(omega r)) / r. The default is Hartree-Fock."""

    full: float = 1.0
    long_range: float = 0.0
    omega: float = 0.0

    @property
    def largest(self) -> float:
        """The largest share at any distance; zero for a pure functional."""
        return max(abs(self.full), abs(self.full + self.long_range))
