"""The first-order change in one outcome's fit when the weights change (section 5 of the paper)."""

from collections.abc import Sequence

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.draws.fits import mixed
from drdid.draws.multipliers import CdfChange, Perturbation, grown
from drdid.parallel.slabs import slices, sum_slabs
from drdid.solver import counterfactual
from drdid.solver.algebra import scaled_inverse, solve_partialled
from drdid.solver.assembly import anchored, penalise
from drdid.solver.cluster_sums import fitted_by_cluster
from drdid.solver.likelihood import make_likelihood
from drdid.solver.marginal import Fit
from drdid.solver.means import row_means
from drdid.solver.model import Model
from drdid.solver.newton import CONVERGED, Need
from drdid.solver.observed import Observed, RowMean
from drdid.solver.separation import Separation

# Inverting Hessians makes several copies of them, so it is done 16 MB at a time.
_MOST_INVERTED = 2_000_000


def linearise(
    model: Model,
    estimate: Fit,
    perturbations: Sequence[Perturbation],
    prior_draws: Floats | None,
    to_draws: Floats | None,
) -> Fit:
    """The changes in the coefficients and both CDFs, and the row means, under each draw.

    The cells' own and fitted CDFs are linearised. Carrying rows is not smooth, so it is done
    again in each draw. `to_draws` is that of `DrawnFits`.
    """
    index, target = model.index, model.table.target
    observed = Observed.of(model.data, [perturbation.weights for perturbation in perturbations])
    moves = [p.cdf(outcome) for p, outcome in zip(perturbations, model.data.by_cell, strict=True)]
    if model.is_saturated and not model.tails:
        change = _saturated_change(model, observed, moves)
    else:
        change = _coefficient_change(model, estimate, perturbations, observed, moves, prior_draws)

    predicted, span = dict(estimate.predicted), slice(model.span[0], model.span[1] + 1)
    for cell, over in model.predictions.items():
        loading = index.untreated_loading(cell)
        slopes = loading @ estimate.coefficients[:, span, 0]
        gradient, by_rows = _mean_change(
            model, slopes, predicted[cell][span, 0], over, perturbations
        )
        move = np.zeros((len(change), change.shape[2]))
        move[span] = by_rows + ((gradient.T @ loading)[:, None] @ change[span])[:, 0]
        predicted[cell] = predicted[cell] + mixed(move, to_draws)

    def mean(wanted: RowMean) -> Floats:
        change = perturbations[wanted.cell].row_mean(wanted, moves[wanted.cell].growth)
        return wanted.estimate + mixed(change, to_draws)

    def drawn_cdf(cell: int) -> Floats:
        """The controls' draws are made only if rows are carried along their ranks."""
        is_treated = cell == target or any(cell == move.treated for move in model.table.moves)
        if not (is_treated or model.by_rank.size):
            return observed.cdfs[cell]
        return observed.cdfs[cell] + mixed(moves[cell].cdf, to_draws)

    drawn = Observed(
        list(map(drawn_cdf, range(len(moves)))),
        grown(observed.totals, mixed(np.array([move.growth for move in moves]), to_draws)),
        mean,
    )
    cdf = counterfactual.combine(model, drawn, predicted) - estimate.counterfactual
    return Fit(
        coefficients=change.transpose(1, 0, 2),
        treated=drawn.cdfs[target] - estimate.treated,
        counterfactual=cdf,
        offset=_offset_change(model, estimate, change, cdf, perturbations),
        status=np.full((len(cdf), 1), CONVERGED),
        row_means=row_means(model, drawn),
    )


