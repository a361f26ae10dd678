"""A setting is honoured, refused or warned of, and never silently gives another calculation."""

import copy
import pickle

import numpy as np
import pytest
from pyscf import dft, gto, scf
from threadpoolctl import threadpool_info, threadpool_limits

from spamm_tdscf import RHF, RKS, TDA, TDHF, InputError, InputWarning, JKBuilder
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.xc import Functional
from spamm_tdscf.runtime.threads import thread_count
from spamm_tdscf.scf import ground_state
from spamm_tdscf.scf.identity import outline_of, outlined

pytestmark = pytest.mark.filterwarnings("error::spamm_tdscf.InputWarning")


def water(**options):
    return gto.M(atom="O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", basis="sto-3g", verbose=0, **options)


def sodium_hydride(scale=1.0, length=1.9):
    core, channels = copy.deepcopy(gto.basis.load_ecp("lanl2dz", "Na"))
    for term in (term for _, powers in channels for terms in powers for term in terms):
        term[1] *= scale
    basis = {"H": "sto-3g", "Na": "lanl2dz"}
    return gto.M(atom=f"H 0 0 0; Na 0 0 {length}", basis=basis, ecp={"Na": [core, channels]}, verbose=0)


def having(target, **attributes):
    for name, value in attributes.items():
        setattr(target, name, value)
    return target


@pytest.mark.parametrize("make", [water, sodium_hydride])
def test_stored_and_copied_molecules(make, tmp_path):
    mol, path = make(), str(tmp_path / "chk")
    theirs = scf.RHF(mol).run(chkfile=path)
    root, snapshot = theirs.TDA().run().e[0], RHF(mol).run().snapshot()
    for other in (pickle.loads(pickle.dumps(mol)), copy.deepcopy(mol), scf.chkfile.load_mol(path)):
        ours = RHF(other).run()
        assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-5)
        assert TDA(ours).run().e[0] == pytest.approx(root, rel=1e-4)
        assert ours.snapshot()["identity"] == snapshot["identity"]


@pytest.mark.parametrize(
    ("name", "advice"),
    [("b88-pw91", "B88,PW91"), ("hf-pbe", "HF,PBE"), ("lda,vwn-rpa", "LDA,VWN_RPA")],
)
def test_a_hyphen_is_no_minus(name, advice):
    with pytest.raises(InputError, match=f"hyphen.*write '.*{advice}"):
        Functional(name)


def test_a_minus_that_is_meant_subtracts():
    for name in ("b3lyp-0.1*HF", "b3lyp + 0.9*HF - HF", "1e-1*HF + b88, lyp"):
        assert Functional(name).exchange.full == pytest.approx(0.1)
    assert Functional("cam-b3lyp + 0.1*b88").exchange.omega == 0.33
    with pytest.raises(InputError, match="minus"):
        Functional("b3lyp+0.9*HF-HF")


@pytest.mark.parametrize(
    ("name", "value"), [("omega", -0.2), ("omega", 0), ("nlc", "vv10"), ("get_hcore", len), ("sigma", 0.1)]
)
def test_attributes_that_change_the_ground_state_are_refused(name, value):
    with pytest.raises(InputError, match=name):
        having(RKS(water(), "lc_wpbe"), **{name: value}).run()


@pytest.mark.parametrize(("name", "value"), [("frozen", [0]), ("frozen", 1), ("wfnsym", "A1"), ("wfnsym", 0)])
def test_attributes_that_change_the_response_are_refused(name, value):
    with pytest.raises(InputError, match=name):
        having(TDHF(RHF(water(symmetry=True))), **{name: value}).run()


def test_harmless_attributes_run_and_nroots_is_honoured():
    mf = having(RHF(water()), omega=None, nlc="", irrep_nelec={})
    td = having(TDHF(mf), frozen=0, wfnsym=None, nroots=3).run()
    np.testing.assert_allclose(td.e, scf.RHF(water()).run().TDHF().run(nstates=6).e[:3], rtol=1e-4)


@pytest.mark.parametrize(("name", "nearest"), [("conv_tol", "accuracy"), ("max_cycles", "max_cycle")])
def test_unknown_attributes_warn_once(name, nearest):
    mf = RHF(water())
    for target in (mf, TDA(mf)):
        with pytest.warns(InputWarning, match=f"'{name}'.*'{nearest}'"):
            having(target, **{name: 1}).run()
        target.run()


@pytest.mark.parametrize("method", ["get_fock", "get_veff"])
def test_a_subclass_is_judged_by_its_fock_matrix(method):
    mol = water()

    def in_field(strength):
        field = strength * mol.intor("int1e_r")[1]
        replacements = {
            "get_fock": lambda mf, core, *args, **rest: scf.hf.get_fock(mf, core + field, *args, **rest),
            "get_veff": lambda mf, mol, density, *_: scf.hf.get_veff(mol, density) + field,
        }
        return type("InField", (scf.hf.RHF,), {method: replacements[method]})(mol).run()

    with pytest.raises(InputError, match=method):
        ground_state(in_field(1e-3))
    assert ground_state(in_field(0)).energy == pytest.approx(scf.RHF(mol).kernel(), abs=1e-5)


