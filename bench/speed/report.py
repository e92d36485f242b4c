"""Results as text and as JSON."""

import json
import os
import platform
import re
import statistics
from pathlib import Path

from .cases import CASES, TWO_CORES
from .measure import Result, Series
from .subjects import Subject


def _ratio(series: Series, result: Result, baseline: Subject) -> float | None:
    return statistics.median(series.ratios(result[baseline])) if baseline in result else None


def table(result: Result) -> str:
    """One row for each contender, followed by its problems."""
    lines = [f"  {'':14}{'median IOPS':>12}{'spread':>8}{'of bare':>9}{'of OCF':>8}"]
    for name, series in result.items():
        ratios = (_ratio(series, result, baseline) for baseline in (Subject.BARE, Subject.OCF))
        bare, ocf = ("" if ratio is None else f"{ratio:.2f}" for ratio in ratios)
        figures = ", ".join(f"{key} {value:.4g}" for key, value in series.figures.items() if value)
        row = f"  {name:14}{series.median_iops:12,.0f}{series.spread:8.0%}{bare:>9}{ocf:>8}   {figures}"
        lines += [row.rstrip(), *(f"    INVALID, {problem}" for problem in series.problems)]
    return "\n".join(lines)


def scaling(results: dict[str, Result]) -> dict[str, dict[str, float]]:
    """Two cores over one, for each case that ran both ways."""
    return {
        one: {
            name: series.median_iops / results[one][name].median_iops for name, series in results[two].items()
        }
        for one, two in TWO_CORES.items()
        if one in results and two in results
    }


def scaling_table(results: dict[str, Result]) -> str:
    """`scaling`, as text."""
    rows = [
        f"  {case:8}" + "   ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items())
        for case, ratios in scaling(results).items()
    ]
    return "\n".join(["", "Two cores over one", *rows, ""] if rows else [])


def _machine() -> dict[str, object]:
    models = re.findall(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return {
        "cpu": models[0] if models else platform.machine(),
        "cores": os.cpu_count(),
        "kernel": platform.release(),
    }


def write_json(path: Path, results: dict[str, Result], seconds: int) -> None:
    """Writes every sample, with the figures derived from them."""
    cases = {
        case: {
            "title": CASES[case].title,
            "subjects": {
                name: {
                    "iops": series.iops,
                    "median_iops": series.median_iops,
                    "spread": series.spread,
                    "of_bare": _ratio(series, result, Subject.BARE),
                    "of_ocf": _ratio(series, result, Subject.OCF),
                    "figures": series.figures,
                    "problems": series.problems,
                }
                for name, series in result.items()
            },
        }
        for case, result in results.items()
    }
    document = {"machine": _machine(), "seconds": seconds, "cases": cases, "scaling": scaling(results)}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(document, indent=2) + "\n")
