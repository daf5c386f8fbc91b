"""The first-order change in one outcome's fit when the weights change (section 5 of the paper)."""

from collections.abc import Sequence

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.inference.multipliers import Perturbation
from drdid.solver import counterfactual
from drdid.solver.likelihood import Likelihood
from drdid.solver.marginal import Fit, core_pull, observed_cdf
from drdid.solver.model import Model
from drdid.solver.newton import CONVERGED
from drdid.solver.slabs import sum_slabs
from drdid.solver.tally import pattern_weights
from drdid.study import TREATED_AFTER, TREATED_BEFORE

_CURVATURE_ROWS = 64


def linearise(
    model: Model, estimate: Fit, perturbations: Sequence[Perturbation], normal: Floats | None
) -> Fit:
    """The changes in the coefficients and both CDFs, one per draw of the multipliers.

    The cells' own and fitted CDFs are linearised. Carrying rows is not smooth, so it is done
    again in each draw.
    """
    change = _coefficient_change(model, estimate, perturbations, normal)
    weights = [perturbation.weights[:, None] for perturbation in perturbations]
    observed = []
    for cell, perturbation in enumerate(perturbations):
        own = observed_cdf(model, weights, cell)
        observed.append(own + perturbation.cdf(model.margin.bins[cell], own))
    predicted = counterfactual.predict(model, estimate.coefficients, weights)
    span = np.arange(model.span[0], model.span[1] + 1)
    for cell, over in model.predictions.items():
        slopes = model.margin.index.untreated_loading(cell) @ estimate.coefficients[:, span, 0]
        gradient, moved = _mean_change(model, slopes, predicted[cell][span, 0], over, perturbations)
        gradient = model.margin.index.untreated_loading(cell).T @ gradient
        predicted[cell] = np.repeat(predicted[cell], change.shape[2], axis=1)
        predicted[cell][span] += moved + np.einsum("pk,kpb->kb", gradient, change[span])
    cdf = counterfactual.combine(model, observed, predicted) - estimate.counterfactual
    return Fit(
        change.transpose(1, 0, 2),
        observed[TREATED_AFTER] - estimate.treated,
        cdf,
        _offset_change(model, estimate, change, cdf, perturbations),
        np.full(cdf.shape, CONVERGED),
    )


def _mean_change(
    model: Model, slopes: Floats, mean: Floats, over: int, perturbations: Sequence[Perturbation]
) -> tuple[Floats, Floats]:
    """How the `mean` probability of a treated cell's rows moves, at (q, m) `slopes`.

    Gives its (q, m) gradient in the slopes, and its (m, B) change with those rows' covariates.
    """
    columns, treated = model.margin.index.columns[over], perturbations[over]
    shares = pattern_weights(treated.cell, treated.weights[:, None] / treated.weights.sum())[:, 0]

    def residuals(rows: Ints, patterns: Ints, which: slice) -> Floats:
        return model.link.cdf(columns[:, patterns].T @ slopes[:, which]) - mean[which]

    def sensitivity(rows: slice) -> list[Floats]:
        return [(columns[:, rows] * shares[rows]) @ model.link.density(columns[:, rows].T @ slopes)]

    moved = treated.mean(residuals, len(mean)) if len(columns) > 1 else np.zeros((len(mean), 1))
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


