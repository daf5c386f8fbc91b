"""Fit the paper's linear tails: beyond an edge of the common support, only the intercepts move."""

from collections.abc import Sequence

import numpy as np

from drdid.methods.regression.likelihood import Likelihood
from drdid.methods.regression.model import LinearTail, Model
from drdid.methods.regression.separation import HALF_ROW_RIDGE, Separation, is_one_sided
from drdid.numerics.arrays import Floats, Ints, Precision
from drdid.numerics.coefficient_map import CoefficientMap, anchored
from drdid.numerics.newton import Newton, problems


def fit_tail(
    tail: LinearTail,
    separation: Separation,
    likelihood: Likelihood,
    cdfs: Sequence[Floats],
    guess: Floats,
    coefficients: Floats,
) -> Ints:
    """Extend (p, K, B) `coefficients` along the tail in place, and give the solver's status."""
    index = separation.model.index
    moving, edge = tail.moving(index), coefficients[:, tail.edge].copy()
    coefficient_map = CoefficientMap(
        index.enters[list(index.fitted)][:, moving], np.zeros(len(moving), int)
    )
    threshold, draw = problems(np.array([tail.anchor]), edge.shape[1])
    start = guess[moving[:, None], threshold, 0] - guess[moving, tail.edge]
    unbounded = separation.unbounded[tail.anchor]
    if tail.common:
        unbounded = is_one_sided(np.array([cdfs[c][tail.anchor] for c in index.compared])).all(0)
    anchor_ridge = np.outer(np.full(len(moving), HALF_ROW_RIDGE), unbounded)

    def derivatives(point: Floats, which: Ints, precision: Precision) -> tuple[Floats, Floats]:
        shifted = edge.take(draw[which], axis=1)
        shifted[moving] += point
        gradient, curvature = likelihood.derivatives(
            coefficient_map, shifted, threshold[which], draw[which], precision
        )
        anchored(gradient, curvature, anchor_ridge[:, which], point - start[:, which])
        return gradient, curvature

    shifts, status = Newton(derivatives, np.ones(len(moving))).maximise(start)
    coefficients[np.ix_(moving, tail.positions)] += shifts[:, None] * tail.ratio[:, None]
    return status


def slopes_upward(model: Model, tail: LinearTail, coefficients: Floats) -> bool:
    """Whether the estimate's tail rises in every compared cell and in the counterfactual."""
    index, counts = model.index, model.data.counts[model.table.untreated_sides]
    has_rows_between = counts[:, tail.anchor] != counts[:, tail.edge]
    if not has_rows_between.all() or is_one_sided(counts[:, tail.anchor] / counts[:, -1]).any():
        return False
    moving = tail.moving(index)
    shifts = coefficients[moving, tail.anchor, 0] - coefficients[moving, tail.edge, 0]
    rises = index.enters[[*index.compared, model.table.target]][:, moving] @ shifts
    return bool((rises * (tail.anchor - tail.edge) > 0).all())
