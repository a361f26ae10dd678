"""A density functional from libxc, by name: what it is made of, and its derivatives."""

import ctypes
import math
import re
import warnings
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pyscf import lib

from spamm_tdscf.errors import InputError, InputWarning
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.fock.xc.names import meaning, nearest, omegas_in_use

SUPPORTED = "LDAs, GGAs, meta-GGAs, and their global and range-separated hybrids are supported"
DOUBLE_HYBRID = re.compile(r"B2(GP|K|T)?[-_]?PLYP|MPW2[-_]?PLYP|DSD|XYG|PWPB95|MP2|[-_0I]DH\b|PBE0[-_]2\b")
UNKNOWN_DISPERSION = re.compile(r"-D([234]|\b)|[-_]3C\b")
NAMED_IN_LIBXC = re.compile(r"(HYB_)?GGA_\w+")
FITTED_WITH_DISPERSION = re.compile(r"_(D\d?|3C)$")
HYPHEN = re.compile(r"(?<=\w)-(?=\w)(?![^-+,]*\*)")  # no blank or factor shows it to be a minus

# Values from libxc's header
META_GGA_FAMILIES = {4, 64}
EXCHANGE_KIND, CORRELATION_KIND, KINETIC_KIND = 0, 1, 3
HAS_ENERGY, HAS_SECOND_DERIVATIVES, THREE_DIMENSIONAL = 1 << 0, 1 << 2, 1 << 7
RANGE_SEPARATED = 1 << 8 | 1 << 11
NON_LOCAL, YUKAWA, LAPLACIAN = 1 << 10, 1 << 9 | 1 << 12, 1 << 15
TAU_TAU, RHO_TAU, SIGMA_TAU = 4, 6, 9  # places among the second derivatives that PySCF returns


class Component(NamedTuple):
    """One of libxc's functionals."""

    name: str
    family: int
    kind: int
    flags: int


