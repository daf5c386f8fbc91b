"""Bounds on effects when trends may not be parallel: Rambachan and Roth's relative magnitudes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drdid.inference.curves import Columns
from drdid.inference.effect_vector import EffectVector
from drdid.inference.intervals import normal_critical, spread
from drdid.numerics.arrays import Bools, Floats
from drdid.numerics.caching import cached_property


@dataclass(frozen=True)
class Sensitivity:
    """An `effect`, and the earlier `steps` in its bias, of which no later one is over m times any.

    Attributes
    ----------
    limits : two of (terms,)
        The effect's own interval at the `level`.
    horizon : (steps,)
        The mean time from the last untreated period to the treated ones, in each step's length.
    pooled : (steps,)
        How much of each step is in the effect because earlier periods were pooled.
    """

    effect: EffectVector
    limits: tuple[Floats, Floats]
    level: float
    steps: Sequence[EffectVector]
    horizon: Floats
    pooled: Floats

    @cached_property
    def _margins(self) -> Floats:
        """(steps, B, terms): the steps' errors, scaled so that their spread is a half-width."""
        critical = normal_critical(self.level)
        return np.array(
            [
                np.nan_to_num(step.correction.normal_to_t(critical)) * step.errors
                for step in self.steps
            ]
        )

    @cached_property
    def unknown(self) -> Bools:
        """(terms,): the quantiles whose steps stayed on a mass point, which hides any trend."""
        near = np.array([step.near_mass_point for step in self.steps])
        moved = np.array([step.estimate != 0 for step in self.steps])
        return np.asarray(near.any(axis=0) & ~(near & moved).any(axis=0))

    def at(self, m: Floats) -> Columns:
        """The bounds, and the outermost limits of the effect plus or minus each step's multiple.

        The limits cover the whole set, since each of its ends is one of those sums. `m` has a value
        for each term.
        """
        sizes = np.array([step.estimate for step in self.steps])
        multiples = m * np.concatenate([self.horizon, -self.horizon])[:, None]
        bias = multiples * np.concatenate([sizes, sizes])
        poolings = [np.zeros(len(sizes)), *[self.pooled] * bool(self.pooled.any())]
        ends = np.array([self.effect.estimate - pooling @ sizes + bias for pooling in poolings])
        columns = {
            "estimate": self.effect.estimate,
            "lower": ends.min((0, 1)),
            "upper": ends.max((0, 1)),
        }
        if len(self.effect.errors):
            moves = multiples[:, None] * np.concatenate([self._margins, self._margins])
            unit = self.effect.errors / np.maximum(spread(self.effect.errors), 1e-300)
            for name, sign, limit in zip(
                ("conf_low", "conf_high"), (-1, 1), self.limits, strict=True
            ):
                effect_margin = np.abs(limit - self.effect.estimate) * unit
                errors = np.array(
                    [
                        effect_margin - np.tensordot(part, self._margins, 1) + moves
                        for part in poolings
                    ]
                )
                half_widths = np.sqrt((errors**2).mean(axis=2))
                columns[name] = sign * (sign * ends + half_widths).max((0, 1))
        unknown = self.unknown & ((m > 0) | self.pooled.any())
        bounds = {name: np.where(unknown, np.nan, values) for name, values in columns.items()}
        return bounds | {"estimate": self.effect.estimate}

    def breakdown(self) -> Floats:
        """(terms,): the least m at which the limits hold zero, by bisection."""

        def holds_zero(m: Floats) -> Floats:
            columns = self.at(m)
            return np.asarray((columns["conf_low"] <= 0) & (columns["conf_high"] >= 0))

        # Halving in m / (1 + m) reaches any size; past a million it is reported as infinite.
        low: Floats = np.zeros(len(self.effect.estimate))
        high: Floats = low + 2.0**20 / (1 + 2.0**20)
        at_once, ever = holds_zero(low), holds_zero(high / (1 - high))
        for _ in range(30):
            middle = (low + high) / 2
            holds = holds_zero(middle / (1 - middle))
            low, high = np.where(holds, low, middle), np.where(holds, middle, high)
        m = np.where(at_once, 0.0, np.where(ever, high / (1 - high), np.inf))
        holds_zero_already = (self.limits[0] <= 0) & (self.limits[1] >= 0)
        m = np.where(self.unknown, np.where(holds_zero_already, 0.0, np.nan), m)
        return np.where(np.isnan(self.limits[0] + self._margins.sum(axis=(0, 1))), np.nan, m)
