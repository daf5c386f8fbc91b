"""Confidence limits for a CDF and for the difference of two, in one or two dimensions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from drdid.inference.intervals import light_tailed, spread, standardise
from drdid.numerics.arrays import Bools, Floats, Ints
from drdid.numerics.caching import cached_property

# In steps of 5°, the outline misses an ellipse's extremes by under 0.1%.
_ANGLES = np.linspace(0, 2 * np.pi, 72, endpoint=False)[:, None]
# Beyond this a normal tail is zero in double precision.
_LARGEST_STATISTIC = 40.0
# About a band's critical value. It only picks the neighbour whose limit a point takes.
_TYPICAL_CRITICAL = 3.0
# In log-odds: about a decile at the median, so that some ten thresholds share a design effect.
_NEIGHBOURHOOD = 0.5


@dataclass(frozen=True)
class Curve:
    """A CDF at m points (a grid, flattened), on the scale on which its error is near normal.

    Attributes
    ----------
    estimate, centre, scale, std_error : (m,)
        `centre` and `scale` are on the working scale, `std_error` on that of probabilities.
    deviations : (B, m)
        Those of the draws before sorting, as probabilities. They set the width of limits.
    errors : (B, m)
        Those of the draws as reported, which are smaller. They set critical values.
    lower_from, upper_from : (m,)
        The regular point whose limit each point takes by monotonicity, or -1 if there is none.
    certain : (m,)
        Points below a floor or from a cap up, where the CDF is known.
    supported : (m,)
        Points that are not extrapolated.
    """

    estimate: Floats
    centre: Floats
    scale: Floats
    std_error: Floats
    deviations: Floats
    errors: Floats
    well_estimated: Bools
    lower_from: Ints
    upper_from: Ints
    log_odds: bool
    rows: float | None
    certain: Bools
    supported: Bools

    @classmethod
    def of(
        cls,
        raw: Floats,
        reported: Floats,
        well_estimated: Bools,
        scale: str,
        rows: float | None = None,
        certain: Bools | bool = False,
        supported: Bools | bool = True,
    ) -> "Curve":
        """From (1 + B, ...) draws, before any sorting and as `reported`.

        `scale` is "log_odds"; "delta", the same for draws that are linear approximations and may
        leave (0, 1); or "linear", for an estimate that may itself leave it.
        """
        raw, reported = (draws.reshape(len(draws), -1) for draws in (raw, reported))
        shape, estimate = well_estimated.shape, reported[0]
        deviations, centre, well_estimated = raw[1:] - raw[0], estimate, well_estimated.ravel()
        std_error = spread(deviations)
        if scale != "linear":
            well_estimated = (
                well_estimated
                & (np.minimum(raw[0], estimate) > 0)
                & (np.maximum(raw[0], estimate) < 1)
            )
            first, centre = _inside(raw[0]), _log_odds(estimate)
            if scale == "delta":
                deviations /= first * (1 - first)
            else:
                deviations = _log_odds(raw[1:], 0.02 * np.minimum(first, 1 - first)) - _log_odds(
                    first
                )
        well_estimated = well_estimated & (std_error > 1e-12)
        deviations[:, ~well_estimated] = 0.0
        size, where = spread(deviations), well_estimated.reshape(shape)
        return cls(
            estimate=estimate,
            centre=centre,
            scale=size,
            std_error=std_error,
            deviations=standardise(deviations) * std_error,
            errors=reported[1:] - estimate,
            well_estimated=well_estimated,
            lower_from=_tightest(centre - _TYPICAL_CRITICAL * size, where, 1),
            upper_from=_tightest(centre + _TYPICAL_CRITICAL * size, where, -1),
            log_odds=scale != "linear",
            rows=rows,
            certain=np.broadcast_to(certain, shape).ravel(),
            supported=np.broadcast_to(supported, shape).ravel(),
        )

    def probability(self, value: Floats) -> Floats:
        """From the working scale back to probabilities."""
        return 0.5 + 0.5 * np.tanh(0.5 * value) if self.log_odds else np.clip(value, 0.0, 1.0)

    @cached_property
    def row(self) -> float:
        """One over the number of independent rows that would give the regular points' errors."""
        variance = (self.estimate * (1 - self.estimate))[self.well_estimated].clip(0).sum()
        return (
            float((self.std_error[self.well_estimated] ** 2).sum() / variance)
            if variance
            else np.inf
        )

    @cached_property
    def _floored_scale(self) -> Floats:
        """`scale`, raised where the design effect is below that of the points around it.

        With few clusters or unequal weights the spread is itself noisy, and a band fails at
        whichever of its many points that noise happens to favour.
        """
        floored, well_estimated = self.scale.copy(), self.well_estimated
        if self.log_odds and well_estimated.any():
            estimate = self.estimate[well_estimated]
            variance = estimate * (1 - estimate)
            around = _neighbours(self.scale[well_estimated] * variance, estimate, estimate)
            floored[well_estimated] = np.maximum(floored[well_estimated], around / variance)
        return floored

    @cached_property
    def standardised(self) -> Floats:
        """(B, m): the errors in the units that limits are set in; zero where it is not regular."""
        slope = self.estimate * (1 - self.estimate) if self.log_odds else 1.0
        return self.errors / np.where(self.well_estimated, self._floored_scale * slope, np.inf)

    def limits(self, critical: ArrayLike) -> tuple[Floats, Floats]:
        """Lower and upper limits at a critical value, or one per point."""
        critical = np.broadcast_to(critical, self.centre.shape)
        low, high = (
            np.where(
                at < 0,
                end,
                self.probability(self.centre[at] + sign * critical * self._floored_scale[at]),
            )
            for at, sign, end in ((self.lower_from, -1, 0.0), (self.upper_from, 1, 1.0))
        )
        size = self.rows or (1 / self.row if self.log_odds else 0.0)
        if size and (thin := ~self.well_estimated & self.supported).any():
            # Clopper and Pearson's limits hold in a thin tail, even an empty one.
            level = special.ndtr(np.minimum(critical[thin], 8.0))
            below = size * self.estimate[thin].clip(1e-12, 1 - 1e-12)
            above = size - below
            low[thin] = np.maximum(low[thin], 1 - special.betaincinv(above + 1, below, level))
            high[thin] = np.minimum(high[thin], special.betaincinv(below + 1, above, level))
        return np.where(self.certain, self.estimate, low), np.where(
            self.certain, self.estimate, high
        )


