"""Quantile effects, with their intervals and bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from drdid.arrays import Bools, Floats
from drdid.inference.bands import monotone
from drdid.inference.contrast import Contrast, Distribution
from drdid.inference.correction import Correction
from drdid.inference.curves import (
    Columns,
    cdf_max_t,
    critical_value,
    std_error,
    within_range,
    without_inference,
)
from drdid.inference.intervals import normal_critical, pointwise, spread, standardise
from drdid.inference.relative import as_shares, defined_shares
from drdid.mass_points import is_mass_point

# Quantile bands hold over these levels, and over any others that are asked for.
BAND_QUANTILES = np.arange(10, 91) / 100
# Effects are averaged over three standard errors of rank, which nearly every draw stays within,
# but over at most 1.2 in log-odds, on a lattice fine enough that the result does not depend on it.
_WINDOW, _WIDEST, _STEP = 3.0, 1.2, 0.05
# A window is counted as this many rows at least; fewer would make Student's t explode.
_FEWEST_ROWS = 10


@dataclass(frozen=True)
class QuantileEffect:
    """The treated less the counterfactual quantiles of one contrast, at m increasing levels."""

    contrast: Contrast
    levels: Floats

    @cached_property
    def sides(self) -> list[Floats]:
        """The (1 + B, m) quantiles of the treated and of the counterfactual distribution."""
        return [side.quantiles(self.levels) for side in self.contrast.sides]

    @cached_property
    def draws(self) -> Floats:
        """(1 + B, m): the effects."""
        return self.sides[0] - self.sides[1]

    @cached_property
    def _rank_error(self) -> float:
        """The noisier CDF's standard error at a level q, over √(q (1 - q))."""
        if len(self.draws) == 1:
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
        near_mass_point = np.zeros(len(self.levels), dtype=bool)
        if not self.contrast.ties or self.contrast.is_shifted:
            return near_mass_point
        error = self._rank_error * np.sqrt(self.levels * (1 - self.levels))[:, None]
        for side in self.contrast.sides:
            masses = side.shape.masses(side.cdf[0])
            large = is_mass_point(masses, error.min())
            middle, masses = (np.cumsum(masses) - masses / 2)[large], masses[large]
            near = np.abs(self.levels[:, None] - middle) < masses / 2 + _WINDOW * error
            near_mass_point |= (near & is_mass_point(masses, error)).any(axis=1)
        return near_mass_point

    @cached_property
    def extrapolated(self) -> Bools:
        """(m,): the levels at which the counterfactual rests on the tail rule."""
        return self.contrast.extrapolated.at_levels(self.levels)

    @property
    def inverts_band(self) -> Bools:
        """(m,): where the draws cannot give a band, so that it is the inverse of the CDFs'."""
        return self.near_mass_point | (self.extrapolated & (not self.contrast.is_shifted))

    @property
    def _as_drawn(self) -> Bools:
        return self.near_mass_point | (not self.contrast.smooth_quantiles)

    @cached_property
    def deviations(self) -> Floats:
        """(B, m): draws of the effects' error."""
        if self.contrast.is_shifted:
            return np.asarray(self.draws[1:] - self.draws[0])
        return np.where(self._as_drawn, self.draws[1:] - self.draws[0], np.add(*self._parts))

    @cached_property
    def correction(self) -> Correction:
        """The contrast's, allowing for a density that rests on the few rows in each window."""
        assert self.contrast.correction is not None
        if self.contrast.is_shifted:
            return self.contrast.correction
        smooth, rough = (spread(part) ** 2 for part in self._parts)
        window = 2 * self._half_width(special.logit(self.levels)) * self.levels * (1 - self.levels)
        rows = np.maximum(window * self.contrast.rows.min(), _FEWEST_ROWS)
        share = smooth / np.maximum(smooth + rough, 1e-300)
        return self.contrast.correction.with_clusters(rows / np.maximum(share**2, 1e-6))

    @cached_property
    def _parts(self) -> tuple[Floats, Floats]:
        """(B, m): the smooth and the rough part of the deviations.

        A sample's quantile effects are a smooth curve plus a rough one. A draw has a roughness of
        its own, and is measured from the sample's, so it counts that part up to three times. Here
        it is measured from the smooth curve. The rough part's variance is then the mean of the
        draws', which is still too large, and the sample's, which is right but noisy.
        """
        odds = special.logit(self.levels)
        first, last = (odds[[0, -1]] + [-2 * _WIDEST, 2 * _WIDEST]) / _STEP
        lattice = _STEP * np.arange(np.floor(first), np.ceil(last) + 1)
        treated, counterfactual = (
            side.shape.quantiles(side.cdf, special.expit(lattice)) for side in self.contrast.sides
        )
        around, effects = self._window(odds, lattice), treated - counterfactual
        local = effects[0] - self._window(lattice, lattice) @ effects[0]
        smooth = effects @ around.T
        rough = self.draws[1:] - smooth[1:]
        rough = standardise(rough) * np.sqrt((around @ local**2 + spread(rough) ** 2) / 2)
        return smooth[1:] - smooth[0], rough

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
        half_width = self.correction.normal_to_t(direct) * spread(self.deviations)
        low, high = self.draws[0] - half_width, self.draws[0] + half_width
        if self.inverts_band.any() and self.contrast.correction:
            critical = self.contrast.correction.normal_to_t(inverse)
            treated, counterfactual = (
                inverted(side, self.levels[self.inverts_band], critical)
                for side in self.contrast.sides
            )
            low[self.inverts_band] = self._effect(treated[0], counterfactual[1])
            high[self.inverts_band] = self._effect(treated[1], counterfactual[0])
        return low, high

    def _effect(self, treated: Floats, counterfactual: Floats) -> Floats:
        return treated - counterfactual

    def intervals(self, level: float, correction: Correction) -> Columns:
        """Pointwise inference: Student's, or near mass points the draws' own quantiles."""
        estimate, scale = self.draws[0], spread(self.deviations)
        half_width = self.correction.normal_to_t(normal_critical(level)) * scale
        columns = {
            "std_error": correction.inflation * scale,
            "conf_low": estimate - half_width,
            "conf_high": estimate + half_width,
            "p_value": self.correction.p_value(estimate / np.maximum(scale, 1e-100)),
        }
        if (as_drawn := self._as_drawn).any():
            for name, values in pointwise(self.draws[:, as_drawn], level, correction).items():
                columns[name][as_drawn] = values
        return columns


