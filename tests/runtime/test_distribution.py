"""Matrices, shell pairs and checkpoints spread over real ranks, against dense algebra and PySCF."""

import json

import numpy as np
import pytest
from ase.io.cube import read_cube_data
from launcher import launch, reports
from pyscf import gto, scf

import spamm_tdscf as st
from spamm_tdscf.basis.shares import divided
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.runtime.ranks import Team

WATERS = "9\n\n" + "".join(f"O {x} 0 0.117\nH {x} 0.757 -0.469\nH {x} -0.757 -0.5{x}\n" for x in (0, 3, 6))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "waters.xyz").write_text(WATERS)


def test_the_algebra_matches_dense_algebra_in_many_panels_and_tiny_pieces():
    each = reports(
        3,
        """
from spamm_tdscf.matrix import combine, gram, products, purify
from spamm_tdscf.matrix.distribution import halo
from spamm_tdscf.matrix.functions.localise import localised_rows
from spamm_tdscf.matrix.packed import PackedMatrix
from spamm_tdscf.matrix.stack import unpack
from spamm_tdscf.runtime import transfer
transfer.PIECE, halo.SMALLEST_PANEL = 100_003, 10
offsets = abs(np.subtract.outer(np.arange(700), np.arange(700)))
a = np.random.default_rng(0).normal(size=offsets.shape) * np.exp(-offsets / 30)
fock = (a + a.T) * np.exp(-offsets / 3) / 30 + np.diag(np.arange(700) % 3 > 0)
lowest = np.linalg.eigh(fock)[1][:, :234]
whole, errors = st.SpammMatrix.from_dense(a), {}
def check(name, found, expected):
    found = team.sum(found.to_dense()) if isinstance(found, st.SpammMatrix) else found
    errors[name] = float(abs(found - expected).max())
with ranks.sharing(world) as team:
    x, wide = st.SpammMatrix.from_dense(a), st.SpammMatrix.from_dense(a[:40])
    with ledger.recording() as record:
        square = products([(1.0, x, x.T)], 0, symmetric=True)
    check("symmetric", square, a @ a.T)
    terms = [(2.0, wide, x), (-1.0, wide, square), (1.0, wide, x)]
    check("terms", products(terms, 0), a[:40] @ (3 * a - a @ a.T))
    check("tall", wide.T @ wide, a[:40].T @ a[:40])
    check("sum", combine([1, 2], [x, whole]), 3 * a)
    check("dots", gram([x, square], [x]).ravel() / [(a * a).sum(), (a @ a.T * a).sum()], 1)
    check("vector", x.apply(a[0]), a @ a[0])
    check("diagonal", wide.diagonal(), a[:40].diagonal())
    numbers = np.array([x.trace(), x.norm(), x.max_abs(), x.nnz])
    check("numbers", numbers, [a.trace(), np.linalg.norm(a), abs(a).max(), a.size])
    check("culled", products([(1.0, x, x)], 1e-14), a @ a)
    orbitals = localised_rows(purify(st.SpammMatrix.from_dense(fock), 234, 1e-13).density, 234, 1e-13)
    check("orbitals", orbitals.T @ orbitals, lowest @ lowest.T)
    packed, uneven = PackedMatrix(x, 1e-10), team.dividing(np.array([0, 1, 9]), np.array([2, 1]))
    with ranks.using(uneven):
        check("moved", x.T, a.T)
        check("packed", unpack(packed), a)
report(errors=errors, held=len(square.norms), products=record.work["leaf_products"])
""",
    )
    assert all(error < 1e-9 for rank in each for error in rank["errors"].values()), each[0]["errors"]
    assert [rank["held"] for rank in each] == [7 * 22, 8 * 22, 7 * 22]
    done = [rank["products"] for rank in each]
    assert sum(done) == 22 * 22 * 23 // 2 and max(done) < 1.2 * min(done)


