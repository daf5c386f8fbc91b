"""The first-order change in one outcome's fit when the weights change (section 5 of the paper)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from drdid.core.multipliers import Directions, Multipliers
from drdid.core.score_sums import ScoreSums
from drdid.methods import cell_changes
from drdid.methods.observed import Observed
from drdid.methods.regression import counterfactual
from drdid.methods.regression.algorithm import Solution
from drdid.methods.regression.likelihood import make_likelihood
from drdid.methods.regression.means import row_means
from drdid.methods.regression.model import Model
from drdid.methods.regression.separation import Separation
from drdid.numerics.algebra import scaled_inverse, solve_partialled, solve_semidefinite
from drdid.numerics.arrays import Floats, Ints, runs
from drdid.numerics.coefficient_map import anchored, penalise
from drdid.numerics.slabs import MOST_NUMBERS, slices


class Linearised(NamedTuple):
    """One outcome's counterfactual under the multipliers. Shapes are those of a `Solution`.

    The two changes have a column for each direction, and the offset's has a row for each of the
    model's `aligned` thresholds. The coefficients' is what `Model.drawn_loading` multiplies.
    """

    coefficient_change: Floats
    offset_change: Floats
    counterfactual: Floats
    row_means: Floats


def linearise(
    model: Model, estimate: Solution, score_sums: Sequence[ScoreSums], directions: Directions
) -> Linearised:
    """The counterfactual and the row means in each draw, and the changes behind them.

    The cells' own and fitted CDFs are linearised, along the `directions`. Moving rows is not
    smooth, so it is done again in each draw.
    """
    if model.is_saturated and not model.tails:
        change = _saturated_change(model, score_sums)
    else:
        change = _coefficient_change(model, estimate, score_sums, directions.along.prior)

    predicted, span = dict(estimate.predicted), slice(model.span[0], model.span[1] + 1)
    for cell, over in model.predictions.items():
        slopes = model.index.untreated_loading(cell) @ estimate.coefficients[:, span, 0]
        gradient, by_rows = _mean_change(model, slopes, predicted[cell][span, 0], over, score_sums)
        moved = np.zeros((len(change), change.shape[2]))
        in_coefficients = gradient.T @ model.drawn_loading(cell)
        moved[span] = by_rows + (in_coefficients[:, None] @ change[span])[:, 0]
        predicted[cell] = directions.mixed(moved)
        predicted[cell] += estimate.predicted[cell]

    drawn = _observed(model, directions.drawn)
    cdf = counterfactual.combine(model, drawn, predicted)
    # Where the estimate did not change, the solver's rounding must not pass for sampling error.
    base, point = model.table.base_map.treated, estimate.counterfactual
    earlier = model.data.by_cell[base]
    inside = slice(earlier.filled[0], earlier.filled[-1])  # Where its CDF is neither 0 nor 1.
    unchanged = inside.start + (point[inside] == earlier.cdf[inside]).nonzero()[0]
    if unchanged.size:
        cdf[unchanged] = counterfactual.without_rounding(
            cdf[unchanged], drawn.cdfs[base][unchanged]
        )
    return Linearised(
        coefficient_change=change.transpose(1, 0, 2),
        offset_change=_offset_change(model, estimate, change, cdf, score_sums),
        counterfactual=cdf,
        row_means=row_means(model, drawn),
    )


def _observed(model: Model, multipliers: Multipliers) -> Observed:
    """The cells' own rows under the multipliers.

    The controls' CDFs are drawn only if rows are moved along their ranks, and the target's never.
    """
    outcomes, table = model.data.by_cell, model.table
    needed = (
        table.untreated
        if model.by_rank.size
        else [rank_map.treated for rank_map in table.rank_maps]
    )
    cdfs = [
        cell_changes.drawn_cdf(multipliers, outcome) if cell in needed else outcome.cdf
        for cell, outcome in enumerate(outcomes)
    ]
    totals = np.array([multipliers.drawn_total(y.cell) for y in outcomes])
    return Observed(
        cdfs=cdfs,
        totals=totals * model.weights[0].scale,
        mean=partial(cell_changes.drawn_mean, multipliers),
        ranks=lambda cell: cell_changes.drawn_ranks(multipliers, outcomes[cell]),
    )


def _cdf_changes(model: Model, score_sums: Sequence[ScoreSums]) -> Floats:
    """(fitted cells, K, B): the change in each one's own CDF."""
    multipliers = score_sums[0].multipliers
    outcomes = model.data.fitted_cells
    return np.array([cell_changes.shared_cdf_change(multipliers, y) for y in outcomes])


