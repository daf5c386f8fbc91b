"""Joint distributions of two outcomes, and the rank correlations that they imply."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from drdid.core.estimates import ComparisonEstimate
from drdid.inference.aggregate import Aggregate
from drdid.inference.bands import Curve, Difference
from drdid.inference.contrast import one_row, rearranged
from drdid.inference.correction import Correction
from drdid.inference.curves import (
    Columns,
    critical_value,
    curve_columns,
    difference_columns,
    papers_band,
)
from drdid.numerics.arrays import Bools, Floats, Ints
from drdid.numerics.bivariate_normal import implied_correlation
from drdid.numerics.caching import cached_property


@dataclass(frozen=True)
class JointContrast:
    """The treated and the counterfactual joint CDF, as (1 + B, J, J') draws of each.

    The last row and column are the marginal CDFs. `supported` holds each outcome's positions that
    are not extrapolated, and `in_support` marks the pairs in both common supports.
    """

    raw: tuple[Floats, ...]
    cdf: tuple[Floats, ...]
    well_estimated: tuple[Bools, ...]
    scales: tuple[str, ...]
    rows: tuple[float | None, ...]
    row: float
    certain: tuple[Bools, ...]
    is_modelled: tuple[bool, ...]
    correction: Correction | None
    supported: tuple[Ints, ...]
    in_support: Bools

    @classmethod
    def of(
        cls, aggregate: Aggregate, pair: int, outcomes: Sequence[int], *, censored: bool = False
    ) -> "JointContrast":
        """Mix a pair's joint CDFs; if `censored`, within each outcome's identified range."""
        positions = [aggregate.grids[outcome].joint for outcome in outcomes]
        ranges, counts, estimates = list(map(aggregate.identified_range, outcomes)), [], []

        def within_range(draws: Floats) -> Floats:
            for axis, outcome in enumerate(outcomes if censored else ()):
                if np.isfinite(limits := ranges[axis]).any():
                    thresholds = aggregate.grids[outcome].thresholds[positions[axis]]
                    draws = _censored(draws, axis + 1, thresholds, *limits)
            return draws

        def drawn(comparison: ComparisonEstimate) -> list[list[Floats]]:
            """Its observed and its counterfactual draws, each raw and as reported."""
            joint, margins = comparison.pairs[pair], [comparison.outcomes[i] for i in outcomes]
            both = []
            for side, (interior, edges) in enumerate(_sides(comparison, pair, outcomes)):
                raw = _bordered(interior, edges, positions)
                if side:
                    edges = [margin.centred(e) for margin, e in zip(margins, edges, strict=True)]
                keep = side and not aggregate.rules.method.is_rearranged
                cdf = raw if keep else _proper(interior, edges, positions)
                both.append([within_range(raw), within_range(cdf)])
            bordered = _bordered(joint.counts, [margin.counts for margin in margins], positions)
            counts.append(bordered.astype(np.int64))
            _, (raw_counterfactual, _) = both
            estimates.append(raw_counterfactual[0].copy())
            return both

        raw, cdf = zip(*_averaged(aggregate, drawn), strict=True)
        certain = np.zeros(counts[0].shape[1:], dtype=bool)
        certain[-1, -1] = all(aggregate.grids[outcome].closed[1] for outcome in outcomes)
        first, second = (
            np.append(~aggregate.extrapolation(outcome).thresholds[at[:-1]], True)
            for outcome, at in zip(outcomes, positions, strict=True)
        )
        is_modelled = tuple(any(aggregate.modelled(side)) for side in (0, 1))
        rows = None if aggregate.is_placebo else aggregate.clusters[1]
        return cls(
            raw=raw,
            cdf=cdf,
            well_estimated=aggregate.well_estimated(counts, estimates, np.outer(first, second)),
            scales=tuple(map(aggregate.scale, (0, 1))),
            rows=tuple(None if each else rows for each in is_modelled),
            row=one_row(aggregate.rows),
            certain=tuple(certain | (aggregate.is_placebo and not each) for each in is_modelled),
            is_modelled=is_modelled,
            correction=aggregate.correction,
            supported=(np.flatnonzero(first), np.flatnonzero(second)),
            in_support=np.outer(
                *(
                    np.append(aggregate.in_support(outcome)[at[:-1]], True)
                    for outcome, at in zip(outcomes, positions, strict=True)
                )
            ),
        )

    @cached_property
    def difference(self) -> Difference:
        """The two curves, ready for bands."""
        supported = np.zeros(self.well_estimated[0].shape, dtype=bool)
        supported[np.ix_(*self.supported)] = True
        treated, counterfactual = (
            Curve.of(
                self.raw[side],
                self.cdf[side],
                self.well_estimated[side],
                self.scales[side],
                rows,
                self.certain[side],
                supported | (not self.is_modelled[side]),
            )
            for side, rows in enumerate(self.rows)
        )
        return Difference(treated, counterfactual, self.row)


def raw_joint_cdfs(aggregate: Aggregate, pair: int, outcomes: Sequence[int]) -> list[Floats]:
    """The `raw` draws of a `JointContrast`, without the rearranging that takes most of its time."""
    positions = [aggregate.grids[outcome].joint for outcome in outcomes]

    def drawn(comparison: ComparisonEstimate) -> list[list[Floats]]:
        return [[_bordered(*side, positions)] for side in _sides(comparison, pair, outcomes)]

    return [raw for (raw,) in _averaged(aggregate, drawn)]


def _averaged(
    aggregate: Aggregate, drawn: Callable[[ComparisonEstimate], list[list[Floats]]]
) -> list[list[Floats]]:
    """As `Aggregate.average` for both sides, but holding one comparison's draws at a time.

    `drawn` gives a comparison's observed arrays, and its counterfactual ones.
    """
    totals: list[list[Floats]] = []
    for comparison, sign, share in zip(
        aggregate.comparisons, aggregate.signs, aggregate.shares, strict=True
    ):
        sides = drawn(comparison)[::sign]
        totals = totals or [list(map(np.zeros_like, side)) for side in sides]
        for total, draws in zip(chain(*totals), chain(*sides), strict=True):
            total += draws * share[:, None, None]
    for total in chain(*totals):
        total[np.abs(total - 1) < 1e-14] = 1.0
    return totals


def _sides(
    comparison: ComparisonEstimate, pair: int, outcomes: Sequence[int]
) -> list[tuple[Floats, list[Floats]]]:
    """The treated and the counterfactual draws: the joint CDF's interior, and its marginals."""
    joint, margins = comparison.pairs[pair], [comparison.outcomes[i] for i in outcomes]
    return [
        (joint.treated.values, [margin.treated.cdf.values for margin in margins]),
        (joint.counterfactual.values, [margin.counterfactual.cdf.values for margin in margins]),
    ]


def _censored(cdf: Floats, axis: int, thresholds: Floats, floor: float, cap: float) -> Floats:
    along = np.moveaxis(cdf, axis, -1)
    along = np.where(thresholds >= cap, along[..., -1:], along) * (thresholds >= floor)
    return np.moveaxis(along, -1, axis)


def _bordered(
    interior: Floats | Ints, edges: Sequence[Floats | Ints], positions: Sequence[Ints]
) -> Floats:
    whole = np.empty((len(interior), *map(len, positions)))
    whole[:, :-1, :-1] = interior
    whole[:, :, -1], whole[:, -1, :] = edges[0][:, positions[0]], edges[1][:, positions[1]]
    return whole


def _proper(interior: Floats, edges: Sequence[Floats], positions: Sequence[Ints]) -> Floats:
    """Increasing in both outcomes, and within the Fréchet bounds of the rearranged marginals."""
    # Sorting one way first and the other way first differ; their mean favours neither outcome.
    swapped = rearranged(interior.swapaxes(1, 2)).swapaxes(1, 2)
    whole = _bordered(
        (rearranged(interior) + swapped) / 2, [rearranged(e) for e in edges], positions
    )
    inside, first, second = whole[:, :-1, :-1], whole[:, :-1, -1:], whole[:, -1:, :-1]
    np.minimum(np.maximum(inside, first + second - 1), np.minimum(first, second), out=inside)
    return whole


def joint_cdfs(
    contrasts: Sequence[JointContrast], level: float, *, paper: bool
) -> list[list[Columns]]:
    """The treated and counterfactual joint CDFs under one band, and their difference."""
    if paper:
        in_support = [c.in_support if c.correction else None for c in contrasts]
        both = papers_band([contrast.cdf for contrast in contrasts], in_support, level)
        gaps = papers_band([[c.cdf[0] - c.cdf[1]] for c in contrasts], in_support, level)
        return list(map(list.__add__, both, gaps))
    drawn = [contrast.difference for contrast in contrasts if contrast.correction]
    curves = [curve.standardised for d in drawn for curve in (d.treated, d.counterfactual)]
    uniform = critical_value(curves, level)
    uniform_difference = critical_value([difference.standardised for difference in drawn], level)
    results = []
    for contrast in contrasts:
        treated, counterfactual = (cdf[0].ravel() for cdf in contrast.cdf)
        three = [{"estimate": e} for e in (treated, counterfactual, treated - counterfactual)]
        if correction := contrast.correction:
            difference, draws = contrast.difference, contrast.cdf
            three[0] |= curve_columns(difference.treated, draws[0], correction, level, uniform)
            three[1] |= curve_columns(
                difference.counterfactual, draws[1], correction, level, uniform
            )

            three[2] |= difference_columns(difference, correction, level, uniform_difference)
        results.append(three)
    return results


def rank_correlations(cdf: Floats) -> Floats:
    """(D, 2): Kendall's τ-b and the mid-rank Spearman's ρ of (D, J, J') joint CDFs.

    A fitted joint CDF can give a cell a negative mass. The masses are used with their signs,
    since clipping them would pull both measures toward zero. A distribution in which an
    outcome is constant has no dependence, and gets zeros.
    """
    padded = np.pad(cdf, [(0, 0), (1, 0), (1, 0)])
    mass = np.diff(np.diff(padded, axis=1), axis=2)
    middle = (padded[:, 1:, 1:] + padded[:, :-1, 1:] + padded[:, 1:, :-1] + padded[:, :-1, :-1]) / 4
    margins = mass.sum(axis=2), mass.sum(axis=1)
    ranks = [np.cumsum(margin, axis=1) - margin / 2 - 0.5 for margin in margins]

    def untied(power: int) -> Floats:
        first, second = (1 - (margin**power).sum(axis=1) for margin in margins)
        product = first * second
        return np.sqrt(np.where(product > 1e-14, product, np.inf))

    kendall = (4 * (mass * middle).sum(axis=(1, 2)) - 1) / untied(2)
    spearman = 12 * np.einsum("djk,dj,dk->d", mass, *ranks) / untied(3)
    return np.column_stack([kendall, spearman])


def sample_correlations(first: Floats, second: Floats, weights: Floats) -> Floats:
    """(2,): Kendall's τ-b and Spearman's ρ of weighted rows; NaN if an outcome is constant."""
    from scipy import stats  # Slow to import, and seldom needed.

    if np.ptp(first) == 0 or np.ptp(second) == 0:
        return np.full(2, np.nan)
    if np.ptp(weights) == 0:
        kendall = stats.kendalltau(first, second).statistic
    else:
        by_row = weights.tolist().__getitem__
        kendall = stats.weightedtau(first, second, False, by_row, additive=False).statistic
    ranks = []
    for values in (first, second):
        position = np.unique(values, return_inverse=True)[1]
        mass = np.bincount(position, weights)
        ranks.append((np.cumsum(mass) - mass / 2)[position])
    covariance = np.cov(ranks, aweights=weights, ddof=0)
    return np.array([kendall, covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])])


def local_correlations(contrast: JointContrast) -> tuple[Ints, list[Floats]]:
    """Positions on the flattened grid, and (1 + B, m) local correlations and their difference.

    The positions are those at which both marginals of both distributions are regular. The CDFs
    are those before sorting, which moves a joint CDF and its marginals by different amounts.
    """
    well_estimated = contrast.well_estimated[0] & contrast.well_estimated[1]
    first, second = np.nonzero(np.outer(well_estimated[:, -1], well_estimated[-1]))
    treated, counterfactual = (
        implied_correlation(cdf[:, first, second], cdf[:, first, -1], cdf[:, -1, second])
        for cdf in (np.clip(raw, 0, 1) for raw in contrast.raw)
    )
    return first * well_estimated.shape[1] + second, [
        treated,
        counterfactual,
        treated - counterfactual,
    ]
