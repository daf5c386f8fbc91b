"""Algorithm 1 of the paper: the counterfactual distribution of one outcome.

1. At each threshold y of the common support, regress 1(Y ≤ y) on the index (`_regress`).
2. Extend the coefficients to the tails (`linear_tails`), or move rows there (`counterfactual`).
3. Average the treated rows' untreated probabilities (`_plug_in`).

Its last step, to sort the CDF and invert it, follows any averaging of comparisons, in `inference`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from drdid.core.notes import Notes
from drdid.core.weights import Weights
from drdid.methods.observed import Observed
from drdid.methods.regression import counterfactual, linear_tails
from drdid.methods.regression.factor import FEWEST_LEVELS
from drdid.methods.regression.likelihood import Likelihood, make_likelihood
from drdid.methods.regression.means import row_means
from drdid.methods.regression.model import Model
from drdid.methods.regression.separation import Separation
from drdid.methods.regression.starts import from_own_fits, from_shares
from drdid.numerics.arrays import Floats, Ints, Precision
from drdid.numerics.coefficient_map import anchored, penalise
from drdid.numerics.newton import CONVERGED, Inverse, Newton, problems
from drdid.numerics.slabs import sum_slabs
from drdid.numerics.tally import of_draws, weighted_sum


@dataclass(frozen=True)
class Solution:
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
    row_means : (2 or 0, B)
        See `means.row_means`.
    curvature : (fitted thresholds, p, p) or None
        For an estimate that was found by steps, minus the Hessian at the last.
    predicted
        For an estimate, the fitted CDFs that `counterfactual.combine` took.
    residuals
        Each cluster's Σ w (I - Λ) over the model's span, where the influence functions found it.
    """

    coefficients: Floats
    treated: Floats
    counterfactual: Floats
    offset: Floats
    status: Ints
    row_means: Floats
    curvature: Floats | None = None
    predicted: Mapping[int, Floats] = field(default_factory=dict)
    residuals: dict[int, Floats] = field(default_factory=dict)


def estimate(model: Model, notes: Notes) -> tuple[Model, Solution]:
    """The point estimate, and the model with any linear tail that slopes wrongly mended."""
    weights = model.weights
    result = solve(model, weights)
    upward = [linear_tails.slopes_upward(model, tail, result.coefficients) for tail in model.tails]
    if all(upward):
        return model, result
    notes.add(
        "A linear tail did not give every cell and the counterfactual a finite, positive slope; "
        "one common slope was used there."
    )
    tails = (replace(tail, common=not ok) for tail, ok in zip(model.tails, upward, strict=True))
    model = replace(model, tails=tuple(tails))
    return model, solve(model, weights)


def solve(
    model: Model,
    weights: Sequence[Weights],
    estimate: Solution | None = None,
    prior_draws: Floats | None = None,
    near: Floats | None = None,
) -> Solution:
    """Every threshold under every column of `weights`.

    A refit starts at the `estimate`, and shrinks toward points made from standard normal
    `prior_draws`. An estimate starts at any (p, K) coefficients that are known to be `near` it.
    """
    observed, target = Observed.of(model.data, weights), model.table.target
    status, curvature = np.full(observed.cdfs[target].shape, CONVERGED), None
    if estimate is None or model.is_saturated:
        coefficients = from_shares(model, weights)
    else:
        coefficients = np.repeat(estimate.coefficients, weights[target].n_draws, axis=2)
    guess = coefficients.copy() if estimate is None else estimate.coefficients
    if model.tails or not model.is_saturated:
        separation = Separation.of(model, observed.cdfs)
        likelihood = make_likelihood(separation, weights, observed.cdfs)

    # Step 1. With an intercept for each cell and no more, `from_shares` is the solution already.
    if not model.is_saturated:
        prior_mean = None if prior_draws is None else model.shrinkage.prior_mean(prior_draws)
        is_first = estimate is None and near is None
        curvature = _regress(
            separation, likelihood, coefficients, status, prior_mean, near, is_first
        )

    # Step 2. Beyond the common support the slopes stay, and only a linear tail moves intercepts.
    low, high = model.fitted[0], model.fitted[-1]
    coefficients[:, :low] = coefficients[:, low, None]
    coefficients[:, high:] = coefficients[:, high, None]
    for tail in model.tails:
        status[tail.anchor] = linear_tails.fit_tail(
            tail, separation, likelihood, observed.cdfs, guess, coefficients
        )

    # Step 3. Where no coefficients reach, the treated rows move as the controls did.
    predicted: dict[int, Floats] = {}
    for over, cells in model.predictions.items():
        cdfs = _plug_in(model, coefficients, cells, over, weights[over])
        predicted |= zip(cells, cdfs, strict=True)
    cdf = counterfactual.combine(model, observed, predicted)
    earlier = observed.cdfs[model.table.base_map.treated]
    cdf[:-1] = counterfactual.without_rounding(cdf[:-1], earlier[:-1])
    return Solution(
        coefficients=coefficients,
        treated=observed.cdfs[target],
        counterfactual=cdf,
        offset=counterfactual.offsets(model, coefficients, cdf, weights[target]),
        status=status,
        row_means=row_means(model, observed),
        curvature=curvature,
        predicted=predicted if estimate is None else {},
    )


