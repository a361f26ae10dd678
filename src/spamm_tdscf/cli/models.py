"""The job behind `spamm-tdscf build`."""

from pathlib import Path
from typing import Any

from spamm_tdscf import structures
from spamm_tdscf.cli.console import Console
from spamm_tdscf.cli.request import STANDARD_OUTPUT
from spamm_tdscf.runtime.files import atomic_file, check_outputs

_FAMILIES: dict[str, Any] = {
    "nanotube": structures.nanotube_geometry,
    "polyyne": structures.polyyne_geometry,
    "ppv": structures.ppv_geometry,
}


def write_model(console: Console, family: str, size: float, output: Path | None) -> None:
    geometry = _FAMILIES[family](int(size) if size.is_integer() else size)
    lines = [str(len(geometry.labels)), geometry.source]
    for symbol, (x, y, z) in zip(geometry.labels, geometry.positions.round(8) + 0.0):  # no -0.0
        lines.append(f"{symbol:2} {x:15.8f} {y:15.8f} {z:15.8f}")
    if output is None or output == STANDARD_OUTPUT:
        console.result("\n".join(lines))
        return
    check_outputs([("--output", output)])
    with atomic_file(output) as file:
        file.write("\n".join([*lines, ""]).encode())
