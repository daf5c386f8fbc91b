"""Quantile effects, with their intervals and bands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from drdid.core.mass_points import is_mass_point
from drdid.core.within_bins import REACHED
from drdid.inference.bands import monotone
from drdid.inference.contrast import Contrast, Distribution
from drdid.inference.correction import Correction
from drdid.inference.curves import (
    Columns,
    cdf_max_t,
    cdfs,
    critical_value,
    std_error,
    within_range,
    without_inference,
)
from drdid.inference.intervals import light_tailed, percentile, spread, standardise, student
from drdid.inference.relative import as_shares, defined_shares
from drdid.numerics.arrays import Bools, Floats
from drdid.numerics.caching import cached_property

# The level at which a quantile is judged to be stuck on a mass point.
_USUAL = 0.95
# Quantile bands hold over these levels, and over any others that are asked for.
BAND_QUANTILES = np.arange(10, 91) / 100
# Effects are averaged over three standard errors of rank, which nearly every draw stays within,
# but over at most 1.2 in log-odds, on a lattice fine enough that the result does not depend on it.
_WINDOW, _WIDEST, _STEP = 3.0, 1.2, 0.05
# A window is counted as this many rows at least; fewer would make Student's t explode.
_FEWEST_ROWS = 10
# Smoothed quantiles are sums over so many steps of rank.
_SMOOTHING_STEPS = 500


@dataclass(frozen=True)
class QuantileEffect:
    """The treated less the counterfactual quantiles of one contrast, at m increasing levels.

    With `smooth`, each is the average over the levels within that distance.
    """

    contrast: Contrast
    levels: Floats
    smooth: float = 0.0

    @cached_property
    def points(self) -> Floats:
        """The levels at which quantiles are taken, before any averaging."""
        return (
            (np.arange(_SMOOTHING_STEPS) + 0.5) / _SMOOTHING_STEPS if self.smooth else self.levels
        )

    def averaged(self, values: Floats | Bools) -> Floats:
        """(..., m): from values at the `points`."""
        if not self.smooth:
            return np.asarray(values, dtype=float)
        distances = np.abs(self.points[:, None] - self.levels)
        overlaps = np.clip((self.smooth - distances) * _SMOOTHING_STEPS + 0.5 - 1e-9, 0.0, 1.0)
        return np.asarray(values @ (overlaps / np.maximum(overlaps.sum(axis=0), 1e-300)))

    @cached_property
    def sides(self) -> list[Floats]:
        """The (1 + B, m) quantiles of the treated and of the counterfactual distribution."""
        return [self.averaged(side.quantiles(self.points)) for side in self.contrast.sides]

    @cached_property
    def draws(self) -> Floats:
        """(1 + B, m): the effects."""
        return self.sides[0] - self.sides[1]

    @cached_property
    def _rank_error(self) -> float:
        """The noisier CDF's standard error at a level q, over √(q (1 - q))."""
        if len(self.contrast.treated.cdf) == 1:
            return float(self.contrast.rows.min() ** -0.5)
        ratios = [0.0]
        for side in self.contrast.sides:
            variance = side.cdf[0] * (1 - side.cdf[0])
            if (inside := variance > 0).any():
                squares = spread(side.cdf[1:] - side.cdf[0])[inside] ** 2
                ratios.append(squares.sum() / variance[inside].sum())
        return float(np.sqrt(max(ratios)))

    @cached_property
    def near_mass_point(self) -> Bools:
        """(m,): the levels within reach of a mass point that is large beside the CDFs' error."""
        return self._by_mass_point(_WINDOW)

    def _by_mass_point(self, reach: float) -> Bools:
        """(m,): the levels on such a point, or within so many standard errors of rank of it."""
        if not self.contrast.ties or self.contrast.is_shifted:
            return np.zeros(len(self.levels), dtype=bool)
        is_near, levels = np.zeros(len(self.points), dtype=bool), self.points[:, None]
        error = self._rank_error * np.sqrt(levels * (1 - levels))
        error = np.maximum(error, self.smooth / 2)  # An average bridges any smaller mass.
        for side in self.contrast.sides:
            masses = side.within_bins.masses(side.cdf[0])
            large = is_mass_point(masses, error.min())
            middle, masses = (np.cumsum(masses) - masses / 2)[large], masses[large]
            near = np.abs(levels - middle) < masses / 2 + reach * error + REACHED
            is_near |= (near & is_mass_point(masses, error)).any(axis=1)
        return self.averaged(is_near) > 0.5

    @cached_property
    def extrapolated(self) -> Bools:
        """(m,): the levels at which the counterfactual rests on the tail rule."""
        return self.averaged(self.contrast.are_marked(self.points)) > 0

    @cached_property
    def inverts_band(self) -> Bools:
        """(m,): where the draws cannot give a band, so that it is the inverse of the CDFs'.

        That is on a mass point, whose draws seldom leave it, and beyond the support. An average
        over ranks moves with the size of a mass point, so its draws serve.
        """
        doubtful = self.contrast.extrapolated.at_levels(self.levels, uniform=True)
        on_mass_point = self.near_mass_point & (not self.smooth)
        if on_mass_point.any():
            on_mass_point &= self._by_mass_point(0.0)
        return np.asarray(on_mass_point | (doubtful & (not self.contrast.is_shifted)))

    @property
    def _as_drawn(self) -> Bools:
        return self.near_mass_point | (not self.contrast.smooth_quantiles)

    @cached_property
    def deviations(self) -> Floats:
        """(B, m): draws of the effects' error."""
        if self.contrast.is_shifted or self.smooth:
            return np.asarray(self.draws[1:] - self.draws[0])
        return np.where(self._as_drawn, self.draws[1:] - self.draws[0], np.add(*self._parts))

    @cached_property
    def correction(self) -> Correction:
        """The contrast's, by Satterthwaite's rule for the smooth part of the error.

        That part rests on the clusters, and on a density from the few rows in each window.
        """
        assert self.contrast.correction is not None
        if self.contrast.is_shifted or self.smooth:
            return self.contrast.row_correction or self.contrast.correction
        rows, share = self._window_rows, self._smooth_share
        df = np.minimum(self.contrast.correction.df, rows - 1) / np.maximum(share**2, 1e-6)
        return replace(self.contrast.correction, df=df)

    @property
    def _window_rows(self) -> Floats:
        window = 2 * self._half_width(special.logit(self.levels)) * self.levels * (1 - self.levels)
        return np.asarray(np.maximum(window * self.contrast.rows.min(), _FEWEST_ROWS))

    @cached_property
    def _smooth_share(self) -> Floats:
        """(m,): the smooth part's share of the variance; all of it if there are no parts."""
        if self.contrast.is_shifted or self.smooth:
            return np.ones(len(self.levels))
        smooth, rough = (spread(part) ** 2 for part in self._parts)
        return np.asarray(smooth / np.maximum(smooth + rough, 1e-300))

    @cached_property
    def _parts(self) -> tuple[Floats, Floats]:
        """(B, m): the smooth and the rough part of the deviations.

        A sample's quantile effects are a smooth curve plus a rough one. A draw has a roughness of
        its own, and is measured from the sample's, so it counts that part up to three times. Here
        it is measured from the smooth curve. The rough part's variance is then the mean of half
        the draws', which still count it twice, and the sample's, which is right but noisy.
        """
        odds = special.logit(self.levels)
        first, last = (odds[[0, -1]] + [-2 * _WIDEST, 2 * _WIDEST]) / _STEP
        lattice = _STEP * np.arange(np.floor(first), np.ceil(last) + 1)
        around = self._window(odds, lattice)
        in_a_window = around.any(axis=0)
        estimate = self._effects_at(lattice, slice(1))[0]
        used, around = lattice[in_a_window], around[:, in_a_window]
        local = estimate[in_a_window] - self._window(used, lattice) @ estimate
        smooth = self._effects_at(used, slice(None)) @ around.T
        rough = self.draws[1:] - smooth[1:]
        drawn = self.contrast.drawn_roughness * spread(rough) ** 2
        rough = standardise(rough) * np.sqrt((around @ local**2 + drawn) / 2)
        return smooth[1:] - smooth[0], rough

    def _effects_at(self, odds: Floats, draws: slice) -> Floats:
        treated, counterfactual = (
            side.quantiles(special.expit(odds), slice(1) if side.exact else draws)
            for side in self.contrast.sides
        )
        return treated - counterfactual

    def _half_width(self, odds: Floats) -> Floats:
        """The half-width of the window around each level, in its log-odds."""
        return np.clip(2 * _WINDOW * self._rank_error * np.cosh(odds / 2), _STEP, _WIDEST)

    def _window(self, centres: Floats, lattice: Floats) -> Floats:
        """(centres, lattice): weights that sum to one, all in the log-odds of the level."""
        distances = (lattice - centres[:, None]) / self._half_width(centres)[:, None]
        weights = np.maximum(1 - distances**2, 0.0)
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    @property
    def standardised(self) -> Floats:
        """(B, m'): the deviations in units of their spread, where the band is direct."""
        return standardise(self.deviations[:, ~self.inverts_band])

    def limits(self, direct: ArrayLike, inverse: ArrayLike) -> tuple[Floats, Floats]:
        """The band at a `direct` critical value, or where it inverts the CDFs' at `inverse`."""
        # A level's own rough part is in its variance, with this weight, which lightens the tails.
        own_weight = (1 - self._smooth_share) ** 2 / (2 * self._window_rows)
        # A band over single rows reaches far enough into their tails as it is.
        correction = self.contrast.is_shifted and self.contrast.correction
        critical = light_tailed(
            (correction or self.correction).normal_to_t(direct), -12 * own_weight
        )
        half_width = critical * spread(self.deviations)
        low, high = self.draws[0] - half_width, self.draws[0] + half_width
        if self.contrast.bands_span_gaps and not (self.contrast.is_shifted or self.smooth):
            across = self._across_gaps(direct)
            low, high = np.fmin(low, across.min(axis=0)), np.fmax(high, across.max(axis=0))
        if self.inverts_band.any() and self.contrast.correction:
            critical = self.contrast.correction.normal_to_t(inverse)
            treated, counterfactual = (
                self.averaged(inverted(side, self.points, side.curve.limits(critical)))[
                    :, self.inverts_band
                ]
                for side in self.contrast.sides
            )
            low[self.inverts_band] = self._effect(treated[0], counterfactual).min(axis=0)
            high[self.inverts_band] = self._effect(treated[1], counterfactual).max(axis=0)
        return low, high

    def _across_gaps(self, n_rows: ArrayLike) -> Floats:
        """(2, m): the effects if the counterfactual's ranks were so many treated rows off.

        In a very persistent panel the CDFs' error is about one row. A quantile's is then the gap
        between two values, which may be many times the average gap that its spread reflects. With
        under 100 treated rows, a row counts as 0.01 in rank: the spacing of the band's levels.
        """
        reach = np.asarray(n_rows) * min(self.contrast.row, BAND_QUANTILES[1] - BAND_QUANTILES[0])
        moved = [(self.levels + sign * reach).clip(2 * REACHED, 1) for sign in (-1, 1)]
        quantiles = [self.contrast.counterfactual.quantiles(at, slice(1))[0] for at in moved]
        return self._effect(self.sides[0][0], np.array(quantiles))

    def _effect(self, treated: Floats, counterfactual: Floats) -> Floats:
        """(2, m): against each of the counterfactual's two limits."""
        return treated - counterfactual

    @property
    def censored(self) -> Bools:
        """(m,): where the counterfactual quantile is at or beyond a floor or a cap."""
        return self.averaged(self.contrast.are_censored(self.points)) > 0

    @cached_property
    def is_stuck(self) -> Bools:
        """(m,): where both quantiles sit on one mass point, so that the draws cannot see an effect.

        That is judged at one level, so that all answers agree. An additive method may have moved
        the counterfactual's point.
        """
        stuck, correction = self.near_mass_point.copy(), self.contrast.correction
        if correction and stuck.any():
            columns = percentile(
                self.sides[0][:, stuck] - self.sides[1][:, stuck], _USUAL, correction
            )
            stuck[stuck] = self._are_points(columns)
        return stuck & bool(correction)

    def _are_points(self, columns: Columns) -> Bools:
        low, high = columns["conf_low"], columns["conf_high"]
        return np.asarray((low == high) & ((low == 0) | self.contrast.is_additive))

    def intervals(self, level: float, correction: Correction) -> Columns:
        """Pointwise inference. An interval that would shrink to a mass point stays as at 95%."""
        columns = self._intervals(level, correction)
        if level < _USUAL and (points := self._are_points(columns) & self.near_mass_point).any():
            usual = self._intervals(_USUAL, correction)
            columns = {name: np.where(points, usual[name], own) for name, own in columns.items()}
        return columns

    def _intervals(self, level: float, correction: Correction) -> Columns:
        """Pointwise inference: Student's, or near mass points the draws' own quantiles."""
        columns = student(self.draws[0], spread(self.deviations), level, self.correction)
        if (as_drawn := self._as_drawn).any():
            for name, values in percentile(self.draws[:, as_drawn], level, correction).items():
                columns[name][as_drawn] = values
        return columns


