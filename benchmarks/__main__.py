"""Measure what is not stored yet, draw the figures, and rewrite the tables of docs/benchmarks.md."""

import argparse
import io
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

from benchmarks import report
from benchmarks.bench import Bench
from benchmarks.runner import ROOT
from benchmarks.suites import SUITES


def main() -> int:
    parser = _parser()
    options = parser.parse_args()
    folder = options.folder or (Path(tempfile.mkdtemp(prefix="benchmarks-")) if options.quick else None)
    results, figures = ROOT / "benchmarks/results", ROOT / "docs/figures"
    if folder:
        if options.quick and (folder / "results").resolve() == results:
            parser.error("--quick must not write among the real results")
        results, figures = folder / "results", folder / "figures"
        print(f"writing to {folder}", file=sys.stderr)
    bench = Bench(options, results, figures)
    page = None if folder or options.plan else ROOT / "docs/benchmarks.md"
    for name in SUITES if "all" in options.names else options.names:
        with redirect_stdout(io.StringIO()) as tables:
            SUITES[name](bench)
        text = tables.getvalue() or "No points are stored."
        print(f"## {name}\n\n{text}", flush=True)
        if page:
            report.rewrite(page, name, text)
    if page and "all" in options.names:
        report.rewrite(page, "machine", report.provenance(bench.used))
    if unknown := set(options.only or ()) - bench.labels:
        parser.error(f"no series is called {', '.join(unknown)}; there are {', '.join(sorted(bench.labels))}")
    if bench.failures:
        print(f"failed: {', '.join(bench.failures)}", file=sys.stderr)
    return int(bool(bench.failures))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="\n".join(f"{name:14} {suite.__doc__.splitlines()[0]}" for name, suite in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="+", choices=[*SUITES, "all"], metavar="NAME", help="of those below, or all")
    add("--quick", action="store_true", help="tiny cases in one process, into a scratch folder")
    add("--sizes", nargs="+", type=int, metavar="N", help="rings, carbons, waters or matrix rows")
    add("--only", nargs="+", metavar="SERIES", help="measure these series alone; --plan shows their names")
    add("--limit", type=float, metavar="SECONDS", help="give up a slower point and the rest of its series")
    add("--again", action="store_true", help="measure stored points again")
    add("--plan", action="store_true", help="measure nothing, and list the points that are missing")
    add("--redraw", action="store_true", help="measure nothing, and use the stored points")
    add("--folder", type=Path, help="for results/ and figures/, in place of the repository's")
    return parser


if __name__ == "__main__":
    sys.exit(main())
