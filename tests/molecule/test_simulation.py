"""Cutting a quantum region, periodic boxes, topologies and trajectories."""

import gzip
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import simulations as sim
from pyscf.data.nist import BOHR
from scipy.spatial.distance import cdist, pdist

import spamm_tdscf as st
from spamm_tdscf.cli.inputs import read_inputs
from spamm_tdscf.cli.request import Request
from spamm_tdscf.cli.stages import method_for
from spamm_tdscf.molecule.roster import roster_of
from spamm_tdscf.molecule.selection import select_atoms
from spamm_tdscf.molecule.simulation import library, periodic
from spamm_tdscf.molecule.simulation.snapshot import snapshot
from spamm_tdscf.molecule.simulation.system import graph
from spamm_tdscf.molecule.simulation.trajectory import Trajectory

pytestmark = pytest.mark.filterwarnings("ignore:::MDAnalysis")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def embedded(file, quantum, **options):
    request = Request(file=Path(file), basis="sto-3g", quantum=quantum, **options)
    return method_for(request, *read_inputs(request))


def test_a_side_chain_is_capped_and_its_neighbours_inherit_the_charge():
    rows = sim.peptide("a.pqr", "ADA", charged=True)
    mf = embedded("a.pqr", "ASP2:CB,ASP2:CG")
    place = {f"{row[3]}{row[4]}:{row[2]}": n for n, row in enumerate(rows)}
    table, roster = np.array([row[5:9] for row in rows], float), roster_of(mf.mol)
    alpha, beta, kept = place["ASP2:CA"], place["ASP2:CB"], list(roster.serials[:-1])
    assert (sorted(mf.mol.elements), mf.mol.charge) == (list("CCHHHOO"), -1)
    along = table[alpha, :3] - table[beta, :3]
    assert roster.angstrom[-1] == pytest.approx(table[beta, :3] + 1.09 * along / np.linalg.norm(along))
    heirs = [
        n for n in np.flatnonzero(cdist(table[:, :3], table[[alpha], :3]) < 1.7) if n not in (alpha, beta)
    ]
    table[heirs, 3] += (table[alpha, 3] + table[kept, 3].sum() + 1) / 3
    rest = np.delete(table, [alpha, *kept], axis=0)
    rest = rest[rest[:, 3] != 0]
    assert np.column_stack([BOHR * mf.point_charges[1], mf.point_charges[0]]) == pytest.approx(rest)
    assert [roster.label(atom) for atom in (0, 6)] == ["ASP2:CB", "ASP2:CB(cap)"]
    assert select_atoms(mf.mol, [f"{beta + 1}", "asp2:cb", "ASP2:OD1"]) == [[0, 6], [0, 6], [2]]
    with pytest.raises(st.InputError, match="none of the quantum atoms"):
        select_atoms(mf.mol, ["1"])


@pytest.mark.filterwarnings("error::spamm_tdscf.InputWarning")
def test_any_selection_is_cut_at_single_bonds_with_its_groups_charge_and_the_total_kept():
    rows, rng = sim.peptide("a.pqr", "GKPWDFD", charged=True), np.random.default_rng(0)
    for _ in range(25):
        chosen = rng.choice(len(rows), rng.integers(1, 6), replace=False)
        mf = embedded("a.pqr", ",".join(str(atom + 1) for atom in chosen))
        roster, (charges, bohr) = roster_of(mf.mol), mf.point_charges
        names = [rows[serial][2] for serial in roster.serials[: -roster.caps]]
        assert set(chosen) <= set(roster.serials)
        assert mf.mol.charge == names.count("NZ") - names.count("OD2")
        assert mf.mol.charge + charges.sum() == pytest.approx(-1, abs=1e-3)
        assert cdist(roster.angstrom, BOHR * bohr).min() > 1.1
        assert pdist(roster.angstrom[-roster.caps :]).min(initial=9) > 1.6
        for ends in mf.mol._region["cuts"]:
            atoms = {end.partition(":")[2] for end in ends}
            assert all(name[0] == "C" for name in atoms) and atoms & {"CA", "CB", "CG", "CD", "CE"}
            assert ends[0][:3] not in ("TRP", "PHE") or atoms & {"CA", "CB"}