def _mean_change(
    model: Model, slopes: Floats, mean: Floats, over: int, perturbations: Sequence[Perturbation]
) -> tuple[Floats, Floats]:
    """How the `mean` probability of a treated cell's rows moves, at (q, m) `slopes`.

    Gives its (q, m) gradient in the slopes, and its (m, B) change with those rows' covariates.
    """
    columns, treated = model.index.columns[over], perturbations[over]
    columns, slopes, mean, shares = (
        array.astype(treated.precision, copy=False)
        for array in (columns, slopes, mean, treated.weights.shares[:, 0])
    )

    def residuals(patterns: Ints | slice, which: slice) -> Floats:
        return model.link.cdf_of_product(columns[:, patterns].T, slopes[:, which]) - mean[which]

    def sensitivity(rows: slice) -> list[Floats]:
        return [(columns[:, rows] * shares[rows]) @ model.link.density(columns[:, rows].T @ slopes)]

    by_rows: Floats = np.zeros((len(mean), 1))
    if model.index.has_covariates:
        by_rows = treated.pattern_sums(residuals, len(mean), columns[:1])[:, 0] / treated.size
    return sum_slabs(sensitivity, len(shares), len(mean))[0], by_rows


def _offset_change(
    model: Model, estimate: Fit, change: Floats, cdf: Floats, perturbations: Sequence[Perturbation]
) -> Floats:
    """(K, B): the offsets make up what the coefficients leave of the change in the `cdf`."""
    result, at, target = np.zeros(cdf.shape), model.aligned, model.table.target
    if at.size:
        loading = model.index.untreated_loading(target)
        slopes = loading @ estimate.coefficients[:, at, 0]
        slopes[0] += estimate.offset[at, 0]
        mean = estimate.counterfactual[at, 0]
        gradient, by_rows = _mean_change(model, slopes, mean, target, perturbations)
        rest = cdf[at] - by_rows - np.einsum("pk,kpb->kb", loading.T @ gradient, change[at])
        result[at] = rest / np.where(gradient[0] > 1e-12, gradient[0], np.inf)[:, None]
    return result


def _saturated_change(model: Model, observed: Observed, moves: Sequence[CdfChange]) -> Floats:
    """(K, p, B): the closed form b = `enters`⁻¹ Λ⁻¹(F) moves by `enters`⁻¹ dF / Λ'."""
    fitted = list(model.index.fitted)
    at = np.clip(np.arange(len(model.grid.thresholds)), *model.fitted[[0, -1]])
    shares = np.array([observed.cdfs[cell][at] for cell in fitted]).clip(1e-13, 1 - 1e-13)
    index_changes = np.array([moves[cell].cdf[at] for cell in fitted])
    index_changes /= model.link.density(model.link.inverse(shares))
    to_coefficients = np.linalg.inv(1.0 * model.index.enters[fitted])
    return np.tensordot(to_coefficients, index_changes, 1).transpose(1, 0, 2)


