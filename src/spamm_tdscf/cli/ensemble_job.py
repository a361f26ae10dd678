"""The job behind `spamm-tdscf ensemble`: share out the frames, keep each, and average."""

import gc
import hashlib
import logging
import math
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from spamm_tdscf.calculation import Calculation
from spamm_tdscf.checkpoint.frames import FrameFolder
from spamm_tdscf.cli import stages
from spamm_tdscf.cli.console import Console
from spamm_tdscf.cli.ensemble_frames import FAULTS, Frames, quietly
from spamm_tdscf.cli.ensemble_request import EnsembleRequest
from spamm_tdscf.cli.request import STANDARD_OUTPUT
from spamm_tdscf.errors import ConvergenceError, InputError
from spamm_tdscf.output import broadening, ensemble, report
from spamm_tdscf.runtime import memory
from spamm_tdscf.runtime.files import atomic_file, make_folder
from spamm_tdscf.runtime.ranks import ALONE, Team

_log = logging.getLogger("spamm_tdscf")

MOST_WARNINGS = 10  # that the frames print; the JSON has them all


def run(
    request: EnsembleRequest, console: Console, started: float, team: Team = ALONE, on_node: int = 1
) -> None:
    """Failed frames are left out of the results, which are written before their error is raised.

    Each rank reads the trajectory, takes a run of successive frames, and writes to the checkpoint.
    """
    frames = Frames(request, on_node)
    numbers = team.on_first(lambda: request.chosen_frames(frames.trajectory.count()))
    with TemporaryDirectory() as scratch:
        folder = FrameFolder(request.checkpoint or Path(scratch))
        left = team.on_first(partial(_start, frames, numbers, folder))
        shares = [
            left[-(-len(left) * r // team.size) : -(-len(left) * (r + 1) // team.size)]
            for r in range(team.size)
        ]
        make_folder(folder.folder)  # it may be on a disk that only this node has
        _compute(frames, shares[team.rank], folder, team.size)
        for rank, share in enumerate(shares[1:], start=1):
            for number in share:
                gift = folder.read(number) if rank == team.rank else None
                record = team.swap([gift] + [None] * (team.size - 1))[rank]
                if not team.rank and record != folder.read(number):
                    folder.write(number, record)
        peak = round(float(team.collect(memory.peak()).max()) / 1e6, 1)
        if not team.rank:
            costs = {"timings": {"total": round(time.perf_counter() - started, 4)}, "peak_memory_mb": peak}
            _report(request, console, numbers, folder, costs | {"ranks": team.size})


def _settings(request: EnsembleRequest) -> dict[str, Any]:
    """All options that a frame's result depends on. A file counts by its content."""

    def settled(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [settled(part) for part in value]
        if isinstance(value, str | Path) and os.path.isfile(path := str(value).rpartition("=")[2]):
            digest = hashlib.sha256(Path(path).read_bytes()).hexdigest()[:16]
            return f"{str(value).removesuffix(path)}the file #{digest}"
        return value

    names = [field.name for field in fields(Calculation)]
    names += ["charge", "cart", "point_charges", "solvent", "fragments"]
    values = {name: settled(getattr(request, name)) for name in names}
    values |= {
        "basis": values["basis"].lower(),
        "xc": request.functional,
        "accuracy": request.accuracy or "normal",
    }
    return {f"--{name.replace('_', '-')}": value for name, value in values.items()}


def _start(frames: Frames, numbers: Sequence[int], folder: FrameFolder) -> list[int]:
    """The frames that are left to do. Nothing is written before all is checked."""
    request, errors = frames.request, []
    for _, read in frames.each(sorted({numbers[0], numbers[len(numbers) // 2], numbers[-1]})):
        try:  # a fault of all three is that of the options or the files, not of one frame
            with quietly():
                mf, estimate = frames.prepared(read())
            break
        except InputError as error:
            errors.append(error)
    else:
        raise errors[0]
    folder.check(settings := _settings(request))
    finished = [number for number in numbers if folder.has(number)]
    with quietly():
        for number, read in frames.each(finished):
            folder.require(number, frames.digest(read()))
    folder.create(settings)
    stages.save_region(mf, request)
    lines = [f"{len(numbers):,} frames, each in about {estimate / 1e9:.1f} GB of memory"]
    lines += [f"{folder.folder}: reusing {len(finished):,} finished frames"] * bool(finished)
    for line in lines + report.cut_lines(mf.mol):
        _log.info("%s", line, extra={"phase": "input"})
    return sorted(set(numbers) - set(finished))


def _compute(frames: Frames, numbers: list[int], folder: FrameFolder, ranks: int) -> None:
    start = time.perf_counter()
    for done, (number, read) in enumerate(frames.each(numbers), start=1):
        record = frames.record(number, read, frames.request.checkpoint and folder.progress(number))
        folder.write(number, record)
        gc.collect()  # a ground state and its response refer to each other
        if result := record.get("result"):
            outcome = f"{result['n_atoms']} atoms, lowest state {result['states'][0]['energy_ev']:.3f} eV"
        else:
            outcome = f"failed: {record['error']}"
        minutes = math.ceil((time.perf_counter() - start) / done * (len(numbers) - done) / 60)
        place = (
            f"{done} of {len(numbers)}"
            + " on this rank" * (ranks > 1)
            + f", {minutes} min left" * (minutes > 1)
        )
        _log.info("frame %d (%s): %s", number, place, outcome, extra={"phase": "frames"})


def _report(
    request: EnsembleRequest,
    console: Console,
    numbers: Sequence[int],
    folder: FrameFolder,
    costs: dict[str, Any],
) -> None:
    def results() -> Iterator[dict[str, Any]]:
        return (record["result"] for number in numbers if "result" in (record := folder.read(number) or {}))

    failed = {number: folder.read(number) or {} for number in numbers if not folder.has(number)}
    failures = [{"frame": number, "error": record.get("error")} for number, record in failed.items()]
    if len(failed) < len(numbers):
        sticks = broadening.Sticks.of((result["states"], result["complete_below"]) for result in results())
        _warn(console, results(), sticks)
        view = stages.view_of(request)
        heading = (
            f"{ensemble.title(request, request.file.name, sticks)}\n{ensemble.setting(request, results())}"
        )
        facts = {"failed_frames": failures, "warnings": console.warnings, **costs}
        texts = {
            request.json: ensemble.as_json(sticks, view, facts, results()),
            request.csv: iter([broadening.as_csv(sticks, view)]),
        }
        for piece in texts.pop(STANDARD_OUTPUT, None) or [ensemble.table(heading, sticks, view, failures)]:
            console.result(piece)
        for path, pieces in texts.items():
            if path:
                with atomic_file(path) as file:
                    file.writelines(f"{piece}\n".encode() for piece in pieces)
        if request.plot:
            from spamm_tdscf.output.plot import write_ensemble_plot

            write_ensemble_plot(request.plot, heading, sticks, view)
    for number, record in failed.items():
        raise FAULTS.get(record.get("kind", ""), ConvergenceError)(
            f"{len(failed):,} of {len(numbers):,} frames failed, and are left out; the first is frame "
            f"{number}: {record.get('error')}"
        )


def _warn(console: Console, results: Iterator[dict[str, Any]], sticks: broadening.Sticks) -> None:
    count = 0
    for result in results:
        for warning in result["warnings"]:
            if (count := count + 1) <= MOST_WARNINGS:
                console.warning(f"frame {result['frame']}: {warning}")
    if count > MOST_WARNINGS:
        console.warning(f"the frames have {count - MOST_WARNINGS:,} more warnings, which are in the JSON")
    if (alike := ensemble.correlation(sticks)) > 1:
        console.warning(
            f"successive frames are alike, so the standard errors are about {math.sqrt(alike):.1f} times too "
            f"small; frames {math.ceil(alike)} times as far apart would be independent"
        )