def test_the_regions_charge_is_not_guessed_nor_overruled():
    sim.peptide("a.pqr", "ADA", charged=True)
    with pytest.raises(st.InputError, match="--charge is 1, but the quantum region's is -1"):
        embedded("a.pqr", "ASP2", charge=1)
    radical = ["ATOM 1 O OH 9 30.0 0.0 0.0 -0.400 1.5", "ATOM 2 H OH 9 30.0 0.0 0.97 0.400 1.0"]
    Path("b.pqr").write_text(Path("a.pqr").read_text() + "\n".join(radical))
    with pytest.raises(st.InputError, match=r"in doubt.*OH9:O add up to 0\.00"):
        embedded("b.pqr", "OH9,ASP2")
    assert embedded("b.pqr", "OH9,ASP2", charge=-2).mol.charge == -2


def test_a_waters_extra_site_is_a_charge_outside_the_region_and_nothing_within():
    atoms = [
        ("OW", 0, 0, 0.0),
        ("HW1", 0.757, 0.586, 0.52),
        ("HW2", -0.757, 0.586, 0.52),
        ("MW", 0, 0.15, -1.04),
    ]
    rows = [
        f"ATOM {4 * n + k + 1} {name} SOL {n + 1} {3.0 * n:.3f} {y:.3f} {z:.3f} {charge:.3f} 1.000"
        for n in range(2)
        for k, (name, y, z, charge) in enumerate(atoms)
    ]
    Path("a.pqr").write_text("\n".join(rows))
    mf = embedded("a.pqr", "5")
    assert (roster_of(mf.mol).serials, mf.point_charges[0].tolist()) == ([4, 5, 6], [0.52, 0.52, -1.04])


def test_mol2_has_charges_and_xyz_has_none():
    atoms = zip(sim.NAMES[:7], sim.RESIDUES, sim.solution(0), sim.CHARGES)
    rows = [
        f"{n} {a} {x} {y} {z} {a[0]}.3 {r[1]} {r[0][:3]} {q}" for n, (a, r, (x, y, z), q) in enumerate(atoms)
    ]
    Path("a.mol2").write_text("\n".join(["@<TRIPOS>MOLECULE", "a", "7 0", "@<TRIPOS>ATOM", *rows]))
    Path("a.xyz").write_text("\n".join(f"{row.split()[1][0]} {' '.join(row.split()[2:5])}" for row in rows))
    for mf in embedded("a.mol2", "FOR"), embedded("a.xyz", "FOR", topology=Path("a.mol2")):
        assert (mf.mol.elements, mf.point_charges[0].tolist()) == (list("COHH"), [-0.834, 0.417, 0.417])
    with pytest.raises(st.InputError, match=r"no partial charges.*--topology"):
        embedded("a.xyz", "1-4")


def test_a_dianion_whose_partial_charges_add_up_to_nothing_is_noticed():
    rows = sim.peptide("a.pqr", "DD", charged=True)
    atoms = [
        f"{r[1]} {r[2]} {' '.join(r[5:8])} {r[2][0]}.3 {r[4]} {r[3]} {float(r[8]) + 2 / len(rows)}"
        for r in rows
    ]
    Path("a.mol2").write_text(
        "\n".join(["@<TRIPOS>MOLECULE", "a", f"{len(rows)} 0", "@<TRIPOS>ATOM", *atoms])
    )
    with pytest.raises(st.InputError, match="suggest -2"):
        embedded("a.mol2", "ASP")


def test_a_charge_at_a_bonds_length_asks_for_a_link_atom():
    mol = st.structures.polyyne(2, basis="sto-3g")
    carbon = mol.atom_coords()[mol.elements.index("C")]
    with pytest.warns(st.InputWarning, match=r"1\.50 angstrom from C.*link atom"):
        st.RHF(mol, point_charges=([0.2], [carbon + np.array([0, 1.5 / BOHR, 0])]))