@dataclass(frozen=True)
class RelativeEffect(QuantileEffect):
    """The same as shares of the counterfactual quantiles."""

    @cached_property
    def _absolute(self) -> QuantileEffect:
        return QuantileEffect(self.contrast, self.levels, self.smooth)

    @cached_property
    def draws(self) -> Floats:
        """(1 + B, m)."""
        return as_shares(self._absolute.draws, self.sides[1])

    @cached_property
    def deviations(self) -> Floats:
        """(B, m)."""
        absolute = self._absolute
        shares = as_shares(
            absolute.draws[0] + np.pad(absolute.deviations, [(1, 0), (0, 0)]), self.sides[1]
        )
        return np.asarray(shares[1:] - shares[0])

    @cached_property
    def correction(self) -> Correction:
        """That of the effects themselves."""
        return self._absolute.correction

    def _effect(self, treated: Floats, counterfactual: Floats) -> Floats:
        size = np.where(counterfactual.prod(axis=0) > 0, np.abs(counterfactual), np.nan)
        return np.asarray((treated - counterfactual) / size)


def inverted(side: Distribution, levels: Floats, cdf_limits: tuple[Floats, Floats]) -> Floats:
    """(2, m): limits for quantiles from those for the CDF (Chernozhukov et al. 2020)."""
    low, high = monotone(cdf_limits, side.well_estimated.shape)
    limits = side.within_bins.quantiles(np.array([high, low]), levels)
    estimate = side.within_bins.quantiles(side.cdf[:1], levels)[0]
    return np.array([np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)])


