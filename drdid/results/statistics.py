"""Statistics of a distribution, for the estimate and every draw."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from drdid.core.notes import check_choice
from drdid.core.within_bins import WithinBins
from drdid.errors import DrdidError
from drdid.inference import curves
from drdid.inference.contrast import Contrast, Distribution
from drdid.inference.relative import as_shares, defined_shares
from drdid.numerics.arrays import Floats
from drdid.results.frames import MARK

Function: TypeAlias = Callable[[Floats, Floats], float]
_OfDraws: TypeAlias = Callable[[WithinBins, Floats], Floats]
# The relative error of a sum of some hundred doubles.
_ROUNDING = 1e-14
# In the draws so many quantiles stand for a crowded bin, which errs by under a 64th of its width.
_POINTS_PER_BIN = 64


def _variance(shape: WithinBins, cdf: Floats) -> Floats:
    centred = shape.values - shape.mean(cdf[:1])
    first, second = (shape.expectation(cdf, centred**power) for power in (1, 2))
    return second - first**2


def _iqr(shape: WithinBins, cdf: Floats) -> Floats:
    return np.diff(shape.quantiles(cdf, np.array([0.25, 0.75])))[:, 0]


def _ratio(shape: WithinBins, cdf: Floats) -> Floats:
    low, high = shape.quantiles(cdf, np.array([0.1, 0.9])).T
    if low[0] <= 0:
        raise DrdidError(
            f"The 90/10 ratio needs a positive 0.1-quantile, and here it is {low[0]:g}. "
            "Use 'iqr' or qte() for this outcome."
        )
    return np.asarray(np.divide(high, low, out=np.full(len(low), np.inf), where=low > 0))


def _gini(shape: WithinBins, cdf: Floats) -> Floats:
    lowest = shape.values[np.abs(shape.masses(cdf[0])) > 0][0]
    if lowest < 0 or shape.mean(cdf[:1])[0] <= 0:
        raise DrdidError(
            f"The Gini coefficient needs a non-negative outcome with a positive mean, and the "
            f"lowest value here is {lowest:g}. Use 'sd' or 'iqr' for this outcome."
        )
    below = np.cumsum(shape.masses(cdf), axis=1)[:, :-1]
    spread = (below * (1 - below)) @ np.diff(shape.values)
    return np.asarray(spread / np.maximum(shape.mean(cdf), 1e-300))


_NAMED: dict[str, _OfDraws] = {
    "variance": _variance,
    "sd": lambda shape, cdf: np.sqrt(np.maximum(_variance(shape, cdf), 0.0)),
    "iqr": _iqr,
    "gini": _gini,
    "90/10": _ratio,
}


def name_of(statistic: str | Function, line: object) -> str:
    """The label of a statistic, which must be known or be a function."""
    if callable(statistic):
        return getattr(statistic, "__name__", "statistic").strip("<>")
    check_choice("statistic", statistic, ["mean", *_NAMED, "share_below"])
    if statistic == "share_below" and line is None:
        raise DrdidError("'share_below' needs the line, as in effect('share_below', line=10).")
    return statistic


def evaluate(statistic: str | Function, side: Distribution, line: float) -> Floats:
    """(1 + B,): a statistic of the estimate and of each draw."""
    if statistic == "mean":
        return side.mean()
    if statistic == "share_below":
        return side.within_bins.expectation(side.cdf, 1.0 * (side.within_bins.values < line))
    function = _by_draw(statistic) if callable(statistic) else _NAMED[statistic]
    if not callable(statistic) and statistic != "gini":
        return function(side.within_bins, side.cdf)
    # These visit every value in every draw, so the draws use fewer values than the estimate.
    drawn = function(side.within_bins.thinned(_POINTS_PER_BIN), side.cdf)
    return np.asarray(drawn + (function(side.within_bins, side.cdf[:1]) - drawn[0]))


def effects(
    wanted: Sequence[tuple[str | Function, float]],
    contrasts: Sequence[Contrast],
    level: float,
    relative: bool,
) -> list[curves.Columns]:
    """Each contrast's effects on the `wanted` statistics, given with their lines."""
    values = [
        [np.column_stack([evaluate(one, side, line) for one, line in wanted]) for side in c.sides]
        for c in contrasts
    ]
    draws = [difference(*both) for both in values]
    largest_effects = np.array(
        [largest_effect(one, contrasts[0].largest_effect) for one, _ in wanted]
    )
    if relative:
        draws = [as_shares(effect, both[1]) for effect, both in zip(draws, values, strict=True)]
        largest_effects = np.full(len(wanted), np.inf)
    results = []
    for contrast, (treated, counterfactual), columns in zip(
        contrasts,
        values,
        curves.scalars(draws, [c.correction for c in contrasts], level),
        strict=True,
    ):
        columns = curves.within_range(columns, largest_effects)
        if contrast.is_censored and contrast.correction:
            # Caps decide an effect if the part beyond them is larger than its standard error.
            common = [_censored_effect(one, contrast, line) for one, line in wanted]
            unit = np.abs(counterfactual[0]) if relative else 1.0
            beyond = np.abs(columns["estimate"] * unit - common)
            columns = curves.without_inference(
                columns, beyond > columns["std_error"] * unit + _ROUNDING
            )
        if relative:
            columns = defined_shares(columns, counterfactual, contrast.correction, level)
        marks = np.array([_is_extrapolated(one, contrast, line) for one, line in wanted])
        results.append(
            columns | {"treated": treated[0], "counterfactual": counterfactual[0], MARK: marks}
        )
    return results


