"""Effects on statistics other than quantiles, and why any of them is undefined."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drdid.core.within_bins import WithinBins
from drdid.inference import curves
from drdid.inference.contrast import Contrast, Distribution
from drdid.inference.curves import Band
from drdid.inference.relative import as_shares, defined_shares
from drdid.inference.statistics import Statistic, Undefined
from drdid.numerics.arrays import Bools, Floats

# The relative error of a sum of some hundred doubles.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class StatisticEffect:
    """The (1 + B, m) values of some statistics on each of a contrast's `sides`.

    One that is undefined is NaN, in the estimate or in some draws. `reasons` says why, by name.
    """

    contrast: Contrast
    statistics: Sequence[Statistic]
    sides: tuple[Floats, Floats]
    reasons: dict[str, str]

    @classmethod
    def of(cls, contrast: Contrast, statistics: Sequence[Statistic]) -> "StatisticEffect":
        """Those of a contrast."""
        values = np.full((2, len(contrast.treated.cdf), len(statistics)), np.nan)
        reasons: dict[str, str] = {}
        for at, statistic in enumerate(statistics):
            for side, own in zip(contrast.sides, values, strict=True):
                which = "the counterfactual" if side.is_modelled else "the observed distribution"
                try:
                    own[:, at] = statistic.of(side)
                except Undefined as need:
                    reasons.setdefault(statistic.name, f"is undefined in {which}: {need}")
            if contrast.correction and np.isnan(values[:, :, at]).any():
                in_draws = f"has no standard error: in some draws {statistic.in_draws}"
                reasons.setdefault(statistic.name, in_draws)
        return cls(contrast, statistics, (values[0], values[1]), reasons)

    @property
    def draws(self) -> Floats:
        """(1 + B, m): the effects."""
        effects = self.sides[0] - self.sides[1]
        return np.where(np.abs(effects) <= _ROUNDING * np.abs(self.sides[0]), 0.0, effects)

    @property
    def largest(self) -> Floats:
        """(m,): the largest effects that the outcome's range allows."""
        return np.array([each.largest(self.contrast.largest_effect) for each in self.statistics])

    @property
    def extrapolated(self) -> Bools:
        """(m,): whether each rests on the tail rule."""
        contrast = self.contrast

        def is_marked(statistic: Statistic) -> bool:
            if statistic.ranks is None:
                return contrast.is_mean_marked
            ranks = np.concatenate(list(map(statistic.ranks, contrast.modelled_sides)))
            return bool(contrast.are_marked(ranks).any())

        marks = np.array(list(map(is_marked, self.statistics)), bool)
        return np.asarray(marks & ~np.isnan(self.draws[0]))

    def censored_effects(self) -> Floats:
        """(m,): the effects if both distributions had the floor and the cap that are known."""
        sides = (
            of_values(side.within_bins.values.clip(*self.contrast.identified_range), side)
            for side in self.contrast.sides
        )
        contrast = replace(self.contrast, treated=next(sides), counterfactual=next(sides))
        return np.asarray(StatisticEffect.of(contrast, self.statistics).draws[0])


def of_values(values: Floats, like: Distribution, masses: Floats | None = None) -> Distribution:
    """A distribution without draws, on some `values` with these `masses` or those of another."""
    masses = like.within_bins.masses(like.cdf[0]) if masses is None else masses
    values, position = np.unique(values, return_inverse=True)
    return replace(
        like,
        within_bins=WithinBins(values, values, np.ones(len(values))),
        cdf=np.bincount(position, masses).cumsum()[None],
        shift=None,
        row_mean=None,
        for_quantiles=None,
    )


def statistic_columns(
    effects: Sequence[StatisticEffect], level: float, *, relative: bool = False, band: Band = None
) -> list[curves.Columns]:
    """Each one's columns. A `band` is that of `curves.scalars`."""
    draws = [as_shares(e.draws, e.sides[1]) if relative else e.draws for e in effects]
    corrections = [effect.contrast.correction for effect in effects]
    known = [np.nan_to_num(each * ~np.isnan(each).any(axis=0)) for each in draws]
    results: list[dict[str, Any]] = []
    for effect, own, columns in zip(
        effects, draws, curves.scalars(known, corrections, level, band=band), strict=True
    ):
        contrast, (treated, counterfactual) = effect.contrast, effect.sides
        columns = curves.without_inference(
            columns | {"estimate": own[0]}, np.isnan(own.sum(axis=0))
        )
        columns = curves.within_range(columns, np.inf if relative else effect.largest)
        if contrast.is_censored and contrast.correction:
            # Caps decide an effect if the part beyond them is larger than its standard error.
            unit = np.abs(counterfactual[0]) if relative else 1.0
            beyond = np.abs(columns["estimate"] * unit - effect.censored_effects())
            columns = curves.without_inference(
                columns, beyond > columns["std_error"] * unit + _ROUNDING
            )
        if relative:
            columns = defined_shares(columns, counterfactual, contrast.correction, level)
        levels = {"treated": treated[0], "counterfactual": counterfactual[0]}
        results.append(columns | levels | {"extrapolated": np.asarray(effect.extrapolated)})
    return results
