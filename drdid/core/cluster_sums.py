"""Sums over a cell's rows within each cluster, such as those of a model's scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from drdid.core.cells import Cell, CellOutcome
from drdid.numerics.arrays import Bools, Floats, Ints
from drdid.numerics.caching import cached_property, shared
from drdid.numerics.slabs import SLAB, map_tasks, slices
from drdid.numerics.tally import Tally

# A slab of entries -> their (entries, m) values, and then any other sums over them.
SlabValues: TypeAlias = Callable[[slice], Sequence[Floats]]
# A sparse matrix takes long to set up, so it serves a few slabs.
_SLABS = 2
# Groups of so many entries repay a dense product each, and sums that all comparisons share.
_LARGE_GROUP = 64
# A dense product is the faster unless it has so many times the entries of a sparse one.
_DENSE = 8


class Slots(NamedTuple):
    """The (S,) `group` and `term` of each sum that has any terms, and each term's (E, k) `slot`."""

    group: Ints
    term: Ints
    slot: Ints


@dataclass(frozen=True, eq=False)
class GroupedRows:
    """A cell's rows as E entries, in the order of their groups: clusters, or sets of clusters.

    An entry is a row or, where that leaves under a quarter as many, all those of one group, sign
    and covariate pattern.

    Attributes
    ----------
    group, sign, pattern, weight : (E,)
        The sign multiplies an entry in its group's sums.
    rows, entry : (n,) or None
        The row of each entry or, if rows are merged, the entry of each row.
    """

    cell: Cell
    group: Ints
    sign: Floats
    pattern: Ints
    weight: Floats
    rows: Ints | None
    entry: Ints | None

    @classmethod
    def of(cls, cell: Cell, group: Ints, sign: Floats) -> "GroupedRows":
        """From each row's `group`, numbered from 0 without gaps, and its `sign`."""
        if cell.pattern is not None:
            signs, kind = np.unique(sign, return_inverse=True)
            key = (group.astype(np.int64) * len(signs) + kind) * cell.n_patterns + cell.pattern
            _, first, entry = np.unique(key, return_index=True, return_inverse=True)
            if 4 * len(first) < len(key):
                weight = np.bincount(entry, cell.weights).astype(float)
                return cls(
                    cell, group[first], sign[first], cell.pattern[first], weight, None, entry
                )
        rows = np.argsort(group.astype(np.min_scalar_type(group.max())), kind="stable")
        pattern = rows if cell.pattern is None else cell.pattern[rows]
        return cls(cell, group[rows], sign[rows], pattern, cell.weights[rows], rows, None)

    @property
    def nbytes(self) -> int:
        """About what its arrays take."""
        return int(4 * self.weight.nbytes + self.cell.weights.nbytes)

    @property
    def n_groups(self) -> int:
        """Their number."""
        return int(self.group[-1]) + 1

    def terms(self, entries: slice) -> Floats:
        """(entries, Q)."""
        return self.cell.source.take(self.cell.examples.take(self.pattern[entries]), axis=0)

    def term_rows(self, entries: slice) -> Any:
        """The same, but sparse if the cell's are."""
        return self.cell.term_rows(self.pattern[entries])

    @cached_property
    def slots(self) -> Slots | None:
        """Those of the groups' sums of terms, if most would be zero, as with small clusters."""
        if self.cell.nonzeros is None:
            return None
        n_terms, positions = self.cell.source.shape[1], self.cell.nonzeros.positions[self.pattern]
        codes, slot = np.unique(
            self.group[:, None].astype(np.int64) * n_terms + positions, False, True
        )
        if 2 * len(codes) > self.n_groups * n_terms:
            return None
        return Slots(*np.divmod(codes, n_terms), slot.reshape(positions.shape))

    @cached_property
    def has_large_groups(self) -> bool:
        """Whether they have many rows on average, and their sums take little room."""
        is_small = self.n_groups * self.cell.source.shape[1] <= SLAB // 8
        return is_small and len(self.cell.weights) >= _LARGE_GROUP * self.n_groups

    def residual_sums(
        self, outcome: CellOutcome, at: Ints, fitted: Callable[[Any], Floats]
    ) -> Floats:
        """(groups, Q, m): the `sums` of 1(below a threshold) less the `fitted` of some `term_rows`.

        The first part is the same in every model. The second needs each covariate pattern once.
        """
        cell, below = self.cell, _sums_below(self, outcome)[:, :, at]
        if cell.pattern is None:
            return np.asarray(
                below - self.sums(lambda entries: [fitted(self.term_rows(entries))], len(at))[0]
            )
        return np.asarray(
            below - (_by_pattern(self) @ fitted(cell.term_rows())).reshape(below.shape)
        )

    def linear_residual_sums(self, outcome: CellOutcome, at: Ints, slopes: Floats) -> Floats:
        """The same for a fit that is linear, with (Q, m) `slopes`, which needs no row again."""
        return np.asarray(_sums_below(self, outcome)[:, :, at] - _products(self) @ slopes)

    def tally(self, bins: Sequence[Ints], shape: Sequence[int]) -> Tally:
        """That of the entries, from the rows' `bins`. Its weights are shares of an entry."""
        if self.rows is None:
            shares = self.cell.weights / self.weight[self.entry]
            return Tally(shares[:, None], self.entry, bins, shape)
        return Tally(
            np.broadcast_to(1.0, (len(self.rows), 1)),
            None,
            [each[self.rows] for each in bins],
            shape,
        )

    def mean_over_sides(
        self, outcome: CellOutcome, entries: slice, at: Ints, function: Callable[[Bools], Floats]
    ) -> Floats:
        """(entries, m): the mean of a function of whether their rows are below each threshold."""
        sides = _tally(self, outcome).sides(entries, [at], 0 * at)
        if self.rows is not None:
            return function(sides[0][0][0])
        return np.asarray(sum(share * function(below) for (below,), share in sides))

    def sums(
        self, values: SlabValues, width: int, *, times_terms: bool = True, by_slot: bool = False
    ) -> list[Floats]:
        """The (groups, Q, m) sums of some `values` times weight and terms, and then their others.

        If not `times_terms`, Q is one. Those `by_slot` are (S, m), for any `slots`. An entry takes
        about `width` numbers to work out.
        """
        cell, slots = self.cell, self.slots if by_slot else None
        n_terms = cell.source.shape[1] if times_terms else 1

        def slab(entries: slice) -> tuple[int, list[Floats]]:
            of_entries, *others = values(entries)
            patterns, groups = self.pattern[entries], self.group[entries]
            if times_terms and cell.nonzeros is not None:
                positions, terms = (each.take(patterns, axis=0) for each in cell.nonzeros)
            else:
                terms = self.terms(entries) if times_terms else np.ones((len(groups), 1))
                positions = np.arange(n_terms)
            terms = terms * (self.sign[entries] * self.weight[entries])[:, None]
            if positions.ndim == 1 and len(self.group) >= _LARGE_GROUP * self.n_groups:
                edges = groups.searchsorted(np.arange(groups[0], groups[-1] + 2)).tolist()
                parts = [terms[a:z].T @ of_entries[a:z] for a, z in pairwise(edges)]
                return int(groups[0]) * n_terms, [np.vstack(parts), *others]
            targets = (
                slots.slot[entries] if slots else groups[:, None].astype(int) * n_terms + positions
            )
            first = int(targets[0, 0])  # That of the first group's constant.
            targets = (targets - first).astype(np.int32).ravel()
            starts = np.arange(0, terms.size + 1, terms.shape[1], dtype=np.int32)
            shape = int(targets.max()) + 1, len(terms)
            summing = sparse.csc_array((terms.ravel(), targets, starts), shape=shape)
            return first, [summing @ of_entries, *others]

        totals: list[Floats] = []
        size = len(slots.term) if slots else self.n_groups * n_terms
        slabs = slices(len(self.group), max(_SLABS * SLAB // width, 64))
        for first, (part, *others) in map_tasks(slab, slabs):
            totals = totals or [np.zeros((size, part.shape[1])), *map(np.zeros_like, others)]
            totals[0][first:][: len(part)] += part
            for total, other in zip(totals[1:], others, strict=True):
                total += other
        return totals if slots else [totals[0].reshape(self.n_groups, n_terms, -1), *totals[1:]]


@shared
def by_cluster(cell: Cell) -> GroupedRows:
    """A cell's rows, with a group for each of its clusters."""
    return GroupedRows.of(cell, cell.clusters[1], np.ones(len(cell.weights), np.int8))


@shared
def _tally(rows: GroupedRows, outcome: CellOutcome) -> Tally:
    return rows.tally([outcome.bins], [outcome.n_bins])


def _signed_by_row(rows: GroupedRows) -> tuple[Ints, Floats]:
    """(n,) each: every row's group, and its weight times its sign."""
    entry = rows.entry
    if entry is None:
        entry = np.empty(len(rows.group), np.intp)
        entry[rows.rows] = np.arange(len(entry))
    return rows.group[entry].astype(np.intp), rows.sign[entry] * rows.cell.weights


@shared
def _sums_below(rows: GroupedRows, outcome: CellOutcome) -> Floats:
    """(groups, Q, K): the sums of the terms at or below each threshold."""
    group, weights = _signed_by_row(rows)
    sums = rows.cell.term_sums(
        group * outcome.n_bins + outcome.bins, rows.n_groups * outcome.n_bins, weights
    )
    return np.ascontiguousarray(
        sums.reshape(rows.n_groups, outcome.n_bins, -1).cumsum(axis=1).swapaxes(1, 2)
    )


@shared
def _by_pattern(rows: GroupedRows) -> Any:
    """(groups Q, R): turns a value for each pattern into the groups' sums of it times the terms."""
    cell, n_terms = rows.cell, rows.cell.source.shape[1]
    table = sparse.coo_array(
        (rows.sign * rows.weight, (rows.group, rows.pattern)), (rows.n_groups, cell.n_patterns)
    )
    table.sum_duplicates()
    if cell.nonzeros is None and _DENSE * table.nnz > rows.n_groups * cell.n_patterns:
        return (table.toarray()[:, None] * cell.terms.T).reshape(-1, cell.n_patterns)
    terms = sparse.coo_array(cell.term_rows(table.col))
    places = table.row[terms.row].astype(np.intp) * n_terms + terms.col, table.col[terms.row]
    return sparse.csr_array(
        (table.data[terms.row] * terms.data, places), (rows.n_groups * n_terms, cell.n_patterns)
    )


@shared
def _products(rows: GroupedRows) -> Floats:
    """(groups, Q, Q): the sums of the terms' products."""
    return rows.sums(lambda entries: [rows.terms(entries)], rows.cell.source.shape[1])[0]