def _regress(
    separation: Separation,
    likelihood: Likelihood,
    coefficients: Floats,
    status: Ints,
    prior_mean: Floats | None,
    near: Floats | None,
    is_first: bool,
) -> Floats | None:
    """Maximise, in place, Σ w [I log Λ + (1 - I) log(1 - Λ)] - (c - m)'P(c - m)/2.

    I is 1(Y ≤ y), c the coefficients, P the model's penalty, and m the `prior_mean` or zero. The
    first fit of a model gives the curvature of its last step, for the influence functions.
    """
    model = separation.model
    threshold, draw = problems(model.fitted, status.shape[1])
    start, anchor_ridge = coefficients[:, threshold, draw], separation.anchor_ridge(threshold, draw)
    is_anchored = anchor_ridge.any()
    factor = model.factor
    # Among many columns, steps that are short in each add up, and leave the curvature inexact.
    keeps = is_first and model.index.n_columns <= FEWEST_LEVELS
    kept = np.empty((len(draw), len(start), len(start))) if keeps else None

    def derivatives(
        point: Floats, which: Ints, precision: Precision
    ) -> tuple[Floats, Floats | Inverse]:
        gradient, curvature = likelihood.derivatives(
            factor or model.coefficient_map, point, threshold[which], draw[which], precision
        )
        distance = point if prior_mean is None else point - prior_mean.take(draw[which], axis=1)
        ridge = anchor_ridge[:, which]
        if factor:
            gradient -= model.penalty @ distance + ridge * (point - start[:, which])
            return gradient, factor.inverse(curvature, ridge)
        if is_anchored:
            anchored(gradient, curvature, ridge, point - start[:, which])
        if model.index.has_covariates:
            penalise(gradient, curvature, model.penalty, distance)
        if kept is not None and precision is np.float64:
            kept[which] = curvature.transpose(2, 0, 1)
        return gradient, curvature

    n_entries = factor.n_entries if factor else None
    newton = Newton(derivatives, model.index.max_index_change, model.diagonal, n_entries)
    initial = start if near is None else near[:, threshold]
    if model.index.has_covariates and model.link.is_bounded:
        # Only under a ridge does any start lead to one fit. A factor's steps cost less than that.
        if is_first and model.shrinkage.has_ridge and not factor:
            initial = from_own_fits(separation, start)
        initial = newton.approach(initial)
    coefficients[:, threshold, draw], status[threshold, draw] = newton.maximise(initial)
    return kept


def _plug_in(
    model: Model, coefficients: Floats, cells: Sequence[int], over: int, weights: Weights
) -> Floats:
    """(cells, K, B): the mean of Λ(each one's untreated index) `over` the rows of a treated one."""
    span, matrix, n_draws = model.span_thresholds, model.index.matrices[over], weights.n_draws
    within = coefficients[:, span].reshape(len(coefficients), -1)
    slopes = matrix.slopes(model.untreated_slopes(cells, within))
    draw = np.arange(slopes.shape[1]) % n_draws

    def slab(rows: slice) -> list[Floats]:
        probability = model.link.cdf_of_product(matrix.rows(rows), slopes)
        return [weighted_sum(of_draws(weights.patterns[rows], draw), probability)]

    (sums,) = sum_slabs(slab, matrix.cell.n_patterns, len(draw))
    cdfs = np.ones((len(cells), *coefficients.shape[1:]))
    cdfs[:, span] = sums.reshape(len(cells), -1, n_draws) / weights.patterns.sum(axis=0)
    return np.where(np.abs(cdfs - 1) < 1e-13, 1.0, cdfs)
