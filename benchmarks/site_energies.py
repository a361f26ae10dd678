"""The site energies in a stored point of `pigments`, against another program's for each pigment alone."""

import argparse
import json
from pathlib import Path

import numpy as np


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("point", type=Path)
    parser.add_argument("energies_ev", type=float, nargs="+")
    options = parser.parse_args()
    ours, theirs = np.array(json.loads(options.point.read_text())["site_energies_ev"]), options.energies_ev
    for number, pair in enumerate(zip(ours, theirs, strict=True), start=1):
        print(f"{number:3} {pair[0]:8.4f} {pair[1]:8.4f}")
    shifts = ours - theirs
    print(f"shift {shifts.mean():.3f} +- {shifts.std():.3f} eV, r = {np.corrcoef(ours, theirs)[0, 1]:.3f}")


if __name__ == "__main__":
    main()