def test_ranks_far_apart_build_pyscfs_coulomb_and_exchange_from_a_part_of_the_pairs():
    atoms = "; ".join(f"H {1.1 * k} {k % 2 / 3} 0" for k in range(128))
    each = reports(
        4,
        f"""
from pyscf import gto
from spamm_tdscf.basis.pairs import shell_pairs
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.coulomb import Coulomb
from spamm_tdscf.fock.exchange import Exchange
basis = Basis(gto.M(atom={atoms!r}, basis="sto-3g", verbose=0))
offsets = abs(np.subtract.outer(np.arange(128), np.arange(128)))
dense = np.random.default_rng(0).normal(size=offsets.shape) * (offsets < 4)
dense[:, 16:] *= np.arange(128)[:, None] >= 16
dense[:64, 64:] = dense[64:, :64] = 0
with ranks.sharing(world) as team:
    pairs, density = shell_pairs(basis, 1e-11), basis.from_pyscf(dense)
    exchange = Exchange(basis, pairs)
    for name, build in dict(j=Coulomb(basis, pairs), k=exchange).items():
        (matrix,) = build([density], 1e-10)
        np.save(f"{{name}}{{world.rank}}", basis.to_pyscf(matrix).toarray())
np.save(f"d{{world.rank}}", dense)
report(own=len(pairs.shells), reached=len(exchange._division.pairs.shells))
""",
    )
    expected = scf.RHF(gto.M(atom=atoms, basis="sto-3g", verbose=0)).get_jk(dm=np.load("d0.npy"), hermi=0)
    for name, matrix in zip("jk", expected):
        np.testing.assert_allclose(sum(np.load(f"{name}{rank}.npy") for rank in range(4)), matrix, atol=1e-7)
    pairs = sum(rank["own"] for rank in each)
    assert max(rank["own"] for rank in each) < 0.27 * pairs
    assert each[0]["reached"] < 0.7 * pairs


def test_one_rank_alone_gets_whole_results_while_the_others_end():
    found = reports(
        2,
        """
import pickle, time
mol, taken = st.read_molecule("waters.xyz", "6-31g"), []
mf = st.RHF(mol, comm=world, callback=lambda step: world.rank or taken.append(pickle.dumps(step.snapshot())))
td = st.TDHF(mf).run()
again = st.TDHF(mf, guess=td).run()
if world.rank:
    del td, mf
    sys.exit()
time.sleep(1)
resumed, alone = st.RHF(mol), st.TDHF(mf)
resumed.restart, mf.comm, alone.restart = pickle.loads(taken[4]), None, td.snapshot()
overlap, dipole = mol.intor("int1e_ovlp"), mol.intor("int1e_r") * td.transition_density().toarray()
print(json.dumps(dict(
    electrons=np.sum(mf.make_rdm1() * overlap),
    dipoles=[td.transition_dipole()[0].tolist(), dipole.sum((1, 2)).tolist()],
    weight=td.nto().weights[0],
    energies=[mf.e_tot, resumed.run().e_tot],
    cycles=[len(resumed.residuals), mf.n_iterations],
    roots=[td.e[0], again.e[0], alone.run().e[0]],
)))
""",
    )
    mf = scf.RHF(gto.M(atom="waters.xyz", basis="6-31g", verbose=0)).run(conv_tol=1e-11)
    assert found["electrons"] == pytest.approx(30, abs=1e-4)
    assert found["energies"] == pytest.approx([mf.e_tot] * 2, abs=1e-5)
    assert found["cycles"][0] < found["cycles"][1]
    assert found["roots"] == pytest.approx([mf.TDHF().run(nstates=4).e[0]] * 3, rel=1e-4)
    assert found["dipoles"][0] == pytest.approx(found["dipoles"][1], abs=1e-4)
    assert 0.5 < found["weight"] <= 1


