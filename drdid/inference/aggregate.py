"""An average of comparisons, and the contrast that it gives for each outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drdid.core.cell_table import Side, in_treated_places
from drdid.core.common_support import SUPPORT_ROWS
from drdid.core.estimates import ComparisonEstimate, OutcomeEstimate
from drdid.core.pools import pooled_clusters, pooled_size
from drdid.core.study import Grid, has_small_treated_group, is_small_sample
from drdid.core.traits import Rules
from drdid.inference.averaging import Average, Averaging, Part
from drdid.inference.contrast import Contrast, Distribution
from drdid.inference.correction import Correction
from drdid.inference.extrapolation import Extrapolation
from drdid.numerics.arrays import Bools, Floats, Ints, increments
from drdid.numerics.caching import cached_property

# A CDF's draws are trusted where each cell behind it has enough rows on each side: a tenth of
# those at its median, from the common support's 5 up to 20, by when a count's skewness has faded.
_BAND_SHARE, _MOST_BAND_ROWS = 0.1, 20


@dataclass(frozen=True)
class Aggregate:
    """Comparisons to be averaged, each weighted by its treated size in every draw."""

    comparisons: tuple[ComparisonEstimate, ...]
    rules: Rules
    grids: tuple[Grid, ...]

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
        shared = float(self.shares[:, 0] @ np.array([c.shared_clusters for c in self.comparisons]))
        correction = Correction.of(
            np.array(self.clusters), fitted, shared, self.rules.scheme.has_exponential_weights
        )
        return correction.with_draws(self.rules.scheme.n_draws)

    def _placebo_correction(self, *, averaged: bool) -> Correction:
        df, kurtosis, _ = np.array([comparison.placebo for comparison in self.comparisons]).T
        shares, treated = self.shares[:, 0], self.clusters[1]
        correction = Correction.of_placebos(
            1 / (shares @ (1 / df)), shares @ kurtosis, treated, averaged
        )
        return correction.with_draws(self.rules.scheme.n_draws)

    @property
    def scales(self) -> tuple[str, str]:
        """How bands treat the treated and the counterfactual draws."""
        if self.is_placebo:  # Their spread is that midway between the two CDFs.
            return "linear", "linear"
        scale = self.rules.scheme.band_scale
        return scale, "linear" if self.rules.method.is_linear else scale

    def well_estimated(self, counts: Sequence[Ints], counterfactual: Floats) -> tuple[Bools, Bools]:
        """Where each CDF has enough rows a side, given each part's (sides, ...) counts at or below.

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
        mixed = [self._averaged(parts, is_treated) for is_treated in (True, False)]
        well_estimated = self.well_estimated([part.counts for part in parts], mixed[1].raw[0])
        well_estimated = well_estimated[0], well_estimated[1] & ~extrapolated.thresholds
        treated, counterfactual = (
            Distribution(
                raw=side.raw,
                cdf=side.cdf,
                within_bins=side.within_bins,
                well_estimated=is_well_estimated,
                scale=scale,
                extent=self.grids[outcome].extent,
                closed=self.grids[outcome].closed,
                row_mean=side.row_mean,
            )
            for side, is_well_estimated, scale in zip(
                mixed, well_estimated, self.scales, strict=True
            )
        )
        counterfactual = replace(counterfactual, supported=~extrapolated.thresholds)
        if self.rules.method.is_additive:
            counterfactual = self._beyond_the_range(counterfactual, parts)
        if self.is_placebo:
            treated = replace(treated, exact=True)
            counterfactual = self._with_errors(counterfactual, parts)
            if counterfactual.shift is None and self.rules.placebos_at_own_ranks:
                counterfactual = counterfactual.at_own_ranks(treated)
        else:
            treated = replace(treated, rows=self.clusters[1])
        return Contrast(
            treated=treated,
            counterfactual=counterfactual,
            correction=self.correction,
            ties=any(part.ties for part in parts),
            rows=self.rows,
            smooth_quantiles=self.rules.smooth_quantiles,
            drawn_roughness=self.rules.drawn_roughness,
            identified_range=self.identified_range(outcome),
            extrapolated=extrapolated,
            in_support=self.in_support(outcome),
            row_correction=None
            if counterfactual.shift is None
            else self._placebo_correction(averaged=False),
            paper=self.rules.method.has_papers_band,
            means_only=self.rules.method.means_only,
            is_additive=self.rules.method.is_additive,
        )

    def _beyond_the_range(
        self, side: Distribution, parts: Sequence[OutcomeEstimate]
    ) -> Distribution:
        """An additive counterfactual, with a range of its own and any errors of its values.

        A part's error moves a bin by that part's share of the density, which F (1 - F) stands for.
        """
        (low, high), values = side.extent, side.within_bins.values
        side = replace(
            side, extent=(min(low, values[0]), max(high, values[-1])), closed=(False, False)
        )
        if all(part.displacement is None for part in parts):
            return side
        cdfs = np.array([part.counterfactual_estimate for part in parts])
        middles = cdfs - increments(cdfs) / 2
        densities = (middles * (1 - middles) + 1e-9) * self.shares[:, :1]
        both = zip(parts, densities / densities.sum(axis=0), strict=True)
        moves = sum(part.displacement.values * share for part, share in both if part.displacement)
        return side.displaced(np.asarray(moves) * (high - low))

    def _with_errors(self, side: Distribution, parts: Sequence[OutcomeEstimate]) -> Distribution:
        errors = [part.mean_errors.values[:, 0] for part in parts if part.mean_errors is not None]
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

    def _averaged(self, outcomes: Sequence[OutcomeEstimate], is_treated: bool) -> Average:
        """The average of the treated or of the counterfactual distributions."""
        parts = list(map(_treated if is_treated else self._counterfactual, outcomes))
        return Averaging(parts, self.shares, self.rules.method.is_rearranged).average()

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
