"""The commands that calculate, and the options of each."""

from argparse import Action, ArgumentParser
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from spamm_tdscf.accuracy import PRESETS
from spamm_tdscf.calculation import GUESSES, SOLVERS
from spamm_tdscf.cli.ensemble_request import EnsembleRequest
from spamm_tdscf.cli.excitons_request import ExcitonsRequest
from spamm_tdscf.cli.optimize_request import OptimizeRequest
from spamm_tdscf.cli.request import AXES, Request
from spamm_tdscf.cli.spectrum_request import SpectrumRequest

Add = Callable[..., Action]


class Job(NamedTuple):
    subject: str
    request: type[Request]
    module: str  # whose `run` does it
    add_options: Callable[[ArgumentParser], None]


def _run(job: ArgumentParser) -> None:
    add = _states(job)
    add("--spin-orbit", action="store_true", help="the triplets too, and their couplings to the singlets")
    _densities(add)


def _optimize(job: ArgumentParser) -> None:
    add = job.add_argument_group("optimisation").add_argument
    add("--state", type=int, metavar="N", help="the excited state, from 1; default: the ground state")
    add("--move", metavar="ATOMS", help="relax only these, such as 1-12,15 or CRO; default: all")
    add("--max-steps", type=int, metavar="N", help=f"default: {OptimizeRequest.max_steps}")
    add("-o", "--output", type=Path, required=True, metavar="XYZ", help="the geometry; steps go beside it")
    add = _roots(job)
    add("--plot", type=Path, metavar="PATH", help="the energies along the way as PNG, PDF or SVG")
    _densities(add)


def _densities(add: Add) -> None:
    add("--relaxed", action="store_true", help="each state's relaxed dipole, charges and difference density")
    add("--molden", type=Path, metavar="FOLDER", help="natural transition orbitals as Molden files")
    add("--cube", type=Path, metavar="FOLDER", help="transition, hole and electron densities as cube files")
    add("--cube-spacing", type=float, metavar="BOHR", help=f"default: {Request.cube_spacing}")


def _ensemble(job: ArgumentParser) -> None:
    job.add_argument("--frames", metavar="FIRST:LAST:STEP", help="from 1, as in 1:100:10; default: all")
    _states(job)


def _spectrum(job: ArgumentParser) -> None:
    add, damping = job.add_argument_group("spectrum").add_argument, SpectrumRequest.damping_ev
    add("--from-ev", type=float, required=True, metavar="EV", help="the lowest photon energy")
    add("--to-ev", type=float, required=True, metavar="EV", help="the highest")
    add("--damping-ev", type=float, metavar="EV", help=f"half width of each line; default: {damping}")
    add("--points", type=int, metavar="N", help="energies to write; default: 5 for each damping")
    _holes(add)
    add = _common(job, "3%%, 1%% (default) or 0.1%% of the peak")
    add("--csv", type=Path, metavar="PATH", help="the curves as CSV; with -, in place of the table")
    add("--plot", type=Path, metavar="PATH", help="the curve and its peaks' atoms as PNG, PDF or SVG")
    add("--axis", type=str.lower, choices=AXES, help="the plot's main unit; default: ev")


def _excitons(job: ArgumentParser) -> None:
    add = job.add_argument_group("sites").add_argument
    each = "the atoms of each; `molecules` takes each bonded piece, and a name like CLA each such residue"
    add("--sites", nargs="+", action="extend", required=True, metavar="ATOMS", help=each)
    add("--nstates", type=int, metavar="N", help="how many of each site's lowest singlets; default: 1")
    add("--tda", action="store_true", help="the Tamm-Dancoff approximation")
    add("--seed", type=int, metavar="N", help="of the random part of the guess; default: 0")
    add = _common(job)
    add("--csv", type=Path, metavar="PATH", help="the Hamiltonian as CSV; with -, in place of the table")
    add("--plot", type=Path, metavar="PATH", help="couplings, absorption and CD as PNG, PDF or SVG")
    add("--width-ev", type=float, metavar="EV", help=f"of its lines; default: {ExcitonsRequest.width_ev}")
    add("--axis", type=str.lower, choices=AXES, help="the plot's main unit; default: ev")
    add("--range", metavar="LOW:HIGH", help="of the curves, in the unit of the axis")


def _roots(job: ArgumentParser) -> Add:
    """Returns what adds to the outputs."""
    add = job.add_argument_group("states").add_argument
    add("--nstates", type=int, metavar="N", help="how many of the lowest states; default: 1")
    add("--triplet", action="store_true", help="triplets in place of singlets")
    add("--tda", action="store_true", help="the Tamm-Dancoff approximation")
    _holes(add)
    add("--solver", type=str.lower, choices=SOLVERS, help=f"default: {SOLVERS[0]}")
    add("--guess", type=str.lower, choices=GUESSES, help=f"default: {GUESSES[0]}")
    add("--seed", type=int, metavar="N", help="of the random part of the guess; default: 0")
    add = _common(job)
    add("--fragments", nargs="+", metavar="ATOMS", help="charge transfer between these, or `molecules`")
    return add


