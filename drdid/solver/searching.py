"""Search sorted arrays for very many points, faster than one binary search after another."""

import numpy as np

from drdid.arrays import Floats, Ints

# Bisecting for one point costs about as much as counting so many entries.
_BISECTION_COST = 3
# With so many slots for each entry of a table, about one point in ten needs a second look.
_SLOTS = 4


def bisect(table: Floats, starts: Ints, length: int, points: Floats) -> Ints:
    """How many of the `length` sorted entries from each of the `starts` are below its point."""
    at = starts.copy()
    while half := length // 2:
        at += half * (table[half - 1 :].take(at) < points)
        length -= half
    return at - starts + (table.take(at) < points)


def counts_below(rows: Floats, points: Floats) -> Ints:
    """(D, m): how many entries of each of the (D, K) sorted `rows` are below each point."""
    (n_rows, size), order = rows.shape, points.argsort()
    if _BISECTION_COST * len(points) < size:
        starts = size * np.arange(n_rows)[:, None]
        return bisect(rows.ravel(), starts.repeat(len(points), axis=1), size, points)
    passed = points[order].searchsorted(rows, "right")
    passed += np.arange(n_rows)[:, None] * (len(order) + 1)
    counts = np.bincount(passed.ravel(), minlength=n_rows * (len(order) + 1))
    return counts.reshape(n_rows, -1).cumsum(axis=1).take(order.argsort(), axis=1)


def search(table: Floats, points: Floats) -> Ints:
    """`table.searchsorted(points)`, for entries and points from 0 to the table's last.

    If the points outnumber the entries, most are found through an evenly spaced index (Chen and
    Asau 1974). Its spacing is a power of two, so that finding a slot rounds nothing.
    """
    if points.size < _SLOTS * max(len(table), 250):
        return table.searchsorted(points)
    scale = 2.0 ** np.ceil(np.log2(_SLOTS * len(table) / table[-1]))
    in_slot = np.bincount((table * scale).astype(np.intp))
    found = (in_slot.cumsum() - in_slot).take((points * scale).astype(np.intp), mode="clip")
    (short,) = (table.take(found) < points).ravel().nonzero()
    found.put(short, table.searchsorted(points.take(short)))
    return np.asarray(found)
