"""Results as text and as JSON."""

import json
import os
import platform
import re
import statistics
from pathlib import Path

from .cases import CASES
from .local import ONE_CORE_TWINS
from .measure import Result
from .subjects import Subject


def _ratio(name: str, result: Result, baseline: str) -> float | None:
    comparable = baseline in result and name not in ONE_CORE_TWINS.values()
    return statistics.median(result[name].ratios(result[baseline])) if comparable else None


def _range(name: str, result: Result) -> str:
    """The lowest and the highest ratio to the bare device in any round."""
    if name == Subject.BARE or _ratio(name, result, Subject.BARE) is None:
        return ""
    ratios = result[name].ratios(result[Subject.BARE])
    return f"{min(ratios):.2f}-{max(ratios):.2f}"


def table(result: Result) -> str:
    """One row for each contender, followed by its problems."""
    lines = [f"  {'':16}{'median IOPS':>12}{'spread':>8}{'of bare':>9}{'range':>11}{'of OCF':>8}"]
    for name, series in result.items():
        ratios = (_ratio(name, result, baseline) for baseline in (Subject.BARE, Subject.OCF))
        bare, ocf = ("" if ratio is None else f"{ratio:.2f}" for ratio in ratios)
        figures = ", ".join(f"{key} {value:.4g}" for key, value in series.figures.items() if value)
        rate = f"{series.median_iops:12,.0f}{series.spread:8.0%}"
        row = f"  {name:16}{rate}{bare:>9}{_range(name, result):>11}{ocf:>8}   {figures}"
        lines += [row.rstrip(), *(f"    INVALID, {problem}" for problem in series.problems)]
    return "\n".join(lines)


def scaling(results: dict[str, Result]) -> dict[str, dict[str, float | None]]:
    """Two cores over one, for each case that ran both ways."""
    ratios = {
        case: {
            str(name): _ratio(name, result, twin) for name, twin in ONE_CORE_TWINS.items() if twin in result
        }
        for case, result in results.items()
    }
    return {case: by_subject for case, by_subject in ratios.items() if by_subject}


def scaling_table(results: dict[str, Result]) -> str:
    """`scaling`, as text."""
    rows = [
        f"  {case:10}" + "   ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items())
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
                    "of_bare": _ratio(name, result, Subject.BARE),
                    "of_ocf": _ratio(name, result, Subject.OCF),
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
