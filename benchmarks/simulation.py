"""`ensemble` against PySCF for a dye and the water within so many angstrom, cut with none of our code.

    python -m benchmarks.simulation bithio.xtc bithio.tpr 4 3 9

takes 4 angstrom, and frames 3 and 9. VeloxChem's tests/data/ has these files, of bithiophene.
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


if __name__ == "__main__":
    frames(*sys.argv[1:])
