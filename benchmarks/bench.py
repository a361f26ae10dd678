"""What a suite asks for its points: those that are stored are read, the others measured."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from benchmarks import runner
from benchmarks.molecules import find
from benchmarks.store import Store, name_of

THREADS = 1  # unless a point says otherwise, so that CPU seconds compare
DEFAULTS = {"xc": "hf", "accuracy": "normal"}  # left out of a key, so that saying them changes nothing


class Bench:
    def __init__(self, options: Namespace, results: Path, figures: Path) -> None:
        self.options, self.store, self.figures = options, Store(results), figures
        self.quick: bool = options.quick
        self.failures: list[str] = []
        self.used: list[dict] = []
        self.labels: set[str] = set()
        self._tried: set[str] = set()

    def sizes(self, full: Sequence[int], quick: Sequence[int] = (1,)) -> Sequence[int]:
        return sorted(self.options.sizes or (quick if self.quick else full))

    def size(self, full: int, quick: int = 1) -> int:
        """For a suite of one size."""
        return self.sizes([full], [quick])[-1]

    def system(self, molecule: str = "ppv", basis: str = "3-21g") -> dict:
        return {"molecule": molecule, "basis": "sto-3g" if self.quick else basis}

    def stored(self, kind: str, **parameters: object) -> dict | None:
        point = self.store.get(_key(kind, parameters))
        self.used += [point] if point else []
        return point

    def point(self, label: str, kind: str, **parameters: object) -> dict | None:
        """None if it has failed, or is not stored and the options say not to measure it."""
        self._measure(label, _key(kind, parameters))
        return self.stored(kind, **parameters)

    def series(self, label: str, kind: str, sizes: Sequence[int], **parameters: object) -> dict[int, dict]:
        """Measures `sizes` up to the first that fails, and gives every size that is stored."""
        key = _key(kind, parameters)
        self.labels.add(label)
        for size in sizes:
            if not self._measure(label, key | {"size": size}):
                break
        points = self.store.series(key)
        self.used += points.values()
        return points

    def _measure(self, label: str, key: dict) -> bool:
        options, name = self.options, name_of(key)
        self.labels.add(label)
        if options.redraw or (options.only and label not in options.only):
            return True
        if "file" in key and not find(key["file"]):
            print(f"{label}: {key['file']} is not in $BENCHMARK_INPUTS, so it is not run", file=sys.stderr)
            return True
        if name in self._tried or (self.store.get(key) and not options.again):
            return name not in self.failures
        self._tried.add(name)
        if options.plan:
            print(f"{label}: {name}")
            return True
        print(f"{label}: {name}", end=" ", file=sys.stderr, flush=True)
        try:
            point = runner.run_here(key) if self.quick else runner.run_fresh(key, options.limit)
        except runner.PointError as error:
            print(f"has failed: {error}", file=sys.stderr)
            self.failures.append(name)
            return False
        self.store.put(key, point)
        print(f"took {point['wall']:.1f} s", file=sys.stderr)
        return True


def _key(kind: str, parameters: dict) -> dict:
    given = {name: value for name, value in parameters.items() if DEFAULTS.get(name) != value}
    return {"kind": kind, "threads": THREADS} | given
