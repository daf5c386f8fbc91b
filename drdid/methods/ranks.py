"""Move a row by rank: y ↦ Q_after(F_before(y)), for the controls' CDF F and quantiles Q.

A shift in log-odds cannot move a CDF that is 0 or 1, so it cannot move a sample's outermost rows,
nor a cohort of one unit at all. Where the group shift is constant over thresholds, the model is
the same as changes-in-changes, which can.

`Ranks` interpolates the map between thresholds, for (K, B) CDFs.
"""

from typing import NamedTuple

import numpy as np

from drdid.core.cells import CellOutcome
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property, shared
from drdid.numerics.links import odds_shifted
from drdid.numerics.searching import bisect


class _Knots(NamedTuple):
    """The `places` of the first and the last row in each bin, and of two more points on each side.

    A knot's rank lies at a `share` of the way from a `column` of -1, 0, the CDF, 1 and 2 to the
    next.
    """

    places: Floats
    column: Ints
    share: Floats


@shared
def _knots(outcomes: tuple[CellOutcome, ...]) -> _Knots:
    rows = np.sum([outcome.bin_counts for outcome in outcomes], axis=0)
    (bins,), size = rows.nonzero(), len(rows)
    half = 0.5 / rows[bins]
    inner = np.unique(np.concatenate([bins + half, bins + 1 - half]))
    first, last = bins[0], bins[-1] + 1
    places = np.concatenate([[first - size, first], inner, [last, last + size]])
    column = np.concatenate([[0, 1], inner.astype(np.intp) + 1, [size + 2] * 2])
    return _Knots(places, column, np.concatenate([[0, 0], inner % 1, [0, 1]]))


class Ranks:
    """A cell's ranks in each draw, as a line through the first and the last row in each bin.

    Rows are spread evenly over their bin, so tied ones take any rank in their range, and a value
    between two rows has a rank between theirs. Beyond the rows, ranks run on at one rate in every
    cell. The (K, B) `cdf` is that of the rows of some `outcomes`. Threshold k has place k + 1.
    """

    def __init__(self, cdf: Floats, outcomes: tuple[CellOutcome, ...]) -> None:
        (self._places, column, share), (size, n_draws) = _knots(outcomes), cdf.shape
        table = np.empty((n_draws, size + 4))
        table[:, :2], table[:, -2:] = (-1, 0), (1, 2)
        cdf.T.clip(0.0, 1.0, out=table[:, 2:-2])
        table.sort(axis=1)
        table += 1e-12 * np.arange(size + 4)  # A draw may give a row no weight.
        self._size, self._at_knots = size, _mixed_columns(table, column, share)

    @property
    def nbytes(self) -> int:
        """What it takes with its ranks `at_edges`."""
        return int(self._at_knots.nbytes + 8 * len(self._at_knots) * self._size)

    def _locate(self, places: Floats) -> tuple[Ints, Floats]:
        """The knot before each place, and the share of the way from there to the next."""
        position = np.interp(places, self._places, np.arange(len(self._places)))
        knot = np.minimum(position.astype(np.intp), len(self._places) - 2)
        return knot, position - knot

    @cached_property
    def at_edges(self) -> Floats:
        """(K + 1, B): the ranks at the places 0 to K."""
        knot, along = self._locate(np.arange(self._size + 1.0))
        return np.ascontiguousarray(_mixed_columns(self._at_knots, knot, along).T)

    def at_each(self, places: Floats, draw: Ints) -> Floats:
        """The ranks at some `places` in each `draw`."""
        knot, along = self._locate(places)
        at = draw * len(self._places) + knot
        lower = self._at_knots.take(at)
        return np.asarray(lower + along * (self._at_knots.take(at + 1) - lower))

    def places(self, ranks: Floats, draw: Ints) -> Floats:
        """The inverse, for some `ranks` in each `draw`."""
        table, starts = self._at_knots.ravel(), draw * len(self._places)
        knot = bisect(table[1:], starts, len(self._places) - 2, ranks)
        lower, upper = table.take(starts + knot), table[1:].take(starts + knot)
        share = ((ranks - lower) / (upper - lower)).clip(0.0, 1.0)
        place = self._places.take(knot)
        return np.asarray(place + share * (self._places[1:].take(knot) - place))


def _mixed_columns(table: Floats, column: Ints, share: Floats) -> Floats:
    """(B, m): each of m columns of a `table`, moved a `share` of the way to the next."""
    mixed = table.take(column, axis=1)
    mixed *= 1 - share
    mixed += table.take(column + 1, axis=1) * share
    return mixed


def extended(modelled: Floats, observed: Floats, span: tuple[int, int]) -> Floats:
    """A cell's `modelled` CDF within the span, and beyond it its `observed` one, made to meet."""
    low, high = span
    return np.vstack(
        [
            odds_shifted(observed[:low], observed[low], modelled[low]),
            modelled[low : high + 1],
            odds_shifted(observed[high + 1 :], observed[high], modelled[high]),
        ]
    )


def between(cdf: Floats, places: Floats, draw: Ints) -> Floats:
    """A CDF at some `places` in each `draw`, on a scale where threshold k stands at k + 1."""
    size, n_draws = cdf.shape
    if n_draws == 1 or not cdf.strides[1]:  # One column serves every draw.
        at_edges = np.concatenate([[0.0], cdf[:, 0]])
        return np.asarray(np.interp(places, np.arange(size + 1.0), at_edges))
    places = places.clip(0, size)
    lower = np.minimum(places.astype(np.intp), size - 1)
    at, share = lower * n_draws + draw, places - lower
    return np.asarray(cdf.take(at - n_draws) * ((1 - share) * (lower > 0)) + cdf.take(at) * share)


def moved_cdf(treated: Floats, filled: Ints, before: Ranks, ranks: Floats) -> Floats:
    """(m, B): the `treated` CDF where the controls of its period have these `ranks`.

    Distances are counted in thresholds, so that a transformation of the outcome changes nothing.
    Only ranks among the treated rows, in the `filled` bins, need be looked up.
    """
    is_past = ranks >= before.at_edges[filled[-1] + 1]
    cdf: Floats = is_past.astype(float)
    (among,) = ((ranks > before.at_edges[filled[0]]) & ~is_past).ravel().nonzero()
    draw = among % ranks.shape[1]
    cdf.put(among, between(treated, before.places(ranks.take(among), draw), draw))
    return cdf