@dataclass(frozen=True)
class ShiftedCurve(Curve):
    """The CDF of a few rows whose error is in their values. Its limits are itself, moved sideways.

    `moved` gives it at the points after a shift of so many standard errors, and `moves` holds the
    (B, any) standardised errors of its quantiles.
    """

    moved: Callable[[Floats], Floats]
    moves: Floats

    @cached_property
    def standardised(self) -> Floats:
        """(B, any)."""
        return self.moves

    def limits(self, critical: ArrayLike) -> tuple[Floats, Floats]:
        """Lower and upper limits at a critical value, or one per point."""
        shift = np.asarray(critical, dtype=float)
        return self.moved(shift).clip(0, 1), self.moved(-shift).clip(0, 1)


def _neighbours(std_error: Floats, probability: Floats, wanted: Floats) -> Floats:
    """Standard errors at the `wanted` probabilities, with the design effect of the points near."""
    probability, wanted = _inside(probability, 1e-6), _inside(wanted, 1e-6)
    variance, centre = probability * (1 - probability), _log_odds(probability)
    knots = np.linspace(centre.min(), centre.max(), 64)
    near = np.exp(-0.5 * ((knots[:, None] - centre) / _NEIGHBOURHOOD) ** 2)
    effect = near @ std_error**2 / np.maximum(near @ variance, 1e-300)
    return np.asarray(np.sqrt(np.interp(_log_odds(wanted), knots, effect) * wanted * (1 - wanted)))


def _inside(probability: Floats, margin: Floats | float = 1e-12) -> Floats:
    return np.clip(probability, margin, 1 - margin)


def _log_odds(probability: Floats, margin: Floats | float = 1e-12) -> Floats:
    probability = _inside(probability, margin)
    return np.asarray(np.log(probability / (1 - probability)))


def _tightest(limits: Floats, well_estimated: Bools, direction: int) -> Ints:
    """Each point if regular; else the regular one below it, or above, with the best limit."""
    order, flipped = np.argsort(direction * limits, kind="stable"), None if direction < 0 else ()
    rank = np.flip(
        np.where(well_estimated, np.argsort(order).reshape(well_estimated.shape), -1), flipped
    )
    for axis in range(rank.ndim):
        rank = np.maximum.accumulate(rank, axis=axis)
    best = np.flip(rank, flipped).ravel()
    return np.where(
        well_estimated.ravel(), np.arange(len(limits)), np.where(best < 0, -1, order[best])
    )


