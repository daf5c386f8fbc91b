"""Choose the precision of a study's sums over rows.

In double precision a fit is solved to rounding. In single precision each pass over the rows costs
a third as much, and fewer are made, because Newton's method stops within a small fraction of a
standard error. A threshold that single precision cannot solve is solved again in double.
"""

from collections.abc import Sequence
from math import comb

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.cell_table import Side
from drdid.cells import CellOutcome
from drdid.options import Options
from drdid.study import Comparison, Study

# In units of 10 to 30 ns. Under about a second's work there is little to gain, and the exact fit
# makes results equal to rounding wherever they should be equal.
_MOST_EXACT_WORK = 40_000_000
# A pair of thresholds needs a quadrature for each row, which costs as much as this many logits.
_PAIR_COST = 4
# The square of a larger ridge would overflow.
_LARGEST_RIDGE = 1e18
# The usual tolerances serve if this share of the clusters' differences is left in their changes.
# Past the least share of them, single precision could not meet them.
_USUAL_SHARE, _LEAST_TOLERANCE = 0.15, 0.02


def in_single_precision(study: Study, options: Options) -> bool:
    """Whether to use it: for much work, and under a ridge, which keeps Hessians well scaled."""
    is_well_scaled = 1 <= options.ridge <= _LARGEST_RIDGE
    if not (is_well_scaled and options.needs_core) or options.tails == "linear":
        return False
    return sum(solving_work(study, c) for c in study.comparisons) > _MOST_EXACT_WORK


def hessian_tolerance(study: Study) -> float:
    """The share of its usual errors that a Hessian in single precision may have.

    Lasting differences between clusters move each period's fit, and cancel in the effect only as
    exactly as the Hessians are known. So it falls with what is left of them, among the controls of
    the largest comparison of neighbouring periods.
    """
    comparison = max(
        (c for c in study.comparisons if c.base != c.period),
        key=lambda c: (-abs(c.period - c.base), c.sides[Side.CONTROL_AFTER].size),
    )
    move, shares = comparison.table.base_move, [_USUAL_SHARE]
    for data in comparison.outcomes:
        before, after = (_influences(data.in_cells(cells)) for cells in (move.before, move.after))
        level = np.bincount(*before)
        change = np.bincount(np.append(before[0], after[0]), np.append(-before[1], after[1]))
        # A single cluster has neither, but for rounding.
        shares.append(float((np.linalg.norm(change) + 1e-9) / (np.linalg.norm(level) + 1e-9)))
    return max(min(shares) / _USUAL_SHARE, _LEAST_TOLERANCE)


def _influences(outcomes: Sequence[CellOutcome]) -> tuple[Ints, Floats]:
    """Each row's cluster, and its influence on the mean of the bins, which are much like ranks."""
    cluster, weights, bins = (
        np.concatenate(parts)
        for parts in zip(*((y.cell.cluster, y.cell.weights, y.bins) for y in outcomes), strict=True)
    )
    return cluster, weights / weights.sum() * (bins - np.average(bins, weights=weights))


def solving_work(study: Study, comparison: Comparison) -> int:
    """Thresholds times (distinct rows + the cost of solving), for one fit of a comparison."""
    both = zip(study.grids, comparison.outcomes, strict=True)
    work = sum(len(grid.thresholds) * data.work_per_threshold for grid, data in both)
    if comparison.dependence is not None:
        patterns = sum(cell.n_patterns for cell in comparison.cells)
        pairs = comb(len(study.grids), 2) * max(len(grid.joint) for grid in study.grids) ** 2
        work += pairs * (_PAIR_COST * patterns + comparison.dependence.n_coefficients**2 // 4)
    return work