def _is_extrapolated(statistic: str | Function, contrast: Contrast, line: float) -> bool:
    """Whether a statistic of the counterfactual rests on the tail rule."""
    levels = {"iqr": [0.25, 0.75], "90/10": [0.1, 0.9]}
    if statistic == "share_below":
        ranks = [evaluate(statistic, side, line)[0] for side in contrast.modelled_sides]
        return bool(contrast.are_marked(np.array(ranks)).any())
    if not callable(statistic) and statistic in levels:
        return bool(contrast.are_marked(np.array(levels[statistic])).any())
    return contrast.is_mean_marked


def _censored_effect(statistic: str | Function, contrast: Contrast, line: float) -> float:
    """The effect on a statistic if both distributions had the floor and cap that are known."""
    both = []
    for side in contrast.sides:
        values, position = np.unique(
            side.within_bins.values.clip(*contrast.identified_range), return_inverse=True
        )
        cdf = np.bincount(position, side.within_bins.masses(side.cdf[0])).cumsum()[None]
        shape = WithinBins(values, values, np.ones(len(values)))
        both.append(
            evaluate(
                statistic,
                replace(
                    side, within_bins=shape, cdf=cdf, shift=None, row_mean=None, for_quantiles=None
                ),
                line,
            )[0]
        )
    return float(both[0] - both[1])


def largest_effect(statistic: str | Function, extent: float) -> float:
    """The largest effect on a statistic that an outcome with this range allows."""
    known = {"mean": extent, "iqr": extent, "sd": extent / 2, "variance": extent**2 / 4}
    known |= {"gini": 1.0, "share_below": 1.0}
    return np.inf if callable(statistic) else known.get(statistic, np.inf)


def difference(treated: Floats, counterfactual: Floats) -> Floats:
    """The effect. A draw in which a ratio is infinite counts as infinitely far off."""
    finite = np.isfinite(treated) & np.isfinite(counterfactual)
    effect = np.full(treated.shape, np.inf)
    np.subtract(treated, counterfactual, out=effect, where=finite)
    effect[finite & (np.abs(effect) <= _ROUNDING * np.abs(treated))] = 0.0
    return effect


def _by_draw(statistic: Function) -> _OfDraws:
    def function(shape: WithinBins, cdf: Floats) -> Floats:
        results = [
            statistic(shape.values[masses != 0], masses[masses != 0])
            for masses in map(shape.masses, cdf)
        ]
        values = np.asarray(results)
        if values.ndim != 1 or values.dtype.kind not in "fiub" or not np.isfinite(values).all():
            raise DrdidError(
                f"The function {name_of(statistic, None)}(values, probabilities) must return one "
                f"finite number for the estimate and for every draw; it began with {results[0]!r}."
            )
        return values.astype(float)

    return function