def monotone(limits: tuple[Floats, Floats], shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Limits sorted along each outcome, which can only add to their coverage of a CDF."""
    low, high = (limit.reshape(shape) for limit in limits)
    for axis in range(len(shape)):
        low, high = np.sort(low, axis=axis), np.sort(high, axis=axis)
    return low.ravel(), high.ravel()


@dataclass(frozen=True)
class Difference:
    """The treated CDF less the counterfactual.

    Where both are regular, the limits are the extremes of the difference over the confidence
    ellipse of the two log-odds. That respects the skewness of each CDF near 0 and 1, which a
    symmetric band ignores. Elsewhere they are those that the two CDFs' own limits imply or, in a
    tail that is thin but supported, Student's limits if those are tighter.
    """

    treated: Curve
    counterfactual: Curve
    row: float

    @property
    def estimate(self) -> Floats:
        """(m,)."""
        return self.treated.estimate - self.counterfactual.estimate

    @cached_property
    def both_well_estimated(self) -> Bools:
        """(m,)."""
        return self.treated.well_estimated & self.counterfactual.well_estimated

    @cached_property
    def _spread(self) -> Floats:
        return spread(self.treated.deviations - self.counterfactual.deviations)

    @cached_property
    def _thin(self) -> Bools:
        first, second = self.treated, self.counterfactual
        if first.certain.all() or second.certain.all() or np.isinf(first.row + second.row):
            return np.zeros(len(first.certain), dtype=bool)
        is_open = first.supported & second.supported & ~(first.certain & second.certain)
        return np.asarray(~self.both_well_estimated & is_open)

    @cached_property
    def scale(self) -> Floats:
        """(m,): the draws' spread, with a floor from the neighbours' and from one `row`.

        In a panel the error comes from the few units that cross a threshold. Where by chance none
        did, the two CDFs move as one in every draw, and the spread alone would be near zero. A thin
        tail may also lack a row of each distribution that no draw can show.
        """
        first, second, both = self.treated, self.counterfactual, self.both_well_estimated
        scale = np.maximum(self._spread, self.row)
        if both.any():
            middle = (first.estimate + second.estimate) / 2
            scale = np.maximum(scale, _neighbours(self._spread[both], middle[both], middle))
        return np.where(self._thin, np.hypot(scale, np.hypot(first.row, second.row)), scale)

    @cached_property
    def standardised(self) -> Floats:
        """(B, m): the errors in the units that limits are set in."""
        first, second = self.treated, self.counterfactual
        if first.certain.all():
            return -second.standardised
        if second.certain.all():
            return first.standardised
        apart = np.where(
            first.well_estimated | second.well_estimated, first.std_error + second.std_error, np.inf
        )
        scale = np.where(self.both_well_estimated | self._thin, self.scale, apart)
        return (first.errors - second.errors) / scale

    @cached_property
    def _ellipse(self) -> tuple[Floats, Floats]:
        """Its outline, with the correlation lowered to what the floored spread allows."""
        first, second, both = self.treated, self.counterfactual, self.both_well_estimated
        scale = self.scale[both]
        one, other = first.std_error[both], second.std_error[both]
        lag = np.arccos(np.clip((one**2 + other**2 - scale**2) / (2 * one * other), -1, 1))
        return first.scale[both] * np.cos(_ANGLES), second.scale[both] * np.cos(_ANGLES - lag)

    def limits(self, critical: ArrayLike) -> tuple[Floats, Floats]:
        """Lower and upper limits at a critical value, or one per point."""
        curves, both = (self.treated, self.counterfactual), self.both_well_estimated
        (first_low, first_high), (second_low, second_high) = (c.limits(critical) for c in curves)
        low, high = first_low - second_high, first_high - second_low
        estimate, critical = np.clip(self.estimate, -1, 1), np.broadcast_to(critical, both.shape)
        half_width = np.where(self._thin, critical * self.scale, np.inf)
        low, high = np.maximum(low, estimate - half_width), np.minimum(high, estimate + half_width)
        # A ratio of k crossing rows to their own spread has an excess kurtosis of -2 / k. Half the
        # points take their neighbours' spread instead.
        radius = light_tailed(critical[both], -((self.row / self.scale[both]) ** 2))
        first, second = (
            curve.probability(curve.centre[both] + radius * offset)
            for curve, offset in zip(curves, self._ellipse, strict=True)
        )
        low[both], high[both] = (first - second).min(axis=0), (first - second).max(axis=0)
        return np.minimum(low, estimate), np.maximum(high, estimate)

    def excludes_zero(self, critical: Floats) -> Bools:
        """(m,): where the limits at a critical value do."""
        low, high = self.limits(critical)
        return (low > 0) | (high < 0)

    @cached_property
    def statistic(self) -> Floats:
        """(m,): the critical value at which the limits reach zero, with the estimate's sign."""
        return np.sign(self.estimate) * last_rejected(self.excludes_zero, len(self.estimate))


def last_rejected(rejects: Callable[[Floats], Bools], size: int) -> Floats:
    """The largest critical values at which `rejects` holds, by bisection; 0 if it never does."""
    critical = np.zeros(size)
    for halving in range(1, 25):
        trial = critical + _LARGEST_STATISTIC / 2**halving
        critical = np.where(rejects(trial), trial, critical)
    return critical
