"""Checks of `--quantum` on published simulations, whose files are given by their paths.

    python -m benchmarks.simulation frames bithio.xtc bithio.tpr 4 3 9
    python -m benchmarks.simulation series pyp.pqr CRO69 CRO69+2.5 CRO69+4

`frames` compares a dye and the water within so many angstrom with PySCF, on cuts of these frames that use
none of our code. VeloxChem's tests/data/ has bithiophene's. `series` gives a chromophore's lowest roots in
growing regions, and then in the whole molecule.
"""

import json
import subprocess
import sys

import numpy as np

METHOD = "--basis", "sto-3g", "--tda", "--quiet", "--json", "-"


def ours(*arguments):
    command = [sys.executable, "-m", "spamm_tdscf", *arguments, *METHOD]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def frames(trajectory, topology, reach, *numbers):
    import MDAnalysis
    from MDAnalysis import transformations
    from pyscf import gto, qmmm

    options = "--topology", topology, "--quantum", f":1+{reach}", "--frames", ",".join(numbers)
    universe = MDAnalysis.Universe(topology, trajectory)
    dye = universe.residues[0].atoms
    universe.trajectory.add_transformations(
        transformations.unwrap(universe.atoms),
        transformations.center_in_box(dye),
        lambda step: (universe.atoms.wrap(compound="residues", center="cog"), step)[1],
    )
    for frame in ours("ensemble", trajectory, *options)["frames"]:
        universe.trajectory[frame["frame"] - 1]
        region = dye | universe.select_atoms(f"byres around {reach} group dye", dye=dye)
        rest = universe.atoms - region
        atoms = [(atom.name[0], atom.position.astype(float)) for atom in region]
        mf = gto.M(atom=atoms, basis="sto-3g", verbose=0).RHF()
        mf = qmmm.mm_charge(mf, rest.positions.astype(float), rest.charges)
        td = mf.run(conv_tol=1e-8, direct_scf_tol=1e-10).TDA().run(nstates=1, conv_tol=3e-4)
        state = frame["states"][0]
        print(
            f"frame {frame['frame']}, {len(region)} atoms, the same: "
            f"{np.array_equal(region.indices + 1, frame['quantum']['atoms'])}; ours and PySCF's "
            f"ground state {frame['e_tot']:.6f} {mf.e_tot:.6f}, root {state['energy']:.6f} {td.e[0]:.6f}, "
            f"strength {state['oscillator_strength']:.4f} {td.oscillator_strength()[0]:.4f}",
            flush=True,
        )


def series(path, chromophore, *regions):
    for region in chromophore, *regions, None:
        result = ours(
            "run", path, "--nstates", "2", "--atoms", chromophore, *["--quantum", region] * bool(region)
        )
        states = ", ".join(
            f"{s['energy_ev']:.3f} eV (f {s['oscillator_strength']:.3f})" for s in result["states"]
        )
        print(
            f"{region or 'whole'}: {result['n_atoms']} atoms, charge {result['charge']}, {states}", flush=True
        )


if __name__ == "__main__":
    {"frames": frames, "series": series}[sys.argv[1]](*sys.argv[2:])
