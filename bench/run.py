#!/usr/bin/env python3
"""Compares the speed of zcache with that of SPDK's OCF bdev and of the bare device.

It needs two idle cores and about 12 GiB of memory. The exit status is 1 if a case did not do the
kind of I/O that it is meant to measure; its figures are then marked, and must not be quoted.
"""

import argparse
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from harness.paths import ROOT
from speed import plot, report
from speed.cases import CASES, GROUPS
from speed.measure import Result, Settings
from speed.subjects import Subject

PUBLISHED_PLOT = ROOT / "docs" / "performance.svg"


def positive(text: str) -> int:
    """Reads a whole number above zero."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    """Reads the command line."""
    cases = [f"  {name:16}{case.title}" for name, case in CASES.items()]
    groups = [f"  {name:16}{' '.join(members)}" for name, members in GROUPS.items()]
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(["cases:", *cases, "", "groups:", *groups]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--cases", nargs="+", choices=[*CASES, *GROUPS], metavar="NAME", help="cases or groups (all)")
    add("--subjects", nargs="+", choices=list(map(str, Subject)), help="what to compare (all)")
    add("--seconds", type=positive, default=1, help="for each subject in a round (%(default)s)")
    add("--rounds", type=positive, default=9, help="of each case (%(default)s)")
    add("--json", type=Path, default=ROOT / "target/bench/speed.json", help="(target/bench/speed.json)")
    add("--plot", type=Path, help="an SVG file (docs/performance.svg after a whole, valid run)")
    return parser.parse_args()


def main() -> int:
    """Runs the chosen cases, and reports each as it ends."""
    arguments = parse_arguments()
    chosen = [member for name in arguments.cases or CASES for member in GROUPS.get(name, [name])]
    subjects = [each for each in Subject if each in (arguments.subjects or list(Subject))]
    results: dict[str, Result] = {}
    for name in dict.fromkeys(chosen):
        print(f"\n{name}: {CASES[name].title}", flush=True)
        with tempfile.TemporaryDirectory(prefix="zcache-bench-") as folder:
            settings = Settings(Path(folder), subjects, arguments.seconds, arguments.rounds)
            results[name] = CASES[name].measure(settings)
        print(report.table(results[name]), flush=True)
    print(report.scaling_table(results))
    report.write_json(arguments.json, results, arguments.seconds)
    print(f"Wrote {arguments.json}")

    valid = not any(series.problems for result in results.values() for series in result.values())
    whole = not (arguments.cases or arguments.subjects)
    if path := arguments.plot or (PUBLISHED_PLOT if whole and valid else None):
        plot.write(path, results)
        print(f"Wrote {path}")
    return 0 if valid else 1


if __name__ == "__main__":
    sys.exit(main())
