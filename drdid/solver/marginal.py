"""Algorithm 1: the coefficient process of one outcome, and its two distributions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drdid.arrays import Bools, Floats, Ints
from drdid.design.structure import EFFECT, LEVEL, TREATED_AFTER, UNTREATED, Cell
from drdid.notes import Notes
from drdid.solver.assembly import penalise
from drdid.solver.likelihood import Likelihood, is_one_sided
from drdid.solver.model import Model, Tail
from drdid.solver.newton import CONVERGED, DRAW_TOLERANCE, ESTIMATE_TOLERANCE, Need, maximise
from drdid.solver.slabs import sum_slabs
from drdid.solver.tally import cumulate, of_draws, pattern_weights

# An index at which every link gives exactly 0 or 1.
CERTAIN = 1e6
# A multinomial draw can leave a cell on one side of a core threshold. This ridge toward the
# estimate then acts like adding half a row to the empty side.
_PULL = 0.25


@dataclass(frozen=True)
class Fit:
    """One outcome under B draws of the weights.

    Attributes
    ----------
    coefficients : (p, K, B)
        On the whitened bases.
    treated, counterfactual : (K, B)
        The two CDFs, neither sorted nor clipped.
    status : (K, B)
        What the solver reported.
    """

    coefficients: Floats
    treated: Floats
    counterfactual: Floats
    status: Ints


def scale_weights(cells: Sequence[Cell], draws: Floats | None = None) -> list[Floats]:
    """(n, B) weights per cell, from (clusters, B) `draws`; mean one on the untreated rows."""
    weights = [
        cell.weights[:, None] if draws is None else cell.weights[:, None] * draws[cell.cluster]
        for cell in cells
    ]
    total = sum(weights[cell].sum(axis=0) for cell in UNTREATED)
    n_rows = sum(len(weights[cell]) for cell in UNTREATED)
    return [own * (n_rows / total) for own in weights]


def fit(model: Model, weights: Sequence[Floats], estimate: Fit | None = None) -> Fit:
    """Fit every threshold under every column of `weights`, starting at the `estimate` if any.

    On the core this maximises the log-likelihood less c'Pc/2, for coefficients c and the model's
    penalty P. The counterfactual is the mean fitted probability of the treated rows.
    """
    likelihood = Likelihood(model.cells[: model.n_cells], model.margin, model.link, weights)
    guess = _from_shares(model, likelihood) if estimate is None else estimate.coefficients
    tolerance = ESTIMATE_TOLERANCE if estimate is None else DRAW_TOLERANCE
    coefficients = np.repeat(guess, weights[0].shape[1], axis=2)
    status = np.full(coefficients.shape[1:], CONVERGED)
    _fit_core(model, likelihood, coefficients, status, tolerance)
    for tail in model.tails:
        _fit_tail(model, tail, likelihood, guess, coefficients, status, tolerance)

    counterfactual = np.ones(status.shape)
    counterfactual[:-1] = _average(model, coefficients[:, :-1], weights[TREATED_AFTER])
    return Fit(coefficients, treated_cdf(model, weights), counterfactual, status)


def treated_cdf(model: Model, weights: Sequence[Floats]) -> Floats:
    """(K, B): the treated cell's own CDF."""
    margin = model.margin
    below = cumulate([margin.bins[TREATED_AFTER]], margin.counts.shape[1:], weights[TREATED_AFTER])
    return np.asarray(below / below[-1])


