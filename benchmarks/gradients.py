"""The cost of an excited state's gradient beside that of its energy.

python -m benchmarks.gradients ppv:32 ppv:64
python -m benchmarks.gradients benchmarks/coumarin151.xyz --basis def2-svp --xc b3lyp --pyscf
"""

import argparse
import time

import numpy as np
from pyscf import dft, scf, tdscf

import spamm_tdscf as st
from spamm_tdscf.runtime import ledger, memory


def timed(work):
    """Its result, its CPU seconds and its ledger."""
    with ledger.recording() as record:
        start = time.process_time()
        return work(), time.process_time() - start, record


def ours(mol, xc, solvent):
    td, energy, _ = timed(lambda: st.TDDFT(st.RKS(mol, xc, solvent=solvent)).run())
    before = memory.peak()
    gradient, seconds, record = timed(td.gradient)
    print(f"  energy {energy:.1f} s, gradient {seconds:.1f} s of CPU: {seconds / energy:.2f} times")
    print(f"  peak memory {before / 1e9:.2f} GB, then {memory.peak() / 1e9:.2f} GB")
    print(f"  omega {td.e[0]:.6f}, net force {abs(gradient.sum(0)).max():.1e}")
    shares = {name: round(x / record.seconds["gradient"], 2) for name, x in record.seconds.items()}
    print(f"  shares of the gradient's time {shares}", flush=True)
    return gradient, energy + seconds, record.work


def theirs(mol, xc):
    """With PySCF's defaults."""
    mf = scf.RHF(mol) if xc == "hf" else dft.RKS(mol, xc=xc)
    return tdscf.TDDFT(mf.run()).run(nstates=1).Gradients().kernel(state=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("molecules", nargs="+", help="files, or ppv:RINGS")
    parser.add_argument("--basis", default="3-21g")
    parser.add_argument("--xc", default="hf")
    parser.add_argument("--charge", type=int)
    parser.add_argument("--solvent")
    parser.add_argument("--pyscf", action="store_true", help="time PySCF too, in vacuum")
    options, last = parser.parse_args(), None
    for name in options.molecules:
        if name.startswith("ppv:"):
            mol = st.structures.ppv(int(name[4:]), options.basis)
        else:
            mol = st.read_molecule(name, options.basis, options.charge)
        if last is None:  # loads or compiles the kernels
            small = st.read_molecule(st.structures.polyyne(4), options.basis)
            st.TDDFT(st.RKS(small, options.xc, solvent=options.solvent), nstates=1).run().gradient()
        print(f"{name}: {mol.natm} atoms, {mol.nao} functions", flush=True)
        gradient, seconds, work = ours(mol, options.xc, options.solvent)
        if last:
            print("  counted work over the last:", {k: round(work[k] / last[k], 2) for k in work if last[k]})
        last = work
        if options.pyscf:
            reference, slow, _ = timed(lambda mol=mol: theirs(mol, options.xc))
            difference = np.abs(gradient - reference).max()
            print(f"  PySCF {slow:.0f} s: {slow / seconds:.1f} times as long; it differs by {difference:.1e}")


if __name__ == "__main__":
    main()
