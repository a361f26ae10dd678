"""`--quantum`, `spamm-tdscf ensemble`, and their curves."""

import csv
import json
import re
import shlex
import weakref
from pathlib import Path

import launcher
import numpy as np
import pytest
import simulations as sim
from matplotlib.figure import Figure

from spamm_tdscf.cli import stages
from spamm_tdscf.cli.ensemble_request import EnsembleRequest
from spamm_tdscf.errors import InputError
from spamm_tdscf.output.broadening import Sticks, View, broadened
from spamm_tdscf.output.ensemble import correlation

pytestmark = pytest.mark.filterwarnings("ignore:::MDAnalysis")
EV = 27.211386245988
ROOT = Path(__file__).resolve().parents[2]
METHOD = ("--basis", "sto-3g", "--tda")
JOB = ("ensemble", "a.dcd", "--topology", "box.psf", *METHOD, "--json", "a.json")


@pytest.fixture
def frames(command):
    frames = [sim.solution(seed) for seed in range(4)]
    sim.write_trajectory("a.dcd", frames)
    return frames


@pytest.fixture
def figures(monkeypatch):
    saved, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: (saved.append(self), save(self, *a, **k)))
    return saved


def result():
    return json.loads(Path("a.json").read_text())


def columns(path):
    with open(path) as file:
        return {name: np.array(values, float) for name, *values in zip(*csv.reader(file))}