def _states(job: ArgumentParser) -> Add:
    """With their spectrum."""
    add = _roots(job)
    add("--csv", type=Path, metavar="PATH", help="the broadened spectrum; with -, in place of the table")
    add("--plot", type=Path, metavar="PATH", help="spectrum, holes and electrons as PNG, PDF or SVG")
    add("--width-ev", type=float, metavar="EV", help="of each line at half its height; default: 0.3")
    add("--axis", type=str.lower, choices=AXES, help="the plot's main unit; default: ev")
    add("--range", metavar="LOW:HIGH", help="of the curves, in the unit of the axis")
    return add


def _holes(add: Add) -> None:
    add("--atoms", metavar="ATOMS", help="the states of these atoms, such as 1-12,15 or TYR29")
    add("--edge", metavar="ELEMENT", help="X-ray absorption, with holes in this element's 1s orbitals")


def _common(job: ArgumentParser, errors: str = "1e-3, 1e-4 (default) or 1e-6") -> Add:
    """Returns what adds to the outputs."""
    add = job.add_argument_group("molecule").add_argument
    add("file", type=Path, metavar="FILE", help="XYZ, PDB, mmCIF, SDF, MOL2, GRO, Gaussian, ORCA and others")
    add("--basis", required=True, metavar="NAME", help="a name, such as 3-21g or def2-svp, or a file")
    add("--basis-on", nargs="+", action="extend", metavar="ATOMS=NAME", help="as in CRO+4=def2-svp")
    add("--charge", type=int, metavar="N", help="default: what the file states, else 0")
    add("--unit", metavar="{angstrom,bohr}", help="default: what the file states, else angstrom")
    add("--cart", action="store_true", help="Cartesian functions (6d, 10f) in place of spherical ones")
    add("--ecp", metavar="NAME", help="effective core potential or its file; default: the basis's own")

    add = job.add_argument_group("environment").add_argument
    add("--quantum", metavar="ATOMS", help="keep these quantum, as in CRO+4, and make the rest point charges")
    add("--topology", type=Path, metavar="FILE", help="atoms and charges: prmtop, TPR, top, PSF, PQR or MOL2")
    add("--point-charges", type=Path, metavar="FILE", help="rows of q x y z in angstrom, or PQR")
    add("--solvent", metavar="NAME", help="C-PCM: a name, or static and optical eps, as in 78.36,1.78")

    add = job.add_argument_group("method and accuracy").add_argument
    add("--xc", metavar="NAME", help="density functional, such as b3lyp; default: Hartree-Fock")
    add("--omega", type=float, metavar="X", help="range parameter in 1/bohr; default: the functional's own")
    add("--frozen-core", action="store_true", help="no holes in the core orbitals")
    add("--accuracy", type=str.lower, choices=PRESETS, help=f"relative error {errors}")
    add("--tau-mtx", type=float, metavar="X", help="threshold on blocks of matrices")
    add("--tau-2e", type=float, metavar="X", help="threshold on exchange integrals")
    add("--max-cycle", type=int, metavar="N", help="most iterations for the response")
    add("--max-scf-cycle", type=int, metavar="N", help="most iterations for the ground state")

    add = job.add_argument_group("resources").add_argument
    add("--threads", type=int, metavar="N", help="per rank; default: OMP_NUM_THREADS, else all cores")
    add("--max-memory", type=float, metavar="GB", help="keep the job within this; default: what is available")
    add("--checkpoint", type=Path, metavar="PATH", help="save progress here, and resume from it")

    add = job.add_argument_group("output").add_argument
    add("--quiet", action="store_true", help="no progress; warnings and errors still show")
    add("--json", type=Path, metavar="PATH", help="results as JSON; with -, in place of the table")
    add("--save-region", type=Path, metavar="XYZ", help="the quantum atoms, and beside them their charges")
    return add


JOBS = {
    "run": Job("the lowest excitations", Request, "job", _run),
    "spectrum": Job("the absorption spectrum", SpectrumRequest, "spectrum_job", _spectrum),
    "ensemble": Job("the mean spectrum over a trajectory", EnsembleRequest, "ensemble_job", _ensemble),
    "excitons": Job("the site energies and couplings", ExcitonsRequest, "excitons_job", _excitons),
    "optimize": Job("the relaxed geometry and the emission", OptimizeRequest, "optimize_job", _optimize),
}
