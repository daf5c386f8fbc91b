"""Coverage against width, from what some of the other benchmarks have printed.

    python benchmarks/figure.py docs/coverage.png {not_yet,few_treated,synthetic,triple}.txt

Each file gives a panel, and each cell of its first table that reads "coverage (width)" a point.
"""

import re
import sys
from pathlib import Path

from matplotlib import pyplot

TITLES = {
    "not_yet": "Not-yet-treated controls",
    "few_treated": "Few treated states",
    "synthetic": "Synthetic weights",
    "triple": "Triple differences and arms",
}
CELL = re.compile(r"([\d.]+)(?: ±[\d.]+)? \(([\d.]+)\)$")
STYLES = {"Mean": ("#0072B2", "o"), "Quantile 0.1, 0.5 or 0.9": ("#D55E00", "^")}


def points(text):
    """The design, the kind of effect, the coverage and the width of each interval."""
    table = re.search(r"(?:^\|.*\n)+", text, re.MULTILINE)[0]
    (_, *columns), _, *rows = (
        [c.strip() for c in line.split("|")[1:-1]] for line in table.splitlines()
    )
    for design, *cells in rows:
        for column, cell in zip(columns, cells, strict=True):
            if (found := CELL.search(cell)) and re.fullmatch(r"mean|q0\.\d", column):
                yield design, list(STYLES)[column != "mean"], float(found[1]), float(found[2])


def main(output, *paths):
    figure, axes = pyplot.subplots(
        2, len(paths) // 2, figsize=(8.5, 7), sharex=True, sharey=True, layout="constrained"
    )
    for ax, path in zip(axes.ravel(), map(Path, paths), strict=True):
        found = list(points(path.read_text("utf-8")))
        for name, (colour, marker) in STYLES.items():
            coverage, width = zip(*(point[2:] for point in found if point[1] == name), strict=True)
            ax.scatter(width, coverage, s=26, color=colour, marker=marker, alpha=0.75, label=name)
        design, _, coverage, width = min(found, key=lambda point: point[2])
        ax.annotate(
            design, (width, coverage), (7, -11), textcoords="offset points", fontsize="small"
        )
        ax.margins(y=0.1)
        ax.axhline(95, color="0.5", linewidth=0.8, zorder=0)
        ax.axvline(1, color="0.5", linewidth=0.8, zorder=0)
        ax.set_title(TITLES.get(path.stem, path.stem), loc="left")
        ax.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(
        "Width of the interval, over 3.92 standard deviations of the estimate", fontsize="medium"
    )
    figure.supylabel("Coverage of 95% intervals, %", fontsize="medium")
    axes[0, 0].legend(frameon=False, loc="lower right")
    figure.savefig(output, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
