"""Each cell's log-likelihood, expanded to second order once for all the comparisons that use it.

The penalty ties a comparison's cells together, so their fits cannot be shared. Their expansions
can, and give each logit a first Newton step that reads no row. Most then need one pass more.
"""

from collections import Counter
from collections.abc import Sequence, Set
from copy import copy
from dataclasses import dataclass
from itertools import chain
from typing import TypeAlias

import numpy as np

from drdid.arrays import Floats
from drdid.caching import cached_property, shared
from drdid.cell_table import Block
from drdid.cells import CellOutcome
from drdid.parallel.slabs import map_tasks
from drdid.solver.assembly import anchored, penalise, turning, unpacked
from drdid.solver.clustered_rows import ClusteredRows
from drdid.solver.crossed_cells import CrossedCell, Crossing
from drdid.solver.large_cells import LARGE_PATTERNS, ExactSums, LargeCell, RowSample, Sampled
from drdid.solver.model import Model
from drdid.solver.newton import ascent
from drdid.solver.separation import Separation
from drdid.solver.small_cells import SmallCell

QuickCell: TypeAlias = LargeCell | CrossedCell | SmallCell

# Slopes that give the index a standard deviation over 3 may be separated, and suit no other fit.
_MOST_INDEX_VARIANCE = 9.0
# Other thresholds get no first step. With a smaller share of typical ones, all start from knots.
_LEAST_TYPICAL = 0.75
# A cell's expansion grows with the square of the columns, and its turning with the fourth power.
_MOST_COLUMNS = 32
# A direction with less information than so many rows have rests on rows that a sample may miss.
_FEWEST_ROWS = 30
# With so many rows for each cluster and column, the clusters' expansions take no more room than
# a few copies of the rows.
_ROWS_A_SUM = 16


@dataclass(frozen=True)
class _Expansion:
    """The (q, K) b and the packed H for which a cell's log-likelihood is near b'c - c'Hc/2.

    A large cell has a sample of its rows as well, and its sums by cluster.
    """

    linear: Floats
    curvature: Floats
    large: Sampled | None


class Expansions:
    """Those around the level slopes among the (p, K) `coefficients` of a typical `model`.

    At a threshold whose slopes are not typical of other fits, they are around zero.
    """

    def __init__(self, model: Model, coefficients: Floats) -> None:
        index = model.index
        level = index.untreated_loading(model.table.target) * index.of_kind(Block.LEVEL)
        self.mapping, self._slopes, self._link = index.mapping, level @ coefficients, model.link
        self.is_typical = (self._slopes[1:] ** 2).sum(axis=0) <= _MOST_INDEX_VARIANCE
        self.is_typical &= self.is_typical[model.fitted].mean() >= _LEAST_TYPICAL
        self._slopes *= self.is_typical
        self._variance = (self._slopes[1:] ** 2).sum(axis=0)
        self._by_cell: dict[CellOutcome, _Expansion] = {}
        self._crossing = None
        if self.suit(self._link.name, index.n_columns):
            fullest = max(index.cells, key=lambda cell: cell.n_patterns)
            self._crossing = Crossing.of(fullest, index.n_columns)

    @staticmethod
    def suit(link: str, n_columns: int) -> bool:
        """Whether a model with that link and so many columns can use them."""
        return link == "logit" and 1 < n_columns <= _MOST_COLUMNS

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.pinv(self.mapping.T)

    def turned_to(self, model: Model) -> "Turned | None":
        """The same on a model's own columns, if it can use them."""
        index = model.index
        if not self.suit(model.link.name, index.n_columns):
            return None
        turn = self._inverse @ index.mapping.T
        spanned = np.allclose(turn.T @ self.mapping, index.mapping, rtol=1e-6, atol=1e-9)
        if not (spanned and self.is_typical.any()):
            return None
        return Turned(self, model, turn, turning(turn).astype(np.float32))

    @shared
    def rows(self, outcome: CellOutcome) -> ClusteredRows:
        """A cell's, by cluster if each has an expansion."""
        return ClusteredRows.of(outcome.cell, self.mapping, by_cluster=_is_by_cluster(outcome))

    @shared
    def small_cell(self, outcome: CellOutcome) -> CrossedCell | SmallCell | None:
        """A cell's rows with their products, if they are few enough."""
        if _is_large(outcome):
            return None
        crossed = self._crossing and CrossedCell.of(outcome, self.mapping, self._crossing)
        return crossed or SmallCell.of(outcome, self.mapping)

    def of(self, outcome: CellOutcome) -> _Expansion:
        """That of one cell."""
        if outcome not in self._by_cell:
            self._by_cell[outcome] = self._expand(outcome)
        return self._by_cell[outcome]

    def expand_shared(self, tasks: Sequence[Set[CellOutcome]]) -> None:
        """Expand the large cells that several workers' `tasks` have, lest each do so itself."""
        if self.suit(self._link.name, len(self.mapping)) and self.is_typical.any():
            uses = Counter(chain(*tasks))
            list(map_tasks(self.of, [y for y in uses if uses[y] > 1 and _is_large(y)]))

    def for_batches(self, batches: Sequence[Set[CellOutcome]]) -> list["Expansions"]:
        """A copy for each batch of cells."""
        self.expand_shared(batches)
        copies = [copy(self) for _ in batches]
        for each, cells in zip(copies, batches, strict=True):
            each._by_cell = {y: self._by_cell[y] for y in cells & self._by_cell.keys()}
        return copies

    def _expand(self, outcome: CellOutcome) -> _Expansion:
        slopes: Floats = self._slopes.copy()
        cell = outcome.cell
        share = outcome.cdf[:, 0].clip(0.25 / cell.size, 1 - 0.25 / cell.size)
        slopes[0] = _intercepts(self._link.inverse(share), self._variance)
        slopes[0] -= self.mapping[1:] @ cell.summary[0] @ slopes[1:]
        observed = self.mapping @ outcome.moments.T

        large = None
        if small := self.small_cell(outcome):
            fitted, curvature = small.sums(slopes, np.arange(slopes.shape[1]))
        else:
            sums = ExactSums.of(rows := self.rows(outcome), slopes)
            if _is_large(outcome):
                large = self._sampled(rows, sums, observed, cell.total / cell.size)
                sums = large.sums
            slopes, fitted, curvature = sums.slopes, sums.fitted.sum(0), sums.curvatures.sum(0)
        linear = observed - fitted + np.einsum("kij,jk->ik", unpacked(curvature), slopes)
        return _Expansion(linear, curvature, large)

    def _sampled(
        self, rows: ClusteredRows, sums: ExactSums, observed: Floats, row: float
    ) -> Sampled:
        """A large cell's fits lie nearer to its own than to the typical one, so it steps there.

        The step has a ridge of the weight of one `row`. It is not taken if the index would move
        by over one, nor where a few rows decide the fit, and there no sample is trusted.
        """
        curvature = unpacked(sums.curvatures.sum(axis=0)) + row * np.eye(len(observed))
        inverse = np.linalg.inv(curvature)
        step = np.einsum("kij,jk->ik", inverse, observed - sums.fitted.sum(axis=0))
        is_near = self.is_typical & ((step**2).sum(axis=0) < 1)
        is_near &= np.linalg.eigvalsh(curvature)[:, 0] > _FEWEST_ROWS * row
        unexplained = is_near / np.einsum("kii,kii->ik", curvature, inverse)
        return Sampled(
            RowSample.of(rows), ExactSums.of(rows, sums.slopes + step * is_near), unexplained
        )


