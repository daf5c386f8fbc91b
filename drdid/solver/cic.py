"""Athey and Imbens's changes-in-changes, without covariates (section 2.3 of the paper)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.solver.shape import Spread
from drdid.solver.weights import Weights, cumulate
from drdid.study import CONTROL_AFTER, CONTROL_BEFORE, TREATED_BEFORE, Margin, earlier_cells

_TOLERANCE = 1e-11


class ChangesInChanges:
    """Carries the treated group's first-period outcomes along the controls' change in ranks.

    With ties, a value spans a range of ranks and the counterfactual is only bounded. The plug-in
    formula takes the top of that range, which gives the lower bound of the effect.
    """

    def __init__(self, margin: Margin, thresholds: Floats) -> None:
        self._thresholds, self._rows = thresholds, margin.observed[CONTROL_BEFORE].distinct.rows
        distinct = [np.unique(own.values, return_inverse=True) for own in margin.observed]
        self._periods = earlier_cells(len(distinct))
        self._sizes = [margin.observed[treated].cell.total for _, treated in self._periods]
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
        bounds = []
        for cells in self._periods:
            lower = self._at(points, weights, *cells, upper=False)
            bounds.append(
                np.maximum(lower, self._at(points, weights, *cells, upper=True)) if upper else lower
            )
        return bounds[0] if len(bounds) == 1 else np.average(bounds, axis=0, weights=self._sizes)

    def _at(
        self, points: Floats, weights: Sequence[Weights], control: int, own: int, *, upper: bool
    ) -> Floats:
        before, after, treated = (self._cdf(c, weights[c]) for c in (control, CONTROL_AFTER, own))
        ranks = after[np.searchsorted(self._values[CONTROL_AFTER], points, side="right")]
        # Each control value, with -inf and inf at the ends, and the treated CDF there.
        controls = np.r_[-np.inf, self._values[control], np.inf]
        if upper:
            # Treated values up to the first control value whose rank reaches the point's.
            passed = np.searchsorted(self._values[own], controls, side="right")
            shifted = ranks - _TOLERANCE
        else:
            # Treated values short of the first control value whose rank exceeds the point's.
            passed = np.searchsorted(self._values[own], controls, side="left")
            shifted = ranks + _TOLERANCE
        first = [np.searchsorted(*draw) for draw in zip(before.T, shifted.T, strict=True)]
        cdf = np.take_along_axis(treated, np.asarray(passed)[np.column_stack(first)], axis=0)
        return np.where(ranks <= 0, 0.0, np.where(ranks >= 1, 1.0, cdf))

    def _cdf(self, cell: int, weights: Weights) -> Floats:
        """(values + 1, B): a cell's CDF, starting with 0."""
        below = cumulate([self._positions[cell] + 1], [len(self._values[cell]) + 1], weights.rows)
        return np.asarray(below / below[-1])
