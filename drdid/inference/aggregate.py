"""An average of comparisons, and the contrast that it gives for each outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import TypeVar

import numpy as np

from drdid.core.cell_table import SIGNS, Side, in_treated_places
from drdid.core.common_support import SUPPORT_ROWS
from drdid.core.estimates import ComparisonEstimate, OutcomeEstimate
from drdid.core.pools import pooled_clusters, pooled_size
from drdid.core.study import Grid, has_small_treated_group, is_small_sample
from drdid.core.traits import Rules
from drdid.inference.averaging import Averaging, Part
from drdid.inference.contrast import Contrast, Distribution
from drdid.inference.correction import Correction
from drdid.inference.extrapolation import Extrapolation
from drdid.inference.intervals import spread
from drdid.numerics.arrays import Bools, Floats, Ints, increments
from drdid.numerics.caching import cached_property

T = TypeVar("T")
# A CDF's draws are trusted where each cell behind it has enough rows on each side: a tenth of
# those at its median, from the common support's 5 up to 20, by when a count's skewness has faded.
_BAND_SHARE, _MOST_BAND_ROWS = 0.1, 20


@dataclass(frozen=True)
class Aggregate:
    """Comparisons to be averaged, each weighted by its treated size in every draw.

    If it `is_signed`, a cohort whose treatment fell has its two distributions swapped, so that the
    "treated" one is always that under the higher treatment.
    """

    comparisons: tuple[ComparisonEstimate, ...]
    rules: Rules
    grids: tuple[Grid, ...]
    is_signed: bool = True

    @cached_property
    def signs(self) -> list[int]:
        """For each comparison, -1 if its distributions are swapped, and else 1."""
        return [comparison.direction if self.is_signed else 1 for comparison in self.comparisons]

    @property
    def as_observed(self) -> "Aggregate":
        """The average of the observed distributions, against that of the counterfactuals."""
        return replace(self, is_signed=False) if -1 in self.signs else self

    def of_sign(self, sign: int) -> "Aggregate":
        """Its rises or its falls, `as_observed`."""
        chosen = tuple(compress(self.comparisons, map(sign.__eq__, self.signs)))
        is_all = len(chosen) == len(self.comparisons)
        return (self if is_all else replace(self, comparisons=chosen)).as_observed

    def modelled(self, side: int) -> list[bool]:
        """Which comparisons put their counterfactual into the first side, 0, or the second, 1."""
        return [(sign > 0) == side for sign in self.signs]

    def sided(self, pairs: Sequence[Sequence[T]], side: int) -> list[T]:
        """What enters a side, of a pair for each comparison: observed, and counterfactual."""
        return [pair[which] for pair, which in zip(pairs, self.modelled(side), strict=True)]

    @property
    def is_placebo(self) -> bool:
        """Whether the draws are those of placebo inference."""
        return self.comparisons[0].placebo is not None

    @cached_property
    def shares(self) -> Floats:
        """(comparisons, 1 + B)."""
        sizes = np.array([comparison.size.values[:, 0] for comparison in self.comparisons])
        return np.asarray(sizes / sizes.sum(axis=0))

    def average(self, parts: Sequence[Floats | Ints] | Floats, *, draws: bool = True) -> Floats:
        """The weighted mean of one array per comparison: (1 + B, ...) `draws`, or fixed values."""
        if len(parts) == 1:
            return np.asarray(parts[0], dtype=float)
        if draws:
            total = np.zeros(parts[0].shape)
            for part, share in zip(parts, self.shares, strict=True):
                total += (part.T * share).T
        else:
            total = np.einsum("p,p...->...", self.shares[:, 0], np.asarray(parts))
        total[np.abs(total - 1) < 1e-14] = 1.0
        return total

    @cached_property
    def clusters(self) -> tuple[float, float]:
        """The effective numbers of control and of treated clusters."""
        clusters = [comparison.clusters for comparison in self.comparisons]
        return pooled_clusters(
            clusters,
            self.shares[:, 0],
            [comparison.treated_key for comparison in self.comparisons],
        )

    @property
    def n_treated_clusters(self) -> int:
        """Their number, with each cohort at its fullest; in old files, the effective one."""
        sizes: dict[object, int] = {}
        for comparison in self.comparisons:
            number = comparison.treated_clusters or round(comparison.clusters[1])
            sizes[comparison.treated_key] = max(sizes.get(comparison.treated_key, 0), number)
        return sum(sizes.values())

    @property
    def treatment_change(self) -> float:
        """The mean distance between the higher treatment and the lower."""
        return float(self.shares[:, 0] @ [c.treatment_change for c in self.comparisons])

    @cached_property
    def rows(self) -> Floats:
        """(sides,): the effective number of rows on each side of the average."""
        rows = np.array([comparison.outcomes[0].counts[:, -1] for comparison in self.comparisons])
        shares = self.shares[:, 0]
        cohorts = [comparison.name[:-1] for comparison in self.comparisons]
        return np.array(
            [
                pooled_size(sizes, shares, cohorts) if in_treated_places(side) else shares @ sizes
                for side, sizes in enumerate(rows.T)
            ]
        )

    @cached_property
    def correction(self) -> Correction | None:
        """None without draws, for a fixed base itself, or if a resampled group is one cluster."""
        if all(comparison.is_reference for comparison in self.comparisons):
            return None
        if self.is_placebo:
            return self._placebo_correction(averaged=True)
        if not self.rules.scheme.n_draws or min(self.clusters) < 1 + 1e-9:
            return None
        if self.rules.scheme.design_df is not None:
            return Correction(1.0, min(self.rules.scheme.design_df, self.rules.scheme.n_draws))
        fitted = self.average(_fitted(self.comparisons), draws=False)
        fitted[1] *= self._left_by_fixed_shares()
        shared = float(self.shares[:, 0] @ np.array([c.shared_clusters for c in self.comparisons]))
        correction = Correction.of(
            np.array(self.clusters), fitted, shared, self.rules.scheme.has_exponential_weights
        )
        return correction.with_draws(self.rules.scheme.n_draws)

    def plain_difference(self) -> tuple[float, float]:
        """The first outcome's double or triple difference of means, and its standard error."""
        parts = [comparison.outcomes[0] for comparison in self.comparisons]
        draws = np.array([SIGNS[: len(part.means)] @ part.means for part in parts])[:, None]
        errors = [part.plain_errors.values[:, 0] for part in parts if part.plain_errors]
        signed_shares = self.shares * np.array(self.signs)[:, None]
        estimate, correction = float(signed_shares[:, 0] @ draws[:, 0]), self.correction
        if correction is None or len(errors) < len(parts):  # Earlier releases kept no errors.
            return estimate, np.nan
        if not self.is_placebo and self.rules.scheme.design_df is None:
            fitted = np.array([1.0, self._left_by_fixed_shares()])
            correction = Correction.of(np.array(self.clusters), fitted, 0.0, exponential=False)
        deviations = (signed_shares * (draws + errors)).sum(axis=0)[1:, None] - estimate
        return estimate, float(correction.std_error(spread(deviations))[0])

    def _left_by_fixed_shares(self) -> float:
        """The part of the treated clusters' drawn variance that is left if shares are not drawn.

        Each such cohort is centred on its own mean, and so loses a cluster's worth.
        """
        are_fixed = np.array([not comparison.size.span.last for comparison in self.comparisons])
        if not are_fixed.any():
            return 1.0
        own, pooled = np.array([c.clusters[1] for c in self.comparisons]), self.clusters[1]
        keys = [comparison.treated_key for comparison in self.comparisons]
        _, cohort = np.unique(keys, return_inverse=True, axis=0)
        spreads = self.shares[:, 0] / np.sqrt(own)
        variances = spreads * np.bincount(cohort.ravel(), spreads)[cohort.ravel()]
        lost = np.average(np.where(are_fixed, 1 / own, 1 / pooled), weights=variances)
        return float((1 - lost) / (1 - 1 / pooled))

    def _placebo_correction(self, *, averaged: bool) -> Correction:
        df, kurtosis, _ = np.array([comparison.placebo for comparison in self.comparisons]).T
        shares, treated = self.shares[:, 0], self.clusters[1]
        correction = Correction.of_placebos(
            1 / (shares @ (1 / df)), shares @ kurtosis, treated, averaged
        )
        return correction.with_draws(self.rules.scheme.n_draws)

    def scale(self, side: int) -> str:
        """How bands treat a side's draws. A placebo's spread is that midway between the CDFs."""
        is_linear = self.is_placebo or (self.rules.method.is_linear and any(self.modelled(side)))
        return "linear" if is_linear else self.rules.scheme.band_scale

    def well_estimated(
        self, counts: Sequence[Ints], counterfactuals: Sequence[Floats], supported: Bools
    ) -> tuple[Bools, Bools]:
        """Where each side has enough rows: those of its rises, or those of its falls.

        Each comparison has its (sides, ...) `counts` at or below, and its estimated counterfactual,
        which can be well estimated only where it is `supported`.
        """
        first, second = np.zeros((2, *supported.shape), dtype=bool)
        for sign in set(self.signs):
            part, chosen = self.of_sign(sign), [each == sign for each in self.signs]
            counterfactual = part.average(list(compress(counterfactuals, chosen)), draws=False)
            observed, modelled = part._enough_rows(list(compress(counts, chosen)), counterfactual)
            higher, lower = (observed, modelled & supported)[::sign]
            first, second = first | higher, second | lower
        return first, second

    def _enough_rows(self, counts: Sequence[Ints], counterfactual: Floats) -> tuple[Bools, Bools]:
        """Where the observed CDF and the counterfactual have enough rows a side.

        The counterfactual rests on the controls' later rows, and on the treated group's earlier
        ones, where those were or where they move by rank. Its model needs the controls' earlier
        rows too, and any further sides, unless every sample is small and so mostly moved by rank.
        """
        below = np.array(counts)
        shares = (below.T / below.reshape(*below.shape[:2], -1)[:, :, -1].T).T
        cdfs = np.stack([*self.average(shares, draws=False), counterfactual])
        sides = (np.minimum(cdfs, 1 - cdfs).T * [*self.rows, self.rows[Side.TREATED_BEFORE]]).T
        untreated = np.minimum(
            sides[Side.CONTROL_AFTER], np.maximum(sides[Side.TREATED_BEFORE], sides[-1])
        )
        treated, untreated = (
            r >= _enough(r.max()) - 1e-9 for r in (sides[Side.TREATED_AFTER], untreated)
        )
        moved_by_rank = all(is_small_sample(c.outcomes[0].counts) for c in self.comparisons)
        if self.rules.method.needs_support and not moved_by_rank:
            for rows in (sides[Side.CONTROL_BEFORE], *sides[Side.TREATED_AFTER + 1 : -1]):
                untreated &= rows >= min(rows.max(), SUPPORT_ROWS) - 1e-9
        return treated, untreated

    def extrapolation(self, outcome: int) -> Extrapolation:
        """The part of one outcome's counterfactual that rests on the tail rule."""
        if not self.rules.method.needs_support or all(c.is_reference for c in self.comparisons):
            return Extrapolation.none(len(self.grids[outcome].thresholds))
        parts = [comparison.outcomes[outcome] for comparison in self.comparisons]
        return Extrapolation.of(parts, self.shares[:, 0], float(self.rows.min()))

    def in_support(self, outcome: int) -> Bools:
        """(K,): the thresholds in the common support of every part or, if none is, of the most."""
        low, high = np.array([c.outcomes[outcome].common_support for c in self.comparisons]).T
        positions = np.arange(len(self.grids[outcome].thresholds))[:, None]
        n_parts = ((positions >= low) & (positions <= high)).sum(axis=1)
        return np.asarray(n_parts == n_parts.max())

    def contrast(self, outcome: int) -> Contrast:
        """Mix one outcome's CDFs. Quantiles are taken only afterwards."""
        parts = [comparison.outcomes[outcome] for comparison in self.comparisons]
        extrapolated = self.extrapolation(outcome)
        well_estimated = self.well_estimated(
            [part.counts for part in parts],
            [part.counterfactual.cdf.estimate for part in parts],
            ~extrapolated.thresholds,
        )
        sides = [
            self._distribution(outcome, side, well_estimated[side], ~extrapolated.thresholds)
            for side in (0, 1)
        ]
        is_shifted = any(side.shift is not None for side in sides)
        if self.is_placebo and self.rules.placebos_at_own_ranks and not is_shifted:
            both = zip(sides, reversed(sides), strict=True)
            sides = [side if side.exact else side.at_own_ranks(other) for side, other in both]
        treated, counterfactual = sides
        return Contrast(
            treated=treated,
            counterfactual=counterfactual,
            correction=self.correction,
            ties=any(part.ties for part in parts),
            rows=self.rows,
            smooth_quantiles=self.rules.smooth_quantiles,
            drawn_roughness=self.rules.drawn_roughness,
            bands_span_gaps=self.rules.bands_span_gaps,
            identified_range=self.identified_range(outcome),
            extrapolated=extrapolated,
            in_support=self.in_support(outcome),
            row_correction=self._placebo_correction(averaged=False) if is_shifted else None,
            paper=self.rules.method.has_papers_band,
            means_only=self.rules.method.means_only,
            is_additive=self.rules.method.is_additive,
        )

    def _distribution(
        self, outcome: int, side: int, well_estimated: Bools, supported: Bools
    ) -> Distribution:
        """The average of what enters one side."""
        parts, grid = [c.outcomes[outcome] for c in self.comparisons], self.grids[outcome]
        both = zip(parts, modelled := self.modelled(side), strict=True)
        entering = [
            self._counterfactual(p) if is_modelled else _treated(p) for p, is_modelled in both
        ]
        mixed = Averaging(entering, self.shares, self.rules.method.is_rearranged).average()
        result = Distribution(
            **mixed._asdict(),
            well_estimated=well_estimated,
            scale=self.scale(side),
            extent=grid.extent,
            closed=grid.closed,
        )
        if not any(modelled):
            rows = None if self.is_placebo else self.clusters[1]
            return replace(result, exact=self.is_placebo, rows=rows)
        result = replace(result, supported=supported, is_modelled=True)
        if self.rules.method.is_additive:
            result = self._beyond_the_range(result, parts, modelled)
        return self._with_errors(result, parts, modelled) if self.is_placebo else result

    def _beyond_the_range(
        self, side: Distribution, parts: Sequence[OutcomeEstimate], modelled: Sequence[bool]
    ) -> Distribution:
        """An additive counterfactual, with a range of its own and any errors of its values.

        A part's error moves a bin by that part's share of the density, which F (1 - F) stands for.
        """
        (low, high), values = side.extent, side.within_bins.values
        side = replace(
            side, extent=(min(low, values[0]), max(high, values[-1])), closed=(False, False)
        )
        if all(part.displacement is None for part in compress(parts, modelled)):
            return side
        cdfs = np.array(
            [
                part.counterfactual_estimate if is_modelled else part.treated.cdf.estimate
                for part, is_modelled in zip(parts, modelled, strict=True)
            ]
        )
        middles = cdfs - increments(cdfs) / 2
        densities = (middles * (1 - middles) + 1e-9) * self.shares[:, :1]
        both = compress(zip(parts, densities / densities.sum(axis=0), strict=True), modelled)
        moves = sum(part.displacement.values * share for part, share in both if part.displacement)
        return side.displaced(np.asarray(moves) * (high - low))

    def _with_errors(
        self, side: Distribution, parts: Sequence[OutcomeEstimate], modelled: Sequence[bool]
    ) -> Distribution:
        both = zip(parts, modelled, strict=True)
        errors = [p.mean_errors.values[:, 0] * counts for p, counts in both if p.mean_errors]
        if len(errors) < len(parts):
            return side
        means = side.mean()
        return replace(side, shift=self.average(errors) - (means - means[0]))

    def identified_range(self, outcome: int) -> tuple[float, float]:
        """The floor and the cap within which every part's counterfactual is identified."""
        floors, caps = zip(
            *(comparison.outcomes[outcome].identified_range for comparison in self.comparisons),
            strict=True,
        )
        return max(floors), min(caps)

    def _counterfactual(self, outcome: OutcomeEstimate) -> Part:
        """As it enters the average.

        Under a linear method a small cohort's counterfactual leaves [0, 1] by as much as the
        trend, so clipping it alone would lose the trend. It is rearranged only in the average.
        """
        rows = outcome.row_means
        only_in_average = self.rules.method.is_linear and has_small_treated_group(outcome.counts)
        return Part(
            draws=outcome.counterfactual,
            refined=outcome.refined,
            second_order_term=outcome.second_order_term,
            is_rearranged=self.rules.method.is_rearranged and not only_in_average,
            row_means=rows.counterfactual if rows else None,
            limits=rows.limits if rows else None,
        )


def _treated(outcome: OutcomeEstimate) -> Part:
    rows = outcome.row_means
    row_means, limits = (rows.treated, rows.limits) if rows else (None, None)
    return Part(outcome.treated, None, None, True, row_means, limits)


def _enough(most: float) -> float:
    """The rows a side that a band asks for, where the best threshold has `most`."""
    return float(np.clip(most, 1, np.clip(most * _BAND_SHARE, SUPPORT_ROWS, _MOST_BAND_ROWS)))


def _fitted(comparisons: Sequence[ComparisonEstimate]) -> Floats:
    """(rows - coefficients) / (rows - 1) in the cells that pin each one's time and group shift."""
    rows = np.array([comparison.outcomes[0].counts[:, -1] for comparison in comparisons])
    rows = rows[:, [Side.CONTROL_AFTER, Side.TREATED_BEFORE]]
    sizes = np.array([[y.parameters for y in c.outcomes] for c in comparisons]).max(axis=1)
    return np.asarray(np.maximum(1 - (sizes - 1) / np.maximum(rows - 1, 1), 0.5))
