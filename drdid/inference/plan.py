"""Choose the kind of inference and the size of its blocks, from the shape of the data alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb

import numpy as np

from drdid.errors import DrdidError
from drdid.inference.placebo.clusters import control_clusters
from drdid.inference.placebo.draws import THIN, obstacle
from drdid.notes import Notes
from drdid.options import Options, Roles
from drdid.study import FURTHER, TREATED_AFTER, Comparison, Study

# The multiplier agrees with refitting once every cell has this many rows, and per basis column.
AGREEING_ROWS = 500
AGREEING_ROWS_PER_COLUMN = 50
# Refitting is too slow to be the default past this much work a draw; a unit is 10 to 30 ns.
MOST_REFIT_WORK = 1_000_000
MOST_TREATED = 10
_ASSUMES = "assumes that treated and control clusters of equal size have like shocks."
_WORK_PER_BLOCK = 1_500_000
_LONG_WORK = 300_000_000
_MOST_UNPACKED = 1_000_000  # Numbers in the draws of one side's CDFs.


@dataclass(frozen=True)
class Plan:
    """`inference` is "none", "bayesian", "empirical", "multiplier" or "placebo".

    `block` counts the draws that are refitted together, and `long` says that refitting them all
    takes some seconds. Draws are `packed` if they would otherwise be large. `thin` holds the
    names of the comparisons that get placebo draws as well.
    """

    inference: str
    block: int
    long: bool
    packed: bool
    thin: frozenset[tuple[int, ...]]


def make_plan(study: Study, options: Options, roles: Roles, notes: Notes) -> Plan:
    """Resolve "auto", and size the blocks of draws."""
    work = [_work(study, comparison) for comparison in study.comparisons]
    inference = options.inference if options.draws else "none"
    if inference == "auto" and _has_few_treated(study):
        inference = "placebo"
    if inference == "placebo":
        _check_placebo(study, roles, notes)
    if inference == "auto":
        agrees = all(map(_is_large, study.comparisons))
        costly = sum(work) > MOST_REFIT_WORK
        inference = "multiplier" if (agrees or costly) and options.method != "cic" else "bayesian"
        if inference == "multiplier" and not agrees:
            notes.add(
                "Refitting would be slow, so the multiplier was used although a cell is small. "
                "inference='bayesian' checks it."
            )

    block = min(_WORK_PER_BLOCK // max(*work, study.n_clusters), 128)
    if any(
        cell.pattern is None and cell.n_patterns > 500
        for c in study.comparisons
        for cell in c.cells
    ):
        block = 1  # A single draw's weights fold into the columns, which is faster on many rows.
    numbers = len(work) * options.draws * sum(len(grid.thresholds) for grid in study.grids)
    thin = frozenset() if inference in ("none", "placebo") else _thin(study, notes)
    packed = numbers > _MOST_UNPACKED and len(work) > 1
    return Plan(inference, max(block, 1), sum(work) * options.draws > _LONG_WORK, packed, thin)


def _treated_clusters(comparisons: Sequence[Comparison]) -> int:
    cells = [own.cells[TREATED_AFTER] for own in comparisons]
    if any(len(cell.clusters[0]) > MOST_TREATED for cell in cells):
        return MOST_TREATED + 1
    return len(np.unique(np.concatenate([cell.clusters[0] for cell in cells])))


def _has_few_treated(study: Study) -> bool:
    """Whether the treated clusters are few, among controls enough to stand for them."""
    if (treated := _treated_clusters(study.comparisons)) > MOST_TREATED:
        return False
    controls = min(len(control_clusters(own)) for own in study.comparisons)
    return controls >= 2 * treated and not any(map(obstacle, study.comparisons))


def _check_placebo(study: Study, roles: Roles, notes: Notes) -> None:
    if roles.id is None and roles.cluster is None:
        raise DrdidError("inference='placebo' needs cluster= or id=, the level of the policy.")
    for comparison in study.comparisons:
        if reason := obstacle(comparison):
            place = f" in {comparison.place}" if comparison.place else ""
            raise DrdidError(f"Placebo inference is not possible{place}: {reason}.")
    notes.add(f"Placebo inference {_ASSUMES}", for_readers=True)


def _thin(study: Study, notes: Notes) -> frozenset[tuple[int, ...]]:
    thin = [
        own for own in study.comparisons if _treated_clusters([own]) <= THIN and not obstacle(own)
    ]
    if thin:
        notes.add(
            "Rows that rest on one or two treated clusters have placebo inference, which "
            f"{_ASSUMES}",
            for_readers=True,
        )
    return frozenset(own.name for own in thin)


def _is_large(comparison: Comparison) -> bool:
    width = max(len(margin.index.mapping) for margin in comparison.margins)
    needed = max(AGREEING_ROWS, AGREEING_ROWS_PER_COLUMN * width)
    return all(cell.size >= needed for cell in comparison.cells[:FURTHER])


def _work(study: Study, comparison: Comparison) -> int:
    """Rows, plus thresholds times (distinct rows + the cost of solving), for one draw."""
    patterns = sum(cell.n_patterns for cell in comparison.cells)
    work = sum(len(cell.weights) for cell in comparison.cells)
    for grid, margin in zip(study.grids, comparison.margins, strict=True):
        width, size = len(margin.index.mapping), len(margin.index.block)
        work += len(grid.thresholds) * (patterns * (1 + width**2 // 100) + size**2 // 2)
    if comparison.dependence is not None:
        pairs = comb(len(study.grids), 2) * max(len(grid.joint) for grid in study.grids) ** 2
        work += pairs * (4 * patterns + len(comparison.dependence.block) ** 2 // 4)
    return work
