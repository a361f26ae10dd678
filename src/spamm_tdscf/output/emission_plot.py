"""The picture of an optimisation: both states' energies from step to step, and the largest force."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spamm_tdscf.output.emission import Course
from spamm_tdscf.output.plot import COLOURS
from spamm_tdscf.runtime.files import atomic_file


def write_emission_plot(path: Path, title: str, course: Course) -> None:
    figure = Figure(figsize=(8, 3.4), dpi=120, layout="constrained")
    figure.suptitle(title + ("" if course.converged else " (not converged)"), parse_math=False)
    levels, forces = figure.subplots(1, 2, width_ratios=[3, 2])
    steps, (blue, red) = np.arange(len(course.energies)), COLOURS.values()
    ground = course.energies - course.excitations
    ground, excited = ground - ground[0], course.energies - ground[0]
    levels.plot(steps, ground, "o-", color=blue, markersize=4, label="ground state")
    if course.state:
        levels.plot(steps, excited, "o-", color=red, markersize=4, label=f"state {course.state}")
        arrows = (
            (0, 0.0, course.absorption, f"absorption\n{course.absorption:.3f} eV", "left"),
            (steps[-1], excited[-1], ground[-1], f"emission\n{course.emission:.3f} eV", "right"),
        )
        for step, start, end, label, side in arrows[: 1 + course.emits]:
            levels.annotate("", (step, end), (step, start), arrowprops={"arrowstyle": "-|>", "color": "0.2"})
            offset = 6 if side == "left" else -6, 0
            levels.annotate(
                label, (step, (start + end) / 2), offset, textcoords="offset points", ha=side, va="center"
            )
        levels.update_datalim([(0, course.absorption)])
        levels.legend(loc="center", frameon=False)
    levels.set_ylabel("energy (eV)")
    forces.semilogy(steps, course.largest_forces, "o-", color="0.2", markersize=4)
    forces.set_ylabel("largest force (hartree/bohr)")
    for axes in levels, forces:
        axes.set_xlabel("step")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
