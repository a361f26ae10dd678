"""Measured points, one JSON file each, keyed by their parameters so that figures share them."""

import hashlib
import json
from pathlib import Path

FORMAT = 1


def name_of(parameters: dict) -> str:
    """Readable, and made unique by a digest of all the parameters."""
    words = [str(parameters[key]) for key in ("kind", "molecule", "size", "basis", "xc") if key in parameters]
    digest = hashlib.sha256(json.dumps(parameters, sort_keys=True).encode()).hexdigest()[:8]
    return "-".join([*words, digest]).replace("*", "s")


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def get(self, parameters: dict) -> dict | None:
        path = self._path(parameters)
        return _read(path) if path.exists() else None

    def series(self, parameters: dict) -> dict[int, dict]:
        """Every stored size of the point with these other parameters, by rising size."""
        points = map(_read, self.folder.glob(f"{parameters['kind']}-*.json"))
        found = {
            size: point
            for point in points
            if point["parameters"] == parameters | {"size": (size := point["parameters"].get("size"))}
        }
        return dict(sorted(found.items()))

    def put(self, parameters: dict, measured: dict) -> None:
        """An interruption leaves the point whole or absent."""
        self.folder.mkdir(parents=True, exist_ok=True)
        partial = self._path(parameters).with_suffix(".partial")
        partial.write_text(json.dumps({"format": FORMAT, "parameters": parameters} | measured) + "\n")
        partial.replace(self._path(parameters))

    def _path(self, parameters: dict) -> Path:
        return self.folder / f"{name_of(parameters)}.json"


def _read(path: Path) -> dict:
    point = json.loads(path.read_text())
    if point["format"] != FORMAT:
        raise ValueError(f"{path} has format {point['format']}, and this suite reads format {FORMAT}")
    return point
