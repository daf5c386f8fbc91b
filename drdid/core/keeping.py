"""Reduce a fit and its draws to what a result keeps."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from drdid.core.cell_table import Side
from drdid.core.draws import Draws
from drdid.core.estimates import (
    ComparisonEstimate,
    DrawnDistribution,
    OutcomeEstimate,
    PairEstimate,
)
from drdid.core.mass_points import may_hold_a_quantile
from drdid.core.method import Fit
from drdid.core.plain_means import side_means
from drdid.core.scheme import DrawnCdfs, DrawnFit
from drdid.core.study import OutcomeData
from drdid.core.within_bins import BinSample
from drdid.numerics.arrays import Floats, Ints, average
from drdid.numerics.tally import cumulate


def keep(fit: Fit, drawn: DrawnFit) -> ComparisonEstimate:
    """The comparison's part of a result."""
    comparison = fit.comparison
    outcomes, pairs = _parts(fit, drawn)
    estimate = ComparisonEstimate(
        **comparison.key,
        size=drawn.size,
        clusters=comparison.effective_clusters,
        outcomes=tuple(_outcome(fit, at, part) for at, part in enumerate(outcomes)),
        pairs=tuple(
            _pair(part, _joint_counts(fit, two))
            for part, two in zip(pairs, combinations(range(len(outcomes)), 2), strict=False)
        ),
        placebo=drawn.placebo,
        placebo_fallback=None,
        shared_clusters=comparison.shared_clusters,
        covariates=comparison.covariates,
        treated_clusters=comparison.sides[Side.TREATED_AFTER].n_clusters,
        cohorts_used=comparison.cohorts_used,
        periods_used=comparison.periods_used,
    )
    if drawn.placebo_fallback is None:
        return estimate
    return replace(estimate, placebo_fallback=_redrawn(estimate, fit, drawn.placebo_fallback))


def _redrawn(estimate: ComparisonEstimate, fit: Fit, drawn: DrawnFit) -> ComparisonEstimate:
    """The same comparison under other draws, sharing all that is not drawn."""
    parts, pairs = _parts(fit, drawn)
    outcomes = (
        replace(
            outcome,
            treated=replace(outcome.treated, cdf=part.treated),
            counterfactual=replace(outcome.counterfactual, cdf=part.counterfactual),
            second_order_term=part.second_order_term,
            coefficients=None,
            mean_errors=part.mean_errors,
            row_means=part.row_means,
            displacement=part.displacement,
            plain_errors=part.plain_errors,
        )
        for outcome, part in zip(estimate.outcomes, parts, strict=True)
    )
    return replace(
        estimate,
        size=drawn.size,
        outcomes=tuple(outcomes),
        pairs=tuple(map(_pair, pairs, (pair.counts for pair in estimate.pairs))),
        placebo=drawn.placebo,
    )


def _parts(fit: Fit, drawn: DrawnFit) -> tuple[Sequence[DrawnCdfs], Sequence[DrawnCdfs]]:
    """The outcomes' draws and the pairs'. A base against itself is its own counterfactual."""
    parts = list(drawn.parts)
    for at, part in enumerate(parts if fit.comparison.is_reference else ()):
        means = part.row_means and replace(part.row_means, counterfactual=part.row_means.treated)
        parts[at] = replace(
            part,
            counterfactual=part.treated,
            second_order_term=None,
            row_means=means,
            displacement=None,
        )
    return parts[: len(fit.outcomes)], parts[len(fit.outcomes) :]


def _outcome(fit: Fit, at: int, drawn: DrawnCdfs) -> OutcomeEstimate:
    outcome, data = fit.outcomes[at], fit.comparison.outcomes[at]
    values, _, weights = data.target.distinct
    sample = BinSample(fit.grids[at].thresholds, values, weights)
    if fit.comparison.is_reference:
        outcome = replace(
            outcome, sample=sample, refined=None, other_bound=None, covariate_drift=0.0
        )
    bound = outcome.other_bound
    return OutcomeEstimate(
        treated=DrawnDistribution(drawn.treated, sample),
        counterfactual=DrawnDistribution(drawn.counterfactual, outcome.sample),
        second_order_term=drawn.second_order_term,
        counts=data.counts,
        means=side_means(fit.comparison, at),
        common_support=outcome.common_support,
        ties=_has_ties(data),
        coefficients=drawn.coefficients,
        other_bound=None if bound is None else DrawnDistribution(Draws(bound[0]), bound[1]),
        parameters=outcome.parameters,
        identified_range=data.identified_range,
        mean_errors=drawn.mean_errors,
        refined=outcome.refined,
        row_means=drawn.row_means,
        displacement=drawn.displacement,
        covariate_drift=outcome.covariate_drift,
        weighted_cdfs=_weighted_cdfs(data),
        plain_errors=drawn.plain_errors,
    )


def _pair(drawn: DrawnCdfs, counts: Ints) -> PairEstimate:
    treated, counterfactual = (
        replace(draws, estimate=draws.estimate.reshape(counts.shape[1:]))
        for draws in (drawn.treated, drawn.counterfactual)
    )
    return PairEstimate(treated, counterfactual, counts)


def _joint_counts(fit: Fit, two: Sequence[int]) -> Ints:
    """(sides, J - 1, J' - 1): each side's rows at or below the pairs of thresholds."""
    comparison, shape = fit.comparison, [len(fit.grids[at].joint) for at in two]
    counts = np.zeros((len(comparison.sides), *shape), np.int64)
    for cell, side in enumerate(comparison.table.sides):
        if side is not None:
            bins = [
                fit.grids[at].joint_bins[comparison.outcomes[at].by_cell[cell].bins] for at in two
            ]
            frequency = comparison.cells[cell].frequency
            rows = np.ones(len(bins[0])) if frequency is None else frequency.astype(float)
            counts[side] += cumulate(bins, shape, rows[:, None])[..., 0].astype(np.int64)
    return counts[:, :-1, :-1].copy()


def _weighted_cdfs(data: OutcomeData) -> tuple[Floats, ...] | None:
    """Each side's (K, 1) CDF, unless its counts give it. A side of one cell shares that cell's."""
    sides = [data.in_cells(data.table.cells_on(side)) for side in data.table.all_sides]
    if all(y.is_unweighted for side in sides for y in side):
        return None
    return tuple(
        average(
            np.array([y.cell.total for y in side]) / sum(y.cell.total for y in side),
            [y.cdf for y in side],
        )
        for side in sides
    )


def _has_ties(data: OutcomeData) -> bool:
    outcomes = data.in_cells(data.table.cells_on(*data.table.all_sides))
    fewest = min(data.counts[:, -1].tolist())
    return any(may_hold_a_quantile(y.most_tied, y.cell.size, fewest) for y in outcomes)