def _intercepts(log_odds: Floats, variance: Floats) -> Floats:
    """About the means of a normal index of that `variance` whose mean Λ has those `log_odds`.

    It is Zeger, Liang and Albert's (1988) stretch, but no more than a second-order expansion gives.
    That holds in the tails, where Λ is exponential.
    """
    stretch = np.abs(log_odds) * (np.sqrt(1 + 0.35 * variance) - 1)
    second_order = variance / 2 * np.tanh(np.abs(log_odds) / 2)
    return np.asarray(log_odds + np.sign(log_odds) * np.minimum(stretch, second_order))


def _is_by_cluster(outcome: CellOutcome) -> bool:
    """Whether a cell is large, and its clusters are few enough for each to have an expansion."""
    if not _is_large(outcome) or (moments := outcome.cluster_moments) is None:
        return False
    return len(moments) * len(moments.T) <= len(outcome.values) // _ROWS_A_SUM


def _is_large(outcome: CellOutcome) -> bool:
    """Whether a cell has many distinct rows, which hardly repeat."""
    cell = outcome.cell
    return cell.n_patterns >= max(LARGE_PATTERNS, len(cell.weights) / 2)


@dataclass(frozen=True)
class Turned:
    """The `expansions` for one `model`, which has whitened its columns on its own rows.

    `turn` takes its slopes to the expansions', and `turn_pairs` their packed Hessians to its own.
    """

    expansions: Expansions
    model: Model
    turn: Floats
    turn_pairs: Floats

    def first_step(self, coefficients: Floats, separation: Separation) -> None:
        """Replace (p, K, 1) `coefficients` where it can."""
        model, scale = self.model, np.float32(self.model.weights[0].scale[0])
        is_usable = self.expansions.is_typical & ~separation.unbounded[:, 0]
        at, sums = model.fitted[is_usable[model.fitted]], []
        if not at.size:
            return
        for cell in model.index.fitted:
            of_cell = self.expansions.of(model.data.by_cell[cell])
            weight = scale * ~separation.cell_dropped[cell, at, 0]
            linear, curvature = of_cell.linear[:, at], of_cell.curvature[:, at]
            sums.append([self.turn.T @ linear * weight, self.turn_pairs @ curvature * weight])
        gradient, total = model.assembly(sums)
        assert total is not None
        penalise(gradient, total, model.penalty, 0 * gradient)
        anchored(gradient, total, separation.anchor_ridge(at, 0 * at), -coefficients[:, at, 0])
        coefficients[:, at, 0] = ascent(total, gradient, model.diagonal)

    def quick_cell(self, cell: int) -> QuickCell | None:
        """The quicker sums of one of the model's cells, if it is large or small enough."""
        outcome = self.model.data.by_cell[cell]
        if (large := self.expansions.of(outcome).large) is None:
            return self.expansions.small_cell(outcome)
        rows, scale = self.expansions.rows(outcome), self.model.weights[0].scale[0]
        tolerance = self.model.hessian_tolerance
        return LargeCell(rows, large, scale, tolerance, is_by_cluster=_is_by_cluster(outcome))
