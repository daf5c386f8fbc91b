"""Algorithm 1: the coefficient process of one outcome, and its two distributions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drdid.arrays import Bools, Floats, Ints
from drdid.notes import Notes
from drdid.solver import counterfactual
from drdid.solver.assembly import penalise
from drdid.solver.likelihood import Likelihood, is_one_sided
from drdid.solver.model import LinearTail, Model
from drdid.solver.newton import (
    CONVERGED,
    DRAW_TOLERANCE,
    ESTIMATE_TOLERANCE,
    Need,
    maximise,
    problems,
)
from drdid.solver.tally import cumulate, scale_weights
from drdid.study import EFFECT, TREATED_AFTER, UNTREATED

# A multinomial draw can leave a cell on one side of a core threshold. This ridge toward the
# estimate then acts like adding half a row to the empty side.
_PULL = 0.25


@dataclass(frozen=True)
class Fit:
    """One outcome under B draws of the weights.

    Attributes
    ----------
    coefficients : (p, K, B)
        On the whitened bases. Beyond the model's span they are those of its edge.
    treated, counterfactual : (K, B)
        The two CDFs, neither sorted nor clipped.
    offset : (K, B)
        What the treated rows' index needs in order to average to the counterfactual.
    status : (K, B)
        What the solver reported.
    """

    coefficients: Floats
    treated: Floats
    counterfactual: Floats
    offset: Floats
    status: Ints


def fit(
    model: Model,
    weights: Sequence[Floats],
    estimate: Fit | None = None,
    normal: Floats | None = None,
) -> Fit:
    """Fit every threshold under every column of `weights`, starting at the `estimate` if any.

    On the core this maximises the log-likelihood less c'Pc/2, for coefficients c and the model's
    penalty P. Given `normal` draws, c is measured from the shrinkage's targets.
    """
    observed = [observed_cdf(model, weights, cell) for cell in range(len(weights))]
    likelihood = Likelihood(model.cells[: model.n_cells], model.margin, model.link, weights)
    tolerance = ESTIMATE_TOLERANCE if estimate is None else DRAW_TOLERANCE
    status, covariates = np.full(observed[0].shape, CONVERGED), model.margin.index.column.any()
    if covariates and estimate is not None:
        coefficients = np.repeat(estimate.coefficients, weights[0].shape[1], axis=2)
    else:
        coefficients = _from_shares(model, observed)
    guess = coefficients.copy() if estimate is None else estimate.coefficients
    if covariates:
        targets = None if normal is None else model.shrinkage.targets(normal)
        _fit_core(model, likelihood, coefficients, targets, status, tolerance)
    low, high = model.fitted[[0, -1]]
    coefficients[:, :low], coefficients[:, high:] = coefficients[:, [low]], coefficients[:, [high]]
    for tail in model.tails:
        _fit_tail(model, tail, likelihood, guess, coefficients, status, tolerance)

    predicted = counterfactual.predict(model, coefficients, weights)
    cdf = counterfactual.combine(model, observed, predicted)
    offset = counterfactual.offsets(model, coefficients, cdf, weights[TREATED_AFTER])
    return Fit(coefficients, observed[TREATED_AFTER], cdf, offset, status)


def observed_cdf(model: Model, weights: Sequence[Floats], cell: int) -> Floats:
    """(K, B): a cell's own CDF."""
    below = cumulate([model.margin.bins[cell]], model.margin.counts.shape[1:], weights[cell])
    return np.asarray(below / below[-1])


def estimate(model: Model, notes: Notes) -> tuple[Model, Fit]:
    """The point estimate, and the model with any linear tail that slopes wrongly mended."""
    weights = scale_weights(model.cells)
    result = fit(model, weights)
    tails = tuple(
        tail if _slopes_upward(model, tail, result) else replace(tail, shifts=1)
        for tail in model.tails
    )
    if all(new is old for new, old in zip(tails, model.tails, strict=True)):
        return model, result
    notes.add(
        "A linear tail did not give every cell and the counterfactual a finite, positive slope; "
        "one common slope was used there."
    )
    model = replace(model, tails=tails)
    return model, fit(model, weights)


