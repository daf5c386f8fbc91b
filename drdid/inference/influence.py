"""The first-order change in one outcome's fit when the weights change (section 5 of the paper)."""

from collections.abc import Sequence

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.design.structure import TREATED_AFTER
from drdid.inference.multipliers import Perturbation
from drdid.solver.likelihood import Likelihood
from drdid.solver.marginal import Fit, core_pull
from drdid.solver.model import Model
from drdid.solver.newton import CONVERGED
from drdid.solver.slabs import sum_slabs
from drdid.solver.tally import pattern_weights

_BEND_ROWS = 64


def linearise(model: Model, estimate: Fit, perturbations: Sequence[Perturbation]) -> Fit:
    """The changes in the coefficients and both CDFs, one per draw of the multipliers."""
    change = _coefficient_change(model, estimate, perturbations)
    index, treated = model.margin.index, perturbations[TREATED_AFTER]
    columns, loading = index.columns[TREATED_AFTER], index.untreated_loading(TREATED_AFTER)
    slopes = loading @ estimate.coefficients[:, :, 0]
    positions, bins = np.arange(slopes.shape[1]), model.margin.bins[TREATED_AFTER]
    shares = pattern_weights(treated.cell, treated.weights[:, None] / treated.weights.sum())[:, 0]

    def own_residuals(rows: Ints, patterns: Ints, which: slice) -> Floats:
        return np.asarray((bins[rows, None] <= positions[which]) - estimate.treated[which, 0])

    def fitted_residuals(rows: Ints, patterns: Ints, which: slice) -> Floats:
        probability = model.link.cdf(columns[:, patterns].T @ slopes[:, which])
        return probability - estimate.counterfactual[which, 0]

    def sensitivity(rows: slice) -> list[Floats]:
        return [(columns[:, rows] * shares[rows]) @ model.link.density(columns[:, rows].T @ slopes)]

    gradient = loading.T @ sum_slabs(sensitivity, len(shares), len(positions))[0]
    # The counterfactual moves with the coefficients, and with the treated rows' covariates.
    counterfactual = np.einsum("pk,kpb->kb", gradient, change)
    if len(columns) > 1:
        counterfactual += treated.mean(fitted_residuals, len(positions))

    counterfactual[-1] = 0.0
    return Fit(
        change.transpose(1, 0, 2),
        treated.mean(own_residuals, len(positions)),
        counterfactual,
        np.full(counterfactual.shape, CONVERGED),
    )


def bend(model: Model, estimate: Fit, draws: Fit) -> Floats:
    """(K, B): what the link's curvature adds to linear `draws` as rows' indexes move apart.

    Where few rows of some kind lie beyond a threshold, their index is noisy and its noise is
    skewed on the scale of probabilities. Without this term, standard errors in the tails fall
    short of the refitted ones. It vanishes to first order, so a few treated rows give it well.
    """
    design, cell = model.margin.index, model.cells[TREATED_AFTER]
    columns, loading = design.columns[TREATED_AFTER], design.untreated_loading(TREATED_AFTER)
    shares = pattern_weights(cell, cell.weights[:, None] / cell.weights.sum())[:, 0]
    if len(shares) > _BEND_ROWS:
        ranks = (np.arange(_BEND_ROWS) + 0.5) / _BEND_ROWS
        columns = columns[:, np.searchsorted(np.cumsum(shares), ranks)]
        shares = np.full(_BEND_ROWS, 1 / _BEND_ROWS)
    rows, result = columns.T @ loading, np.zeros(draws.counterfactual.shape)
    for threshold in model.fitted if len(shares) > 1 else ():
        index = rows @ estimate.coefficients[:, threshold]
        pull = shares * model.link.density(index[:, 0])
        change = draws.coefficients[:, threshold] - estimate.coefficients[:, threshold]
        move = (rows - pull @ rows / max(pull.sum(), 1e-300)) @ change
        result[threshold] = shares @ (model.link.cdf(index + move) - model.link.cdf(index))
    return result


def _coefficient_change(
    model: Model, estimate: Fit, perturbations: Sequence[Perturbation]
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
    pull = core_pull(model, likelihood.one_sided[:, core, 0]).T[:, None] * np.eye(len(coefficients))
    change[core] = (
        np.linalg.pinv(curvature[core] + model.penalty + pull, hermitian=True) @ change[core]
    )
    change[-1] = 0.0
    for tail in model.tails:
        # Two steps: the shifts answer to their own score, and to the move in the edge's fit.
        moving, edge = model.intercepts[: len(tail.ridge)], change[tail.edge]
        rows = curvature[tail.anchors][:, moving]
        inverse = np.linalg.pinv(rows[:, :, moving] + np.diag(tail.ridge), hermitian=True)
        shifts = inverse @ (change[np.ix_(tail.anchors, moving)] - rows @ edge)
        change[tail.positions] = edge
        change[np.ix_(tail.positions, moving)] += shifts * tail.ratio[:, None, None]
    return change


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