def _coefficient_change(
    model: Model,
    estimate: Fit,
    perturbations: Sequence[Perturbation],
    observed: Observed,
    moves: Sequence[CdfChange],
    prior_draws: Floats | None,
) -> Floats:
    """(K, p, B): the inverse Hessian times the change in the penalised score."""
    coefficients, core = estimate.coefficients[:, :, 0], model.fitted
    separation = Separation.of(model, observed.cdfs)
    if model.index.has_covariates:
        change = _score_change(separation, estimate, perturbations)
    else:
        change = _share_score_change(separation, coefficients, observed, moves)
    within = slice(core[0], core[-1] + 1)
    if prior_draws is not None and model.shrinkage.prior_spread.size:
        change[within] += model.penalty @ model.shrinkage.prior_mean(prior_draws)

    def curvature_at(at: Ints) -> Floats:
        weights = [perturbation.weights for perturbation in perturbations]
        likelihood = make_likelihood(separation, weights, observed.cdfs)
        gradient, curvature = likelihood.derivatives(
            model.assembly, coefficients[:, at], at, 0 * at, Need.EXACT
        )
        if at is core:
            anchored(gradient, curvature, separation.anchor_ridge(core, 0 * core), gradient)
            penalise(gradient, curvature, model.penalty, gradient)
        return np.asarray(curvature).transpose(2, 0, 1)

    curvature = curvature_at(core) if estimate.curvature is None else estimate.curvature
    if model.diagonal.n_blocks > 1:
        change[within] = solve_partialled(curvature, change[within], model.diagonal)
    else:
        for part in slices(len(curvature), _MOST_INVERTED // curvature[0].size):
            change[within][part] = scaled_inverse(curvature[part]) @ change[within][part]
    anchor_scores = [change[tail.anchor].copy() for tail in model.tails]
    change[: core[0]], change[core[-1] :] = change[core[0]], change[core[-1]]
    for tail, score in zip(model.tails, anchor_scores, strict=True):
        # Two steps: the shifts answer to their own score, and to the move in the edge's fit.
        moving = tail.moving(model.index)
        rows = curvature_at(np.array([tail.anchor]))[0, moving]
        shifts = scaled_inverse(rows[:, moving]) @ (score[moving] - rows @ change[tail.edge])
        change[np.ix_(tail.positions, moving)] += shifts * tail.ratio[:, None, None]
    return change


def _share_score_change(
    separation: Separation, coefficients: Floats, observed: Observed, moves: Sequence[CdfChange]
) -> Floats:
    """(K, p, B) without covariates, where a cell's score is W (F s₁ + (1 - F) s₀).

    W is its weight, F its CDF, and s₁ and s₀ the scores of a row below and above the threshold.
    """
    index, link = separation.model.index, separation.model.link
    fitted = list(index.fitted)
    design = 1.0 * index.enters[fitted]
    cell_index = (design @ coefficients)[:, :, None]
    below, above = (link.score(cell_index, np.array(side)) for side in (True, False))
    shares = np.array([observed.cdfs[cell] for cell in fitted])
    by_cell = (below - above) * np.array([moves[cell].cdf for cell in fitted])
    growth = np.array([moves[cell].growth for cell in fitted])[:, None]
    by_cell += (shares * below + (1 - shares) * above) * growth
    by_cell *= observed.totals[fitted, None] * ~separation.cell_dropped[fitted]
    return np.tensordot(design.T, by_cell, 1).transpose(1, 0, 2)


def _score_change(
    separation: Separation, estimate: Fit, perturbations: Sequence[Perturbation]
) -> Floats:
    """(K, p, B) with covariates."""
    coefficients = estimate.coefficients[:, :, 0]
    model, positions = separation.model, np.arange(coefficients.shape[1], dtype=np.int32)
    index, link = model.index, model.link

    def of_cell(cell: int) -> Floats:
        perturbation, outcome = perturbations[cell], model.data.by_cell[cell]
        # A canonical link's score is Σ x I, which the cell may keep by cluster, less Σ x Λ.
        if link.canonical and outcome.cluster_moments is not None:
            observed = index.mapping @ outcome.cluster_moments.transpose(0, 2, 1)
            fitted = fitted_by_cluster(model, estimate, cell, index.n_columns)
            return perturbation.of_cluster_sums(observed - fitted)
        # Only the logit's formulas keep their digits in single precision.
        precision = perturbation.precision if link.canonical else np.float64
        by_row = np.ascontiguousarray(index.columns[cell].T, precision)
        slopes = (index.loading(cell) @ coefficients).astype(precision)

        def scores(rows: Ints, patterns: Ints, which: slice) -> Floats:
            below = outcome.bins[rows, None] <= positions[which]
            return link.score_of_product(by_row.take(patterns, axis=0), slopes[:, which], below)

        if perturbation.cell.nonzeros is not None:
            return np.asarray(index.mapping @ perturbation.term_sums(scores, len(positions)))
        return perturbation.sums(scores, len(positions), by_row.T)

    n_draws = perturbations[0].multipliers.normal.shape[1]
    change = np.zeros((index.n_coefficients, len(positions), n_draws))
    for cell in index.fitted:
        sums = of_cell(cell)
        sums[separation.cell_dropped[cell, :, 0]] = 0.0
        sums = np.ascontiguousarray(sums.transpose(1, 0, 2))
        for coefficient in np.flatnonzero(index.enters[cell]):
            change[coefficient] += sums[index.column[coefficient]]
    return change.transpose(1, 0, 2)