@pytest.mark.parametrize("level", ["multiple", "funneled"])
def test_a_rank_answers_from_within_a_scripts_own_calls_of_mpi(level, monkeypatch):
    """At mpi4py's default level, Open MPI 4 has no one-sided calls over TCP."""
    monkeypatch.setenv("MPI4PY_RC_THREAD_LEVEL", level)
    each = reports(
        2,
        """
if MPI.Query_thread() == MPI.THREAD_MULTIPLE:
    MPI.Win = None
mol = st.read_molecule("waters.xyz", "6-31g")
mf = st.RHF(mol, "loose", comm=world).run()
electrons = np.sum(mf.make_rdm1() * mol.intor("int1e_ovlp")) if world.rank else None
report(electrons=electrons, threaded=MPI.Win is None)
MPI.Finalize()
""",
    )
    assert each[1] == {"electrons": pytest.approx(30, abs=1e-3), "threaded": level == "multiple"}


def test_ranks_that_ask_together_fetch_no_whole_matrix():
    each = reports(
        2,
        """
from spamm_tdscf.runtime.windows import Window
mol = st.read_molecule("waters.xyz", "6-31g*")
mf = st.RHF(mol, comm=world)
td = st.TDHF(mf).run()
alone = td.nto().weights[0]
world.barrier()
Window.read = None
with mf.together():
    overlap, weight = mol.intor("int1e_ovlp"), td.nto().weights[0]
    traces = [float((d * overlap).sum()) for d in (mf.make_rdm1(sparse=True), td.electron_density())]
    report(traces=traces, weights=[weight, alone], moved=td.charge_transfer(0, [range(9)]).item())
""",
    )
    assert np.sum([rank["traces"] for rank in each], axis=0) == pytest.approx([30, 1], abs=1e-3)
    for rank in each:
        assert rank["traces"][0] < 29 and rank["moved"] == pytest.approx(1, abs=1e-4)
        assert rank["weights"][0] == pytest.approx(rank["weights"][1], abs=1e-4)


def test_checkpoints_cubes_and_orbitals_pass_between_numbers_of_ranks(command):
    run = ["run", "waters.xyz", "--basis", "6-31g*", "--cart", "--cube-spacing", "1", "--json", "-"]
    alone = json.loads(command(*run, "--cube", "alone")[1])
    assert launch(2, *run, "--checkpoint", "a.h5", "--max-scf-cycle", "4")[0] == 3
    status, _, err = launch(3, *run, "--checkpoint", "a.h5", "--max-cycle", "2")
    assert (status, "SCF cycle 4" in err, "SCF cycle 5" in err) == (3, False, True), err
    status, out, err = launch(2, *run, "--checkpoint", "a.h5", "--cube", "shared", "--molden", "shared")
    assert (status, "resuming the excited states" in err) == (0, True), err
    for key in ("energy", "nto_weights", "exciton_size"):
        assert json.loads(out)["states"][0][key] == pytest.approx(alone["states"][0][key], rel=1e-2, abs=1e-3)
    ours, theirs = (read_cube_data(f"{folder}/state1_hole.cube")[0] for folder in ("shared", "alone"))
    np.testing.assert_allclose(ours, theirs, atol=0.02 * theirs.max())
    status, out, err = command(*run, "--checkpoint", "a.h5")
    assert (status, "response iteration" in err) == (0, False)
    assert json.loads(out)["states"][0]["energy"] == pytest.approx(alone["states"][0]["energy"], rel=1e-4)