@pytest.mark.parametrize("seed", range(5))
def test_chains_longer_than_a_skewed_box_become_whole_and_molecules_come_nearest(seed):
    rng = np.random.default_rng(seed)
    box = np.array([[1, 0, 0], [2, 1, 0], [-1, 3, 1]]) @ sim.TRICLINIC  # the same lattice, badly chosen
    chain = np.cumsum(rng.uniform(-0.3, 1, (60, 3)), axis=0)
    order = rng.permutation(60)
    bonds = graph(np.column_stack([np.argsort(order)[:-1], np.argsort(order)[1:]]), 60)
    whole = periodic.made_whole(sim.wrapped(chain[order], box), bonds, box)
    assert whole - whole[0] == pytest.approx(chain[order] - chain[order[0]])
    points, molecule = (
        np.vstack([[[0, 0, 0], [9, 0, 0]], rng.uniform(-40, 40, (200, 3))]),
        np.arange(-1, 201).clip(0),
    )
    moved = periodic.gathered(points, molecule, box, np.array([0, 1]), 4.0)
    images = points[2:, None] + np.array(list(product(range(-7, 8), repeat=3))) @ sim.TRICLINIC
    contact = np.minimum(*(np.linalg.norm(images - end, axis=2).min(1) for end in points[:2]))
    middle = np.linalg.norm(images - [4.5, 0, 0], axis=2).min(1)
    assert cdist(moved[2:], moved[:2]).min(1)[contact < 4] == pytest.approx(contact[contact < 4])
    assert np.linalg.norm(moved[2:] - [4.5, 0, 0], axis=1)[contact > 4] == pytest.approx(middle[contact > 4])


@pytest.mark.parametrize("suffix", ["dcd", "xtc", "trr", "ncdf", "pdb", "xyz"])
def test_each_format_gives_the_cut_that_is_made_by_hand(suffix):
    frames = [sim.solution(seed) for seed in range(4)]
    sim.write_trajectory(f"a.{suffix}", frames)
    before = set(Path().iterdir())
    trajectory = Trajectory(Path(f"a.{suffix}"), Path("box.psf"))
    assert trajectory.count() == 4
    for frame, read in zip(frames[1::2], trajectory.frames([2, 4], None), strict=True):
        ours = snapshot(read(), trajectory.topology, "FOR+3", None, None)
        quantum, theirs = sim.cut_by_hand(frame, 3)
        assert 4 < len(ours.serials) < 40 and ours.serials == np.flatnonzero(quantum).tolist()
        assert ours.region.charges[:, 0] == pytest.approx(sim.CHARGES[~quantum])
        positions = np.vstack([ours.positions, ours.region.charges[:, 1:]]) - ours.positions[0]
        assert positions == pytest.approx(
            np.vstack([theirs[quantum], theirs[~quantum]]) - theirs[0], abs=0.02
        )
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize("suffix", ["pdb", "xyz", "gro"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "gzip"])
def test_text_needs_no_topology_however_it_is_saved(suffix, encoding):
    frames = [sim.solution(seed) for seed in range(3)]
    if suffix == "gro":
        box = " ".join(map(str, sim.TRICLINIC.ravel()[[0, 4, 8, 1, 2, 3, 5, 6, 7]] / 10))
        text = ""
        for time, frame in enumerate(frames):
            atoms = enumerate(zip(sim.NAMES, sim.RESIDUES, sim.wrapped(frame) / 10), start=1)
            rows = [f"{r[1]:5}{r[0]:5}{a:>5}{n:5}{x:8.3f}{y:8.3f}{z:8.3f}" for n, (a, r, (x, y, z)) in atoms]
            text += "\n".join([f"{time}", f"{len(rows)}", *rows, box, ""])
    else:
        sim.write_trajectory(f"a.{suffix}", frames)
        text = Path(f"a.{suffix}").read_text()
    text = (text + "\n\n").replace("\n", "\r\n")
    Path("b").write_bytes(gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding))
    trajectory = Trajectory(Path("b"))
    assert trajectory.count() == 3
    for frame, read in zip(frames, trajectory.frames([1, 2, 3], None)):
        ours, theirs = snapshot(read(), None, None, None, None).positions, sim.cut_by_hand(frame, 0)[1]
        assert ours - ours[0] == pytest.approx(theirs - theirs[0], abs=0.02)


@pytest.mark.parametrize("suffix", ["dcd", "xtc", "trr", "ncdf", "pdb", "xyz"])
def test_a_trajectory_that_is_cut_short_says_so(suffix):
    sim.write_trajectory(path := Path(f"a.{suffix}"), [sim.solution(seed) for seed in range(4)])
    whole = path.read_bytes()
    for share in 0.9, 0.78, 0.01, 0:
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(st.InputError, match=r"cut short|too few|does not match|no atoms|no known|column"):
            trajectory = Trajectory(path, Path("box.psf"))
            for read in trajectory.frames(range(1, max(trajectory.count(), 1) + 1), None):
                snapshot(read(), trajectory.topology, "FOR", None, None)