def test_the_mean_spectrum_is_that_of_pyscf_on_cuts_by_hand(command, frames, figures):
    view = "--csv", "a.csv", "--plot", "a.svg", "--width-ev", "0.5", "--axis", "nm", "--range", "100:400"
    status, table, _ = command(*JOB, "--quantum", "FOR+2.7", "--frames", "2:4", "--nstates", "2", *view)
    ours, curve, theirs = result(), columns("a.csv"), [sim.pyscf_states(x, 2.7, 2) for x in frames[1:]]
    assert status == 0 and [frame["frame"] for frame in ours["frames"]] == [2, 3, 4]
    assert len({frame["n_atoms"] for frame in ours["frames"]}) > 1
    spectra = []
    for frame, td in zip(ours["frames"], theirs):
        assert frame["e_tot"] == pytest.approx(td._scf.e_tot, abs=1e-4)
        assert [state["energy"] for state in frame["states"]] == pytest.approx(td.e[:2], rel=1e-4)
        # A band's integral over wavenumbers is 2.315e8 times its oscillator strength, in L / (mol cm^2).
        sigma, offsets = 0.5 / 2.35482, curve["energy_ev"] - EV * td.e[:2, None]
        lines = np.exp(-0.5 * (offsets / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
        spectra.append(2.315e8 / 8065.544 * td.oscillator_strength()[:2] @ lines)
    near = {"abs": 0.02 * np.mean(spectra, 0).max()}
    assert curve["molar_absorptivity"] == pytest.approx(np.mean(spectra, 0), **near)
    assert curve["standard_error"] == pytest.approx(np.std(spectra, 0, ddof=1) / 3**0.5, **near)
    assert curve["wavelength_nm"][[0, -1]] == pytest.approx([400, 100])
    assert (curve["complete"] == (curve["energy_ev"] < EV * min(td.e[1] for td in theirs))).mean() > 0.995
    lowest, band = EV * np.array([td.e[0] for td in theirs]), ours["bands"][0]
    assert (band["energy_ev"], band["energy_ev_spread"]) == pytest.approx(
        (lowest.mean(), lowest.std(ddof=1)), abs=5e-4
    )
    assert f"{band['energy_ev_spread']:.4f}" in table
    assert "FOR+2.7" in figures[0].get_suptitle() and "point charges" in figures[0].get_suptitle()
    assert figures[0].axes[0].get_xlim() == pytest.approx((100, 400))
    assert "further states not computed" in figures[0].axes[0].get_legend_handles_labels()[1]


def test_a_frame_is_what_run_gives_and_the_saved_region_gives_it_again(command, frames):
    options = "--quantum", "FOR+3", "--atoms", "1-4", "--fragments", "FOR", "TIP3"
    assert command(*JOB, *options, "--frames", "1")[0] == 0
    (frame,) = result()["frames"]
    status, table, error = command("run", *JOB[1:], *options, "--save-region", "r.xyz")
    alone, serials = result(), (np.flatnonzero(sim.cut_by_hand(frames[0], 3)[0]) + 1).tolist()
    assert status == 0 and "only the first is read" in error and "quantum region FOR+3" in table
    assert frame.keys() - alone.keys() == {"frame"} and frame["states"] == alone["states"]
    assert alone["quantum"]["atoms"] == serials and alone["fragments"][1]["atoms"] == serials[4:]
    assert command("run", "r.xyz", *JOB[4:], "--point-charges", "r.pc")[0] == 0
    assert result()["e_tot"] == pytest.approx(alone["e_tot"], abs=1e-6)


def test_a_killed_job_resumes_and_holds_one_frame_at_a_time(command, frames, monkeypatch):
    job, states, solve = (*JOB, "--quantum", "FOR", "--checkpoint", "kept"), [], stages.ground_state

    def watched(mf, checkpoint):
        assert not any(state() for state, _ in states[2:] or states)
        states.append((weakref.ref(mf), mf.guess is not None))
        if len(states) == 3:
            states[-1] = (lambda: None), states[-1][1]
            raise KeyboardInterrupt
        solve(mf, checkpoint)

    monkeypatch.setattr(stages, "ground_state", watched)
    assert command(*job)[0] == 130
    status, _, progress = command(*job)
    assert status == 0 and "reusing 2 finished frames" in progress
    assert [has_guess for _, has_guess in states] == [False, True, True, False, True]
    energies = [frame["states"][0]["energy"] for frame in result()["frames"]]
    assert energies == pytest.approx([sim.pyscf_states(x, 0).e[0] for x in frames], rel=1e-4)

    kept = {path: path.read_bytes() for path in Path("kept").iterdir()}
    assert "another --xc" in command(*job, "--xc", "pbe")[2]
    assert command(*job, "--width-ev", "0.1", "--frames", "::2")[0] == 0 and len(states) == 5
    sim.write_trajectory("a.dcd", frames[::-1])
    assert "another trajectory" in command(*job)[2]
    assert kept == {path: path.read_bytes() for path in Path("kept").iterdir()}
    assert "holds files, but is no checkpoint" in command(*job[:-1], ".")[2]


def test_frames_that_fail_do_not_lose_the_others(command, frames):
    frames[0][1] += 2.0
    sim.write_trajectory("a.dcd", frames)
    Path("a.dcd").write_bytes(Path("a.dcd").read_bytes()[:-100])
    status, table, error = command(*JOB, "--quantum", "FOR")
    assert status == 2 and "2 of 4 frames failed" in error and "frame 4 of a.dcd is cut short" in table
    assert [[frame["frame"] for frame in result()[key]] for key in ("frames", "failed_frames")] == [
        [2, 3],
        [1, 4],
    ]
    Path("a.json").unlink()
    status, _, error = command(*JOB, "--quantum", "FOR", "--frames", "2,3", "--max-scf-cycle", "2")
    assert status == 3 and "not converged" in error and not Path("a.json").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--quantum", "LIG"), "--quantum: no residue matches"),
        (("--frames", "2:9"), "asks for frame 9, but a.dcd has 4"),
        (("--frames", "0:3"), "counted from 1"),
        (("--basis", "sto3"), "unknown basis"),
        (("--csv", "box.psf"), "would overwrite the input"),
        (("--range", "3"), "two positive numbers"),
        (("--width-ev", "0"), "--width-ev must be"),
        (("--molden", "out"), "unrecognized"),
    ],
)
def test_refusals_write_nothing(command, frames, options, cause):
    before = set(Path().iterdir())
    status, _, error = command(
        *JOB, "--quantum", "FOR", "--checkpoint", "kept", "--save-region", "r.xyz", *options
    )
    assert status == 2 and cause in error and set(Path().iterdir()) == before


def test_frames_count_from_one_and_include_the_last():
    def chosen(frames):
        return list(EnsembleRequest(file=Path(), basis="", frames=frames).chosen_frames(21))

    assert chosen("1:21:10") == chosen("::10") == chosen("21, 1,11") == chosen("1:30:10") == [1, 11, 21]
    assert chosen("20:") == chosen("20-21") == [20, 21]
    for faulty in "3:1", "", "-1", "1:5:0", "22:":
        with pytest.raises(InputError):
            chosen(faulty)


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--checkpoint", "kept")])
def test_ranks_share_the_frames(frames, options):
    status, out, err = launcher.launch(3, *JOB, "--quantum", "FOR", *options)
    assert status == 0 and out.count("mean of 4 frames") == 1 and "2 of 2 on this rank" in err
    energies = [frame["states"][0]["energy"] for frame in result()["frames"]]
    assert energies == pytest.approx([sim.pyscf_states(x, 0).e[0] for x in frames], rel=1e-4)


