"""Decide whether a study is small enough for its point estimates to be taken at every value.

This is a rule of the estimator, since it moves effects by a few tenths of a standard error. The
summary states its result. It counts observations and not rows, so a frequency makes no difference.
"""

from collections.abc import Iterable
from typing import Any

from drdid.core.method import Method
from drdid.core.study import Grid, OutcomeData

# About a second's work, in units of 10 to 30 ns. Past that the cells are large, and the grid moves
# an effect by about a tenth of its standard error.
_MOST_WORK = 25_000_000
# However small a comparison is, one more fit of it takes a millisecond or two.
_FIXED_WORK = 50_000


def is_refined(grid: Grid, outcomes: Iterable[OutcomeData], method: Method[Any]) -> bool:
    """For one outcome in all the study's comparisons. Thresholds that the caller gave stay."""
    work = 0
    for data in outcomes if grid.refined else ():
        work += _FIXED_WORK + data.n_values * (data.work_per_threshold + 10 * len(data.by_cell))
        if work > _MOST_WORK or not method.can_refine(data):
            return False
    return grid.refined
