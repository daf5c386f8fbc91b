"""The first-order change in one outcome's fit when the weights change (section 5 of the paper)."""

from collections.abc import Sequence

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.inference.multipliers import Perturbation
from drdid.solver import counterfactual
from drdid.solver.assembly import pseudo_inverse
from drdid.solver.comparison import Estimator, Fits, mixed
from drdid.solver.likelihood import MANY_PATTERNS, Likelihood
from drdid.solver.marginal import Fit, core_pull, observed_cdfs, shifts_of
from drdid.solver.model import Model
from drdid.solver.newton import CONVERGED
from drdid.solver.slabs import SLAB, slices, sum_slabs
from drdid.study import TREATED_AFTER, TREATED_BEFORE

# The rows that stand for a treated cell in the second-order term, which fades as the cell grows.
_CURVATURE_ROWS, _FEWER_ROWS, _LARGE_CELL = 64, 16, 1000


def linearise(
    model: Model,
    estimate: Fit,
    perturbations: Sequence[Perturbation],
    normal: Floats | None,
    to_draws: Floats | None,
) -> Fit:
    """The changes in the coefficients and both CDFs, one per draw of the multipliers.

    The cells' own and fitted CDFs are linearised. Carrying rows is not smooth, so it is done
    again in each draw. `to_draws` is that of `Fits`.
    """
    weights = [perturbation.weights for perturbation in perturbations]
    cdfs = observed_cdfs(model, weights)
    moves = [own.cdf(y) for own, y in zip(perturbations, model.margin.observed, strict=True)]
    observed = [cdf + mixed(move, to_draws) for cdf, move in zip(cdfs, moves, strict=True)]
    if model.is_saturated:
        change = _saturated_change(model, cdfs, moves)
    else:
        change = _coefficient_change(model, estimate, perturbations, normal)
    predicted = dict(estimate.predicted)
    span = slice(model.span[0], model.span[1] + 1)
    for cell, over in model.predictions.items():
        slopes = model.margin.index.untreated_loading(cell) @ estimate.coefficients[:, span, 0]
        gradient, moved = _mean_change(model, slopes, predicted[cell][span, 0], over, perturbations)
        gradient = model.margin.index.untreated_loading(cell).T @ gradient
        move = np.zeros((len(change), change.shape[2]))
        move[span] = moved + (gradient.T[:, None] @ change[span])[:, 0]
        predicted[cell] = predicted[cell] + mixed(move, to_draws)
    cdf = counterfactual.combine(model, observed, predicted) - estimate.counterfactual
    return Fit(
        change.transpose(1, 0, 2),
        observed[TREATED_AFTER] - estimate.treated,
        cdf,
        _offset_change(model, estimate, change, cdf, perturbations),
        np.full((len(cdf), 1), CONVERGED),
    )


def _mean_change(
    model: Model, slopes: Floats, mean: Floats, over: int, perturbations: Sequence[Perturbation]
) -> tuple[Floats, Floats]:
    """How the `mean` probability of a treated cell's rows moves, at (q, m) `slopes`.

    Gives its (q, m) gradient in the slopes, and its (m, B) change with those rows' covariates.
    """
    columns, treated = model.margin.index.columns[over], perturbations[over]
    columns, slopes, mean, shares = (
        own.astype(treated.precision, copy=False)
        for own in (columns, slopes, mean, treated.weights.shares[:, 0])
    )

    def residuals(patterns: Ints | slice, which: slice) -> Floats:
        return model.link.cdf_of_product(columns[:, patterns].T, slopes[:, which]) - mean[which]

    def sensitivity(rows: slice) -> list[Floats]:
        return [(columns[:, rows] * shares[rows]) @ model.link.density(columns[:, rows].T @ slopes)]

    moved: Floats = np.zeros((len(mean), 1))
    if len(columns) > 1:
        moved = treated.pattern_sums(residuals, len(mean), columns[:1])[:, 0] / treated.size
    return sum_slabs(sensitivity, len(shares), len(mean))[0], moved