def _mean_change(
    model: Model, slopes: Floats, mean: Floats, over: int, score_sums: Sequence[ScoreSums]
) -> tuple[Floats, Floats]:
    """How the `mean` probability of a treated cell's rows moves, at (q, m) `slopes`.

    Gives its (q, m) gradient in the slopes, and its (m, B) change with those rows' covariates.
    """
    treated, link = score_sums[over], model.link
    if not model.index.has_covariates:
        return link.density(slopes), np.zeros((len(mean), 1))
    rows, matrix = treated.rows, model.index.matrices[over]
    slopes = matrix.slopes(slopes)

    def residuals(which: slice, entries: slice) -> list[Floats]:
        covariates = matrix.rows(rows.pattern[entries])
        index = covariates @ slopes[:, which]
        gradient = covariates.T @ (link.density(index) * rows.weight[entries, None])
        return [link.cdf(index) - mean[which], gradient]

    by_rows, _, gradient = treated.change(residuals, len(mean), times_terms=False)
    return matrix.sums(gradient) / treated.size, by_rows[:, 0] / treated.size


def _offset_change(
    model: Model, estimate: Solution, change: Floats, cdf: Floats, score_sums: Sequence[ScoreSums]
) -> Floats:
    """(aligned, B): the offsets make up what the coefficients leave of the drawn `cdf`."""
    at, target = model.aligned, model.table.target
    if not at.size:
        return cdf[:0]
    loading = model.drawn_loading(target)
    slopes = model.index.untreated_loading(target) @ estimate.coefficients[:, at, 0]
    slopes[0] += estimate.offset[at, 0]
    mean = estimate.counterfactual[at]
    gradient, by_rows = _mean_change(model, slopes, mean[:, 0], target, score_sums)
    rest = cdf[at] - mean - by_rows - np.einsum("pk,kpb->kb", loading.T @ gradient, change[at])
    return np.asarray(rest / np.where(gradient[0] > 1e-12, gradient[0], np.inf)[:, None])


def _saturated_change(model: Model, score_sums: Sequence[ScoreSums]) -> Floats:
    """(K, p, B): the closed form b = `enters`⁻¹ Λ⁻¹(F) moves by `enters`⁻¹ dF / Λ'."""
    low, high = model.fitted[0], model.fitted[-1]
    multipliers = score_sums[0].multipliers
    changes = np.array(
        [
            cell_changes.index_change(multipliers, outcome, model.link)
            for outcome in model.data.fitted_cells
        ]
    )
    changes[:, :low], changes[:, high:] = changes[:, low, None], changes[:, high, None]
    intercepts = model.index.to_intercepts @ changes.reshape(len(changes), -1)
    return np.asarray(intercepts.reshape(changes.shape).transpose(1, 0, 2))


