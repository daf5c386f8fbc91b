"""The first-order change in one outcome's fit when the weights change (section 5 of the paper)."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from drdid.core.draws import LinearPart
from drdid.core.multipliers import Directions, Multipliers
from drdid.core.score_sums import ScoreSums
from drdid.methods import cell_changes
from drdid.methods.observed import Observed
from drdid.methods.regression import counterfactual
from drdid.methods.regression.algorithm import Solution
from drdid.methods.regression.factor import Factor
from drdid.methods.regression.likelihood import make_likelihood
from drdid.methods.regression.means import row_means
from drdid.methods.regression.model import Model
from drdid.methods.regression.separation import Separation
from drdid.numerics.algebra import scaled_inverse, solve_for_draws
from drdid.numerics.arrays import Floats, Ints, runs
from drdid.numerics.coefficient_map import CoefficientMap, anchored, penalise
from drdid.numerics.slabs import MOST_NUMBERS, slices


class Linearised(NamedTuple):
    """One outcome's counterfactual under the multipliers, which have D directions and B draws.

    Attributes
    ----------
    coefficient_change : (S, p, D)
        At the S thresholds of the model's span. It is what `Model.drawn_loading` multiplies.
    offset_change : (aligned, D)
    counterfactual, row_means : (K, B), (2 or 0, B)
        As in a `Solution`.
    linear_part
        The thresholds that no tail rule touches, where the errors are linear in the directions.
        None if the directions are the draws themselves.
    """

    coefficient_change: Floats
    offset_change: Floats
    counterfactual: Floats
    row_means: Floats
    linear_part: LinearPart | None = None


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

    moves, predicted = dict(_prediction_changes(model, estimate, change, score_sums)), {}
    for cell, move in moves.items():
        predicted[cell] = estimate.predicted[cell].repeat(directions.n_draws, axis=1)
        predicted[cell][model.span_thresholds] += directions.mixed(move)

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

    linear_part, target, span = None, model.table.target, model.span_thresholds
    if target in moves and change.shape[2] < directions.n_draws:
        (at,) = (cdf[span] == predicted[target][span]).all(axis=1).nonzero()
        linear_part = LinearPart(span.start + at, moves[target][at])
    return Linearised(
        coefficient_change=change,
        offset_change=_offset_change(model, estimate, change, cdf, score_sums),
        counterfactual=cdf,
        row_means=row_means(model, drawn),
        linear_part=linear_part,
    )


def _prediction_changes(
    model: Model, estimate: Solution, change: Floats, score_sums: Sequence[ScoreSums]
) -> Iterator[tuple[int, Floats]]:
    """Each of the model's `predictions`, with the (S, D) change in its fitted CDF."""
    span, size = model.span_thresholds, len(change)
    for over, cells in model.predictions.items():
        slopes = model.untreated_slopes(cells, estimate.coefficients[:, span, 0])
        means = np.concatenate([estimate.predicted[cell][span, 0] for cell in cells])
        gradient, by_rows = _mean_change(model, slopes, means, over, score_sums)
        loadings = np.array([model.drawn_loading(cell) for cell in cells])
        in_coefficients = gradient.T.reshape(len(cells), size, -1) @ loadings
        moves = (in_coefficients.swapaxes(0, 1) @ change).swapaxes(0, 1)
        yield from zip(cells, moves + by_rows.reshape(len(cells), size, -1), strict=True)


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
    by_coefficients = (gradient.T @ loading)[:, None] @ change[model.place_in_span(at)]
    rest = cdf[at] - mean - by_rows - by_coefficients[:, 0]
    return np.asarray(rest / np.where(gradient[0] > 1e-12, gradient[0], np.inf)[:, None])


def _saturated_change(model: Model, score_sums: Sequence[ScoreSums]) -> Floats:
    """(S, p, D): the closed form b = `enters`⁻¹ Λ⁻¹(F) moves by `enters`⁻¹ dF / Λ'."""
    multipliers = score_sums[0].multipliers
    changes = [
        cell_changes.index_change(multipliers, outcome, model.link)[model.span_thresholds]
        for outcome in model.data.fitted_cells
    ]
    return np.asarray(model.index.to_intercepts @ np.stack(changes, axis=1))