class Functional:
    """`exchange` is the share of exact exchange; `semilocal` says whether anything is left to integrate.

    `meta` says whether that depends on tau.
    `tuned_omega` is the range parameter if it is not the functional's own.
    """

    def __init__(self, name: str, omega: float | None = None) -> None:
        if not isinstance(name, str) or not name.strip(" ,"):
            raise InputError(f"the functional must be a name such as 'b3lyp', not {name!r}")
        self.name = name.strip()
        self._code, dispersion, self._without_vv10 = meaning(self.name)
        self.exchange, self.semilocal, self.meta = ExactExchange(), False, False
        self.tuned_omega: float | None = None
        parts = [] if self._code == "HF" else self._read()  # spares Hartree-Fock the import of libxc
        if omega is not None:
            self._tune(omega, parts)
        elif in_use := omegas_in_use(self._code):
            raise self._refusal(f"has no agreed range parameter ({in_use}); give omega (--omega)")
        if dispersion or any(FITTED_WITH_DISPERSION.search(part.name) for part in parts):
            message = f"the total energy lacks the dispersion term of {self.name}; excitations do not need it"
            warnings.warn(message, InputWarning, stacklevel=1)

    def __repr__(self) -> str:
        return f"Functional({self.name!r}" + (f", omega={self.tuned_omega})" if self.tuned_omega else ")")

    def means_the_same_in_pyscf(self) -> bool:
        """For a name that PySCF knows."""
        from pyscf.dft import libxc

        if self._code == "HF":
            return True
        (ours, our_terms), (theirs, their_terms) = map(libxc.parse_xc, (self._code, self.name))
        return np.array_equal(ours, theirs) and sorted(our_terms) == sorted(their_terms)

    def _read(self) -> list[Component]:
        if DOUBLE_HYBRID.search(self._code):
            raise self._refusal(f"is a double hybrid; {SUPPORTED}")
        if UNKNOWN_DISPERSION.search(self._code) and not NAMED_IN_LIBXC.fullmatch(self._code):
            raise self._refusal(
                f"is a composite method, or has an unknown dispersion correction{self._hint()}"
            )
        self._code, terms = self._parse()
        self._check_hyphens()
        parts = [self._checked(number) for number, _ in terms]
        self.meta = any(part.family in META_GGA_FAMILIES for part in parts)
        self.exchange, self.semilocal = self._exact_exchange(), bool(terms)
        if not all(map(math.isfinite, (*self.exchange, *(factor for _, factor in terms)))):
            raise self._refusal("has a coefficient that is not a finite number")
        self._check_whole(parts, [factor for _, factor in terms])
        return parts

    def _check_whole(self, parts: list[Component], factors: list[float]) -> None:
        """PySCF also takes the name of one half of a functional, and adds up whatever a comma joins."""
        if self._code == "LDA":
            raise self._refusal(
                "is exchange alone in PySCF, but not in other programs; write 'svwn5' for the whole LDA, "
                "or 'slater' for its exchange"
            )
        if not any(self.exchange) and all(part.kind == CORRELATION_KIND for part in parts):
            raise self._refusal("has no exchange; join one to it with a comma, as in 'b88,lyp'")
        correlation = sum(factor for part, factor in zip(parts, factors) if part.kind != EXCHANGE_KIND)
        if "," in self.name and round(correlation, 6) > 1 and not re.search(r"[+*]", self.name):
            raise self._refusal("counts correlation twice; only exchange goes before the comma")

    def _tune(self, omega: float, parts: list[Component]) -> None:
        if isinstance(omega, Real) and omega == self.exchange.omega:
            return
        if isinstance(omega, bool) or not isinstance(omega, Real) or not 0 < omega < math.inf:
            raise InputError(f"omega must be a positive number, in 1/bohr, not {omega!r}")
        if not self.exchange.omega:
            raise self._refusal("is not range-separated, so it has no omega to set")
        probe = np.full((4 + self.meta, 1), 0.1)
        before = self.potential(probe)[0] if parts else None
        self.tuned_omega = float(omega)
        self.exchange = self.exchange._replace(omega=self.tuned_omega)
        if any(part.flags & RANGE_SEPARATED for part in parts) and self.potential(probe)[0] == before:
            raise self._refusal("has an omega that libxc does not let PySCF change")

    def potential(self, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energy per volume, and its derivatives by the rows of `density`.

        Those are rho, its gradient, and for a meta-GGA the kinetic energy density tau.
        """
        per_electron, first, _ = self._derivatives(density, spin=0, order=1)
        field = np.zeros_like(density)
        field[0] = first[0]
        if len(first) > 1:
            field[1:4] = 2 * first[1] * density[1:4]
        if self.meta:
            field[4] = first[2]
        return per_electron * density[0], field

    def kernel(self, density: np.ndarray, singlet: bool) -> np.ndarray:
        """Rows (a, b, c, d) of f_aa + f_ab for singlets, or of f_aa - f_ab for triplets.

        With u the direction of the gradient of `density`, a change n of one spin's density, with
        gradient g, changes that spin's `potential` by a n + b u.g and (b n + c u.g) u + d g.
        A meta-GGA has three more rows, which couple tau to n, to u.g and to itself.
        """
        rows, slope = np.zeros((7 if self.meta else 4, density.shape[1])), np.sqrt((density[1:4] ** 2).sum(0))
        if singlet:
            _, first, second = self._derivatives(density, spin=0, order=2)
            rows[0] = 2 * second[0]
            if len(first) > 1:
                rows[1:4] = 4 * slope * second[1], 8 * slope**2 * second[2], 4 * first[1]
            if self.meta:
                rows[4:] = 2 * second[RHO_TAU], 4 * slope * second[SIGMA_TAU], 2 * second[TAU_TAU]
            return rows
        _, first, second = self._derivatives(np.array([density / 2] * 2), spin=1, order=2)
        rows[0] = second[0][:, 0] - second[0][:, 1]
        if len(first) > 1:
            rows[1] = slope * (second[1][:, 0] - second[1][:, 2])
            rows[2] = slope**2 * (second[2][:, 0] - second[2][:, 2])
            rows[3] = 2 * first[1][:, 0] - first[1][:, 1]
        if self.meta:
            rows[4:] = [second[pair][:, 0] - second[pair][:, 1] for pair in (RHO_TAU, SIGMA_TAU, TAU_TAU)]
            rows[5] *= slope
        return rows

    def _derivatives(self, density: np.ndarray, spin: int, order: int) -> tuple[np.ndarray, list, Any]:
        """libxc's energy per electron, and its derivatives by those of rho, |grad rho|^2, tau that it has."""
        from pyscf.dft import libxc

        variables = density[..., 0, :] if libxc.is_lda(self._code) else density
        with lib.with_omp_threads(1):  # holds for this thread alone; our own threads fill the cores
            energy, first, second, _ = libxc.eval_xc(
                self._code, variables, spin, deriv=order, omega=self.tuned_omega
            )
        return energy, [derivative for derivative in first if derivative is not None], second

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"the functional {self.name!r} {reason}")

    def _parse(self) -> tuple[str, tuple[tuple[int, float], ...]]:
        """The spelling that PySCF understands, and libxc's number and the factor of each term."""
        from pyscf.dft import libxc

        # PySCF reads most hyphens as minus signs: PBE0-13 would be PBE0 less libxc's functional 13.
        one_word = re.fullmatch(r"[\w-]+", self._code)
        for spelling in [self._code.replace("-", "_")] * bool(one_word) + [self._code]:
            try:
                return spelling, libxc.parse_xc(spelling)[1]
            except (KeyError, ValueError, IndexError, NotImplementedError) as error:
                cause = error
        raise self._refusal(
            f"is not one that PySCF knows ({str(cause).strip(chr(34))}){self._hint()}"
        ) from cause

    def _hint(self) -> str:
        return f"; did you mean {' or '.join(close)}?" if (close := nearest(self.name)) else ""

    def _check_hyphens(self) -> None:
        """PySCF subtracts after any hyphen outside a few names: PW91-PW91 would be nothing at all."""
        code = self._code
        for hyphen in HYPHEN.finditer(code):
            joined, fused, paired = (
                code[: hyphen.start()] + x + code[hyphen.end() :] for x in ("_", "", ",")
            )
            if _terms(joined) == _terms(code):
                continue
            fault = "has a hyphen that PySCF reads as a minus sign"
            meant = next((repr(x) for x in (joined, fused, paired) if _terms(x)), "'exchange,correlation'")
            raise self._refusal(f"{fault}; write {meant}, or put blanks around the sign to subtract")

    def _checked(self, number: int) -> Component:
        if (part := _component(number)) is None:
            raise self._refusal(f"names number {number}, which libxc does not have")
        faults = {
            "the Laplacian of the density": part.flags & LAPLACIAN,
            "non-local correlation": part.flags & NON_LOCAL and not self._without_vv10,
            "Yukawa range separation": part.flags & YUKAWA,
            "a kinetic energy functional": part.kind == KINETIC_KIND,
            "a functional for fewer than three dimensions": not part.flags & THREE_DIMENSIONAL,
            "a potential without an energy": not part.flags & HAS_ENERGY,
            "a functional without second derivatives": not part.flags & HAS_SECOND_DERIVATIVES,
        }
        for fault, found in faults.items():
            if found:
                raise self._refusal(f"needs {fault} ({part.name}); {SUPPORTED}")
        if part.name.endswith("_3C") and part.name not in self._code:
            raise self._refusal(f"is a composite method; {part.name!r} is its functional alone")
        return part

    def _exact_exchange(self) -> ExactExchange:
        """PySCF's operator is (alpha + beta erfc(omega r)) / r."""
        from pyscf.dft import libxc

        try:
            omega, alpha, beta = map(float, libxc.rsh_coeff(self._code))
        except (AssertionError, AttributeError, KeyError, ValueError) as error:
            raise self._refusal("needs exactly one range parameter omega, for an error function") from error
        if omega < 0:
            raise self._refusal("has a negative range parameter omega")
        if omega == 0:
            return ExactExchange(float(libxc.hybrid_coeff(self._code)))
        return ExactExchange(alpha + beta, -beta, omega) if beta else ExactExchange(alpha)