def _slopes_upward(model: Model, tail: LinearTail, result: Fit) -> bool:
    anchor, counts = tail.anchor, model.margin.counts[list(UNTREATED)]
    between = counts[:, anchor] != counts[:, tail.edge]
    if not between.all() or is_one_sided(counts[:, anchor] / counts[:, -1]).any():
        return False
    intercepts = result.coefficients[model.intercepts[:EFFECT], :, 0]
    level, time, group = (intercepts[:, anchor] - intercepts[:, tail.edge]) * (anchor - tail.edge)
    return bool(min(level, level + time, level + group, level + time + group) > 0)


def _from_shares(model: Model, observed: Sequence[Floats]) -> Floats:
    """(p, K, B): the closed form without covariates. An empty side counts as a quarter of a row."""
    shares = np.array(observed[: model.n_cells])
    if model.link.name != "identity":
        least = 0.25 / model.margin.counts[: model.n_cells, -1, None, None]
        shares = np.where(is_one_sided(shares), np.clip(shares, least, 1 - least), shares)
    level, *others = model.link.inverse(shares)
    shifts = [cell - level for cell in others]
    shifts[2:] = [cell - shifts[0] - shifts[1] for cell in shifts[2:]]
    coefficients = np.zeros((len(model.penalty), *level.shape))
    coefficients[model.intercepts] = [level, *shifts]
    return coefficients


def _fit_core(
    model: Model,
    likelihood: Likelihood,
    coefficients: Floats,
    targets: Floats | None,
    status: Ints,
    tolerance: float,
) -> None:
    threshold, draw = problems(model.fitted, status.shape[1])
    start = coefficients[:, threshold, draw]
    pull = core_pull(model, likelihood.one_sided[:, threshold, draw])

    def derivatives(point: Floats, which: Ints, need: Need) -> tuple[Floats, Floats | None]:
        both = likelihood.derivatives(
            model.assembly, point, threshold[which], draw[which], n_cells=model.n_cells, need=need
        )
        distance = point if targets is None else point - targets.take(draw[which], axis=1)
        return _pulled(*penalise(*both, model.penalty, distance), pull, start, point, which)

    coefficients[:, threshold, draw], status[threshold, draw] = maximise(
        derivatives, start, model.margin.index.reach, tolerance
    )


def core_pull(model: Model, one_sided: Bools) -> Floats:
    """(p, m): the ridge toward the start on intercepts that would otherwise be infinite."""
    index = model.margin.index
    pull = np.zeros((len(index.block), one_sided.shape[1]))
    pull[model.intercepts[:EFFECT]] = _PULL * one_sided[:TREATED_AFTER].any(axis=0)
    pull[index.block == EFFECT] = one_sided[TREATED_AFTER:].any(axis=0)
    return pull


def _pulled(
    gradient: Floats,
    curvature: Floats | None,
    pull: Floats,
    start: Floats,
    point: Floats,
    which: Ints,
) -> tuple[Floats, Floats | None]:
    if pull.any():
        gradient -= pull[:, which] * (point - start[:, which])
        if curvature is not None:
            curvature[np.diag_indices(len(pull))] += pull[:, which]
    return gradient, curvature


def _fit_tail(
    model: Model,
    tail: LinearTail,
    likelihood: Likelihood,
    guess: Floats,
    coefficients: Floats,
    status: Ints,
    tolerance: float,
) -> None:
    moving, edge = model.intercepts[: tail.shifts], coefficients[:, tail.edge].copy()
    threshold, draw = problems(np.array([tail.anchor]), status.shape[1])
    start = guess[moving[:, None], threshold, 0] - guess[moving, tail.edge]
    one_sided = likelihood.one_sided[:TREATED_AFTER, tail.anchor]
    unbounded = one_sided.any(axis=0) if tail.shifts > 1 else one_sided.all(axis=0)
    pull = np.outer(np.full(tail.shifts, _PULL), unbounded)

    def derivatives(point: Floats, which: Ints, need: Need) -> tuple[Floats, Floats | None]:
        shifted = edge.take(draw[which], axis=1)
        shifted[moving] += point
        both = likelihood.derivatives(
            tail.assembly, shifted, threshold[which], draw[which], n_cells=len(UNTREATED), need=need
        )
        return _pulled(*both, pull, start, point, which)

    shifts, status[tail.anchor] = maximise(
        derivatives, start, np.ones(tail.shifts), tolerance, rough=False
    )
    coefficients[np.ix_(moving, tail.positions)] += shifts[:, None] * tail.ratio[:, None]