def test_a_full_disk_or_a_failing_rank_leaves_the_last_checkpoint():
    each = reports(
        2,
        """
import errno, os
from pathlib import Path
from spamm_tdscf.checkpoint.archive import Archive, read_snapshot, write_archive
from spamm_tdscf.matrix.access import arrays
arrays.PIECE_LEAVES, path, raised, write = 4, Path("a.h5"), [], os.pwrite
def filling(descriptor, data, offset):
    if offset > 50_000:
        raise OSError(errno.ENOSPC, "No space left")
    return write(descriptor, data, offset)
def save(value):
    try:
        with ranks.sharing(world):
            x = st.SpammMatrix.from_dense(np.full((200, 200), value))
            y = x * 2.0
            if value == 3 and world.rank:
                y.parcel = None
            write_archive(path, Archive({}, {"ground": {"x": x, "y": y}}))
    except Exception as error:
        raised.append(str(error))
save(1.0)
os.pwrite = filling
save(2.0)
os.pwrite = write
save(3.0)
with ranks.sharing(world):
    y = read_snapshot(path, "ground")["y"]
    report(raised=raised, norm=y.norm(), held=len(y.norms), files=sorted(os.listdir()))
""",
    )
    for rank in each:
        assert "No space left" in rank["raised"][0] and "not callable" in rank["raised"][1]
        assert (rank["norm"], rank["files"]) == (400, ["a.h5", "waters.xyz"])
    assert [rank["held"] for rank in each] == [4 * 7, 3 * 7]


def test_a_refusal_says_how_many_ranks_the_job_needs(command):
    command("build", "ppv", "256", "-o", "ppv.xyz")
    run = ["run", "ppv.xyz", "--basis", "3-21g", "--max-memory"]
    needed = []
    for limit in ("1.5", "1"):
        status, _, err = command(*run, limit)
        assert status == 2
        needed.append(int(err.partition("would fit on ")[2].split()[0]))
    assert 1 < needed[0] < needed[1] < 20
    assert "would not be enough" in command(*run, "0.2")[2]


def test_the_rows_at_the_centre_of_a_ball_get_more_ranks():
    grid = 2.5 * (np.array(list(np.ndindex(17, 17, 17))) - 8)
    points = grid[np.linalg.norm(grid, axis=1) < 20]
    basis, team = Basis(gto.M(atom=[("Ne", r) for r in points], basis="6-31g", verbose=0)), Team()
    team.size = 27
    ends = divided(team, basis).shares * basis.size
    near = np.linalg.norm(basis.coordinates[:, None] - basis.coordinates, axis=2) < 20
    products = np.append(0, (near @ near.sum(1)).repeat(9).cumsum())  # by row, at that reach
    work, even = (np.diff(products[x.astype(int)]) for x in (ends, np.linspace(0, basis.size, 28)))
    assert work.max() < 1.07 * work.mean() < 0.97 * even.max()


@pytest.mark.slow
def test_bytes_sent_stay_level_and_roots_agree_as_a_chain_and_its_ranks_double():
    script = """
with ledger.recording() as record:
    td = st.TDHF(st.RHF(st.structures.polyyne(48 * world.size, "sto-3g"), "loose", comm=world)).run()
report(sent=record.work["bytes_sent"] / record.work["roll_calls"], root=td.e[0])
"""
    four, eight = reports(4, script), reports(8, script)
    assert max(rank["sent"] for rank in eight) < 1.25 * max(rank["sent"] for rank in four)
    alone = st.TDHF(st.RHF(st.structures.polyyne(192, "sto-3g"), "loose")).run()
    assert four[0]["root"] == pytest.approx(alone.e[0], rel=1e-3)


@pytest.mark.slow
def test_a_job_refused_on_one_rank_completes_on_four_under_the_same_cap(command):
    command("build", "ppv", "32", "-o", "ppv.xyz")
    run = ["run", "ppv.xyz", "--basis", "3-21g", "--threads", "1", "--json", "-"]
    assert launch(4, "run", "waters.xyz", "--basis", "3-21g")[0] == 0  # compiling would not fit
    status, _, err = launch(1, *run, "--max-memory", "0.45")
    assert (status, "would fit on 3 MPI ranks" in err) == (2, True), err
    status, out, err = launch(4, *run, "--max-memory", "0.45")
    assert status == 0, err
    assert json.loads(out)["peak_memory_mb"] < 450
    alone = json.loads(command(*run)[1])
    assert alone["peak_memory_mb"] > 450
    assert json.loads(out)["states"][0]["energy"] == pytest.approx(alone["states"][0]["energy"], rel=1e-4)