def _coefficient_change(
    model: Model,
    estimate: Solution,
    score_sums: Sequence[ScoreSums],
    prior_draws: Floats,
) -> Floats:
    """(K, p, B): the inverse Hessian times the change in the penalised score."""
    coefficients, fitted = estimate.coefficients[:, :, 0], model.fitted
    separation = Separation.of(model, model.observed.cdfs)
    within, factor = slice(fitted[0], fitted[-1] + 1), model.factor
    if model.index.has_covariates:
        pull = model.penalty @ model.shrinkage.prior_mean(prior_draws)
        change = _score_change(
            separation, estimate, score_sums, factor.in_terms(pull) if factor else pull
        )
    else:
        change = _share_score_change(separation, coefficients, score_sums)

    def curvature_at(at: Ints) -> Floats:
        likelihood = make_likelihood(separation, model.weights, model.observed.cdfs)
        gradient, curvature = likelihood.derivatives(
            model.coefficient_map, coefficients[:, at], at, 0 * at, np.float64
        )
        if at is fitted:
            anchored(
                gradient,
                curvature,
                separation.anchor_ridge(fitted, 0 * fitted),
                gradient,
            )
            penalise(gradient, curvature, model.penalty, gradient)
        return np.asarray(curvature).transpose(2, 0, 1)

    if factor:
        likelihood = make_likelihood(separation, model.weights, model.observed.cdfs)
        for part in slices(len(fitted), MOST_NUMBERS // factor.n_entries):
            at = fitted[part]
            entries = likelihood.derivatives(factor, coefficients[:, at], at, 0 * at, np.float64)[1]
            factorised = factor.factorise(entries, separation.anchor_ridge(at, 0 * at))
            factorised.solve_in_place(change[within][part])
    else:
        curvature = curvature_at(fitted) if estimate.curvature is None else estimate.curvature
        solve: Callable[[Floats, Floats], Floats] = solve_semidefinite
        if model.diagonal.n_blocks > 1:
            solve = partial(solve_partialled, diagonal=model.diagonal)
        for part in slices(len(fitted), MOST_NUMBERS // change[0].size):
            change[within][part] = solve(curvature[part], change[within][part])
    anchor_scores = [change[tail.anchor].copy() for tail in model.tails]
    change[: fitted[0]], change[fitted[-1] :] = (
        change[fitted[0]],
        change[fitted[-1]],
    )
    for tail, score in zip(model.tails, anchor_scores, strict=True):
        # Two steps: the shifts answer to their own score, and to the move in the edge's fit.
        moving = tail.moving(model.index)
        rows = curvature_at(np.array([tail.anchor]))[0, moving]
        shifts = scaled_inverse(rows[:, moving]) @ (score[moving] - rows @ change[tail.edge])
        change[np.ix_(tail.positions, moving)] += shifts * tail.ratio[:, None, None]
    return change


def _share_score_change(
    separation: Separation, coefficients: Floats, score_sums: Sequence[ScoreSums]
) -> Floats:
    """(K, p, B) without covariates, where a cell's score is W (F s₁ + (1 - F) s₀).

    W is its weight, F its CDF, and s₁ and s₀ the scores of a row below and above the threshold.
    """
    index, link = separation.model.index, separation.model.link
    fitted, observed = list(index.fitted), separation.model.observed
    design = 1.0 * index.enters[fitted]
    cell_index = (design @ coefficients)[:, :, None]
    below, above = (link.score(cell_index, np.array(side)) for side in (True, False))
    shares = np.array([observed.cdfs[cell] for cell in fitted])
    by_cell = (below - above) * _cdf_changes(separation.model, score_sums)
    multipliers = score_sums[0].multipliers
    growth = np.array([[multipliers.growth(index.cells[cell])] for cell in fitted])
    by_cell += (shares * below + (1 - shares) * above) * growth
    by_cell *= observed.totals[fitted, None] * ~separation.cell_dropped[fitted]
    return np.tensordot(design.T, by_cell, 1).transpose(1, 0, 2)


def _score_change(
    separation: Separation, estimate: Solution, score_sums: Sequence[ScoreSums], pull: Floats
) -> Floats:
    """(K, p, B) with covariates, and with the (p, B) `pull` of the prior where they are fitted."""
    coefficients = estimate.coefficients[:, :, 0]
    model, positions = separation.model, np.arange(coefficients.shape[1])
    index, link = model.index, model.link
    change = np.zeros((len(positions), *pull.shape))
    change[model.fitted[0] : model.fitted[-1] + 1] = pull

    def of_cell(cell: int) -> Floats:
        of_rows, outcome = score_sums[cell], model.data.by_cell[cell]
        rows, slopes = of_rows.rows, index.mapping.T @ (index.loading(cell) @ coefficients)

        def scores(which: slice, entries: slice) -> list[Floats]:
            score = partial(link.score_of_product, rows.term_rows(entries), slopes[:, which])
            return [rows.mean_over_sides(outcome, entries, positions[which], score)]

        def residual_sums(which: slice) -> list[Floats]:
            fitted = partial(link.cdf_of_product, slopes=slopes[:, which])
            return [rows.residual_sums(outcome, positions[which], fitted)]

        mapping = None if model.factor else index.mapping
        if link.canonical and rows.has_large_groups and not of_rows.multipliers.is_by_row:
            sums, residuals = of_rows.of_sums(residual_sums, len(positions), mapping=mapping)
        else:
            sums, residuals = of_rows.change(scores, len(positions), mapping=mapping)
        if link.canonical and of_rows.is_by_cluster:
            estimate.residuals[cell] = residuals / of_rows.scale
        sums[separation.cell_dropped[cell, :, 0]] = 0.0
        return sums

    for cell in index.fitted:
        sums = of_cell(cell)
        for own, source in runs(index.enters[cell], index.places if model.factor else index.column):
            change[:, own] += sums[:, source]
    return change
