"""The checked arrays that the design stage hands on. Nothing here knows of pandas.

Shapes are those of `cells`, with q for the columns of the bases and p for the coefficients.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drdid.arrays import Bools, Floats, Ints
from drdid.cells import Cell, Observed

# The four cells of a comparison, in the order that every tuple of four uses.
CONTROL_BEFORE, CONTROL_AFTER, TREATED_BEFORE, TREATED_AFTER = range(4)
CONTROLS = (CONTROL_BEFORE, CONTROL_AFTER)
UNTREATED = (*CONTROLS, TREATED_BEFORE)

# The blocks of coefficients, and whether each enters each cell.
LEVEL, TIME, GROUP, EFFECT = range(4)
BLOCK_NAMES = ("alpha", "beta", "gamma", "theta")
_ENTERS = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 0], [1, 1, 1, 1]], dtype=bool)
# With base="all", each further earlier period adds its controls and its treated to the cells, and
# a time shift of its own to the blocks, from this position on.
FURTHER = 4

# The core is the thresholds at which each untreated cell has this many rows on each side.
CORE_ROWS = 5
# A comparison is ample if each cell has this many rows, and a tenth of it for each column.
AMPLE_ROWS = 1000


def earlier_cells(n_cells: int) -> list[tuple[int, int]]:
    """The controls and the treated of each earlier period, the base first."""
    return [(CONTROL_BEFORE, TREATED_BEFORE), *((at, at + 1) for at in range(FURTHER, n_cells, 2))]


def enters(n_cells: int) -> Bools:
    """(cells, blocks): whether each block of coefficients is in the index of each cell."""
    table = np.zeros((n_cells, FURTHER + (n_cells - FURTHER) // 2), dtype=bool)
    table[:FURTHER, :FURTHER], table[:, LEVEL] = _ENTERS, True
    for block, (control, treated) in enumerate(earlier_cells(n_cells)[1:], FURTHER):
        table[[control, treated], block] = table[treated, GROUP] = True
    return table


@dataclass(frozen=True)
class Index:
    """A linear index: level + time shift + group shift (+ effect), on whitened bases.

    One without a group shift describes the controls alone.

    Attributes
    ----------
    mapping : (q, Q)
        Makes the columns from the study's terms. Row 0 is the constant; blocks with one basis share
        its rows.
    column, block : (p,)
        The row of `columns` that each coefficient multiplies, and its block.
    unidentified : (p, p)
        The projection on the directions that no fitted row tells apart.
    to_units : (p, p)
        Turns coefficients into those of the covariates in their own units.
    terms : p names
        The term of each coefficient, once in own units.
    """

    cells: tuple[Cell, ...]
    mapping: Floats
    column: Ints
    block: Ints
    unidentified: Floats
    to_units: Floats
    terms: tuple[str, ...]

    @cached_property
    def columns(self) -> tuple[Floats, ...]:
        """The (q, R) bases in each cell."""
        return tuple(self.mapping @ cell.terms.T for cell in self.cells)

    @cached_property
    def reach(self) -> Floats:
        """(p,): the most that a unit change in each coefficient moves the index of a fitted row."""
        fitted = [self.columns[cell] for cell in self.fitted]
        most = np.max([np.maximum(own.max(axis=1), -own.min(axis=1)) for own in fitted], axis=0)
        return np.asarray(most[self.column])

    @cached_property
    def untreated(self) -> tuple[int, ...]:
        """The untreated ones among the four cells that it is fitted on."""
        return UNTREATED if GROUP in self.block else CONTROLS

    @cached_property
    def fitted(self) -> tuple[int, ...]:
        """All the cells that it is fitted on."""
        further = range(FURTHER, len(self.cells), 1 if GROUP in self.block else 2)
        return (*self.untreated, *[TREATED_AFTER] * (EFFECT in self.block), *further)

    @property
    def main(self) -> "Index":
        """The index of the four cells alone, whose coefficients come first.

        It is not cached, since an index that held itself would not be freed with its columns.
        """
        if len(self.cells) == FURTHER:
            return self
        own = slice(np.count_nonzero(self.block < FURTHER))
        parts = (
            self.column[own],
            self.block[own],
            self.unidentified[own, own],
            self.to_units[own, own],
        )
        return Index(self.cells[:FURTHER], self.mapping, *parts, self.terms[own])

    def loading(self, cell: int) -> Floats:
        """(q, p): turns coefficients into those of `columns` in one cell."""
        return np.asarray(self._loadings[cell])

    def untreated_loading(self, cell: int) -> Floats:
        """(q, p): the same without the effect, so the counterfactual in the treated cell."""
        return np.asarray(self._loadings[cell] * (self.block != EFFECT))

    @cached_property
    def _loadings(self) -> Floats:
        matches = np.arange(len(self.mapping))[:, None] == self.column
        return np.asarray(matches & enters(len(self.cells))[:, None, self.block], dtype=float)


@dataclass(frozen=True)
class Margin:
    """One outcome in one comparison.

    Attributes
    ----------
    observed
        The outcome in each cell, any further earlier ones included.
    counts : (4, K)
        Rows at or below each threshold.
    core : (int, int)
        Positions of the first and last threshold of the core; if `carried`, the controls' own.
    known : (float, float)
        The floor and the cap between which the counterfactual is identified; infinite if none.
    """

    observed: tuple[Observed, ...]
    counts: Ints
    core: tuple[int, int]
    index: Index
    known: tuple[float, float]

    @property
    def carried(self) -> bool:
        """Whether the treated group is too thin for a group shift, so that its rows are carried."""
        return TREATED_BEFORE not in self.index.untreated

    @property
    def is_ample(self) -> bool:
        """Whether the cells are so large, and the core so wide, that the fit is all but linear."""
        rows, (low, high) = self.counts[:, -1], self.core
        inside = (self.counts[:, high + 1] - self.counts[:, low - 1] * (low > 0)) / rows
        enough = rows.min() >= AMPLE_ROWS * max(1, len(self.index.mapping) / 10)
        return bool(enough and inside[list(UNTREATED)].min() > 0.97)


@dataclass(frozen=True)
class Comparison:
    """A two-by-two: one cohort and its controls, in a base period and another.

    `cohort`, `base` and `period` are positions among the study's periods. `place` names the
    comparison in messages, and is None when it is the only one.

    Attributes
    ----------
    subgroup, stratum
        Its position among the subgroups. The stratum is the same if no cluster spans two, else 0.
    covariates : (2, 4, terms)
        The means and the variances of the study's distinct terms in the four cells.
    """

    cohort: int
    base: int
    period: int
    place: str | None
    cells: tuple[Cell, ...]
    margins: tuple[Margin, ...]
    dependence: Index | None
    subgroup: int
    stratum: int
    covariates: Floats

    @property
    def name(self) -> tuple[int, ...]:
        """What tells it from the others of a study."""
        return self.subgroup, self.cohort, self.period

    def working_copy(self) -> "Comparison":
        """A copy to fit, so that the columns which it makes are freed with it."""
        indexes = [*(margin.index for margin in self.margins), self.dependence]
        copies = {id(index): replace(index) for index in indexes if index is not None}
        margins = tuple(replace(own, index=copies[id(own.index)]) for own in self.margins)
        return replace(self, margins=margins, dependence=copies.get(id(self.dependence)))


@dataclass(frozen=True)
class Grid:
    """The thresholds of one outcome, shared by all comparisons.

    Attributes
    ----------
    thresholds : (K,)
        Increasing. No outcome lies above the last.
    shown : int
        K, or K - 1 if the last was added to the user's thresholds only to close the grid.
    joint : (J,)
        Positions of the thresholds used for joint distributions, ending with the last.
    extent : (float, float)
        The smallest and the largest outcome.
    closed : (bool, bool)
        Whether each of those is a floor or a cap, which no outcome can pass.
    """

    name: str
    thresholds: Floats
    shown: int
    joint: Ints
    extent: tuple[float, float]
    closed: tuple[bool, bool]


@dataclass(frozen=True)
class Study:
    """Everything that estimation needs. `copies` is that of every `Cell`."""

    grids: tuple[Grid, ...]
    comparisons: tuple[Comparison, ...]
    n_clusters: int
    copies: Floats | None


def rows_a_side(counts: Ints) -> Ints:
    """From (cells, K) counts at or below: the fewest rows that any cell has on either side."""
    return np.asarray(np.minimum(counts, counts[:, -1:] - counts).min(axis=0))


def is_small_group(counts: Ints) -> bool:
    """From (4, K) counts: whether the treated group has too few earlier rows for a core."""
    return bool(counts[TREATED_BEFORE, -1] < 2 * CORE_ROWS)
