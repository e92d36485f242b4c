"""A bar chart, as SVG, of each cache's rate as a share of the bare device's."""

import statistics
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from .cases import CASES
from .measure import Result
from .subjects import Subject

BARS = {
    Subject.OCF: ("OCF", "#999999"),
    Subject.ZCACHE: ("zcache", "#0072b2"),
    Subject.ZONED: ("zcache on zone_block", "#56b4e9"),
}
LEFT, PLOT_WIDTH, RIGHT, TOP, BOTTOM = 270, 480, 50, 60, 30
BAR_HEIGHT, GAP = 13, 12


def _add(svg: Element, tag: str, text: str | None = None, **attributes: str | float) -> None:
    shown = {
        key.replace("_", "-"): value if isinstance(value, str) else f"{value:.1f}"
        for key, value in attributes.items()
    }
    SubElement(svg, tag, shown).text = text


def write(path: Path, results: dict[str, Result]) -> None:
    """Draws each case that has the bare device and a cache. A whisker spans the rounds."""
    groups = {
        CASES[case].title: {
            name: result[name].ratios(result[Subject.BARE]) for name in BARS if name in result
        }
        for case, result in results.items()
        if Subject.BARE in result and BARS.keys() & result.keys()
    }
    most = max([1.0, *(max(ratios) for group in groups.values() for ratios in group.values())])
    bottom = TOP + sum(len(group) * BAR_HEIGHT + GAP for group in groups.values())
    width, height = LEFT + PLOT_WIDTH + RIGHT, bottom + BOTTOM

    def x(ratio: float) -> float:
        return LEFT + PLOT_WIDTH * ratio / most

    style = {"font-family": "sans-serif", "font-size": "12", "fill": "#222222"}
    svg = Element("svg", style, xmlns="http://www.w3.org/2000/svg", viewBox=f"0 0 {width} {height}")
    _add(svg, "rect", width=width, height=height, fill="white")
    _add(svg, "text", "IOPS as a share of the bare malloc bdev's", x=LEFT, y=20, font_weight="bold")
    for place, (label, colour) in enumerate(BARS.values()):
        _add(svg, "rect", x=LEFT + 90 * place, y=31, width=10, height=10, fill=colour)
        _add(svg, "text", label, x=LEFT + 90 * place + 15, y=40)
    for tick in (0, 0.25, 0.5, 0.75, 1):
        _add(svg, "line", x1=x(tick), x2=x(tick), y1=TOP - 6, y2=bottom - 6, stroke="#dddddd")
        _add(svg, "text", f"{tick:g}", x=x(tick), y=bottom + 10, text_anchor="middle")

    y = TOP
    for title, group in groups.items():
        _add(svg, "text", title, x=LEFT - 8, y=y + len(group) * BAR_HEIGHT / 2 + 4, text_anchor="end")
        for name, ratios in group.items():
            median, middle = statistics.median(ratios), y + BAR_HEIGHT / 2
            _add(
                svg,
                "rect",
                x=LEFT,
                y=y + 1,
                width=x(median) - LEFT,
                height=BAR_HEIGHT - 2,
                fill=BARS[name][1],
            )
            _add(svg, "line", x1=x(min(ratios)), x2=x(max(ratios)), y1=middle, y2=middle, stroke="#222222")
            _add(svg, "text", f"{median:.2f}", x=x(max(ratios)) + 5, y=middle + 4, font_size=11)
            y += BAR_HEIGHT
        y += GAP
    indent(svg)
    path.parent.mkdir(parents=True, exist_ok=True)
    ElementTree(svg).write(path, encoding="unicode")
