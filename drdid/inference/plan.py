"""Choose the kind of inference and the size of its blocks, from the shape of the data alone."""

from dataclasses import dataclass
from math import comb

from drdid.notes import Notes
from drdid.options import Options
from drdid.study import Comparison, Study

# The multiplier agrees with refitting once every cell has this many rows, and per basis column.
AGREEING_ROWS = 500
AGREEING_ROWS_PER_COLUMN = 50
# Refitting is too slow to be the default past this much work a draw; a unit is 10 to 30 ns.
MOST_REFIT_WORK = 1_000_000
_WORK_PER_BLOCK = 1_500_000
_LONG_WORK = 300_000_000
_MOST_UNPACKED = 1_000_000  # Numbers in the draws of one side's CDFs.


@dataclass(frozen=True)
class Plan:
    """`inference` is "none", "bayesian", "empirical" or "multiplier".

    `block` counts the draws that are refitted together, and `long` says that refitting them all
    takes some seconds. Draws are `packed` if they would otherwise be large.
    """

    inference: str
    block: int
    long: bool
    packed: bool


def make_plan(study: Study, options: Options, notes: Notes) -> Plan:
    """Resolve "auto", and size the blocks of draws."""
    work = [_work(study, comparison) for comparison in study.comparisons]
    inference = options.inference if options.draws else "none"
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
    packed = numbers > _MOST_UNPACKED and len(work) > 1
    return Plan(inference, max(block, 1), sum(work) * options.draws > _LONG_WORK, packed)


def _is_large(comparison: Comparison) -> bool:
    width = max(len(margin.index.mapping) for margin in comparison.margins)
    needed = max(AGREEING_ROWS, AGREEING_ROWS_PER_COLUMN * width)
    return all(cell.size >= needed for cell in comparison.cells)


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
