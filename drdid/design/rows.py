"""Find the rows of any cohorts in a period."""

from itertools import chain, product
from typing import TypeAlias

import numpy as np

from drdid.design.spec import Path
from drdid.numerics.arrays import Ints
from drdid.reading.sample import Sample

# Cohorts that share a group shift, each named by its first treated period.
Group: TypeAlias = tuple[int, ...]
# All of a group's rows in a period or the eligible ones, and then any others.
Rows: TypeAlias = tuple[Ints, ...]


class RowFinder:
    """All who ask for the same rows get the same array, and so one cell."""

    def __init__(self, sample: Sample) -> None:
        cell, shape = sample.cell, sample.cell_shape
        self._sample, size = sample, int(np.prod(shape))
        self._order = np.argsort(cell.astype(np.min_scalar_type(cell.max())), kind="stable")
        self._ends = np.append(0, np.bincount(cell, minlength=size).cumsum())
        self._numbers = np.arange(size).reshape(shape)
        self._sizes = np.bincount(cell, sample.frequency, size).astype(np.int64).reshape(shape)
        self._found: dict[object, Rows] = {}

    def starts(self, first_treatment: int) -> list[int]:
        """The cohorts that have rows, in any subgroup; the last may be never."""
        sizes = self._sizes[:, first_treatment].sum(axis=(0, 1, 3, 4))
        return list(map(int, np.flatnonzero(sizes)))

    def treated_sizes(self, path: Path) -> Ints:
        """(cohorts, periods): the observations, in the thinner of the eligible and the others."""
        sizes = self._sizes[path.subgroup, path.first_treatment, int(path.direction < 0)]
        return np.asarray(sizes.min(axis=2))

    def control_sizes(self, path: Path) -> Ints:
        """The same for those that may be a path's controls."""
        sizes = self._sizes[list(self._sharing(path)), path.first_treatment]
        return np.asarray(sizes.sum(axis=(0, 1)).min(axis=2))

    def treated(self, path: Path, cohort: int, period: int, until: int = 0) -> Rows:
        """Those of a cohort's units that have not left by the period `until`."""
        falls = (int(path.direction < 0),)
        rows = self._rows((path.subgroup,), path.first_treatment, falls, (cohort,), period)
        if (switches := self._sample.switches) is None or until <= cohort:
            return rows
        stay = switches.leaves[rows[0]] > until
        if stay.all():
            return rows
        return self._found.setdefault((id(rows), int(stay.sum())), (rows[0][stay],))

    def controls(self, path: Path, group: Group, period: int) -> Rows:
        """Those with the path's first treatment, whichever way they go later."""
        ways = tuple(range(self._sizes.shape[2]))
        return self._rows(self._sharing(path), path.first_treatment, ways, group, period)

    def _sharing(self, path: Path) -> tuple[int, ...]:
        return tuple(range(len(self._sizes))) if self._sample.has_arms else (path.subgroup,)

    def _rows(
        self,
        subgroups: tuple[int, ...],
        first: int,
        ways: tuple[int, ...],
        group: Group,
        period: int,
    ) -> Rows:
        if (key := (subgroups, first, ways, group, period)) not in self._found:
            places = product(subgroups, ways, group)
            cells = np.array([self._numbers[s, first, w, c, period] for s, w, c in places], int)
            by_kind = cells.reshape(-1, self._sizes.shape[-1]).T.tolist()
            self._found[key] = tuple(map(self._in_cells, by_kind))
        return self._found[key]

    def _in_cells(self, cells: list[int]) -> Ints:
        order, ends = self._order, self._ends
        parts = [order[ends[cell] : ends[cell + 1]] for cell in cells]
        return parts[0] if len(parts) == 1 else np.sort(np.concatenate([order[:0], *parts]))


def is_seen(rows: Rows) -> bool:
    """Whether there are some of each kind."""
    return all(map(len, rows))


def seen_in_both(unit: Ints, by_period: list[list[Rows]]) -> list[list[Rows]]:
    """The rows of the units that are in the first two periods. A whole cell stays shared."""
    both = np.concatenate(list(chain(*by_period[0], *by_period[1])))
    seen = np.bincount(unit[both], minlength=unit.max() + 1)

    def kept(rows: Ints) -> Ints:
        return rows if (is_kept := seen[unit[rows]] == 2).all() else rows[is_kept]

    return [[tuple(map(kept, kinds)) for kinds in cells] for cells in by_period]


def seen_throughout(unit: Ints, by_period: list[Ints]) -> list[Ints]:
    """The rows of the units that are in every period."""
    seen = np.bincount(unit[np.concatenate(by_period)], minlength=unit.max() + 1)
    return [rows[seen[unit[rows]] == len(by_period)] for rows in by_period]
