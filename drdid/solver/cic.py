"""Athey and Imbens's changes-in-changes, without covariates (section 2.3 of the paper)."""

from collections.abc import Sequence

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.caching import cached_property
from drdid.cell_table import Move
from drdid.solver.ranks import step_ranks
from drdid.solver.shape import BinSample
from drdid.solver.weights import Weights, cumulate
from drdid.study import OutcomeData


class ChangesInChanges:
    """Carries the treated group's first-period outcomes along the controls' change in ranks.

    With ties, a value spans a range of ranks and the counterfactual is only bounded. The plug-in
    formula takes the top of that range, which gives the lower bound of the effect. Each move
    has one group of controls.
    """

    def __init__(self, data: OutcomeData, thresholds: Floats) -> None:
        self._data, self._thresholds, self._moves = data, thresholds, data.table.moves
        distinct = [np.unique(outcome.values, return_inverse=True) for outcome in data.by_cell]
        self._sizes = [data.by_cell[move.treated].cell.total for move in self._moves]
        self._values: list[Floats] = [values for values, _ in distinct]
        self._positions: list[Ints] = [positions for _, positions in distinct]

    @cached_property
    def has_ties(self) -> bool:
        """Whether treated first-period values fall on values that the controls repeat."""
        move = self._data.table.base_move
        values, rows, _ = self._data.by_cell[move.before[0]].distinct
        return bool(np.isin(self._values[move.treated], values[rows > 1]).any())

    def counterfactual(self, weights: Sequence[Weights], *, upper: bool = False) -> Floats:
        """(K, B): the counterfactual CDF behind the lower bound of the effect, or the `upper`."""
        return self._bound(self._thresholds, weights, upper)

    def bin_sample(self, weights: Sequence[Weights], *, upper: bool = False) -> BinSample:
        """The exact values of that counterfactual, under one column of weights."""
        values = self._values[self._data.table.base_move.after[0]]
        masses = np.diff(self._bound(values, weights, upper)[:, 0], prepend=0.0)
        return BinSample(self._thresholds, values[masses > 0], masses[masses > 0])

    def _bound(self, points: Floats, weights: Sequence[Weights], upper: bool) -> Floats:
        """The two formulas cross at treated values that no control has; the bounds must not."""
        bounds = []
        for move in self._moves:
            lower = self._at(points, weights, move, upper=False)
            bounds.append(
                np.maximum(lower, self._at(points, weights, move, upper=True)) if upper else lower
            )
        return bounds[0] if len(bounds) == 1 else np.average(bounds, axis=0, weights=self._sizes)

    def _at(self, points: Floats, weights: Sequence[Weights], move: Move, *, upper: bool) -> Floats:
        (earlier,), (later,) = move.before, move.after
        before, after, treated = (self._cdf(c, weights[c]) for c in (earlier, later, move.treated))
        ranks = after[np.searchsorted(self._values[later], points, side="right")]
        # The upper bound takes the treated values up to the first control value whose rank reaches
        # the point's; the lower, those short of the first whose rank exceeds it.
        controls = np.r_[-np.inf, self._values[earlier], np.inf]
        passed = np.asarray(
            self._values[move.treated].searchsorted(controls, "right" if upper else "left")
        )
        cdf = np.take_along_axis(treated, passed[step_ranks(before, ranks, reaching=upper)], axis=0)
        return np.where(ranks <= 0, 0.0, np.where(ranks >= 1, 1.0, cdf))

    def _cdf(self, cell: int, weights: Weights) -> Floats:
        """(values + 1, B): a cell's CDF, starting with 0."""
        below = cumulate([self._positions[cell] + 1], [len(self._values[cell]) + 1], weights.rows)
        return np.asarray(below / below[-1])
