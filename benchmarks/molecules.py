"""The benchmarks' molecules, each a family and a size."""

import os
from itertools import product
from pathlib import Path

import numpy as np
from pyscf import gto

from spamm_tdscf import structures
from spamm_tdscf.molecule.formats import read_geometry
from spamm_tdscf.molecule.geometry import Geometry
from spamm_tdscf.molecule.reader import build_molecule

OXYGEN_DISTANCE, OH_BOND, HOH_ANGLE, DISORDER = 2.76, 0.9572, np.radians(104.52), 0.05  # angstrom
SCREW_STEP = 0.350169843  # angstrom: the (4,3) tube's period over its 74 pairs of carbons
TETRAHEDRON = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])


def find(name: str) -> Path | None:
    """A published file, in one of the folders that BENCHMARK_INPUTS lists as PATH does."""
    paths = (Path(folder, name) for folder in os.environ.get("BENCHMARK_INPUTS", "").split(os.pathsep))
    return next((path.resolve() for path in paths if path.is_file()), None)


def build(molecule: str, size: int, basis: str) -> gto.Mole:
    return build_molecule(FAMILIES[molecule](size), basis)


def write_xyz(folder: str, molecule: str, size: int) -> Path:
    geometry, path = FAMILIES[molecule](size), Path(folder, f"{molecule}{size}.xyz")
    atoms = [f"{s} {x:.8f} {y:.8f} {z:.8f}" for s, (x, y, z) in zip(geometry.labels, geometry.positions)]
    path.write_text("\n".join([str(len(atoms)), molecule, *atoms, ""]))
    return path


def nanotube(carbons: int) -> Geometry:
    """The shortest (4,3) tube with at least this many carbons.

    A screw motion takes each pair of carbons into the next, so whole steps give all tubes the same ends.
    """
    return structures.nanotube_geometry(-(-carbons // 2) * SCREW_STEP)


def water_cluster(waters: int, seed: int = 0) -> Geometry:
    """A ball of cubic ice with disordered protons: a water inside gives two hydrogen bonds and takes two."""
    rng = np.random.default_rng(seed)
    period = 4 * (int((waters / 4) ** (1 / 3)) + 2)  # in quarters of the cubic cell
    donations = _ice_rules(period, rng)
    sites = sorted(donations, key=lambda site: np.linalg.norm(np.array(site) - period / 2 - (0.5, 0.4, 0.3)))
    positions = []
    for site in sites[:waters]:
        oxygen = np.array(site) * OXYGEN_DISTANCE / np.sqrt(3) + rng.normal(0, DISORDER, 3)
        first, second = donations[site]
        along, across = (x / np.linalg.norm(x) for x in (first + second, first - second))
        middle, arm = (
            oxygen + OH_BOND * np.cos(HOH_ANGLE / 2) * along,
            OH_BOND * np.sin(HOH_ANGLE / 2) * across,
        )
        positions += [oxygen, middle + arm, middle - arm]
    return Geometry(f"{waters} waters", ["O", "H", "H"] * waters, np.array(positions))


def _ice_rules(period: int, rng: np.random.Generator) -> dict[tuple, list[np.ndarray]]:
    """The two bonds that each site of a periodic diamond lattice donates.

    A random walk over unused bonds ends where it began, so it enters each site as often as it leaves.
    """
    corners = [site for site in product(range(0, period, 2), repeat=3) if sum(site) % 4 == 0]
    unused = {site: list(map(tuple, TETRAHEDRON)) for site in corners}
    unused |= {tuple(x + 1 for x in site): list(map(tuple, -TETRAHEDRON)) for site in corners}
    donations = {site: [] for site in unused}
    for start in donations:
        site = start
        while unused[site]:
            step = np.array(unused[site].pop(rng.integers(len(unused[site]))))
            donations[site].append(step)
            site = tuple((site + step) % period)
            unused[site].remove(tuple(-step))
    return donations


def _example(name: str, atoms: int | None = None) -> Geometry:
    """Its first `atoms`."""
    whole = read_geometry(Path(__file__).parent.parent / "examples" / name)
    return Geometry(name, whole.labels[:atoms], whole.positions[:atoms])


FAMILIES = {
    "ethylene": lambda size: _example("ring.xyz", 6),
    "nanotube": nanotube,
    "nitroaniline": lambda size: _example("nitroaniline.xyz"),
    "polyyne": structures.polyyne_geometry,
    "ppv": structures.ppv_geometry,
    "water": water_cluster,
}
