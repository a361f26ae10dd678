"""`spamm-tdscf optimize`, and `--relaxed`."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from ase.io import read
from ase.io.cube import read_cube_data
from launcher import launch
from pyscf import gto, scf, tdscf

from spamm_tdscf import RHF, TDHF, SpectrumWarning, read_molecule
from spamm_tdscf.cli import stages
from spamm_tdscf.optimization import following
from spamm_tdscf.optimization.following import follow
from spamm_tdscf.optimization.surface import start_again
from spamm_tdscf.output.emission import Course

BENT = "C 0.05 0 -0.55\nO -0.02 0.03 0.68\nH 0.3 0.94 -1.12\nH 0.3 -0.92 -1.14"
FLAT = "C 0 0 -0.53\nO 0 0 0.65\nH 0 0.93 -1.11\nH 0 -0.93 -1.11"
METHANOL = (
    "C -0.05 0.67 0\nO -0.05 -0.76 0\nH -1.09 0.98 0\nH 0.44 1.08 0.89\nH 0.44 1.08 -0.89\nH 0.9 -1 0.3"
)
LARGEST_FORCE = 4.5e-4
ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def optimize(command):
    """Gives the exit status, the JSON and the messages."""

    def optimize(atoms, *options):
        Path("in.xyz").write_text(f"{len(atoms.splitlines())}\n\n{atoms}\n")
        status, out, err = command(
            "optimize", "in.xyz", "--basis=6-31g", "-o", "out.xyz", "--json=-", *options
        )
        return status, json.loads(out) if out else None, err

    return optimize


def pyscf_at(path):
    return scf.RHF(gto.M(atom=path, basis="6-31g", verbose=0)).run(conv_tol=1e-11)


def test_an_excited_state_ends_at_pyscfs_minimum_with_its_emission(optimize):
    status, found, err = optimize(BENT, "--state", "1", "--plot", "out.png")
    start, end = (tdscf.TDHF(pyscf_at(x)).run(nstates=3, conv_tol=1e-7) for x in ("in.xyz", "out.xyz"))
    assert status == 0 and found["geometry_converged"] and "no minimum of the ground state" in err
    assert abs(end.Gradients().kernel(state=1)).max() < LARGEST_FORCE
    energies = [found[f"{name}_ev"] / 27.211386 for name in ("absorption", "emission", "stokes_shift")]
    assert energies == pytest.approx([start.e[0], end.e[0], start.e[0] - end.e[0]], abs=3e-5)
    assert found["states"][0]["energy"] == pytest.approx(end.e[0], rel=1e-4)
    assert found["radiative_lifetime_ns"] is None  # it ends flat, where it is forbidden
    steps = read("out.steps.xyz", ":")
    assert len(steps) == found["n_steps"] + 1
    assert steps[-1].positions == pytest.approx(read_molecule("out.xyz", "6-31g").atom_coords("angstrom"))
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_the_lifetime_is_that_of_hydrogens_2p_level():
    """Lyman alpha has f = 0.4162 to all three orbitals, each of which lives 1.596 ns."""
    course = Course(np.zeros(1), np.array([10.2043]), np.zeros(1), 1, 10.2, 0.4162 / 3, True, None, None)
    assert course.lifetime == pytest.approx(1.596, rel=1e-3)


@pytest.mark.parametrize(("atoms", "options"), [("O 0 0 0\nH 0 0 1.1", ["--charge=-1"]), (BENT, [])])
def test_a_ground_state_ends_at_pyscfs_minimum(optimize, atoms, options):
    status, found, _ = optimize(atoms, *options)
    mol = read_molecule("out.xyz", "6-31g")  # with its charge
    assert (status, found["state"], len(found["states"])) == (0, 0, 1) and "emission_ev" not in found
    assert abs(scf.RHF(mol).run().Gradients().kernel()).max() < LARGEST_FORCE


def test_only_the_chosen_atoms_move(optimize):
    status, _, _ = optimize(METHANOL, "--move", "2,6")
    before, after = read("in.xyz").positions, read("out.xyz").positions
    assert status == 0 and (abs(after - before).max(1) > 0).tolist() == [0, 1, 0, 0, 0, 1]
    assert abs(pyscf_at("out.xyz").Gradients().kernel()[[1, 5]]).max() < LARGEST_FORCE


@pytest.mark.slow
@pytest.mark.guard
def test_a_region_relaxes_inside_fixed_surroundings(optimize):
    atoms = BENT + "\nO 0.2 2.3 2.4\nH 0.1 1.6 1.75\nH 0.3 1.9 3.26"
    status, found, _ = optimize(atoms, "--atoms=1-4", "--move=1-4", "--state=1", "--max-steps=2")
    theirs = tdscf.TDHF(pyscf_at("out.xyz")).run(nstates=2, conv_tol=1e-6)
    assert (status, found["n_steps"]) == (3, 2)
    assert found["gradient"] == pytest.approx(theirs.Gradients().kernel(state=1), abs=1e-4)
    assert (read("out.xyz").positions[4:] == read("in.xyz").positions[4:]).all()


def test_a_state_is_followed_through_a_crossing(optimize):
    """As the bond stretches, the pi-pi* triplet falls below the n-pi* one, which is of another symmetry."""
    status, found, err = optimize(FLAT, "--tda", "--triplet", "--state=2")
    assert (status, found["state"]) == (0, 1) and "from number 2 to 1" in err
    theirs = tdscf.TDA(pyscf_at("out.xyz")).run(nstates=3, singlet=False, conv_tol=1e-7)
    assert abs(theirs.Gradients().kernel(state=1)).max() < LARGEST_FORCE
    assert found["radiative_lifetime_ns"] is None


def test_a_state_that_rises_above_the_roots_is_looked_for():
    short, long = (gto.M(atom=FLAT.replace("0.65", z), basis="6-31g") for z in ("0.65", "0.85"))
    td = RHF(short).TDA(singlet=False).run()
    start_again(td.mf, td, long)
    td.mf.run()
    with pytest.warns(SpectrumWarning, match="from number 1 to 2"):
        assert follow(td, 0, 1, td.run) == (1, pytest.approx(1, abs=0.05))


def test_a_gap_that_closes_stops_the_search(optimize, monkeypatch):
    """This one goes from 3.81 to 3.67 and 3.54 eV."""
    monkeypatch.setattr(following, "SMALL_GAP", 3.7 / 27.2114)
    monkeypatch.setattr(following, "CLOSED_GAP", 3.6 / 27.2114)
    status, _, err = optimize(BENT, "--state=1")
    assert status == 3 and "the gap to the ground state closes" in err and "conical intersection" in err
    assert len(read("out.steps.xyz", ":")) == 2


@pytest.mark.slow
@pytest.mark.guard
def test_a_triplet_that_sinks_below_the_closed_shell_has_no_emission():
    course = Course(
        np.array([3.0, 1.0]), np.array([2.0, -0.5]), np.zeros(2), 1, 2.0, 0.0, True, *np.zeros((2, 3))
    )
    assert course.record()["emission_ev"] is course.record()["stokes_shift_ev"] is None
    assert (
        "no emission, since the state ends 0.500 eV below" in course.table()
        and "Stokes" not in course.table()
    )


def test_the_solvent_catches_up_with_the_state_but_not_with_the_absorption(optimize):
    status, found, _ = optimize(BENT, "--state=2", "--tda", "--solvent=78.0,1.8", "--max-steps=1")
    start = RHF(read_molecule("in.xyz", "6-31g"), solvent=(78, 1.8)).TDA(nstates=2).run()
    end = RHF(read_molecule("out.xyz", "6-31g"), solvent=(78, 78)).TDA(nstates=found["state"]).run()
    assert status == 3 and not found["geometry_converged"]
    assert found["absorption_ev"] == pytest.approx(27.211386 * start.e[1], abs=2e-3)
    assert found["emission_ev"] == pytest.approx(27.211386 * end.e[-1], abs=2e-3)
    assert found["gradient"] == pytest.approx(end.gradient(-1), abs=1e-4)


@pytest.mark.parametrize("state", ["0", pytest.param("1", marks=pytest.mark.slow)])
def test_it_resumes_where_it_was_stopped(optimize, monkeypatch, state):
    options = BENT, "--state", state, "--checkpoint", "job.h5"
    _, whole, _ = optimize(*options)
    Path("out.steps.xyz").unlink()
    solve, solved = stages.ground_state, []

    def counted(mf, checkpoint):
        solved.append(solve(mf, checkpoint))
        if len(solved) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(stages, "ground_state", counted)
    assert optimize(*options)[0] == 130 and len(read("out.steps.xyz", ":")) == 3
    kept = Path("out.steps.xyz").read_bytes()
    status, _, err = optimize(*options, "--charge=2", "--checkpoint=other.h5")
    assert status == 2 and "unfinished" in err and Path("out.steps.xyz").read_bytes() == kept
    status, resumed, err = optimize(*options)
    assert status == 0 and "reusing the finished ground state" in err
    assert len(solved) == 4 + resumed["n_steps"] - 2 + int(state)
    assert abs(resumed["n_steps"] - whole["n_steps"]) <= 1
    assert resumed["geometry_angstrom"] == pytest.approx(np.array(whole["geometry_angstrom"]), abs=2e-3)
    _, again, _ = optimize(*options)
    assert (again["n_steps"], again["e_tot"]) == (
        resumed["n_steps"],
        pytest.approx(resumed["e_tot"], abs=1e-6),
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["-o", "in.xyz"], "would overwrite the input"),
        (["-o", "out.pdb"], "ends in .xyz"),
        (["-o", "notes.xyz"], "does not hold the steps"),
        (["--state=-1"], "counts from 1"),
        (["--state=5000"], "more roots than exist"),
        (["--state=1", "--frozen-core"], "--frozen-core"),
        (["--move=9"], "--move"),
        (["--move=1"], "at least two atoms"),
        (["--max-steps=0"], "--max-steps"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(optimize, options, cause):
    Path("notes.steps.xyz").write_text("my notes\n")
    status, _, err = optimize(BENT, *options)
    assert status == 2 and cause in err
    assert {path.name for path in Path().iterdir()} == {"in.xyz", "water.xyz", "notes.steps.xyz"}
    assert Path("notes.steps.xyz").read_text() == "my notes\n"


def test_relaxed_states_in_the_table_the_json_and_a_cube(command):
    status, out, _ = command("run", "water.xyz", "--basis=6-31g", "--relaxed", "--json=r.json", "--cube=c")
    td, (state,) = (
        TDHF(RHF(read_molecule("water.xyz", "6-31g"))).run(),
        json.loads(Path("r.json").read_text())["states"],
    )
    assert status == 0 and f"O1 {td.charge_changes(0)[0]:+.2f}" in out
    assert state["dipole"] + state["charge_changes"] == pytest.approx(
        [*td.dipole(0), *td.charge_changes(0)], abs=1e-4
    )
    values, _ = read_cube_data("c/state1_difference.cube")
    moment = -(0.3**4) * values.sum((0, 1)) @ (np.arange(values.shape[2]) - (values.shape[2] - 1) / 2)
    assert moment == pytest.approx((td.dipole(0) - td.mf.dipole())[2], abs=0.02)


@pytest.mark.slow
def test_ranks_take_the_same_way(optimize):
    options = "--state=1", "--solvent=water", "--relaxed", "--max-steps=2"
    _, alone, _ = optimize(BENT, *options)
    common = "optimize", "in.xyz", "--basis=6-31g", "-o", "two.xyz", "--json=two.json", "--checkpoint=two.h5"
    for steps in 1, 2:
        status, _, err = launch(2, *common, *options, f"--max-steps={steps}")
        assert status == 3 and "not converged in" in err, err
    assert json.loads(Path("two.json").read_text())["emission_ev"] == pytest.approx(
        alone["emission_ev"], abs=3e-3
    )


@pytest.mark.slow
@pytest.mark.guard
def test_the_manuals_page(command, tmp_path):
    def blocks(language):
        return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / "docs/emission.md").read_text(), re.M | re.S)

    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for line in blocks("bash")[0].replace("\\\n", "").splitlines():
        status, out, err = command(*shlex.split(line)[1:])
        assert status == 0 and "warning" not in err, err
    for ours, shown in zip(out.splitlines()[-4:], blocks("text")[0].splitlines(), strict=True):
        (name, value), (shown_name, shown_value) = (
            re.match(r"(\D+)([\d.]+)", x).groups() for x in (ours, shown)
        )
        assert (name, float(value)) == (shown_name, pytest.approx(float(shown_value), rel=0.01))
    exec(blocks("python")[0], {})
