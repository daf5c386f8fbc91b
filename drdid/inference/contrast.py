"""A treated and a counterfactual distribution, under the same draws."""

from dataclasses import dataclass, fields, replace

import numpy as np

from drdid.core.cell_table import TREATED_SIDES
from drdid.core.within_bins import REACHED, ROUNDING, WithinBins
from drdid.inference.bands import Curve, ShiftedCurve
from drdid.inference.correction import Correction
from drdid.inference.extrapolation import Extrapolation
from drdid.inference.intervals import spread, standardise
from drdid.numerics.arrays import Bools, Floats, clip_and_sort
from drdid.numerics.caching import cached_property

# A tail rule that moves a number by fewer standard errors cannot cost its interval 3% of coverage,
# unless the true move is over twice as far.
_STAKE = 0.5


@dataclass(frozen=True)
class Distribution:
    """One distribution with its draws.

    Attributes
    ----------
    raw, cdf : (1 + B, K)
        As drawn, and as reported: with the multiplier's second-order term, and rearranged.
    well_estimated : (K,)
        Where the draws describe the sampling error; bands are extended from there.
    scale : str
        How bands treat the draws; see `Curve.of`.
    extent, closed
        The outcome's smallest and largest value, and whether each is a floor or a cap.
    rows : float or None
        For a sample's own CDF, its effective number of independent rows.
    exact : bool
        Whether it is taken as known, as the treated distribution is under placebo inference.
    shift : (1 + B,) or None
        For placebo draws of single rows, what each draw's values lack of its error.
    row_mean : (1 + B,) or None
        The mean, if the rows give it more exactly than the grid.
    supported : (K,) or True
        Where it is not extrapolated.
    for_quantiles
        If quantiles have draws of their own: a (1 + B, K) CDF, and how far each bin's values move.
    is_modelled : bool
        Whether it holds a counterfactual. Among switchers, either side may.
    """

    raw: Floats
    cdf: Floats
    within_bins: WithinBins
    well_estimated: Bools
    scale: str
    extent: tuple[float, float]
    closed: tuple[bool, bool]
    rows: float | None = None
    exact: bool = False
    shift: Floats | None = None
    row_mean: Floats | None = None
    supported: Bools | bool = True
    for_quantiles: tuple[Floats, Floats] | None = None
    is_modelled: bool = False

    @cached_property
    def curve(self) -> Curve:
        """The CDF at the thresholds, ready for bands."""
        if self.shift is not None:
            return self.at(self.within_bins.thresholds)
        certain = self._certain(self.within_bins.thresholds)
        return Curve.of(
            self.raw, self.cdf, self.well_estimated, self.scale, self.rows, certain, self.supported
        )

    def quantiles(self, levels: Floats, draws: slice = slice(None)) -> Floats:
        """(1 + B, m), or some of those `draws`."""
        if self.for_quantiles is not None:
            cdf, moves = self.for_quantiles
            bins = np.minimum(cdf[0].searchsorted(levels - REACHED), cdf.shape[1] - 1)
            return self.within_bins.quantiles(cdf[draws], levels) + moves[draws, bins]
        values = self.within_bins.quantiles(self.cdf[draws], levels)
        return values if self.shift is None else values + self.shift[draws, None]

    def displaced(self, moves: Floats) -> "Distribution":
        """With the values of each bin moved as well, by (1 + B, K) `moves`."""
        origins = self.within_bins.thresholds - moves
        origins[:, -1] = np.inf
        raw, cdf = (self.within_bins.cdf(draws, origins) for draws in (self.raw, self.cdf))
        raw[0], cdf[0] = self.raw[0], self.cdf[0]
        return replace(self, raw=raw, cdf=clip_and_sort(cdf), for_quantiles=(self.cdf, moves))

    def at_own_ranks(self, other: "Distribution") -> "Distribution":
        """For placebo errors, which are those of the ranks midway to the `other` distribution.

        That suits a difference of CDFs, but a quantile needs the error of its own rank.
        """
        own = np.sort(self.cdf[0].clip(0, 1))
        midway = np.sort(self.raw[0] + other.raw[0]).clip(0, 2) / 2
        (inside,) = ((midway > ROUNDING) & (midway < 1 - ROUNDING)).nonzero()
        if not inside.size:
            return self
        knots = midway[inside]
        nearest = inside[((knots[1:] + knots[:-1]) / 2).searchsorted(own)]
        scale = np.sqrt(own * (1 - own) / (midway * (1 - midway))[nearest])
        cdf = clip_and_sort(
            np.ascontiguousarray(own + (self.raw - self.raw[0])[:, nearest] * scale)
        )
        cdf[0] = self.cdf[0]
        return replace(self, for_quantiles=(cdf, np.zeros(cdf.shape)))

    def mean(self) -> Floats:
        """(1 + B,)."""
        mean = self._mean_on_grid if self.row_mean is None else self.row_mean
        return mean if self.shift is None else mean + self.shift

    @cached_property
    def _mean_on_grid(self) -> Floats:
        return self.within_bins.mean(self.cdf)

    def at(self, points: Floats) -> Curve:
        """The CDF at any increasing points."""
        position = self.within_bins.locate(points)
        well_estimated = np.append(False, self.well_estimated)
        inside = (
            well_estimated[np.floor(position).astype(int)]
            & well_estimated[np.ceil(position).astype(int)]
        )
        raw, reported = (self.within_bins.cdf(draws, points) for draws in (self.raw, self.cdf))
        supported = np.broadcast_to(self.supported, self.well_estimated.shape)
        supported = supported[np.maximum(np.ceil(position).astype(int) - 1, 0)]
        curve = Curve.of(
            raw, reported, inside, self.scale, self.rows, self._certain(points), supported
        )
        if self.shift is None:
            return curve
        # The band must hold the noisiest row, however little it weighs.
        steps = np.unique(np.append(0.0, self.cdf[0].clip(0, 1).round(9)))
        quantiles = self.quantiles(
            np.append(np.linspace(0.1, 0.9, 17), steps[1:] - np.diff(steps) / 2)
        )
        deviations = quantiles[1:] - quantiles[0]
        step = spread(deviations).max()

        def moved(shift: Floats) -> Floats:
            return np.asarray(self.within_bins.cdf(self.cdf[:1], points - shift * step)[0])

        attributes = {field.name: getattr(curve, field.name) for field in fields(curve)}
        return ShiftedCurve(**attributes, moved=moved, moves=standardise(deviations))

    def censored(self, floor: float, cap: float) -> "Distribution":
        """The distribution of the outcome held between a floor and a cap, for tests."""
        thresholds = self.within_bins.thresholds
        inside = (thresholds >= floor) & (thresholds < cap)
        raw, cdf = (np.where(inside, draws, thresholds >= cap) for draws in (self.raw, self.cdf))
        raw[:, -1] = cdf[:, -1] = 1.0
        return replace(
            self,
            raw=raw,
            cdf=cdf,
            well_estimated=self.well_estimated & inside,
            row_mean=None,
            for_quantiles=None,
        )

    def _certain(self, points: Floats) -> Bools:
        (low, high), (floor, cap) = self.extent, self.closed
        return np.asarray((floor & (points < low)) | (cap & (points >= high)) | self.exact)


