"""How multipliers move sums over a cell's rows, such as a model's scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias, cast

import numpy as np

from drdid.core.cells import Cell
from drdid.core.cluster_sums import GroupedRows, Slots, by_cluster
from drdid.core.multipliers import Multipliers
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property, shared
from drdid.numerics.slabs import MOST_NUMBERS, even_slices, map_tasks, slices

# A thread multiplies at least so many columns of sums by the draws at a time, and more until it has
# so many products, which take a few milliseconds.
_COLUMNS, _PRODUCTS = 256, 50_000_000
Values: TypeAlias = Callable[[slice, slice], Sequence[Floats]]


@dataclass(frozen=True)
class ScoreSums:
    """The multipliers of one cell's rows, whose weights are times this `scale` in the estimate."""

    multipliers: Multipliers
    cell: Cell
    scale: float

    @property
    def size(self) -> float:
        """The cell's total weight."""
        return self.cell.total * self.scale

    @property
    def is_by_cluster(self) -> bool:
        """Whether each cluster has a multiplier to itself."""
        multipliers = self.multipliers
        return len(multipliers.bucket) == multipliers.n_buckets and not multipliers.is_by_row

    @property
    def rows(self) -> GroupedRows:
        """The cell's, in groups that share a multiplier."""
        return by_cluster(self.cell) if self.multipliers.is_by_row else self._grouped[0]

    @cached_property
    def _grouped(self) -> tuple[GroupedRows, Floats]:
        """Those rows, and the (groups, B) multipliers."""
        multipliers, clusters = self.multipliers, self.cell.clusters[0]
        normal = multipliers.normal
        if self.is_by_cluster:
            signs = multipliers.sign[clusters, None]
            return by_cluster(self.cell), normal[multipliers.bucket[clusters]] * signs
        rows, buckets = _by_bucket(multipliers, self.cell)
        return rows, normal if len(buckets) == len(normal) else normal[buckets]

    def change(
        self,
        values: Values,
        n_values: int,
        *,
        times_terms: bool = True,
        mapping: Floats | None = None,
    ) -> list[Floats]:
        """The (m, Q, B) change in the `GroupedRows.sums` of m quantities, and then other sums.

        `values` takes a slice of the quantities and one of the entries. Its other sums have the
        quantities last, and follow the (groups, m) totals of the quantities themselves. A (q, Q)
        `mapping` gives the change for its columns, in place of the terms.
        """
        by_row, slots = self.multipliers.is_by_row, self.rows.slots if times_terms else None
        if not (by_row or slots):
            rows = self.rows

            def sums_of(which: slice) -> list[Floats]:
                width = which.stop - which.start
                return rows.sums(partial(values, which), width, times_terms=times_terms)

            return self.of_sums(sums_of, n_values, times_terms=times_terms, mapping=mapping)
        change, *others = (
            self._by_row(values, n_values, times_terms)
            if by_row
            else self._by_slot(values, n_values)
        )
        return [change if mapping is None else mapping @ change, *others]

    def of_sums(
        self,
        sums_of: Callable[[slice], list[Floats]],
        n_values: int,
        *,
        times_terms: bool = True,
        mapping: Floats | None = None,
    ) -> list[Floats]:
        """The same from the groups' sums of a slice of the quantities."""
        normal, n_terms = self._grouped[1], self.cell.source.shape[1] if times_terms else 1
        change, others = (
            np.empty((n_values, n_terms if mapping is None else len(mapping), normal.shape[1])),
            [],
        )
        for which in even_slices(n_values, MOST_NUMBERS // (len(normal) * n_terms)):
            sums, *rest = sums_of(which)
            flat = sums * self.scale if mapping is None else (self.scale * mapping) @ sums
            flat, drawn = flat.swapaxes(1, 2).reshape(len(normal), -1).T, change[which]
            drawn = drawn.reshape(len(flat), -1)
            parts = even_slices(len(flat), max(_PRODUCTS // normal.size, _COLUMNS))
            tasks = [(flat[at], normal, drawn[at]) for at in parts]
            list(map_tasks(lambda task: np.matmul(*task), tasks))
            others.append([sums[:, 0].copy(), *rest])
        return [change, *(self.scale * np.hstack(parts) for parts in zip(*others, strict=True))]

    def _by_slot(self, values: Values, n_values: int) -> list[Floats]:
        """The same where each term occurs in few groups, and takes only their multipliers."""
        (rows, normal), n_terms = self._grouped, self.cell.source.shape[1]
        slots = cast(Slots, rows.slots)
        order = np.argsort(slots.term, kind="stable")
        of_terms = np.split(order, np.bincount(slots.term, minlength=n_terms).cumsum()[:-1])
        change, others = np.empty((n_values, n_terms, normal.shape[1])), []
        for which in even_slices(n_values, 2 * MOST_NUMBERS // len(order)):
            sums, *rest = rows.sums(partial(values, which), which.stop - which.start, by_slot=True)

            def multiply(term: int, sums: Floats = sums, which: slice = which) -> None:
                at = of_terms[term]
                np.matmul(self.scale * sums[at].T, normal[slots.group[at]], change[which, term])

            list(map_tasks(multiply, range(n_terms)))
            others.append([sums[of_terms[0]], *rest])
        return [change, *(self.scale * np.hstack(parts) for parts in zip(*others, strict=True))]

    def _by_row(self, values: Values, n_values: int, times_terms: bool) -> list[Floats]:
        """The same where no rows share a multiplier, so no groups' sums are kept."""
        rows, n_terms = self.rows, self.cell.source.shape[1] if times_terms else 1

        def slab(entries: slice) -> list[Floats]:
            of_entries, *others = values(slice(0, n_values), entries)
            terms = rows.weight[entries, None] * (rows.terms(entries) if times_terms else 1.0)
            products = (terms[:, :, None] * of_entries[:, None]).reshape(len(terms), -1)
            normal = self.multipliers.normal[self.cell.clusters[0][rows.group[entries]]]
            return [products.T @ normal.astype(float), *others]

        totals: list[Floats] = []
        slabs = slices(len(rows.group), max(MOST_NUMBERS // 4 // (n_values * n_terms), 64))
        for parts in map_tasks(slab, slabs):
            totals = [a + b for a, b in zip(totals, parts, strict=True)] if totals else parts
        change, *others = (self.scale * total for total in totals)
        return [change.reshape(n_terms, n_values, -1).swapaxes(0, 1), np.empty((0, 0)), *others]


@shared
def _by_bucket(multipliers: Multipliers, cell: Cell) -> tuple[GroupedRows, Ints]:
    buckets, group = np.unique(multipliers.bucket[cell.cluster], return_inverse=True)
    return GroupedRows.of(cell, group, multipliers.sign[cell.cluster]), buckets