def second_order_term(model: Model, estimate: Fit, draws: Fit) -> Floats:
    """(K, B): what the link's curvature adds to linear `draws` as rows' indexes move apart.

    Where few rows of some kind lie beyond a threshold, their index is noisy and its noise is
    skewed on the scale of probabilities. The group's intercept absorbs the part that the earlier
    period shares. The term vanishes to first order, so a few treated rows give it well.
    """
    design, cell = model.margin.index, model.cells[TREATED_AFTER]
    columns = design.columns[TREATED_AFTER]
    shares = pattern_weights(cell, cell.weights[:, None] / cell.weights.sum())[:, 0]
    if len(shares) > _CURVATURE_ROWS:
        ranks = (np.arange(_CURVATURE_ROWS) + 0.5) / _CURVATURE_ROWS
        columns = columns[:, np.searchsorted(np.cumsum(shares), ranks)]
        shares = np.full(_CURVATURE_ROWS, 1 / _CURVATURE_ROWS)
    result = np.zeros(draws.counterfactual.shape)
    if len(shares) == 1 or model.margin.carried or model.link.name == "identity":
        return result
    for sign, period in ((1, TREATED_AFTER), (-1, TREATED_BEFORE)):
        rows = columns.T @ design.untreated_loading(period)
        for threshold in model.fitted:
            index = rows @ estimate.coefficients[:, threshold]
            pull = shares * model.link.density(index[:, 0])
            change = draws.coefficients[:, threshold] - estimate.coefficients[:, threshold]
            move = (rows - pull @ rows / max(pull.sum(), 1e-300)) @ change
            gain = model.link.cdf(index + move) - model.link.cdf(index)
            result[threshold] += sign * shares @ gain
    return result


def _coefficient_change(
    model: Model, estimate: Fit, perturbations: Sequence[Perturbation], normal: Floats | None
) -> Floats:
    """(K, p, B): the inverse Hessian times the change in the score."""
    coefficients = estimate.coefficients[:, :, 0]
    positions = np.arange(coefficients.shape[1])
    weights = [perturbation.weights[:, None] for perturbation in perturbations]
    likelihood = Likelihood(model.cells[: model.n_cells], model.margin, model.link, weights)
    if model.n_cells > TREATED_AFTER:  # The treated cell has no part in the tails.
        likelihood.one_sided[TREATED_AFTER, np.setdiff1d(positions, model.fitted)] = True
    _, curvature = likelihood.derivatives(
        model.assembly, coefficients, positions, 0 * positions, n_cells=model.n_cells
    )
    curvature = np.transpose(np.asarray(curvature), (2, 0, 1))
    change = _score_change(model, coefficients, perturbations, likelihood)

    core = model.fitted
    if normal is not None:
        change[core] += model.penalty @ model.shrinkage.targets(normal)
    pull = core_pull(model, likelihood.one_sided[:, core, 0]).T[:, None] * np.eye(len(coefficients))
    change[core] = _inverse(curvature[core] + model.penalty + pull) @ change[core]
    anchors = [change[tail.anchor].copy() for tail in model.tails]
    change[: core[0]], change[core[-1] :] = change[core[0]], change[core[-1]]
    for tail, score in zip(model.tails, anchors, strict=True):
        # Two steps: the shifts answer to their own score, and to the move in the edge's fit.
        moving = model.intercepts[: tail.shifts]
        rows = curvature[tail.anchor, moving]
        shifts = _inverse(rows[:, moving]) @ (score[moving] - rows @ change[tail.edge])
        change[np.ix_(tail.positions, moving)] += shifts * tail.ratio[:, None, None]
    return change


def _inverse(curvature: Floats) -> Floats:
    """Pseudo-inverses, scaled first so that a heavy ridge does not drown the other directions."""
    scale = 1 / np.sqrt(np.maximum(np.einsum("...ii->...i", curvature), 1e-150))
    scale = scale[..., None] * scale[..., None, :]
    return np.asarray(np.linalg.pinv(curvature * scale, hermitian=True) * scale)


def _score_change(
    model: Model,
    coefficients: Floats,
    perturbations: Sequence[Perturbation],
    likelihood: Likelihood,
) -> Floats:
    index, positions = model.margin.index, np.arange(coefficients.shape[1])

    def cell_change(cell: int) -> Floats:
        columns, bins = index.columns[cell], model.margin.bins[cell]
        slopes = index.loading(cell) @ coefficients

        def scores(rows: Ints, patterns: Ints, which: slice) -> Floats:
            below = bins[rows, None] <= positions[which]
            return model.link.score(columns[:, patterns].T @ slopes[:, which], below)

        sums = perturbations[cell].sums(scores, len(positions), columns)
        if cell == TREATED_AFTER:
            sums[likelihood.one_sided[cell, :, 0]] = 0.0
        return index.loading(cell).T @ sums

    change = cell_change(0)
    for cell in range(1, model.n_cells):
        change += cell_change(cell)
    return change