@dataclass(frozen=True)
class Contrast:
    """Two distributions under the same draws. Without a `correction` there is no inference.

    `ties` says that some cell repeats a value, and `rows` holds the cells' effective sizes. The
    counterfactual is identified only within the floor and the cap of the `identified_range`.
    The thresholds that are `in_support` lie in the common support of every part.
    Placebo draws of single rows have a `row_correction` for a quantile's interval.
    Under the `paper`'s method, the CDFs' band is that of its Algorithm 3. If it is `means_only`,
    the CDFs say nothing. `is_additive` is the method's trait.
    """

    treated: Distribution
    counterfactual: Distribution
    correction: Correction | None
    ties: bool
    rows: Floats
    smooth_quantiles: bool
    drawn_roughness: float
    bands_span_gaps: bool
    identified_range: tuple[float, float]
    extrapolated: Extrapolation
    in_support: Bools
    row_correction: Correction | None = None
    paper: bool = False
    means_only: bool = False
    is_additive: bool = False

    @cached_property
    def is_mean_marked(self) -> bool:
        """Whether the mean, and any other statistic of the whole, rests on the tail rule."""
        if not self.extrapolated.moments:
            return False
        effect = self.treated.mean() - self.counterfactual.mean()
        return bool(self.extrapolated.mean_stake > _STAKE * self._noise(effect[:, None])[0])

    def are_marked(self, levels: Floats) -> Bools:
        """Which quantiles do."""
        stakes = self.extrapolated.stakes(levels)
        if stakes.any():
            effects = self.treated.quantiles(levels) - self.counterfactual.quantiles(levels)
            return np.asarray(stakes > _STAKE * self._noise(effects))
        return stakes > 0

    def _noise(self, draws: Floats) -> Floats:
        """The spread of (1 + B, m) draws or, without any, about that of a mean of rows."""
        if self.correction:
            return spread(draws[1:] - draws[0])
        quartiles = self.treated.quantiles(np.array([0.25, 0.75]), slice(1))
        return np.full(draws.shape[1], np.ptp(quartiles) / 1.35 * np.sqrt((1 / self.rows).sum()))

    @property
    def is_shifted(self) -> bool:
        """Whether the draws move single rows, so that they describe quantiles and not the CDF."""
        return any(side.shift is not None for side in self.sides)

    @property
    def is_censored(self) -> bool:
        """Whether a floor or a cap differs between the cells."""
        return bool(np.isfinite(self.identified_range).any())

    def is_unknown(self, points: Floats) -> Bools:
        """Where a floor or a cap leaves the counterfactual CDF unidentified."""
        (floor, cap), (low, high) = self.identified_range, self.treated.extent
        return np.asarray(((points < floor) | (points >= cap)) & (points >= low) & (points < high))

    @property
    def censored(self) -> "Contrast":
        """The contrast with the same floor and cap on both sides."""
        # One that kept itself would hold its draws until Python next looked for cycles.
        return self._censored if self.is_censored else self

    @cached_property
    def _censored(self) -> "Contrast":
        treated, counterfactual = (side.censored(*self.identified_range) for side in self.sides)
        return replace(self, treated=treated, counterfactual=counterfactual)

    @property
    def row(self) -> float:
        """The share of one treated row."""
        return one_row(self.rows)

    @property
    def largest_effect(self) -> float:
        """The outcome's range, which no effect on a mean or a quantile can exceed."""
        return float(np.ptp([side.extent for side in self.sides]))

    @property
    def sides(self) -> tuple[Distribution, Distribution]:
        """The treated distribution and the counterfactual."""
        return self.treated, self.counterfactual

    @property
    def modelled_sides(self) -> list[Distribution]:
        """Those that hold a counterfactual: the second, unless some treatment fell."""
        return [side for side in self.sides if side.is_modelled]

    def are_censored(self, levels: Floats) -> Bools:
        """Where a counterfactual quantile is at or beyond a floor or a cap."""
        floor, cap = self.identified_range
        values = np.array(
            [s.within_bins.quantiles(s.cdf[:1], levels)[0] for s in self.modelled_sides]
        )
        return np.asarray(((values <= floor) | (values >= cap)).any(axis=0))

    def are_marked_at(self, points: Floats) -> Bools:
        """Whether the counterfactual CDF rests on the tail rule at some values."""
        ranks = (side.within_bins.cdf(side.cdf[:1], points)[0] for side in self.modelled_sides)
        return np.asarray(np.any(list(map(self.are_marked, ranks)), axis=0))


def one_row(rows: Floats) -> float:
    """The share of one row in the smaller treated cell, given the (4,) sizes."""
    return float(1 / rows[list(TREATED_SIDES)].min())


def rearranged(cdf: Floats) -> Floats:
    """Draws of a CDF, or of a joint CDF, clipped to [0, 1] and sorted along each outcome."""
    cdf = np.clip(cdf, 0.0, 1.0)
    for axis in range(1, cdf.ndim):
        cdf.sort(axis=axis, kind="stable")  # Much the faster on what is nearly in order.
    return cdf
