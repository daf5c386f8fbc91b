"""Search sorted arrays for very many points, faster than one binary search after another."""

import numpy as np

from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.slabs import even_slices

# Bisecting for one point costs about as much as passing so many entries.
_BISECTION_COST = 3
# So many CDFs are laid end to end, which rounds them by 1e-13: nothing beside a level of 1e-6.
_ROWS_AT_ONCE, _LEAST_LEVEL = 256, 1e-6
# With so many slots for each entry of a table, at most one point in ten needs a second look.
_SLOTS = 4


def bisect(table: Floats, starts: Ints, length: int, points: Floats) -> Ints:
    """How many of the `length` sorted entries from each of the `starts` are below its point."""
    at = starts.copy()
    while half := length // 2:
        at += half * (table[half - 1 :].take(at) < points)
        length -= half
    return at - starts + (table.take(at) < points)


def suits_interpolation(cdfs: Floats, levels: Floats) -> bool:
    """Whether sorted (D, K) `cdfs` go from 0 to 1, and passing all their entries would repay."""
    is_quicker = len(cdfs) == 1 or _BISECTION_COST * len(levels) >= cdfs.shape[1]
    return bool(
        is_quicker
        and ((levels > _LEAST_LEVEL) & (levels < 1)).all()
        and ((cdfs[:, 0] >= 0) & (cdfs[:, -1] == 1)).all()
    )


def interpolate_rows(cdfs: Floats, levels: Floats) -> Floats:
    """(D, m): where the line through 0 and each row's K entries, at 0 to K, meets each level."""
    if len(cdfs) > _ROWS_AT_ONCE:
        parts = even_slices(len(cdfs), _ROWS_AT_ONCE)
        return np.concatenate([interpolate_rows(cdfs[part], levels) for part in parts])
    apart, knots = 2.0 * np.arange(len(cdfs))[:, None], np.empty((len(cdfs), cdfs.shape[1] + 1))
    knots[:, :1] = apart
    np.add(cdfs, apart, out=knots[:, 1:])
    places = np.empty_like(knots)
    places[:] = np.arange(knots.shape[1])
    return np.asarray(np.interp(levels + apart, knots.ravel(), places.ravel()))


def search(table: Floats, points: Floats) -> Ints:
    """`table.searchsorted(points)`, for entries and points from 0 to the table's last.

    If the points are many, most are found through an evenly spaced index (Chen and
    Asau 1974). Its spacing is a power of two, so that finding a slot rounds nothing.
    """
    if points.size < max(len(table) / _SLOTS, 1000):
        return table.searchsorted(points)
    scale = 2.0 ** np.ceil(np.log2(max(_SLOTS * len(table), points.size / 16) / table[-1]))
    in_slot = np.bincount((table * scale).astype(np.intp))
    found = (in_slot.cumsum() - in_slot).take((points * scale).astype(np.intp), mode="clip")
    (short,) = (table.take(found) < points).ravel().nonzero()
    found.put(short, table.searchsorted(points.take(short)))
    return np.asarray(found)
