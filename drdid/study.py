"""The checked arrays that the design stage hands on. Nothing here knows of pandas.

Shapes use n for a cell's rows, R for its distinct covariate rows, q for the columns of the
bases, p for the coefficients and K for the thresholds.
"""

from dataclasses import dataclass

import numpy as np

from drdid.arrays import Bools, Floats, Ints

# The four cells of a comparison, in the order that every tuple of four uses.
CONTROL_BEFORE, CONTROL_AFTER, TREATED_BEFORE, TREATED_AFTER = range(4)
CONTROLS = (CONTROL_BEFORE, CONTROL_AFTER)
UNTREATED = (*CONTROLS, TREATED_BEFORE)

# The blocks of coefficients, and whether each enters each cell.
LEVEL, TIME, GROUP, EFFECT = range(4)
BLOCK_NAMES = ("alpha", "beta", "gamma", "theta")
ENTERS = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 0], [1, 1, 1, 1]], dtype=bool)

# The core is the thresholds at which each untreated cell has this many rows on each side.
CORE_ROWS = 5


@dataclass(frozen=True)
class Cell:
    """The rows of one group in one period.

    Attributes
    ----------
    weights : (n,)
        Sampling weights, all positive.
    cluster : (n,)
        Each row's cluster, numbered over the whole study.
    pattern : (n,) or None
        Which of the R distinct covariate rows each row has; None if rows are not collapsed.
    n_patterns : int
        R, which is n if rows are not collapsed.
    """

    weights: Floats
    cluster: Ints
    pattern: Ints | None
    n_patterns: int


@dataclass(frozen=True)
class Index:
    """A linear index: level + time shift + group shift (+ effect), on whitened bases.

    One without a group shift describes the controls alone.

    Attributes
    ----------
    columns : four of (q, R)
        The bases in each cell. Row 0 is the constant; blocks with one basis share its rows.
    column, block : (p,)
        The row of `columns` that each coefficient multiplies, and its block.
    reach : (p,)
        The most that a unit change in each coefficient moves the index of any row.
    unidentified : (p, p)
        The projection on the directions that no fitted row tells apart.
    to_units : (p, p)
        Turns coefficients into those of the covariates in their own units.
    terms : p names
        The term of each coefficient, once in own units.
    """

    columns: tuple[Floats, ...]
    column: Ints
    block: Ints
    reach: Floats
    unidentified: Floats
    to_units: Floats
    terms: tuple[str, ...]

    @property
    def untreated(self) -> tuple[int, ...]:
        """The untreated cells that it is fitted on."""
        return UNTREATED if GROUP in self.block else CONTROLS

    def loading(self, cell: int) -> Floats:
        """(q, p): turns coefficients into those of `columns` in one cell."""
        return self._loading(ENTERS[cell, self.block])

    def untreated_loading(self, cell: int) -> Floats:
        """(q, p): the same without the effect, so the counterfactual in the treated cell."""
        return self._loading(ENTERS[cell, self.block] & (self.block != EFFECT))

    def _loading(self, enters: Bools) -> Floats:
        matches = np.arange(len(self.columns[0]))[:, None] == self.column
        return np.asarray(matches & enters, dtype=float)


@dataclass(frozen=True)
class Margin:
    """One outcome in one comparison.

    Attributes
    ----------
    values, bins : four of (n,)
        The outcome, and the position of the first threshold at or above it.
    counts : (4, K)
        Rows at or below each threshold.
    core : (int, int)
        Positions of the first and last threshold of the core; if `carried`, the controls' own.
    known : (float, float)
        The floor and the cap between which the counterfactual is identified; infinite if none.
    """

    values: tuple[Floats, ...]
    bins: tuple[Ints, ...]
    counts: Ints
    core: tuple[int, int]
    index: Index
    known: tuple[float, float]

    @property
    def carried(self) -> bool:
        """Whether the treated group is too thin for a group shift, so that its rows are carried."""
        return TREATED_BEFORE not in self.index.untreated


@dataclass(frozen=True)
class Comparison:
    """A two-by-two: one cohort and its controls, in a base period and another.

    `cohort`, `base` and `period` are positions among the study's periods. `place` names the
    comparison in messages, and is None when it is the only one.
    """

    cohort: int
    base: int
    period: int
    place: str | None
    cells: tuple[Cell, ...]
    margins: tuple[Margin, ...]
    dependence: Index | None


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
    """Everything that estimation needs."""

    grids: tuple[Grid, ...]
    comparisons: tuple[Comparison, ...]
    n_clusters: int


def rows_a_side(counts: Ints) -> Ints:
    """From (cells, K) counts at or below: the fewest rows that any cell has on either side."""
    return np.asarray(np.minimum(counts, counts[:, -1:] - counts).min(axis=0))


def is_small_group(counts: Ints) -> bool:
    """From (4, K) counts: whether the treated group has too few earlier rows for a core."""
    return bool(counts[TREATED_BEFORE, -1] < 2 * CORE_ROWS)