@dataclass(frozen=True)
class RelativeEffect(QuantileEffect):
    """The same as shares of the counterfactual quantiles."""

    @cached_property
    def _absolute(self) -> QuantileEffect:
        return QuantileEffect(self.contrast, self.levels)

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
        return np.asarray(treated / np.where(counterfactual > 0, counterfactual, np.nan) - 1)


def inverted(side: Distribution, levels: Floats, critical: Floats) -> tuple[Floats, Floats]:
    """Limits for quantiles from those for the CDF (Chernozhukov et al. 2020)."""
    low, high = monotone(side.curve.limits(critical), side.regular.shape)
    limits = side.shape.quantiles(np.array([high, low]), levels)
    estimate = side.shape.quantiles(side.cdf[:1], levels)[0]
    return np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)


def is_stuck(columns: Columns) -> Bools:
    """Where both quantiles sit on one mass point, so that the draws cannot see an effect."""
    return np.asarray((columns["conf_low"] == 0) & (columns["conf_high"] == 0))


def quantile_effects(
    contrasts: Sequence[Contrast], levels: Floats, level: float, *, relative: bool = False
) -> list[Columns]:
    """Quantile effects, with a band that is uniform over the contrasts."""
    everywhere = np.union1d(BAND_QUANTILES, levels)
    effects = [
        (RelativeEffect if relative else QuantileEffect)(contrast, everywhere)
        for contrast in contrasts
    ]
    drawn = [effect for effect in effects if effect.contrast.correction]
    direct = critical_value([effect.standardised for effect in drawn], level)
    inverse = critical_value(cdf_max_t([e.contrast for e in drawn if e.inverts_band.any()]), level)
    results = []
    for effect in effects:
        columns = {"treated": effect.sides[0][0], "counterfactual": effect.sides[1][0]}
        columns["estimate"] = effect.draws[0]
        if correction := effect.contrast.correction:
            inference = effect.intervals(level, correction)
            low, high = effect.limits(direct, inverse)
            inference["band_low"] = np.minimum(low, inference["conf_low"])
            inference["band_high"] = np.maximum(high, inference["conf_high"])
            floor, cap = effect.contrast.identified_range
            censored = (columns["counterfactual"] <= floor) | (columns["counterfactual"] >= cap)
            columns |= without_inference(
                inference, censored | (is_stuck(inference) & effect.near_mass_point)
            )
            columns = within_range(
                columns,
                np.inf if relative else effect.contrast.largest_effect,
                keep=effect.inverts_band,
            )
        if relative:
            columns = defined_shares(columns, effect.sides[1], correction, level)
        results.append({name: v[everywhere.searchsorted(levels)] for name, v in columns.items()})
    return results


def quantile_functions(
    contrasts: Sequence[Contrast], levels: Floats, level: float
) -> list[list[Columns]]:
    """Both quantile functions, with the inverses of the CDFs' intervals and joint band."""
    criticals = {
        "conf": normal_critical(level),
        "band": critical_value(cdf_max_t(contrasts), level),
    }
    results = []
    for contrast in contrasts:
        both = []
        for side in contrast.sides:
            draws = side.quantiles(levels)
            columns = {"estimate": draws[0]}
            if correction := contrast.correction:
                columns |= std_error(draws, correction)
                for name, critical in criticals.items():
                    limits = np.clip(
                        inverted(side, levels, correction.normal_to_t(critical)), *side.extent
                    )
                    columns[f"{name}_low"], columns[f"{name}_high"] = limits
            both.append(columns)
        results.append(both)
    return results
