"""The operator L as the paper has it, on square matrices in the block P x Q of the Loewdin basis."""

from spamm_tdscf.matrix import SpammMatrix, combine, products
from spamm_tdscf.matrix.triples import sandwich
from spamm_tdscf.response.duals import Dual, merge, peak, truncate
from spamm_tdscf.response.operator import AO_SHARE, Liouvillian


class SquareLiouvillian:
    """The steps of the paper's MATBST: merge, annihilate, truncate, build, split and truncate."""

    def __init__(self, operator: Liouvillian) -> None:
        ground, dtype = operator.ground, operator.dtype
        self.operator, self.tau, self.singlet = operator, operator.tau, operator.singlet
        one, level = (
            SpammMatrix.identity(ground.basis.size),
            (ground.spectrum.homo + ground.spectrum.lumo) / 2,
        )
        self.fock = combine([1.0, -level], [ground.fock, one], dtype=dtype)  # smaller norms cull better
        self.occupied = operator.orbitals.projector()
        self.virtual = combine([1.0, -1.0], [one, ground.density], dtype=dtype)

    def __call__(self, duals: list[Dual]) -> list[Dual]:
        return [truncate(self.split(v, self.build(v)), self.tau) for v in map(merge, duals)]

    def annihilate(self, dual: Dual, size: float | None = None) -> Dual:
        """P x Q of each channel. `size` is the peak of the vector that it came from, by default its own."""
        cull, dtype = self.operator.culling(peak(dual) if size is None else size), self.operator.dtype
        return tuple(sandwich(self.occupied, x.astype(dtype), self.virtual, self.tau, cull) for x in dual)

    def build(self, v: SpammMatrix) -> SpammMatrix:
        """G[v] in the Loewdin basis."""
        operator = self.operator
        z, cull = operator.inverse_root, operator.culling(v.peak)
        (field,) = operator.build([sandwich(z, v, z, AO_SHARE * self.tau, cull)])
        return sandwich(z, field.astype(operator.dtype), z, self.tau, cull, operator.finer)

    def split(self, v: SpammMatrix, field: SpammMatrix) -> Dual:
        """K p = -f_-(L[v]) and T q = -f_+(L[v]). On these blocks, the commutator with P is only a sign."""
        commutator = products([(1.0, v, self.fock), (-1.0, self.fock, v)], self.operator.culling(v.peak))
        direct = field + commutator
        if self.operator.channels == 1:
            return self.annihilate((direct,), v.peak)
        mirrored = (field - commutator).T
        return self.annihilate((direct + mirrored, direct - mirrored), v.peak)
