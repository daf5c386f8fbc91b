"""A treated and a counterfactual distribution, from one comparison or a mixture of several."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drdid.arrays import Bools, Floats, Ints
from drdid.inference.bands import Curve
from drdid.inference.correction import Correction, pooled, pooled_clusters
from drdid.inference.estimates import ComparisonEstimate, Draws, OutcomeEstimate
from drdid.inference.packing import unpacked
from drdid.options import Options
from drdid.solver.shape import Shape
from drdid.study import (
    CONTROL_AFTER,
    TREATED_AFTER,
    TREATED_BEFORE,
    Grid,
    is_small_group,
)

# A CDF's draws are trusted where each cell behind it has enough rows on each side: a tenth of
# those at its median, within these limits.
BAND_ROWS = (5, 20)
_BAND_SHARE = 0.1


@dataclass(frozen=True)
class Distribution:
    """One distribution with its draws.

    Attributes
    ----------
    raw, cdf : (1 + B, K)
        As drawn, and as reported: with the multiplier's second-order term, and rearranged.
    regular : (K,)
        Where the draws describe the sampling error; bands are extended from there.
    scale : str
        How bands treat the draws; see `Curve.of`.
    extent, closed
        The outcome's smallest and largest value, and whether each is a floor or a cap.
    rows : float or None
        For a sample's own CDF, its effective number of independent rows.
    """

    raw: Floats
    cdf: Floats
    shape: Shape
    regular: Bools
    scale: str
    extent: tuple[float, float]
    closed: tuple[bool, bool]
    rows: float | None = None

    @cached_property
    def curve(self) -> Curve:
        """The CDF at the thresholds, ready for bands."""
        certain = self._certain(self.shape.thresholds)
        return Curve.of(self.raw, self.cdf, self.regular, self.scale, self.rows, certain)

    def at(self, points: Floats) -> Curve:
        """The CDF at any increasing points."""
        position = self.shape.locate(points)
        regular = np.append(False, self.regular)
        inside = regular[np.floor(position).astype(int)] & regular[np.ceil(position).astype(int)]
        raw, reported = (self.shape.cdf(draws, points) for draws in (self.raw, self.cdf))
        return Curve.of(raw, reported, inside, self.scale, self.rows, self._certain(points))

    def censored(self, floor: float, cap: float) -> "Distribution":
        """The distribution of the outcome held between a floor and a cap, for tests."""
        thresholds = self.shape.thresholds
        inside = (thresholds >= floor) & (thresholds < cap)
        raw, cdf = (np.where(inside, draws, thresholds >= cap) for draws in (self.raw, self.cdf))
        raw[:, -1] = cdf[:, -1] = 1.0
        return replace(self, raw=raw, cdf=cdf, regular=self.regular & inside)

    def _certain(self, points: Floats) -> Bools:
        (low, high), (floor, cap) = self.extent, self.closed
        return np.asarray((floor & (points < low)) | (cap & (points >= high)))


@dataclass(frozen=True)
class Contrast:
    """Two distributions under the same draws. Without a `correction` there is no inference.

    `ties` says that some cell repeats a value, and `rows` holds the cells' effective sizes. The
    counterfactual is identified only within the floor and the cap that are `known`.
    """

    treated: Distribution
    counterfactual: Distribution
    correction: Correction | None
    ties: bool
    rows: Floats
    smooth_quantiles: bool
    known: tuple[float, float]

    @property
    def is_censored(self) -> bool:
        """Whether a floor or a cap differs between the cells."""
        return bool(np.isfinite(self.known).any())

    @cached_property
    def censored(self) -> "Contrast":
        """The contrast with the same floor and cap on both sides."""
        if not self.is_censored:
            return self
        treated, counterfactual = (side.censored(*self.known) for side in self.sides)
        return replace(self, treated=treated, counterfactual=counterfactual)

    @property
    def row(self) -> float:
        """The share of one treated row."""
        return one_row(self.rows)

    @property
    def reach(self) -> float:
        """The outcome's range, which no effect on a mean or a quantile can exceed."""
        return float(np.ptp(self.treated.extent))

    @property
    def sides(self) -> tuple[Distribution, Distribution]:
        """The treated distribution and the counterfactual."""
        return self.treated, self.counterfactual


