"""Choose the precision of a study's sums over rows.

In double precision a fit is solved to rounding. In single precision each pass over the rows costs
a third as much, and fewer are made, because Newton's method stops within a small fraction of a
standard error. A threshold that single precision cannot solve is solved again in double.
"""

from math import comb

import numpy as np

from drdid.arrays import Floats
from drdid.caching import shared
from drdid.cells import CellOutcome
from drdid.options import Options
from drdid.study import Comparison, OutcomeData, Study

# In units of 10 to 30 ns. Under about a second's work there is little to gain, and the exact fit
# makes results equal to rounding wherever they should be equal.
_MOST_EXACT_WORK = 40_000_000
# A pair of thresholds needs a quadrature for each row, which costs as much as this many logits.
_PAIR_COST = 4
# The square of a larger ridge would overflow.
_LARGEST_RIDGE = 1e18
# A Hessian's usual error is up to 0.5%. That moves a standard error by under 2% if this share of
# the clusters' differences is left in their changes. Single precision cannot meet less than the
# least tolerance.
_USUAL_SHARE, _LEAST_TOLERANCE = 0.25, 0.02
# Clusters are pooled into so many arbitrary classes, which give that share to about a tenth.
_CLASSES = 61
# The grid is cut into so many runs of neighbouring thresholds.
_WINDOWS = 4


def in_single_precision(study: Study, options: Options) -> bool:
    """Whether to use it: for much work, and under a ridge, which keeps Hessians well scaled."""
    is_well_scaled = 1 <= options.ridge <= _LARGEST_RIDGE
    if not (is_well_scaled and options.needs_core) or options.tails == "linear":
        return False
    return sum(solving_work(study, c) for c in study.comparisons) > _MOST_EXACT_WORK


def hessian_tolerance(data: OutcomeData) -> Floats:
    """(K,): the share of its usual errors that a Hessian in single precision may have.

    Lasting differences between clusters move each period's fit, and cancel in the time shift and
    in the effect only as exactly as the Hessians are known. So it falls with the share of them that
    is left in either, at the threshold itself or on average over its neighbours.
    """
    move, cdf = data.table.base_move, data.target.cdf[:, 0]
    sides = move.before, move.after, (move.treated,), (data.table.target,)
    outcomes = [data.in_cells(cells) for cells in sides]
    if outcomes[0] == outcomes[1]:  # A fixed base against itself has no effect to spoil.
        return np.ones(len(cdf))
    influences = np.array([_log_odds_influences(side) for side in outcomes])
    window = np.arange(len(cdf)) * _WINDOWS // len(cdf)
    averaged = (np.equal.outer(range(_WINDOWS), window) * cdf * (1 - cdf)) @ influences
    share = np.minimum(_share_left(influences), _share_left(averaged)[window])
    return np.asarray((share / _USUAL_SHARE).clip(_LEAST_TOLERANCE, 1))


def _share_left(influences: Floats) -> Floats:
    """(m,): the clusters' changes over their earlier differences, among the controls or among all.

    It is the lesser of the two. The (4, m, classes) `influences` are the controls' before and
    after, and then the treated's.
    """
    before, after = influences[::2], influences[1::2]
    # A single cluster has neither differences nor changes, but for rounding.
    differences, changes = (
        np.einsum("gmc,gmc->gm", each, each).cumsum(axis=0) + 1e-18
        for each in (before, after - before)
    )
    return np.asarray(np.sqrt((changes / differences).min(axis=0)))


@shared
def _log_odds_influences(outcomes: tuple[CellOutcome, ...]) -> Floats:
    """(K, classes): how arbitrary classes of the clusters move the log-odds of some cells' CDF."""
    size = outcomes[0].n_bins * _CLASSES
    masses = np.zeros(size)
    for y in outcomes:
        masses += np.bincount(y.bins * _CLASSES + y.cell.cluster % _CLASSES, y.cell.weights, size)
    below = masses.reshape(-1, _CLASSES).cumsum(axis=0) / masses.sum()
    cdf = below.sum(axis=1, keepdims=True)
    slope = cdf * (1 - cdf)
    return np.asarray((below - cdf * below[-1]) / np.where(slope > 1e-13, slope, np.inf))


def solving_work(study: Study, comparison: Comparison) -> int:
    """Thresholds times (distinct rows + the cost of solving), for one fit of a comparison."""
    both = zip(study.grids, comparison.outcomes, strict=True)
    work = sum(len(grid.thresholds) * data.work_per_threshold for grid, data in both)
    if comparison.dependence is not None:
        patterns = sum(cell.n_patterns for cell in comparison.cells)
        pairs = comb(len(study.grids), 2) * max(len(grid.joint) for grid in study.grids) ** 2
        work += pairs * (_PAIR_COST * patterns + comparison.dependence.n_coefficients**2 // 4)
    return work
