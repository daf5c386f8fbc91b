"""The common support: the thresholds at which the untreated cells have rows enough to fit."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from drdid.core.cell_table import CellTable, in_treated_places
from drdid.core.cells import CellOutcome
from drdid.numerics.arrays import Ints
from drdid.numerics.caching import shared

# The common support is the thresholds with this many untreated rows on each side: the textbook
# minimum for treating a share's log-odds as normal.
SUPPORT_ROWS = 5


class CommonSupport(NamedTuple):
    """The positions of its first and last threshold, and the `rows` a side that it guarantees."""

    ends: tuple[int, int]
    rows: int


def find_common_support(
    table: CellTable, outcomes: Sequence[CellOutcome], *, with_treated: bool
) -> CommonSupport:
    """That of the controls and, if asked, of the treated group's untreated rows as well.

    The time shift is pinned by the control groups that have rows on both sides of a threshold in
    both periods, so their rows add up.
    """
    rows: Ints = reduce(np.add, [_fewest(outcomes, cells) for cells in table.control_groups])
    if with_treated:
        treated = filter(in_treated_places, table.untreated_sides)
        rows = np.minimum(rows, _fewest(outcomes, table.cells_on(*treated)))
    needed = min(SUPPORT_ROWS, int(rows.max()))
    inside = (rows[:-1] >= needed).nonzero()[0]
    return CommonSupport((int(inside[0]), int(inside[-1])), needed)


def _fewest(outcomes: Sequence[CellOutcome], cells: Iterable[int]) -> Ints:
    return reduce(np.minimum, [_rows_a_side(outcomes[cell]) for cell in cells])


def rows_a_side(counts: Ints) -> Ints:
    """From (K,) counts at or below: the rows on the thinner side of each threshold."""
    return np.asarray(np.minimum(counts, counts[-1] - counts))


@shared
def _rows_a_side(outcome: CellOutcome) -> Ints:
    return rows_a_side(outcome.counts)
