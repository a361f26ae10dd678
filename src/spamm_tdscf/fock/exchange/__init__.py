"""Exact exchange matrices.

McMurchie-Davidson integrals, with one ket pair in each SIMD lane and Pople s and p shells fused.

1. Kets go in batches of 16 that share a region, a magnitude and the kinds of their shells.
2. Batches that the density cannot lift above the threshold are left out. For the others, ONX's loops walk
   only the shells that the density connects to them, and each one's partners by falling Schwarz factor. A
   quartet's bound includes the sensitivities of the two shells that it adds to, and a range-separated
   hybrid has Schwarz factors of its own.
3. The columns of the density that a batch reads are transposed into lanes once, so digestion needs no
   gather or scatter. In a large molecule that waits on memory, so the next rows are prefetched, and a
   result's leaf exists only once it is added to.
4. Quartets up to 1e6 times the threshold run in float32, with coordinates as rounded part plus remainder,
   and the rest in float64. A symmetric density costs half the digestion, and both ranges of a range-
   separated hybrid share one pass.

The Boys function is shared with Coulomb, and takes one inverse root. It comes from a table in registers,
or, where those are too narrow, from one polynomial in a mapped variable. Small classes of quartets are
fully unrolled. The others are composed at run time from steps that depend on the bra's class, the ket's
class or the total order alone, so the code to compile grows with the number of pair classes, not its
square.
"""

from spamm_tdscf.fock.exchange.build import Exchange

__all__ = ["Exchange"]