@pytest.mark.slow
@pytest.mark.guard
def test_a_cut_peptides_root_converges_on_the_whole_molecules(command):
    def root(*arguments):
        assert command("run", *arguments, *METHOD, "--json", "a.json")[0] == 0
        return result()["states"][0]["energy_ev"]

    whole, errors = root(peptide := str(ROOT / "tests/data/peptide.pqr")), []
    for selection in "ASP4:CB,ASP4:CG", "ASP4", "ASP4+3":
        errors.append(
            abs(root(peptide, "--quantum", selection, "--save-region", f"{len(errors)}.xyz") - whole)
        )
    assert 0.1 > errors[0] > errors[1] > errors[2] and errors[2] < 0.005
    assert abs(root("1.xyz") - whole) > 4 * errors[1]  # without the charges


def test_dichroism_has_the_area_of_its_rotatory_strength():
    """R = 22.96 times the integral of delta epsilon / E, in 1e-40 cgs, of which 471.44 are an atomic unit."""
    curve = broadened(Sticks(*np.array([[[5.0]], [[0.1]], [[0.2]]]), 5.0), View(0.1))
    area = np.trapezoid(curve.dichroism / curve.energy_ev, curve.energy_ev)
    assert 22.96 * area == pytest.approx(471.44 * 0.2, rel=1e-3)


def test_frames_that_are_alike_are_noticed():
    noise = np.random.default_rng(0).normal(size=(500, 1))
    assert correlation(Sticks(noise, noise, noise, 0)) == 1
    assert correlation(Sticks(*[noise.repeat(5, 0)] * 3, 0)) > 4


def test_triplets_get_levels_and_long_fragments_whole_labels(command, figures):
    sim.peptide("a.pqr", "G")
    names = "GLY1:N,GLY1:CA,GLY1:C", "GLY1:O,GLY1:OXT"
    options = "--triplet", "--nstates", "2", "--csv", "a.csv", "--plot", "a.png", "--fragments", *names
    assert command("run", "a.pqr", *METHOD, "--json", "a.json", *options)[0] == 0
    energies, (levels, *others) = [state["energy_ev"] for state in result()["states"]], figures[0].get_axes()
    assert columns("a.csv")["energy_ev"] == pytest.approx(energies)
    assert [segment[0, 1] for segment in levels.collections[0].get_segments()] == pytest.approx(energies)
    labels = next(axes for axes in others if axes.images).get_yticklabels()
    assert tuple(label.get_text().replace("\n", "") for label in labels) == names


@pytest.mark.slow
@pytest.mark.guard
def test_the_manuals_commands(command):
    """On our own small simulations, in the place of the published ones and of PDB2PQR's output."""
    sim.write_trajectory("bithio.xtc", [sim.solution(seed) for seed in range(2)])
    sim.peptide("protein.pqr", "GWG")
    ours = {"bithio.tpr": "box.psf", "RES": "FOR", "A:TRP42": "TRP2:CG"}
    script = "".join(
        re.findall(r"^```bash\n(.*?)^```", (ROOT / "docs/simulation.md").read_text(), re.M | re.S)
    )
    for line in re.sub("|".join(ours), lambda name: ours[name[0]], script).replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line)
        if program == "spamm-tdscf":
            status, table, error = command(*arguments)
            assert status == 0, error
    assert "cut, and capped with hydrogen: TRP2:CG | TRP2:CB" in table
    assert all(
        Path(name).is_file() for name in ("mean.png", "mean.csv", "trp.png", "region.xyz", "region.pc")
    )


def test_a_range_in_the_wrong_unit_is_named_and_a_width_needs_a_curve(command):
    Path("h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.74\n")
    job = "run", "h2.xyz", "--basis", "sto-3g", "--quiet"
    status, _, error = command(*job, "--plot", "a.png", "--range", "200:400")
    assert (status, error) == (0, "warning: no state lies near --range, which is in eV unless --axis is nm\n")
    status, _, error = command(*job, "--width-ev", "0.2")
    assert status == 2 and "need --plot or --csv" in error
