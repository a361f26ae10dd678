"""`spamm-tdscf spectrum`, from its options to its files."""

import csv
import gzip
import json
from pathlib import Path

import dense
import numpy as np
import pytest

import spamm_tdscf as st
from spamm_tdscf.response.solvers.damped.space import FieldSpace
from spamm_tdscf.runtime import budget

EV = 27.211386245988
DATA = Path(__file__).resolve().parent.parent / "data"
WATER = ("water.xyz", "--basis", "6-31g")
SPECTRUM = ("spectrum", *WATER, "--from-ev", "8", "--to-ev", "17", "--damping-ev", "0.3")


def test_the_files_hold_the_broadened_sticks_in_molar_absorptivity(command):
    status, table, progress = command(
        *SPECTRUM, "--points", "7", "--json", "s.json", "--csv", "s.csv", "--plot", "s.png"
    )
    assert status == 0 and "100% converged" in progress and "O1" in table
    document, peer = (
        json.loads(Path("s.json").read_text()),
        dense.ground(st.read_molecule("water.xyz", "6-31g")),
    )
    td, energies = peer.TDHF().run(nstates=20), np.linspace(8, 17, 7)
    # A band's integral over wavenumbers is 2.315e8 times its oscillator strength, in L / (mol cm^2).
    lines = 4 / np.pi * 0.3 * energies**2 / abs((EV * td.e[:, None]) ** 2 - (energies + 0.3j) ** 2) ** 2
    expected = 2.315e8 / 8065.544 * td.oscillator_strength() @ lines
    np.testing.assert_allclose(
        document["spectrum"]["molar_absorptivity"], expected, atol=0.01 * expected.max()
    )
    with open("s.csv") as file:
        rows = list(csv.DictReader(file))
    for name, values in document["spectrum"].items():
        np.testing.assert_allclose([float(row[name]) for row in rows], values, rtol=1e-6)
    strongest = max(document["peaks"], key=lambda peak: peak["molar_absorptivity"])
    assert strongest["energy_ev"] == pytest.approx(EV * td.e[td.oscillator_strength()[:5].argmax()], abs=0.05)
    assert sum(strongest["hole"]) == pytest.approx(1, abs=1e-4) and np.argmax(strongest["hole"]) == 0
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")
    assert document["timings"]["response"] > 0 and document["peak_memory_mb"] > 0
    assert json.loads(command(*SPECTRUM, "--json", "-")[1])["n_builds"] == document["n_builds"]


def test_a_checkpoint_serves_both_commands_and_loses_nothing(command):
    run, spectrum = (*("run", *WATER), "--checkpoint", "c.h5"), (*SPECTRUM, "--checkpoint", "c.h5")
    assert command(*run)[0] == 0
    status, table, progress = command(*spectrum, "--max-cycle", "2")
    assert status == 3 and "NOT CONVERGED" in table and "reusing the finished ground state" in progress
    status, text, progress = command(*spectrum, "--json", "-")
    assert status == 0 and "resuming the spectrum" in progress and "iteration 1," not in progress
    resumed, whole = json.loads(text), json.loads(command(*SPECTRUM, "--json", "-")[1])
    assert resumed["n_builds"] <= whole["n_builds"] + 2
    np.testing.assert_allclose(resumed["spectrum"]["im_alpha"], whole["spectrum"]["im_alpha"], atol=0.05)
    for again in (run, (*spectrum, "--points", "3")):
        status, _, progress = command(*again)
        assert status == 0 and "resuming" in progress and "iteration" not in progress


def test_the_stored_sample_of_an_unfinished_spectrum_resumes(command):
    Path("c.h5").write_bytes(gzip.decompress((DATA / "format2_spectrum.h5.gz").read_bytes()))
    status, text, progress = command(*SPECTRUM, "--checkpoint", "c.h5", "--json", "-")
    assert status == 0 and "resuming the spectrum" in progress and "iteration 2," not in progress
    resumed, whole = (
        json.loads(t)["spectrum"]["im_alpha"] for t in (text, command(*SPECTRUM, "--json", "-")[1])
    )
    np.testing.assert_allclose(resumed, whole, atol=0.01 * max(whole))


@pytest.mark.slow
def test_a_job_that_is_short_of_memory_keeps_a_small_subspace_and_its_curve(command, monkeypatch):
    sizes, extend = [], FieldSpace.extend
    monkeypatch.setattr(
        FieldSpace, "extend", lambda space, *new: (extend(space, *new), sizes.append(len(space)))
    )
    wide = (
        "spectrum",
        "water.xyz",
        "--basis",
        "cc-pvdz",
        "--from-ev",
        "8",
        "--to-ev",
        "36",
        "--damping-ev",
        "0.3",
        "--json",
        "-",
    )
    free, largest, sizes[:] = json.loads(command(*wide)[1])["spectrum"]["im_alpha"], max(sizes), []
    monkeypatch.setattr(budget, "is_short_of", lambda *_: True)
    status, text, _ = command(*wide)
    assert status == 0 and max(sizes) < 48 < largest
    np.testing.assert_allclose(json.loads(text)["spectrum"]["im_alpha"], free, atol=0.01 * max(free))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--to-ev", "2"), "below --to-ev"),
        (("--damping-ev", "0"), "--damping-ev must be"),
        (("--damping-ev", "1e-5"), "narrower"),
        (("--points", "1"), "--points"),
        (("--csv", "water.xyz"), "would overwrite the input"),
        (("--csv", "-", "--json", "-"), "only one"),
        (("--max-memory", "0.1"), "--max-memory is 0.1 GB"),
        (("--triplet",), "unrecognized"),
    ],
)
def test_bad_options_are_refused(command, options, words):
    status, output, error = command(*SPECTRUM, *options)
    assert (status, output) == (2, "") and words in error
