"""Exact exchange matrices."""

from spamm_tdscf.fock.exchange.build import Exchange

__all__ = ["Exchange"]