def estimate(model: Model, notes: Notes) -> tuple[Model, Fit]:
    """The point estimate, and the model with any linear tail that slopes wrongly mended."""
    weights = scale_weights(model.cells)
    result = fit(model, weights)
    tails = tuple(
        tail if _slopes_upward(model, tail, result) else replace(tail, ridge=np.zeros(1))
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


def _slopes_upward(model: Model, tail: Tail, result: Fit) -> bool:
    if not tail.is_linear:
        return True
    anchor, counts = tail.anchors[0], model.margin.counts[list(UNTREATED)]
    between = counts[:, anchor] != counts[:, tail.edge]
    if not between.all() or is_one_sided(counts[:, anchor] / counts[:, -1]).any():
        return False
    intercepts = result.coefficients[model.intercepts[:EFFECT], :, 0]
    level, time, group = (intercepts[:, anchor] - intercepts[:, tail.edge]) * (anchor - tail.edge)
    return bool(min(level, level + time, level + group, level + time + group) > 0)


def _from_shares(model: Model, likelihood: Likelihood) -> Floats:
    """(p, K, 1): the closed form without covariates, kept finite."""
    below = likelihood.below[:, :, :1]
    rows = model.margin.counts[: model.n_cells, -1, None, None]
    level, after, before, *treated = model.link.inverse(
        np.clip(below / below[:, -1:], 0.25 / rows, 1 - 0.25 / rows)
    )
    start = np.zeros((len(model.penalty), *level.shape))
    effect = [cell - after - before + level for cell in treated]
    start[model.intercepts] = [level, after - level, before - level, *effect]
    return start


def problems(positions: Ints, n_draws: int) -> tuple[Ints, Ints]:
    """The position and the draw of each problem, with draws varying fastest."""
    return np.repeat(positions, n_draws), np.tile(np.arange(n_draws), len(positions))


def _fit_core(
    model: Model, likelihood: Likelihood, coefficients: Floats, status: Ints, tolerance: float
) -> None:
    threshold, draw = problems(model.fitted, status.shape[1])
    start = coefficients[:, threshold, draw]
    pull = core_pull(model, likelihood.one_sided[:, threshold, draw])

    def derivatives(point: Floats, which: Ints, need: Need) -> tuple[Floats, Floats | None]:
        both = likelihood.derivatives(
            model.assembly, point, threshold[which], draw[which], n_cells=model.n_cells, need=need
        )
        return _pulled(*penalise(*both, model.penalty, point), pull, start, point, which)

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
    tail: Tail,
    likelihood: Likelihood,
    guess: Floats,
    coefficients: Floats,
    status: Ints,
    tolerance: float,
) -> None:
    n_shifts, n_draws = len(tail.ridge), status.shape[1]
    moving = model.intercepts[:n_shifts]
    threshold, draw = problems(tail.anchors, n_draws)
    edge = coefficients[:, tail.edge].copy()
    shifts = guess[moving[:, None], threshold, 0] - guess[moving, tail.edge]
    pooled = likelihood.below[:TREATED_AFTER].sum(axis=0)
    share = (pooled / pooled[-1])[threshold, draw]
    # Beyond all the untreated rows the common shift is infinite, and nothing is left to fit.
    beyond = is_one_sided(share) & (not tail.is_linear)
    shifts[:, beyond] = 0.0
    shifts[LEVEL, beyond] = np.where(share[beyond] > 0.5, CERTAIN, -CERTAIN)
    threshold, draw, start = threshold[~beyond], draw[~beyond], shifts[:, ~beyond]
    one_sided = likelihood.one_sided[:TREATED_AFTER, threshold, draw]
    unbounded = (one_sided.any(axis=0) if n_shifts > 1 else one_sided.all(axis=0)) & tail.is_linear
    pull = np.outer(np.full(n_shifts, _PULL), unbounded)

    def derivatives(point: Floats, which: Ints, need: Need) -> tuple[Floats, Floats | None]:
        shifted = edge.take(draw[which], axis=1)
        shifted[moving] += point
        both = likelihood.derivatives(
            tail.assembly, shifted, threshold[which], draw[which], n_cells=len(UNTREATED), need=need
        )
        return _pulled(*penalise(*both, np.diag(tail.ridge), point), pull, start, point, which)

    shifts[:, ~beyond], status[threshold, draw] = maximise(
        derivatives, start, np.ones(n_shifts), tolerance, rough=False
    )
    coefficients[:, tail.positions] = edge[:, None]
    coefficients[np.ix_(moving, tail.positions)] += (
        shifts.reshape(n_shifts, -1, n_draws) * tail.ratio[:, None]
    )


def _average(model: Model, coefficients: Floats, weights: Floats) -> Floats:
    """(K, B): the mean untreated probability of the treated rows."""
    index, shape = model.margin.index, coefficients.shape[1:]
    columns = index.columns[TREATED_AFTER]
    slopes = index.untreated_loading(TREATED_AFTER) @ coefficients.reshape(len(coefficients), -1)
    total = pattern_weights(model.cells[TREATED_AFTER], weights)
    _, draw = problems(np.arange(shape[0]), shape[1])

    def slab(rows: slice) -> list[Floats]:
        probability = model.link.cdf(columns[:, rows].T @ slopes)
        return [weighted_sum(of_draws(total[rows], draw), probability)]

    average = sum_slabs(slab, len(total), len(draw))[0].reshape(shape) / total.sum(axis=0)
    return np.where(np.abs(average - 1) < 1e-13, 1.0, average)


def weighted_sum(weights: Floats, values: Floats) -> Floats:
    """(m,): the sum over rows of (rows, m) `values` under (rows, 1) or (rows, m) `weights`."""
    if weights.shape[1] == 1:
        return weights[:, 0] @ values
    return np.asarray(np.einsum("rm,rm->m", weights, values))
