"""The point charges and the solvent of a PySCF ground state."""

from typing import Any

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.scf.environment import Environment

WATER_OPTICAL = 1.78  # what PySCF takes when it is given no optical constant


def split_environment(mf: Any) -> tuple[Any, Environment]:
    """A view of the ground state without PySCF's wrappers for the environment, and what they add."""
    name, charges, widths, solvent = type(mf).__name__, None, None, None
    if getattr(mf, "with_solvent", None) is not None and hasattr(mf, "undo_solvent"):
        solvent, mf = _solvent(mf.with_solvent, name), mf.undo_solvent()
    if getattr(mf, "mm_mol", None) is not None and hasattr(mf, "undo_qmmm"):
        particles, mf = mf.mm_mol, mf.undo_qmmm()
        if hasattr(particles, "lattice_vectors"):
            raise InputError(f"PySCF's {name} has periodic QM/MM charges, which are not supported")
        charges = particles.atom_charges(), particles.atom_coords()
        if getattr(particles, "charge_model", "point") == "gaussian":
            widths = 1 / particles.get_zetas()
    return mf, Environment.of(charges, solvent)._replace(widths=widths)


def _solvent(model: Any, name: str) -> Any:
    from pyscf.data.nist import BOHR
    from pyscf.dft.gen_grid import LEBEDEV_ORDER
    from pyscf.solvent import pcm

    from spamm_tdscf.molecule.environment.solvents import resolve_solvent

    kind = model.method if type(model) is pcm.PCM else type(model).__name__
    if type(model) is not pcm.PCM or kind.upper() not in ("C-PCM", "CPCM"):
        raise InputError(f"PySCF's {name} uses the solvent model {kind}; only C-PCM is supported")
    switching = getattr(model, "surface_discretization_method", "SWIG")
    if switching.upper() != "SWIG":
        raise InputError(f"PySCF's {name} uses the solvent surface {switching}; only SWIG is supported")
    if model.frozen:
        raise InputError(f"PySCF's {name} uses a frozen solvent, which is not supported")
    if model.equilibrium_solvation:
        raise InputError(
            f"PySCF's {name} asks for equilibrium_solvation, which is not supported; for the same "
            "excitations, unset it and make eps_optical equal to eps"
        )
    optical = model.get_eps_optical() if hasattr(model, "get_eps_optical") else WATER_OPTICAL
    radii = model.radii_table
    if radii is None:
        radii = model.vdw_scale * pcm.modified_Bondi + model.r_probe / BOHR
    elif isinstance(radii, dict):
        radii = [radii.get(number, 0.0) for number in range(len(pcm.modified_Bondi))]
    # PySCF allows an optical constant above the static one, and a user's pair does not.
    return resolve_solvent((model.eps, 1.0))._replace(
        eps_optical=float(optical),
        radii=np.array(radii, float),
        points_per_sphere=LEBEDEV_ORDER[model.lebedev_order],
    )
