"""Algorithm 1: the coefficient process of one outcome, and its two distributions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from drdid.arrays import Floats, Ints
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
from drdid.solver.starts import Starts
from drdid.solver.weights import Weights, weigh
from drdid.study import EFFECT, FURTHER, TREATED_AFTER, UNTREATED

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
    curvature : (fitted thresholds, p, p) or None
        For an estimate with covariates, minus the Hessian at the solver's last step.
    predicted
        For an estimate, the fitted CDFs that `counterfactual.combine` took.
    """

    coefficients: Floats
    treated: Floats
    counterfactual: Floats
    offset: Floats
    status: Ints
    curvature: Floats | None = None
    predicted: Mapping[int, Floats] = field(default_factory=dict)


def fit(
    model: Model,
    weights: Sequence[Weights],
    estimate: Fit | None = None,
    normal: Floats | None = None,
    starts: Starts | None = None,
) -> Fit:
    """Fit every threshold under every column of `weights`, starting at the `estimate` if any.

    On the core this maximises the log-likelihood less c'Pc/2, for coefficients c and the model's
    penalty P. Given `normal` draws, c is measured from the shrinkage's targets. An ample
    comparison that has `starts` is solved as exactly as a draw, which is far within its error.
    """
    observed = observed_cdfs(model, weights)
    tolerance = ESTIMATE_TOLERANCE if estimate is None else DRAW_TOLERANCE
    status, iterative = np.full(observed[0].shape, CONVERGED), model.margin.index.column.any()
    iterative |= len(model.cells) > FURTHER
    if iterative and estimate is not None:
        coefficients = np.repeat(estimate.coefficients, weights[0].n_draws, axis=2)
    else:
        coefficients = _from_shares(model, observed)
    guess = coefficients.copy() if estimate is None else estimate.coefficients
    ample = starts is not None and model.margin.is_ample
    if not model.is_saturated:
        likelihood = Likelihood(
            model.margin, model.link, weights, ridged=model.shrinkage.is_firm, rough=ample
        )
    curvature = None
    if iterative:
        targets = None if normal is None else model.shrinkage.targets(normal)
        exact = estimate is None and not ample
        if starts and (start := starts(model, float(weights[0].scale[0]))) is not None:
            free = ~core_pull(model, likelihood, model.fitted, 0 * model.fitted).any(axis=0)
            coefficients[:, model.fitted[free], 0] = start[:, free]
        curvature = _fit_core(
            model, likelihood, coefficients, targets, status, exact=exact, keep=estimate is None
        )
    low, high = model.fitted[[0, -1]]
    coefficients[:, :low], coefficients[:, high:] = coefficients[:, [low]], coefficients[:, [high]]
    for tail in model.tails:
        _fit_tail(model, tail, likelihood, guess, coefficients, status, tolerance)

    predicted = counterfactual.predict(model, coefficients, weights)
    cdf = counterfactual.combine(model, observed, predicted)
    offset = counterfactual.offsets(model, coefficients, cdf, weights[TREATED_AFTER])
    return Fit(
        coefficients,
        observed[TREATED_AFTER],
        cdf,
        offset,
        status,
        curvature,
        predicted if estimate is None else {},
    )


def observed_cdfs(model: Model, weights: Sequence[Weights]) -> list[Floats]:
    """(K, B): each cell's own CDF."""
    return [own.cdf(observed) for own, observed in zip(weights, model.margin.observed, strict=True)]


def estimate(model: Model, notes: Notes, starts: Starts | None = None) -> tuple[Model, Fit]:
    """The point estimate, and the model with any linear tail that slopes wrongly mended."""
    weights = weigh(model.cells)
    result = fit(model, weights, starts=starts)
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
    index, shares = model.margin.index, np.array(observed)
    if model.link.name != "identity":
        least = 0.25 / np.array([cell.size for cell in model.cells])[:, None, None]
        shares = np.where(is_one_sided(shares), np.clip(shares, least, 1 - least), shares)
    coefficients, indexes = (
        np.zeros((len(model.penalty), *shares.shape[1:])),
        model.link.inverse(shares),
    )
    coefficients[model.intercepts] = shifts_of(indexes[: len(model.intercepts)])
    coefficients[(index.block >= FURTHER) & (index.column == 0)] = indexes[FURTHER::2] - indexes[0]
    return coefficients


def shifts_of(indexes: Floats) -> Floats:
    """The level, the time shift and any others that give the first cells these `indexes`."""
    shifts = np.concatenate([indexes[:1], indexes[1:] - indexes[0]])
    shifts[EFFECT:] -= shifts[1:EFFECT].sum(axis=0)
    return shifts


def _fit_core(
    model: Model,
    likelihood: Likelihood,
    coefficients: Floats,
    targets: Floats | None,
    status: Ints,
    *,
    exact: bool,
    keep: bool,
) -> Floats | None:
    """Solve in place, and if asked `keep` the curvature of the last step."""
    threshold, draw = problems(model.fitted, status.shape[1])
    start = coefficients[:, threshold, draw]
    pull = core_pull(model, likelihood, threshold, draw)
    last = np.empty((len(draw), len(start), len(start))) if keep else None

    def derivatives(point: Floats, which: Ints, need: Need) -> tuple[Floats, Floats | None]:
        both = likelihood.derivatives(
            model.assembly,
            point,
            threshold[which],
            draw[which],
            cells=model.margin.index.fitted,
            need=need,
        )
        both = _pulled(*both, pull, start, point, which)
        if last is not None and both[1] is not None and (need is Need.EXACT or not exact):
            last[which] = both[1].transpose(2, 0, 1)
        distance = point if targets is None else point - targets.take(draw[which], axis=1)
        return penalise(*both, model.penalty, distance)

    tolerance = ESTIMATE_TOLERANCE if exact else DRAW_TOLERANCE
    coefficients[:, threshold, draw], status[threshold, draw] = maximise(
        derivatives, start, model.margin.index.reach, tolerance, exact_end=exact
    )
    return None if last is None else last + model.penalty


def core_pull(model: Model, likelihood: Likelihood, threshold: Ints, draw: Ints) -> Floats:
    """(p, m): the ridge toward the start on intercepts that would otherwise be infinite."""
    index = model.margin.index
    pull = np.zeros((len(index.block), len(draw)))
    one_sided, idle = (own[:, threshold, draw] for own in (likelihood.one_sided, likelihood.idle))
    pull[model.intercepts[:EFFECT]] = _PULL * one_sided[list(index.untreated)].any(axis=0)
    own = index.block >= EFFECT
    pull[own] = idle[[TREATED_AFTER, *range(FURTHER, len(idle), 2)]][index.block[own] - EFFECT]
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
            tail.assembly, shifted, threshold[which], draw[which], cells=UNTREATED, need=need
        )
        return _pulled(*both, pull, start, point, which)

    shifts, status[tail.anchor] = maximise(
        derivatives, start, np.ones(tail.shifts), tolerance, rough=False
    )
    coefficients[np.ix_(moving, tail.positions)] += shifts[:, None] * tail.ratio[:, None]