def _terms(code: str) -> tuple | None:
    """PySCF's reading of a functional, or None if it has none."""
    from pyscf.dft import libxc

    try:
        return libxc.parse_xc(code)
    except (KeyError, ValueError, IndexError, NotImplementedError):
        return None


def _component(number: int) -> Component | None:
    """From libxc's own interface, since PySCF passes on only some of the flags."""
    library = lib.load_library("libxc_itrf")

    def ask(function: str, result: Any, *arguments: Any) -> Any:
        return ctypes.CFUNCTYPE(result, *map(type, arguments))((f"xc_{function}", library))(*arguments)

    handle = ctypes.c_void_p(ask("func_alloc", ctypes.c_void_p))
    try:
        if number >= 2**31 or ask("func_init", ctypes.c_int, handle, ctypes.c_int(number), ctypes.c_int(1)):
            return None
        info = ctypes.c_void_p(ask("func_get_info", ctypes.c_void_p, handle))
        facts = [ask(f"func_info_get_{fact}", ctypes.c_int, info) for fact in Component._fields[1:]]
        ask("func_end", None, handle)
        return Component(
            ask("functional_get_name", ctypes.c_char_p, ctypes.c_int(number)).decode().upper(), *facts
        )
    finally:
        ask("func_free", None, handle)
