"""The checked arrays that the design stage hands on. Nothing here knows of pandas.

Shapes are those of `cells` and `index`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from math import comb

import numpy as np

from drdid.core.cell_table import CellTable, Side, in_treated_places, untreated_sides
from drdid.core.cells import Cell, CellOutcome
from drdid.core.common_support import SUPPORT_ROWS
from drdid.core.index import Index
from drdid.core.key import Key
from drdid.core.pools import Pool, pool_of
from drdid.core.synthetic_control import SyntheticControl
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property

# Under this many rows the common support spans less than two thirds of a cell, so much is always
# moved by rank, and the tail rule's error is small beside the noise.
SMALL_SAMPLE_ROWS = 30
# A cluster with no more rows in a period has no CDF of its own.
MOST_ROWS_OF_A_POINT = 2
# With fewer clusters, the variance of their placebo errors is itself in doubt by half.
FEWEST_CONTROLS = 10
# Resampling so few treated clusters misses much of their shocks.
MOST_TREATED = 10
# A fit at every value takes at most about so many. Steps of rank so small are a small part of any
# quantile's standard error in a sample this large.
MOST_VALUES = 12_000


@dataclass(frozen=True)
class OutcomeData:
    """One outcome in one comparison.

    Attributes
    ----------
    by_cell
        The outcome in each cell of the table.
    counts : (sides, K)
        Each side's rows at or below each threshold.
    common_support : (int, int)
        Positions of the first and last threshold of the common support; if `moved_by_rank`, the
        controls' own.
    support_rows
        The rows on each side of a threshold that the common support guarantees.
    identified_range : (float, float)
        The floor and the cap between which the counterfactual is identified; infinite if none.
    """

    by_cell: tuple[CellOutcome, ...]
    counts: Ints
    common_support: tuple[int, int]
    support_rows: int
    index: Index
    identified_range: tuple[float, float]

    @property
    def table(self) -> CellTable:
        """The comparison's table of cells."""
        return self.index.table

    @property
    def target(self) -> CellOutcome:
        """The outcome in the target cell."""
        return self.by_cell[self.table.target]

    @property
    def fitted_cells(self) -> tuple[CellOutcome, ...]:
        """The outcome in the cells that the index is fitted on."""
        return self.in_cells(self.index.fitted)

    def in_cells(self, cells: Iterable[int]) -> tuple[CellOutcome, ...]:
        """The outcome in some cells."""
        return tuple([self.by_cell[cell] for cell in cells])

    @property
    def map_shares(self) -> Floats:
        """Each earlier treated cell's share of their weight."""
        totals = np.array([self.by_cell[each.treated].cell.total for each in self.table.rank_maps])
        return np.asarray(totals / totals.sum())

    @property
    def moved_by_rank(self) -> bool:
        """Whether the treated group is too thin for a group shift, so its rows move by rank."""
        return self.table.base_map.treated not in self.index.fitted

    @property
    def n_values(self) -> int:
        """The distinct values of each untreated cell, added up."""
        return sum(len(self.by_cell[cell].distinct.values) for cell in self.table.untreated)

    @property
    def work_per_threshold(self) -> int:
        """About what one fit costs, in units of 10 to 30 ns: its covariate rows, and solving."""
        patterns = sum(cell.covariate_rows for cell in self.index.cells)
        size = self.index.n_coefficients
        return patterns * (1 + self.index.n_columns**2 // 100) + size**2 // 2 + size**3 // 40


@dataclass(frozen=True, kw_only=True)
class Comparison(Key):
    """One cohort in one period, against its controls and its earlier self.

    `label` names it in messages, and is None when it is the only one.

    Attributes
    ----------
    sides
        The cells of each `Side`, pooled.
    covariates : (2, sides, terms)
        The means and the variances of the study's distinct terms on each side.
    cohorts_used, periods_used
        The first treated periods and the periods of all its rows.
    """

    label: str | None
    table: CellTable
    cells: tuple[Cell, ...]
    sides: tuple[Pool, ...]
    outcomes: tuple[OutcomeData, ...]
    dependence: Index | None
    covariates: Floats
    cohorts_used: tuple[int, ...]
    periods_used: tuple[int, ...]
    synthetic: SyntheticControl | None = None

    @property
    def is_backdated(self) -> bool:
        """Whether it only tests synthetic weights, on a period that they were not fitted to."""
        return self.synthetic is not None and self.synthetic.weights.is_backdated

    @property
    def target(self) -> Cell:
        """The treated cell whose counterfactual is wanted."""
        return self.cells[self.table.target]

    def pool(self, cells: Sequence[int]) -> Pool:
        """Some of its cells, taken together."""
        return pool_of(tuple(self.cells[cell] for cell in cells))

    @cached_property
    def effective_clusters(self) -> tuple[float, float]:
        """Kish's effective number of control and treated clusters, each on its thinnest side."""
        control, treated = (
            min(
                pool.effective_clusters
                for at, pool in enumerate(self.sides)
                if in_treated_places(at) == is_treated
            )
            for is_treated in (False, True)
        )
        return control, treated

    @cached_property
    def shared_clusters(self) -> float:
        """The share of the treated rows' weight that lies in clusters with control rows too."""
        treated = self.sides[Side.TREATED_AFTER]
        is_shared = self.sides[Side.CONTROL_AFTER].locate(treated.clusters)[1]
        return float(is_shared @ treated.cluster_totals / treated.cluster_totals.sum())

    def working_copy(self) -> "Comparison":
        """A copy to fit, so that the columns which it makes are freed with it."""
        if self.target.source.shape[1] == 1:  # Without covariates they take no room.
            return self
        indexes = [*(outcome.index for outcome in self.outcomes), self.dependence]
        copies = {id(index): replace(index) for index in indexes if index is not None}
        outcomes = tuple(replace(data, index=copies[id(data.index)]) for data in self.outcomes)
        return replace(self, outcomes=outcomes, dependence=copies.get(id(self.dependence)))


@dataclass(frozen=True, eq=False)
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
    step
        The distance of which the gaps between all outcomes are multiples, as for counts; else 0.
    refined
        Whether the point estimate takes every value as a threshold, and only the draws these.
    """

    name: str
    thresholds: Floats
    shown: int
    joint: Ints
    extent: tuple[float, float]
    closed: tuple[bool, bool]
    step: float
    refined: bool

    @cached_property
    def joint_bins(self) -> Ints:
        """(K,): the bin of the joint grid that holds each of its own."""
        return self.joint.searchsorted(np.arange(len(self.thresholds))).astype(np.int16)

    @cached_property
    def rounding(self) -> float:
        """A distance between outcomes that is only rounding."""
        return 1e-12 * max(map(abs, self.extent))


@dataclass(frozen=True)
class Study:
    """Everything that estimation needs.

    Attributes
    ----------
    comparisons
        Those to fit.
    all_comparisons
        Gives them, and then builds any that were not asked for. What the whole study decides must
        follow from these, so that fitting a part of it changes no number.
    copies
        That of every `Cell`.
    treated_units
        What has an error of its own in placebo draws, in order: the treated clusters or, with
        donors, each `cohort_number`.
    n_coefficients
        The most that an outcome with covariates reports; else 0.
    """

    grids: tuple[Grid, ...]
    comparisons: tuple[Comparison, ...]
    all_comparisons: Callable[[], Iterable[Comparison]]
    n_clusters: int
    copies: Floats | None
    treated_units: Ints
    n_coefficients: int


def is_small_group(rows: float) -> bool:
    """Whether a group with so many rows in a period has too few for a group shift of its own."""
    return bool(rows < 2 * SUPPORT_ROWS)


def is_small_sample(counts: Ints) -> bool:
    """From each side's counts: whether some untreated side has only a few dozen rows."""
    return _fewest_rows(counts, untreated_sides(len(counts))) < SMALL_SAMPLE_ROWS


def has_small_treated_group(counts: Ints) -> bool:
    """The same for the treated group's untreated rows, from each side's counts."""
    sides = filter(in_treated_places, untreated_sides(len(counts)))
    return is_small_group(_fewest_rows(counts, sides))


def _fewest_rows(counts: Ints, sides: Iterable[int]) -> int:
    sizes: list[int] = counts[:, -1].tolist()
    return min(sizes[side] for side in sides)


def solving_work(grids: Sequence[Grid], comparison: Comparison) -> int:
    """Thresholds times (covariate rows + the cost of solving), for one fit of a comparison."""
    both = zip(grids, comparison.outcomes, strict=True)
    work = sum(len(grid.thresholds) * data.work_per_threshold for grid, data in both)
    if comparison.dependence is not None:  # Each row's quadrature costs as much as four logits.
        patterns = sum(cell.n_patterns for cell in comparison.cells)
        pairs = comb(len(grids), 2) * max(len(grid.joint) for grid in grids) ** 2
        work += pairs * (4 * patterns + comparison.dependence.n_coefficients**2 // 4)
    return work
