"""Choose the precision of a study's sums over rows.

In double precision a fit is solved to rounding. In single precision each pass over the rows costs
a third as much, and fewer are made, because Newton's method stops within a small fraction of a
standard error. A threshold that single precision cannot solve is solved again in double.
"""

from math import comb

from drdid.options import Options
from drdid.study import Comparison, Study

# In units of 10 to 30 ns. Under about a second's work there is little to gain, and the exact fit
# makes results equal to rounding wherever they should be equal.
_MOST_EXACT_WORK = 40_000_000
# A pair of thresholds needs a quadrature for each row, which costs as much as this many logits.
_PAIR_COST = 4


def in_single_precision(study: Study, options: Options) -> bool:
    """Whether to use it: for much work, and under a ridge, which keeps Hessians well scaled."""
    if options.ridge < 1 or not options.needs_core or options.tails == "linear":
        return False
    return sum(solving_work(study, c) for c in study.comparisons) > _MOST_EXACT_WORK


def solving_work(study: Study, comparison: Comparison) -> int:
    """Thresholds times (distinct rows + the cost of solving), for one fit of a comparison."""
    both = zip(study.grids, comparison.outcomes, strict=True)
    work = sum(len(grid.thresholds) * data.work_per_threshold for grid, data in both)
    if comparison.dependence is not None:
        patterns = sum(cell.n_patterns for cell in comparison.cells)
        pairs = comb(len(study.grids), 2) * max(len(grid.joint) for grid in study.grids) ** 2
        work += pairs * (_PAIR_COST * patterns + comparison.dependence.n_coefficients**2 // 4)
    return work
