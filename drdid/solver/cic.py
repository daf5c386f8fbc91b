"""Athey and Imbens's changes-in-changes, without covariates (section 2.3 of the paper)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.solver.shape import Spread
from drdid.solver.weights import Weights, cumulate
from drdid.study import CONTROL_AFTER, CONTROL_BEFORE, TREATED_BEFORE, UNTREATED, Margin

_TOLERANCE = 1e-11


class ChangesInChanges:
    """Carries the treated group's first-period outcomes along the controls' change in ranks.

    With ties, a value spans a range of ranks and the counterfactual is only bounded. The plug-in
    formula takes the top of that range, which gives the lower bound of the effect.
    """

    def __init__(self, margin: Margin, thresholds: Floats) -> None:
        self._thresholds, self._rows = thresholds, margin.observed[CONTROL_BEFORE].distinct.rows
        distinct = [
            np.unique(margin.observed[cell].values, return_inverse=True) for cell in UNTREATED
        ]
        self._values: list[Floats] = [values for values, _ in distinct]
        self._positions: list[Ints] = [positions for _, positions in distinct]

    @cached_property
    def has_ties(self) -> bool:
        """Whether treated first-period values fall on values that the controls repeat."""
        repeated = self._values[CONTROL_BEFORE][self._rows > 1]
        return bool(np.isin(self._values[TREATED_BEFORE], repeated).any())

    def counterfactual(self, weights: Sequence[Weights], *, upper: bool = False) -> Floats:
        """(K, B): the counterfactual CDF behind the lower bound of the effect, or the `upper`."""
        return self._bound(self._thresholds, weights, upper)

    def spread(self, weights: Sequence[Weights], *, upper: bool = False) -> Spread:
        """The exact spread of that counterfactual, under one column of weights."""
        values = self._values[CONTROL_AFTER]
        masses = np.diff(self._bound(values, weights, upper)[:, 0], prepend=0.0)
        return Spread(self._thresholds, values[masses > 0], masses[masses > 0])

    def _bound(self, points: Floats, weights: Sequence[Weights], upper: bool) -> Floats:
        """The two formulas cross at treated values that no control has; the bounds must not."""
        lower = self._at(points, weights, upper=False)
        return np.maximum(lower, self._at(points, weights, upper=True)) if upper else lower

    def _at(self, points: Floats, weights: Sequence[Weights], upper: bool) -> Floats:
        before, after, treated = (self._cdf(cell, weights[cell]) for cell in UNTREATED)
        ranks = after[np.searchsorted(self._values[CONTROL_AFTER], points, side="right")]
        # Each control value, with -inf and inf at the ends, and the treated CDF there.
        controls = np.r_[-np.inf, self._values[CONTROL_BEFORE], np.inf]
        if upper:
            # Treated values up to the first control value whose rank reaches the point's.
            passed = np.searchsorted(self._values[TREATED_BEFORE], controls, side="right")
            shifted = ranks - _TOLERANCE
        else:
            # Treated values short of the first control value whose rank exceeds the point's.
            passed = np.searchsorted(self._values[TREATED_BEFORE], controls, side="left")
            shifted = ranks + _TOLERANCE
        first = [np.searchsorted(*draw) for draw in zip(before.T, shifted.T, strict=True)]
        cdf = np.take_along_axis(treated, np.asarray(passed)[np.column_stack(first)], axis=0)
        return np.where(ranks <= 0, 0.0, np.where(ranks >= 1, 1.0, cdf))

    def _cdf(self, cell: int, weights: Weights) -> Floats:
        """(values + 1, B): a cell's CDF, starting with 0."""
        below = cumulate([self._positions[cell] + 1], [len(self._values[cell]) + 1], weights.rows)
        return np.asarray(below / below[-1])