def _coefficient_change(
    model: Model, estimate: Solution, score_sums: Sequence[ScoreSums], prior_draws: Floats
) -> Floats:
    """(S, p, D): the inverse Hessian times the change in the penalised score."""
    coefficients, fitted, factor = estimate.coefficients[:, :, 0], model.fitted, model.factor
    separation = Separation.of(model, model.observed.cdfs)
    if model.index.has_covariates:
        pull = model.penalty @ model.shrinkage.prior_mean(prior_draws)
        change = _score_change(
            separation, estimate, score_sums, factor.in_terms(pull) if factor else pull
        )
    else:
        change = _share_score_change(separation, coefficients, score_sums)

    likelihood = make_likelihood(separation, model.weights, model.observed.cdfs)

    def derivatives_at(at: Ints, placed_by: CoefficientMap | Factor) -> tuple[Floats, Floats]:
        return likelihood.derivatives(placed_by, coefficients[:, at], at, 0 * at, np.float64)

    within = change[model.fitted_in_span]
    if factor:
        for part in slices(len(fitted), MOST_NUMBERS // factor.n_entries):
            at = fitted[part]
            ridge = separation.anchor_ridge(at, 0 * at)
            factor.factorise(derivatives_at(at, factor)[1], ridge).solve_in_place(within[part])
    else:
        if (curvature := estimate.curvature) is None:
            gradient, curvature = derivatives_at(fitted, model.coefficient_map)
            anchored(gradient, curvature, separation.anchor_ridge(fitted, 0 * fitted), gradient)
            curvature = penalise(gradient, curvature, model.penalty, gradient)[1].transpose(2, 0, 1)
        for part in slices(len(fitted), MOST_NUMBERS // change[0].size):
            within[part] = solve_for_draws(curvature[part], within[part], model.diagonal)

    for tail in model.tails:
        # Two steps: the shifts answer to their own score, and to the move in the edge's fit.
        moving = tail.moving(model.index)
        anchor, edge = model.place_in_span([tail.anchor, tail.edge])
        rows = derivatives_at(np.array([tail.anchor]), model.coefficient_map)[1][moving, :, 0]
        shifts = scaled_inverse(rows[:, moving]) @ (change[anchor, moving] - rows @ change[edge])
        change[at := model.place_in_span(tail.positions)] = change[edge]
        change[np.ix_(at, moving)] += shifts * tail.ratio[:, None, None]
    return change


def _share_score_change(
    separation: Separation, coefficients: Floats, score_sums: Sequence[ScoreSums]
) -> Floats:
    """(S, p, D) without covariates, where a cell's score is W (F s₁ + (1 - F) s₀).

    W is its weight, F its CDF, and s₁ and s₀ the scores of a row below and above the threshold.
    """
    model, multipliers = separation.model, score_sums[0].multipliers
    fitted, outcomes = list(model.index.fitted), model.data.fitted_cells
    span = model.span_thresholds
    design = 1.0 * model.index.enters[fitted]
    cell_index = (design @ coefficients[:, span])[:, :, None]
    below, above = (model.link.score(cell_index, np.array(side)) for side in (True, False))
    shares = np.array([y.cdf[span] for y in outcomes])
    changes = np.array([cell_changes.shared_cdf_change(multipliers, y)[span] for y in outcomes])
    growth = np.array([[multipliers.growth(y.cell)] for y in outcomes])
    by_cell = (below - above) * changes + (shares * below + (1 - shares) * above) * growth
    by_cell *= model.observed.totals[fitted, None] * ~separation.cell_dropped[fitted, span]
    return np.asarray(design.T @ by_cell.swapaxes(0, 1))


def _score_change(
    separation: Separation, estimate: Solution, score_sums: Sequence[ScoreSums], pull: Floats
) -> Floats:
    """(S, p, D) with covariates, and with the (p, D) `pull` of the prior where they are fitted."""
    model, span = separation.model, separation.model.span_thresholds
    coefficients, positions = estimate.coefficients[:, span, 0], np.arange(span.start, span.stop)
    index, link = model.index, model.link
    change = np.zeros((len(positions), *pull.shape))
    change[model.fitted_in_span] = pull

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
        sums[separation.cell_dropped[cell, span, 0]] = 0.0
        return sums

    for cell in index.fitted:
        sums = of_cell(cell)
        for own, source in runs(index.enters[cell], index.places if model.factor else index.column):
            change[:, own] += sums[:, source]
    return change
