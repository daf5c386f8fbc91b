"""Search sorted arrays for very many points, faster than one binary search after another."""

from typing import Literal

import numpy as np

from drdid.numerics.arrays import Floats, Ints, increments
from drdid.numerics.caching import cached_property
from drdid.numerics.slabs import even_slices

# Bisecting for one point costs about as much as passing so many entries.
_BISECTION_COST = 3
# So many CDFs are laid end to end, which rounds them by 1e-13: nothing beside a level of 1e-6.
_ROWS_AT_ONCE, _LEAST_LEVEL = 256, 1e-6
# With so many slots for each entry of a table, few points need a second look.
_SLOTS, _FEWEST_SLOTS = 4, 2**16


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


class SortedTable:
    """Finite `entries` in order, among which many points are found through an index.

    It has the number of entries before each of some evenly spaced slots (Chen and Asau 1974). A
    point's slot never falls as the point rises, however it is rounded, so the answer is exact.
    """

    def __init__(self, entries: Floats) -> None:
        self._entries, self._n_slots = entries, max(_SLOTS * len(entries), _FEWEST_SLOTS)

    def search(self, points: Floats, side: Literal["left", "right"] = "left") -> Ints:
        """As `np.searchsorted`."""
        entries = self._entries
        if points.size < self._n_slots / _SLOTS**2 or not len(entries):
            return entries.searchsorted(points, side)
        found = self._before_slots.take(self._slots(points)).astype(np.intp)
        reaches = np.greater_equal if side == "left" else np.greater
        found += ~reaches(entries.take(found, mode="clip"), points)  # A slot's own first entry.
        (short,) = (~reaches(entries.take(found, mode="clip"), points)).ravel().nonzero()
        found.put(short, entries.searchsorted(points.take(short), side))
        return found

    def _slots(self, points: Floats) -> Ints:
        low, high = self._entries[0], self._entries[-1]
        inside = np.fmax(np.fmin(points, high), low)
        inside -= low
        inside *= self._n_slots / max(high - low, 1e-200)
        return np.asarray(inside, np.intp)

    @cached_property
    def _before_slots(self) -> Ints:
        lengths = increments(np.append(self._slots(self._entries) + 1, self._n_slots + 1))
        return np.arange(len(lengths), dtype=np.int32).repeat(lengths)
