"""Every threshold and convergence limit of a calculation."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real

from spamm_tdscf.errors import InputError

THRESHOLDS = ("tau_mtx", "tau_2e", "tau_coulomb", "tau_pair", "scf_tolerance")
INTEGRAL_MARGIN = 100  # tau_mtx over tau_2e, at the presets and by default
FINEST_GRID = 9
RUNG, GRID_RUNG = 10, 2  # between rungs: the ratio of the thresholds, and the levels of the grid
SINGLE_PRECISION = 2e-9  # float32 serves above this tau_mtx times the overlap's smallest eigenvalue
WELL_BEHAVED = 1e-2  # an overlap's eigenvalue above this no longer helps float32
WELL_CONDITIONED = 3e-4  # presets tighten once the overlap's smallest eigenvalue is below this
# With diffuse functions the lowest empty orbitals use the weak combinations, and their levels move by up to
# 4,000 times tau_2e. So presets tighten this many times sooner, until they have reached this share.
DIFFUSE_MARGIN, DIFFUSE_SHARE = 10, 0.03


@dataclass(frozen=True, init=False)
class Accuracy:
    """Thresholds and convergence limits. Those left out follow from those given.

    tau_mtx: matrix leaves with a smaller Frobenius norm are dropped.
    tau_2e: exchange quartets are skipped when Schwarz factors times density are smaller.
    tau_coulomb: the same for the Coulomb sums, and the bound on each multipole error.
    tau_pair: primitive pairs with a smaller Schwarz factor are never formed.
    scf_tolerance: the ground state has converged when no element of [F, P] is larger.
    epsilon: the relative error to which each excitation energy is converged.
    gamma: the largest gradient element at which the paper's solvers may stop.
    grid_level: PySCF's level of the exchange-correlation grid, 0 to 9.
    response_slack: the response screens integrals this many times more loosely than the ground state, and
        from 5 up drops leaves at a fifth of that. It is 1 unless given.
    xc_slack: the quadrature screens at this many times tau_2e. It is 1 unless given.
    conditioning_slack: Coulomb and exchange elements between functions that take no part in the overlap's
        weak combinations are screened up to this many times more loosely. It is 1 unless given.
    polarisation_slack: those between compact polarisation functions are screened up to this many times more
        loosely again. It is 1 unless given.
    """

    tau_mtx: float
    tau_2e: float
    tau_coulomb: float
    tau_pair: float
    scf_tolerance: float
    epsilon: float
    gamma: float
    grid_level: int
    response_slack: float
    xc_slack: float
    conditioning_slack: float
    polarisation_slack: float

    def __init__(
        self,
        tau_mtx: float | None = None,
        tau_2e: float | None = None,
        *,
        tau_coulomb: float | None = None,
        tau_pair: float | None = None,
        scf_tolerance: float | None = None,
        epsilon: float | None = None,
        gamma: float | None = None,
        grid_level: int | None = None,
        response_slack: float | None = None,
        xc_slack: float | None = None,
        conditioning_slack: float | None = None,
        polarisation_slack: float | None = None,
    ) -> None:
        names = [field.name for field in fields(self) if field.name != "grid_level"]
        slacks = response_slack, xc_slack, conditioning_slack, polarisation_slack
        given = (tau_mtx, tau_2e, tau_coulomb, tau_pair, scf_tolerance, epsilon, gamma, *slacks)
        for name, value in zip(names, given):
            if value is not None and not (isinstance(value, Real) and 0 < value < math.inf):
                raise InputError(f"{name} must be a positive number, not {value!r}")
        for name, slack in zip(names[-2:], slacks[-2:]):
            if slack is not None and slack < 1:
                raise InputError(f"{name} must be at least 1, not {slack!r}")
        if grid_level is not None and not (
            isinstance(grid_level, Integral) and 0 <= grid_level <= FINEST_GRID
        ):
            raise InputError(f"grid_level must be a whole number from 0 to {FINEST_GRID}, not {grid_level!r}")
        tau_mtx = tau_mtx or (10 * tau_2e if tau_2e else (epsilon or 1e-4) / 10)
        tau_2e = tau_2e or tau_mtx / INTEGRAL_MARGIN
        tau_coulomb = tau_coulomb or tau_2e / 10
        tau_pair = tau_pair or min(tau_2e, tau_coulomb) / 10
        scf_tolerance = scf_tolerance or 0.4 * max(tau_mtx, 10 * tau_2e)
        epsilon = epsilon or min(max(10 * tau_mtx, 100 * tau_2e), 1e-3)
        gamma = gamma or math.sqrt(epsilon) / 10
        if grid_level is None:
            grid_level = grid_level_for(epsilon)
        values = (tau_mtx, tau_2e, tau_coulomb, tau_pair, scf_tolerance, epsilon, gamma)
        for name, value in zip(names, (*values, *(slack or 1 for slack in slacks))):
            object.__setattr__(self, name, float(value))
        object.__setattr__(self, "grid_level", int(grid_level))

    @property
    def loosest_tau_2e(self) -> float:
        return self.tau_2e * self.conditioning_slack

    def tightened(self, factor: float) -> "Accuracy":
        """With thresholds this many times smaller, and the same convergence limits for the response."""
        thresholds = {name: getattr(self, name) / factor for name in THRESHOLDS}
        return replace(self, **thresholds)


# tau_mtx, tau_2e, and the promised relative error of each excitation energy
PRESETS = {
    "loose": (1e-4, 1e-6, 1e-3),
    "normal": (1e-5, 1e-7, 1e-4),
    "tight": (1e-7, 1e-9, 1e-6),
}
# The grid's level for LDAs and GGAs, and for meta-GGAs, whose roots would have to climb there anyway
PRESET_GRIDS = {"loose": (2, 4), "normal": (3, 5), "tight": (6, 9)}
PRESET_SLACK = 15.0  # omega is stationary in the response's vector, but not in the ground state's density
POLARISATION_SLACK = 16.0  # adds a tenth to the errors of exchange in def2-SVP, and saves a fifth of its work


def allows_single(tau_mtx: float, smallest_overlap: float = 1.0) -> bool:
    """Whether the response can be in float32."""
    return tau_mtx * min(smallest_overlap, WELL_BEHAVED) > SINGLE_PRECISION


def grid_level_for(epsilon: float, meta_gga: bool = False) -> int:
    """That of the preset whose promise is nearest."""
    return PRESET_GRIDS["loose" if epsilon > 3e-4 else "normal" if epsilon > 3e-6 else "tight"][meta_gga]


def resolve_accuracy(
    accuracy: "Accuracy | str",
    smallest_overlap: float = 1.0,
    meta_gga: bool = False,
    diffuse: bool = False,
    polarised: bool = False,
) -> Accuracy:
    """The thresholds for a preset's name; an `Accuracy` is used as given.

    S^-1/2 magnifies errors made in the atomic basis, so a preset's integral thresholds tighten with
    `smallest_overlap`, the smallest eigenvalue of S, for the functions that it magnifies. The quadrature's
    follow only its root: what matters of V_xc and f_xc has one index occupied.
    """
    if isinstance(accuracy, Accuracy):
        return accuracy
    if not isinstance(accuracy, str) or accuracy.lower() not in PRESETS:
        raise InputError(f"accuracy must be an Accuracy or one of {', '.join(PRESETS)}, not {accuracy!r}")
    tau_mtx, tau_2e, epsilon = PRESETS[accuracy.lower()]
    conditioning = min(1.0, smallest_overlap / WELL_CONDITIONED)
    share = conditioning
    if diffuse:
        share = min(share, max(smallest_overlap / WELL_CONDITIONED / DIFFUSE_MARGIN, DIFFUSE_SHARE))
    return Accuracy(
        tau_mtx,
        tau_2e * share,
        epsilon=epsilon,
        grid_level=grid_level_for(epsilon, meta_gga),
        response_slack=PRESET_SLACK,
        xc_slack=1.0 if accuracy.lower() == "tight" else conditioning**0.5 / share,
        conditioning_slack=1 / share,
        polarisation_slack=POLARISATION_SLACK if polarised else 1.0,
    )