def quantile_effects(
    contrasts: Sequence[Contrast],
    levels: Floats,
    level: float,
    *,
    relative: bool = False,
    smooth: float = 0.0,
) -> list[Columns]:
    """Quantile effects, with a band that is uniform over the contrasts."""
    everywhere = np.union1d(BAND_QUANTILES, levels)
    effects = [
        (RelativeEffect if relative else QuantileEffect)(contrast, everywhere, smooth)
        for contrast in contrasts
    ]
    drawn = [effect for effect in effects if effect.contrast.correction]
    direct = critical_value([effect.standardised for effect in drawn], level)
    inverse = critical_value(cdf_max_t([e.contrast for e in drawn if e.inverts_band.any()]), level)
    wanted = everywhere.searchsorted(levels)
    return [
        {name: v[wanted] for name, v in effect_columns(effect, level, (direct, inverse)).items()}
        for effect in effects
    ]


def effect_columns(
    effect: QuantileEffect, level: float, criticals: tuple[float, float] | None = None
) -> Columns:
    """The effects with their intervals and, given the `criticals` of `limits`, their band."""
    relative = isinstance(effect, RelativeEffect)
    columns = {"treated": effect.sides[0][0], "counterfactual": effect.sides[1][0]}
    columns["estimate"] = effect.draws[0]
    if correction := effect.contrast.correction:
        inference = effect.intervals(level, correction)
        if criticals:
            low, high = effect.limits(*criticals)
            inference["band_low"] = np.minimum(low, inference["conf_low"])
            inference["band_high"] = np.maximum(high, inference["conf_high"])
        columns |= without_inference(inference, effect.censored | effect.is_stuck)
        largest = np.inf if relative else effect.contrast.largest_effect
        columns = within_range(columns, largest, keep=effect.inverts_band)
    if relative:
        columns = defined_shares(columns, effect.sides[1], correction, level)
    return columns | {"extrapolated": np.asarray(effect.extrapolated)}


def quantile_functions(
    contrasts: Sequence[Contrast], levels: Floats, level: float
) -> list[list[Columns]]:
    """Both quantile functions, with the inverses of the CDFs' intervals and joint band."""
    results: list[list[Columns]] = []
    for contrast, both in zip(contrasts, cdfs(contrasts, level), strict=True):
        results.append([])
        for side, cdf in zip(contrast.sides, both, strict=True):
            draws = side.quantiles(levels)
            columns = {"estimate": draws[0]}
            if correction := contrast.correction:
                columns |= std_error(draws, correction)
                for low, high in (("conf_low", "conf_high"), ("band_low", "band_high")):
                    limits = inverted(side, levels, (cdf[low], cdf[high]))
                    columns[low], columns[high] = limits.clip(*side.extent)
            results[-1].append(columns)
    return results