@dataclass(frozen=True)
class Mixture:
    """Comparisons to be averaged, each weighted by its treated size in every draw."""

    comparisons: tuple[ComparisonEstimate, ...]
    options: Options
    grids: tuple[Grid, ...]

    @cached_property
    def shares(self) -> Floats:
        """(comparisons, 1 + B)."""
        sizes = np.array([comparison.size for comparison in self.comparisons])
        return np.asarray(sizes / sizes.sum(axis=0))

    def average(self, parts: Sequence[Floats | Ints], *, draws: bool = True) -> Floats:
        """The weighted mean of one array per comparison: (1 + B, ...) `draws`, or fixed values."""
        if len(parts) == 1:
            return np.asarray(parts[0], dtype=float)
        total = np.zeros(parts[0].shape)
        for part, share in zip(parts, self.shares, strict=True):
            total += (part.T * share).T if draws else part * share[0]
        total[np.abs(total - 1) < 1e-14] = 1.0
        return total

    @property
    def _cohorts(self) -> list[int]:
        return [comparison.cohort for comparison in self.comparisons]

    @cached_property
    def clusters(self) -> tuple[float, float]:
        """The effective numbers of control and of treated clusters."""
        clusters = [comparison.clusters for comparison in self.comparisons]
        return pooled_clusters(clusters, self.shares[:, 0], self._cohorts)

    @cached_property
    def rows(self) -> Floats:
        """(4,): the effective number of rows in each cell of the average."""
        rows = np.array([comparison.outcomes[0].counts[:, -1] for comparison in self.comparisons])
        shares = self.shares[:, 0]
        treated = [pooled(own, shares, self._cohorts) for own in rows[:, TREATED_BEFORE:].T]
        return np.array([*shares @ rows[:, :TREATED_BEFORE], *treated])

    @cached_property
    def correction(self) -> Correction | None:
        """None if there are no draws, or a group is a single cluster."""
        if not self.options.draws or min(self.clusters) < 1 + 1e-9:
            return None
        fitted = self.average([_fitted(own) for own in self.comparisons], draws=False)
        return Correction.of(np.array(self.clusters), fitted, self.options.inference)

    @property
    def scales(self) -> tuple[str, str]:
        """How bands treat the treated and the counterfactual draws."""
        own = "delta" if self.options.inference == "multiplier" else "log_odds"
        linear = self.options.link == "identity" and self.options.method != "cic"
        return own, "linear" if linear else own

    def regular(self, counts: Sequence[Ints], counterfactual: Floats) -> tuple[Bools, Bools]:
        """Where each CDF has enough rows a side, given each part's (4, ...) counts at or below.

        The counterfactual rests on the controls' later rows, and on the treated group's earlier
        ones, where those were or where they are carried.
        """
        shares = [(own.T / own.reshape(len(own), -1)[:, -1]).T for own in counts]
        cdfs = np.stack([*self.average(shares, draws=False), counterfactual])
        sides = (np.minimum(cdfs, 1 - cdfs).T * [*self.rows, self.rows[TREATED_BEFORE]]).T
        untreated = np.minimum(sides[CONTROL_AFTER], np.maximum(sides[TREATED_BEFORE], sides[-1]))
        own, other = (r >= _enough(r.max()) - 1e-9 for r in (sides[TREATED_AFTER], untreated))
        return own, other

    def shape(self, parts: Sequence[Draws], cdfs: Sequence[Floats]) -> Shape:
        """The spread of the mixture between thresholds, given each part's CDF."""
        weighted = np.array([cdf[0] for cdf in cdfs]) * self.shares[:, :1]
        return Shape.mixture([part.shape for part in parts], weighted)

    def contrast(self, outcome: int) -> Contrast:
        """Mix one outcome's CDFs. Quantiles are taken only afterwards."""
        parts = [comparison.outcomes[outcome] for comparison in self.comparisons]
        grid, sides = self.grids[outcome], []
        draws = [part.treated for part in parts], [part.counterfactual for part in parts]
        (treated, treated_cdf, first), (untreated, untreated_cdf, second) = (
            self._mixed(own, terms) for own, terms in zip(draws, ([], parts), strict=True)
        )
        raw, cdfs, points = (treated, untreated), (treated_cdf, untreated_cdf), (first, second)
        regular = self.regular([part.counts for part in parts], untreated[0])
        for side, rows in enumerate((self.clusters[1], None)):
            shape = self.shape(draws[side], points[side])
            cdf = rearranged(cdfs[side]) if self.options.rearrange else cdfs[side]
            support = regular[side], self.scales[side], grid.extent, grid.closed, rows
            sides.append(Distribution(raw[side], cdf, shape, *support))
        ties = any(part.ties for part in parts)
        own = self.correction, ties, self.rows, self.options.smooth_quantiles, self.known(outcome)
        return Contrast(sides[0], sides[1], *own)

    def known(self, outcome: int) -> tuple[float, float]:
        """The floor and the cap within which every part's counterfactual is identified."""
        floors, caps = zip(*(own.outcomes[outcome].known for own in self.comparisons), strict=True)
        return max(floors), min(caps)

    def _mixed(
        self, draws: Sequence[Draws], counterfactuals: Sequence[OutcomeEstimate]
    ) -> tuple[Floats, Floats, list[Floats]]:
        """One side's average as drawn and as reported, and each part's reported estimate."""
        totals, estimates = np.zeros((2, self.shares.shape[1], len(draws[0].spread.thresholds))), []
        for at, (part, share) in enumerate(zip(draws, self.shares, strict=True)):
            raw = part.cdf
            cdf = self._reported(raw, counterfactuals[at]) if counterfactuals else rearranged(raw)
            totals[0] += share[:, None] * raw
            totals[1] += share[:, None] * cdf
            estimates.append(cdf[:1].copy())
        totals[np.abs(totals - 1) < 1e-14] = 1.0
        return totals[0], totals[1], estimates

    def _reported(self, cdf: Floats, part: OutcomeEstimate) -> Floats:
        """One counterfactual, as it enters the average.

        With the identity link that of a small cohort leaves [0, 1] by as much as the trend, so
        clipping it alone would lose the trend. It is rearranged only as part of the average.
        """
        if part.second_order_term is not None:
            cdf = cdf + unpacked(part.second_order_term)
        waits = self.scales[1] == "linear" and is_small_group(part.counts)
        return rearranged(cdf) if self.options.rearrange and not waits else cdf


def one_row(rows: Floats) -> float:
    """The share of one row in the smaller treated cell, given the (4,) sizes."""
    return float(1 / rows[TREATED_BEFORE:].min())


def _enough(most: float) -> float:
    """The rows a side that a band asks for, where the best threshold has `most`."""
    return float(np.clip(most, 1, np.clip(most * _BAND_SHARE, *BAND_ROWS)))


def _fitted(comparison: ComparisonEstimate) -> Floats:
    """(rows - coefficients) / (rows - 1) in the cells that pin the time and the group shift."""
    rows = comparison.outcomes[0].counts[[CONTROL_AFTER, TREATED_BEFORE], -1]
    sizes = np.max([outcome.parameters for outcome in comparison.outcomes], axis=0)
    return np.asarray(np.maximum(1 - (sizes - 1) / np.maximum(rows - 1, 1), 0.5))


def rearranged(cdf: Floats) -> Floats:
    """Draws of a CDF, or of a joint CDF, clipped to [0, 1] and sorted along each outcome."""
    cdf = np.clip(cdf, 0.0, 1.0)
    for axis in range(1, cdf.ndim):
        cdf.sort(axis=axis)
    return cdf
