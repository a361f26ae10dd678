"""What a whole spectrum costs, and PPV's polarizability."""

import numpy as np
from scipy.optimize import nnls

from benchmarks.bench import Bench
from benchmarks.report import HARTREE_IN_EV, derived, table

DAMPING = 0.15  # eV
TAILS = (0.0, 1.0, 3.0, 10.0)  # eV above the last root: where the roots that were not computed are put


def spectrum(bench: Bench) -> None:
    """PPV from 2.5 to 7 eV, its static polarizability per ring, and C60 up to 9 eV against its roots."""
    chains = bench.series(
        "ppv",
        "absorption",
        bench.sizes([2, 4, 8, 16, 32, 64]),
        window=[2.5, 7],
        damping=DAMPING,
        **bench.system(),
    )
    table(
        "rings | converged | builds | response / s | with the ground state / s | memory / MB",
        (
            (n, str(p["converged"]), p["n_builds"], p["response_seconds"], p["seconds"], p["peak_memory_mb"])
            for n, p in chains.items()
        ),
    )
    if {16, 32} <= chains.keys():
        derived(
            (f"{key}, 16 to 32 rings", chains[32][key] / chains[16][key]) for key in ("n_builds", "seconds")
        )
    static = bench.series("static", "polarizability", bench.sizes([1, 2, 4, 8, 16, 32, 64]), **bench.system())
    table(
        "rings | converged | alpha along the chain, per ring | mean, per ring | builds | response / s",
        (
            (
                n,
                str(p["converged"]),
                p["principal"][-1] / n,
                sum(p["principal"]) / 3 / n,
                p["n_builds"],
                p["response_seconds"],
            )
            for n, p in static.items()
        ),
    )
    _against_roots(bench)


def _against_roots(bench: Bench) -> None:
    """A minimal basis keeps the roots affordable. Benzene stands in for C60 in a quick run."""
    system = bench.system("ppv" if bench.quick else "fullerene", "sto-3g") | {
        "size": 1 if bench.quick else 60
    }
    window = [0, 9]
    curve = bench.point("c60", "absorption", window=window, damping=DAMPING, **system)
    roots = bench.point("c60-roots", "sticks", up_to=9, nstates=3 if bench.quick else 140, **system)
    if not (curve and roots):
        return
    ours = np.array(curve["im_alpha"])
    z = (np.linspace(*window, len(ours)) + 1j * DAMPING) / HARTREE_IN_EV
    poles = np.append(roots["energies"], roots["energies"][-1] + np.array(TAILS) / HARTREE_IN_EV)
    lines, tails = np.split((1 / (poles**2 - z[:, None] ** 2)).imag, [-len(TAILS)], axis=1)
    left = ours - lines @ roots["strengths"]
    derived(
        [
            ("roots", len(roots["energies"])),
            ("both converged", str(curve["converged"] and roots["converged"])),
            ("time of the spectrum over that of the roots", curve["seconds"] / roots["seconds"]),
            ("difference from the broadened sticks, over the peak", abs(left).max() / ours.max()),
            (
                "the same, after fitting the higher roots' tails",
                abs(left - tails @ nnls(tails, left)[0]).max() / ours.max(),
            ),
        ]
    )