@pytest.mark.parametrize(("xc", "omega"), [("svwn", None), ("lc_wpbe", 0.3)])
def test_a_subclass_of_rks_that_only_logs_is_adopted(xc, omega):
    class Logged(dft.rks.RKS):
        def get_fock(self, *args, **options):
            return super().get_fock(*args, **options)

    theirs = having(Logged(water(), xc), **{"omega": omega} if omega else {}).run()
    assert ground_state(theirs).energy == pytest.approx(theirs.e_tot, abs=1e-5)


def test_own_grid_warns_and_an_omega_of_zero_is_refused():
    theirs = dft.RKS(water(), "lc_wpbe")
    theirs.grids.level, theirs.omega = 1, 0.4
    assert ground_state(theirs.run()).energy == pytest.approx(theirs.e_tot, abs=1e-4)
    theirs.grids.atom_grid = (30, 110)
    with pytest.warns(InputWarning, match=r"own grid \(atom_grid\)"):
        ground_state(theirs.run())
    with pytest.raises(InputError, match="omega"):
        ground_state(having(theirs, omega=0))


@pytest.mark.parametrize(
    "change",
    [
        lambda mf: having(mf, xc="pbe0"),
        lambda mf: having(mf, grid_level=1),
        lambda mf: having(mf, accuracy="normal"),
        lambda mf: having(mf, mol=gto.M(atom="H 0 0 0; H 0 0 0.74", basis="3-21g")),
        lambda mf: mf.mol.set_geom_(1.05 * mf.mol.atom_coords(), unit="bohr"),
    ],
)
def test_a_change_after_the_run_is_honoured(change):
    mf = RKS(water(), "lda,vwn", "loose", grid_level=0)
    before = TDA(mf).run()
    identities = [done.snapshot()["identity"] for done in (mf, before)]
    change(mf)
    assert [done.snapshot()["identity"] for done in (mf, before)] == identities
    fresh = TDA(RKS(mf.mol, mf.xc, mf.accuracy, grid_level=mf.grid_level))
    assert TDA(mf).kernel()[0] == fresh.kernel()[0] != before.e[0]


def test_other_changes_keep_the_ground_state():
    mf = RHF(water()).run()
    density = mf.state.density
    assert ground_state(having(mf, max_cycle=50, threads=1, mol=mf.mol.copy())).density is density


def test_threads_hold_for_the_response_and_no_longer():
    def now():
        return thread_count(), {
            pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "openmp"
        }

    def note(step):
        seen[step.phase] = now()

    before, seen = now(), {}
    count = before[0] + 1
    mf = RHF(water(), threads=count, callback=note).run()
    assert now() == before
    TDA(mf, callback=note).run()
    assert seen == dict.fromkeys(("scf", "response"), (count, {count}))
    with pytest.raises(ZeroDivisionError):
        TDA(mf, callback=lambda step: 1 / 0).run()
    assert now() == before
    for bad in (0, 1.5, "2", True):
        with pytest.raises(InputError, match="threads"):
            RKS(water(), "pbe", threads=bad)


def test_builder_has_the_defaults_of_pyscf():
    theirs, patched = scf.RHF(water()).run(), scf.RHF(water())
    patched.get_jk = JKBuilder(patched).get_jk
    np.testing.assert_allclose(patched.run().get_j(), theirs.get_j(), atol=1e-5)
    builder = JKBuilder(water())
    np.testing.assert_allclose(builder.get_jk(dm=theirs.make_rdm1()), theirs.get_jk(), atol=1e-6)
    with pytest.raises(InputError, match="no density"):
        builder.get_jk()


def test_restart_knows_the_core_potential():
    first, other = TDA(RHF(sodium_hydride())).run(), sodium_hydride(1.2)
    theirs = scf.RHF(other).run()
    for target, snapshot in ((RHF(other), first.mf.snapshot()), (TDA(RHF(other)), first.snapshot())):
        with pytest.raises(InputError, match="ECP"):
            having(target, restart=snapshot).run()
    # Snapshots that do not record their ECP still open, and are not taken at their word.
    mf = having(RHF(other), restart=outlined(first.mf.snapshot())).run()
    assert mf.e_tot == pytest.approx(theirs.e_tot, abs=1e-5)
    td = having(TDA(mf), restart=outlined(first.snapshot())).run()
    assert td.e[0] == pytest.approx(theirs.TDA().run().e[0], rel=1e-4)
    assert td.e[0] != pytest.approx(first.e[0], rel=1e-3)


def test_restart_notices_a_small_displacement():
    here, there = sodium_hydride(length=1.5), sodium_hydride(length=1.50002)
    assert outline_of(Basis(here), "hf") == outline_of(Basis(there), "hf")
    first = RHF(here, "tight").run()
    moved = having(RHF(there, "tight"), restart=first.snapshot()).run()
    change = scf.RHF(there).kernel() - scf.RHF(here).kernel()
    assert moved.e_tot - first.e_tot == pytest.approx(change, rel=0.1)


def test_blas_has_one_thread_while_we_calculate_and_no_longer():
    def now():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = []
    with threadpool_limits(2, "blas"):
        before = now()
        TDA(RHF(water(), callback=lambda _: seen.append(now())), callback=lambda _: seen.append(now())).run()
        assert now() == before and 2 in before
    assert seen and all(counts == {1} for counts in seen)