def _offset_change(
    model: Model, estimate: Fit, change: Floats, cdf: Floats, perturbations: Sequence[Perturbation]
) -> Floats:
    """(K, B): the offsets make up what the coefficients leave of the change in the `cdf`."""
    result, at = np.zeros(cdf.shape), model.aligned
    if at.size:
        loading = model.margin.index.untreated_loading(TREATED_AFTER)
        slopes = loading @ estimate.coefficients[:, at, 0]
        slopes[0] += estimate.offset[at, 0]
        mean = estimate.counterfactual[at, 0]
        gradient, moved = _mean_change(model, slopes, mean, TREATED_AFTER, perturbations)
        rest = cdf[at] - moved - np.einsum("pk,kpb->kb", loading.T @ gradient, change[at])
        result[at] = rest / np.where(gradient[0] > 1e-12, gradient[0], np.inf)[:, None]
    return result


def second_order_term(estimator: Estimator, draws: Fits, outcome: int) -> Floats | None:
    """(K, B): what the link's curvature adds to linear `draws` as rows' indexes move apart.

    Where few rows of some kind lie beyond a threshold, their index is noisy and its noise is
    skewed on the scale of probabilities. The group's intercept absorbs the part that the earlier
    period shares. The term vanishes to first order, so a few treated rows give it well.
    """
    model, point = estimator.models[outcome], estimator.estimate.outcomes[outcome].coefficients
    design, cell = model.margin.index, model.cells[TREATED_AFTER]
    straight = len(design.mapping) == 1 or model.margin.carried or model.link.name == "identity"
    if straight or draws.flat or not draws.linear:
        return None
    columns, shares = design.columns[TREATED_AFTER], cell.totals / cell.total
    if len(shares) > (n_rows := _CURVATURE_ROWS if cell.size < _LARGE_CELL else _FEWER_ROWS):
        columns = columns[:, np.searchsorted(np.cumsum(shares), (np.arange(n_rows) + 0.5) / n_rows)]
        shares = np.full(n_rows, 1 / n_rows)
    result = np.zeros((point.shape[1], len(draws.size)), np.float32)
    change = draws.outcomes[outcome].coefficients[:, model.fitted] - point[:, model.fitted]
    for sign, period in ((1, TREATED_AFTER), (-1, TREATED_BEFORE)):
        loading = design.untreated_loading(period)
        index = (loading @ point[:, model.fitted, 0]).T @ columns
        pull = shares * model.link.density(index)
        centre = pull @ columns.T / np.maximum(pull.sum(axis=1, keepdims=True), 1e-300)
        # The constant is centred away, so its place takes the index itself.
        rows = (columns.T - centre[:, None]).astype(np.float32)
        slopes = draws.expand(np.tensordot(loading, change, 1).transpose(1, 0, 2), rough=True)
        rows[:, :, 0], slopes[:, 0] = index, 1.0
        level = model.link.cdf(index) @ shares
        for part in slices(len(index), SLAB // result.shape[1] // len(shares) * 2):
            means = shares.astype(np.float32) @ model.link.cdf_of_product(rows[part], slopes[part])
            result[model.fitted[part]] += sign * (means - level[part, None])
    return result


def _saturated_change(model: Model, cdfs: Sequence[Floats], moves: Sequence[Floats]) -> Floats:
    """(K, p, B): without covariates each cell's index moves with its own CDF."""
    at = np.clip(np.arange(len(cdfs[0])), *model.fitted[[0, -1]])
    shares = np.array(cdfs[: len(model.intercepts)])[:, at]
    slope = model.link.density(model.link.inverse(shares.clip(1e-13, 1 - 1e-13)))
    return shifts_of(np.array(moves[: len(model.intercepts)])[:, at] / slope).transpose(1, 0, 2)


def _coefficient_change(
    model: Model, estimate: Fit, perturbations: Sequence[Perturbation], normal: Floats | None
) -> Floats:
    """(K, p, B): the inverse Hessian times the change in the score."""
    coefficients = estimate.coefficients[:, :, 0]
    positions = np.arange(coefficients.shape[1])
    weights = [perturbation.weights for perturbation in perturbations]
    likelihood = Likelihood(model.margin, model.link, weights)
    # The tails rest on the three untreated cells alone.
    likelihood.idle[TREATED_AFTER:, np.setdiff1d(positions, model.fitted)] = True

    def curvature(at: Ints) -> Floats:
        both = likelihood.derivatives(
            model.assembly, coefficients[:, at], at, 0 * at, cells=model.margin.index.fitted
        )
        return np.asarray(both[1]).transpose(2, 0, 1)

    change = _score_change(model, coefficients, perturbations, likelihood)

    core = model.fitted
    if normal is not None:
        change[core] += model.penalty @ model.shrinkage.targets(normal)
    if estimate.curvature is None:
        pull = core_pull(model, likelihood, core, 0 * core).T[:, None] * np.eye(len(coefficients))
        change[core] = _inverse(curvature(core) + model.penalty + pull) @ change[core]
    else:
        change[core] = _inverse(estimate.curvature) @ change[core]
    anchors = [change[tail.anchor].copy() for tail in model.tails]
    change[: core[0]], change[core[-1] :] = change[core[0]], change[core[-1]]
    for tail, score in zip(model.tails, anchors, strict=True):
        # Two steps: the shifts answer to their own score, and to the move in the edge's fit.
        moving = model.intercepts[: tail.shifts]
        rows = curvature(np.array([tail.anchor]))[0, moving]
        shifts = _inverse(rows[:, moving]) @ (score[moving] - rows @ change[tail.edge])
        change[np.ix_(tail.positions, moving)] += shifts * tail.ratio[:, None, None]
    return change


def _inverse(curvature: Floats) -> Floats:
    """Pseudo-inverses, scaled first so that a heavy ridge does not drown the other directions."""
    scale = 1 / np.sqrt(np.maximum(np.einsum("...ii->...i", curvature), 1e-150))
    scale = scale[..., None] * scale[..., None, :]
    return np.asarray(pseudo_inverse(curvature * scale) * scale)


def _score_change(
    model: Model,
    coefficients: Floats,
    perturbations: Sequence[Perturbation],
    likelihood: Likelihood,
) -> Floats:
    index, positions = model.margin.index, np.arange(coefficients.shape[1])

    def of_cell(cell: int) -> Floats:
        columns, bins = index.columns[cell], model.margin.observed[cell].bins
        slopes = index.loading(cell) @ coefficients

        def scores(rows: Ints, patterns: Ints, which: slice) -> Floats:
            below = bins[rows, None] <= positions[which]
            return model.link.score(columns[:, patterns].T @ slopes[:, which], below)

        kind = np.float32 if columns.shape[1] > MANY_PATTERNS else perturbations[cell].precision
        rough_columns, rough_slopes = columns.astype(kind, copy=False), slopes.astype(kind)

        def fitted(patterns: Ints | slice, which: slice) -> Floats:
            return model.link.cdf_of_product(rough_columns[:, patterns].T, rough_slopes[:, which])

        own, observed = perturbations[cell], model.margin.observed[cell]
        sums = own.moments(observed, index.mapping) if model.link.canonical else None
        if sums is None:
            sums = own.sums(scores, len(positions), columns)
        else:
            sums -= own.pattern_sums(fitted, len(positions), columns)
        sums[likelihood.idle[cell, :, 0] & (cell >= TREATED_AFTER)] = 0.0
        return sums

    sums = np.concatenate([of_cell(cell) for cell in index.fitted], axis=1)
    return np.vstack([index.loading(cell) for cell in index.fitted]).T @ sums