def test_a_frame_that_crashes_the_library_is_the_only_one_lost():
    sim.write_trajectory(path := Path("a.xtc"), [sim.solution(seed) for seed in range(3)])
    data = bytearray(path.read_bytes())
    second = data.index(data[:8], 1)
    data[second + 60 : second + 88] = bytes(28)  # the integers' ranges, by which it divides
    path.write_bytes(data)
    first, second, third = Trajectory(path, Path("box.psf")).frames([1, 2, 3], None)
    with pytest.raises(st.InputError, match=r"frame 2 of a\.xtc is damaged"):
        second()
    assert first().positions.shape == third().positions.shape == (82, 3)


def test_a_topology_that_does_not_match():
    sim.write_trajectory("a.dcd", [sim.solution(0)])
    sim.write_trajectory("a.xyz", [sim.solution(0)])
    sim.write_psf("reversed.psf", slice(None, None, -1))
    sim.peptide("other.pqr", "G")
    Path("short.psf").write_text(Path("box.psf").read_text()[:900])
    Path("bare.psf").write_text(
        Path("box.psf").read_text().replace("       1       2       1", "       1       3       1")
    )
    sim.write_trajectory("b.dcd", [sim.solution(0) + 5])
    for file, topology, cause in [
        ("b.dcd", "bare.psf", "between FOR1:C and FOR1:O.* not bonded in bare.psf"),
        ("a.dcd", "reversed.psf", "are bonded in reversed.psf, but .* apart"),
        ("a.xyz", "reversed.psf", r"atom 1 \(C.* is H there"),
        ("a.dcd", "other.pqr", "it has 10 atoms, and the frame 82"),
        ("a.dcd", "short.psf", "the topology short.psf is damaged"),
        ("a.dcd", "none.tpr", "cannot read none.tpr"),
        ("a.dcd", None, "only positions.*--topology"),
        ("box.psf", None, "is a topology"),
    ]:
        with pytest.raises(st.InputError, match=cause):
            embedded(file, "1", topology=topology and Path(topology))


def test_a_gromacs_topology_with_rigid_water():
    sim.write_trajectory("a.xtc", [frame := sim.solution(1)])
    dye = [
        f"{n + 1} X 1 FOR {a} 1 {sim.CHARGES[n]} {m}"
        for n, (a, m) in enumerate(zip(sim.NAMES, (8, 16, 3, 3)))
    ]
    water = ["1 OW 1 SOL OW 1 -0.834 16.0", "2 HW 1 SOL HW1 1 0.417 1.008", "3 HW 1 SOL HW2 1 0.417 1.008"]
    Path("w.itp").write_text(
        "\n".join(["[ moleculetype ]", "SOL 2", "[ atoms ]", *water, "[ settles ]", "1 1 .1 .16"])
    )
    head, bonds = ["[ moleculetype ]", "FOR 3", "[ atoms ]"], ["[ bonds ]", "1 2 1", "1 3 1", "1 4 1"]
    system = ['#include "w.itp"', "[ system ]", "a", "[ molecules ]", "FOR 1", f"SOL {sim.WATERS}"]
    Path("a.top").write_text("\n".join([*head, *dye, *bonds, *system]))
    mf, (quantum, _) = embedded("a.xtc", "FOR+3", topology=Path("a.top")), sim.cut_by_hand(frame, 3)
    assert mf.mol.elements == [name[0] for name in np.array(sim.NAMES)[quantum]]
    assert mf.point_charges[0] == pytest.approx(sim.CHARGES[~quantum])


@pytest.mark.parametrize(
    ("name", "residue", "mass", "is_ion", "element"),
    [
        ("CA", "ALA", 9.994, False, 6),
        ("N", "ALA", 11.991, False, 7),
        ("1HB", "ALA", 4.032, False, 1),
        ("CA", "CA", 40.08, True, 20),
        ("SOD", "SOD", 22.99, True, 11),
        ("CL1", "LIG", 35.45, False, 17),
        ("FE", "HEM", 55.85, False, 26),
        ("EPW", "WAT", 0, False, 0),
        ("DOH2", "SWM4", 0.4, False, 0),
    ],
)
def test_elements_where_a_topology_states_none(name, residue, mass, is_ion, element):
    assert library._element(Path(), "", name, residue, mass, is_ion) == element
