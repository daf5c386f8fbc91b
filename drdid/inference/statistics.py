"""Statistics of a distribution: the mean, quantiles, and measures of inequality and poverty.

Each gives (1 + B,) values, for the estimate and for every draw.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from drdid.errors import DrdidError
from drdid.inference.contrast import Distribution
from drdid.numerics.arrays import Floats

Function: TypeAlias = Callable[[Floats, Floats], float]
# In the draws so many quantiles stand for a crowded bin, which errs by under a 64th of its width.
_POINTS_PER_BIN = 64


class Undefined(Exception):
    """A distribution has no such statistic. The message says what it would need."""


@dataclass(frozen=True)
class Statistic:
    """A number that is taken `of` a distribution, with its `name` in frames and its `label`.

    Attributes
    ----------
    largest
        The largest effect on it that an outcome with a given range allows.
    ranks
        Those on which it rests in a distribution, unless that is all of them.
    level, line
        That of a quantile; and the value of the outcome that it refers to.
    in_draws
        Why a draw may lack it.
    """

    name: str
    label: str
    of: Callable[[Distribution], Floats]
    largest: Callable[[float], float] = lambda extent: np.inf
    ranks: Callable[[Distribution], Floats] | None = None
    level: float | None = None
    line: float = np.nan
    in_draws: str = "it is not a finite number"


def _unit(extent: float) -> float:
    return 1.0


MEAN = Statistic("mean", "Mean", Distribution.mean, float)


def quantile(level: float) -> Statistic:
    """Its effects have inference of their own, in `quantiles`."""
    at = np.array([level])
    return Statistic(
        f"q{level:.10g}", f"{level:.10g}", lambda side: side.quantiles(at)[:, 0], float, level=level
    )


def mean_and_quantiles(levels: Iterable[float]) -> list[Statistic]:
    """The usual columns of a table."""
    return [MEAN, *map(quantile, levels)]


def _expectation(side: Distribution, function: Floats) -> Floats:
    return side.within_bins.expectation(side.cdf, function)


def _incomes(side: Distribution, *, positive: bool = False) -> Floats:
    """The values over their mean. None with any mass may be negative or, if `positive`, zero."""
    shape = side.within_bins
    lowest, mean = shape.values[shape.masses(side.cdf[0]) != 0][0], shape.mean(side.cdf[:1])[0]
    if lowest < 0 or (positive and lowest == 0) or mean <= 0:
        kind = "a positive outcome" if positive else "a non-negative outcome with a positive mean"
        raise Undefined(f"it needs {kind}, and the lowest value is {lowest:.4g}")
    return np.asarray(np.maximum(shape.values, lowest) / mean)


def _over(numerator: Floats, denominator: Floats) -> Floats:
    """NaN where the `denominator` is not positive."""
    return np.asarray(numerator / _positive(denominator))


def _variance_of(side: Distribution, values: Floats) -> Floats:
    centred = values - side.within_bins.expectation(side.cdf[:1], values)
    return np.asarray(_expectation(side, centred**2) - _expectation(side, centred) ** 2)


def _variance(side: Distribution) -> Floats:
    return _variance_of(side, side.within_bins.values)


def _at_every_value(side: Distribution, function: Callable[[Floats, Floats], Floats]) -> Floats:
    """A `function` of the values and their (D, V) masses. The draws take fewer values."""
    whole, thinned = side.within_bins, side.within_bins.thinned(_POINTS_PER_BIN)
    drawn = function(thinned.values, thinned.masses(side.cdf))
    return np.asarray(drawn + (function(whole.values, whole.masses(side.cdf[:1])) - drawn[0]))


def _gini(side: Distribution) -> Floats:
    """∫ F (1 - F) over the mean."""

    def of_masses(values: Floats, masses: Floats) -> Floats:
        below = np.cumsum(masses, axis=1)[:, :-1]
        return _over((below * (1 - below)) @ np.diff(values), masses @ values)

    _incomes(side)
    return _at_every_value(side, of_masses)


def _theil(side: Distribution) -> Floats:
    """E (y / μ) log(y / μ), in which a zero adds nothing."""
    incomes = _incomes(side)
    mean = _positive(_expectation(side, incomes))
    logs = np.log(np.where(incomes > 0, incomes, 1.0))
    return np.asarray(_expectation(side, incomes * logs) / mean - np.log(mean))


def _positive(values: Floats) -> Floats:
    return np.where(values > 0, values, np.nan)


def _quantiles(side: Distribution, *levels: float) -> Floats:
    return side.within_bins.quantiles(side.cdf, np.array(levels)).T


def lorenz_ordinate(rank: float) -> Statistic:
    """The share of the total that lies below a `rank`. A row on the boundary is split."""

    def of(side: Distribution) -> Floats:
        _incomes(side)
        shape = side.within_bins
        if rank in (0, 1):
            return np.full(len(side.cdf), rank)
        return _over(shape.partial_means(side.cdf, np.array([rank]))[:, 0], shape.mean(side.cdf))

    return Statistic("lorenz", f"{rank:.10g}", of, _unit)


FIXED = {
    statistic.name: statistic
    for statistic in (
        MEAN,
        Statistic("variance", "Variance", _variance, lambda extent: extent**2 / 4),
        Statistic("sd", "SD", lambda side: np.sqrt(_variance(side).clip(0)), lambda r: r / 2),
        Statistic(
            "iqr",
            "IQR",
            lambda side: np.subtract(*_quantiles(side, 0.75, 0.25)),
            float,
            lambda side: np.array([0.25, 0.75]),
        ),
        Statistic("gini", "Gini", _gini, _unit),
        Statistic("theil", "Theil", _theil),
        Statistic(
            "var_log",
            "Variance of logs",
            lambda side: _variance_of(side, np.log(_incomes(side, positive=True))),
        ),
    )
}


def ratio(name: str, upper: float, lower: float) -> Statistic:
    """That of the quantiles at two levels."""

    def of(side: Distribution) -> Floats:
        above, below = _quantiles(side, upper, lower)
        if below[0] <= 0:
            raise Undefined(f"it needs a positive {lower:g}-quantile, which is {below[0]:.4g}")
        return _over(above, below)

    return Statistic(
        name,
        name,
        of,
        ranks=lambda side: np.array([lower, upper]),
        in_draws=f"the {lower:g}-quantile is 0 or less",
    )


def atkinson(aversion: float) -> Statistic:
    """One less the power mean of order 1 - `aversion`, over the mean."""

    def of(side: Distribution) -> Floats:
        incomes, power = _incomes(side, positive=aversion >= 1), 1 - aversion
        if power:
            equivalent = _positive(_expectation(side, incomes**power)) ** (1 / power)
        else:
            equivalent = np.exp(_expectation(side, np.log(incomes)))
        return 1 - _over(equivalent, _expectation(side, incomes))

    return Statistic("atkinson", f"Atkinson ({aversion:g})", of, _unit)


def top_share(top: float) -> Statistic:
    """The share of the total that the `top` part of the distribution has."""
    rest, label = lorenz_ordinate(1 - top), f"Top {100 * top:.10g}% share"
    return Statistic("top_share", label, lambda side: 1 - rest.of(side), _unit)


def share_below(line: float, shown: str) -> Statistic:
    """Strictly below a `line`, which is `shown` so."""

    def of(side: Distribution) -> Floats:
        return _expectation(side, 1.0 * (side.within_bins.values < line))

    label = f"Share below {shown}"
    return Statistic("share_below", label, of, _unit, lambda side: of(side)[:1], line=line)


def _poverty(name: str, power: int, line: float, shown: str) -> Statistic:
    """Foster, Greer and Thorbecke's mean power of the shortfall, as a share of the line."""

    def of(side: Distribution) -> Floats:
        if not 0 < line < np.inf:
            raise Undefined(f"it needs a positive line, which is {shown}")
        return _expectation(side, (1 - side.within_bins.values / line).clip(0) ** power)

    def ranks(side: Distribution) -> Floats:
        return np.asarray(share_below(line, shown).of(side)[0] * np.array([0.25, 0.5, 1.0]))

    label = f"{name.replace('_', ' ').capitalize()} at {shown}"
    return Statistic(name, label, of, ranks=ranks, line=line)


def mean_above(line: float, shown: str) -> Statistic:
    """The mean of the outcomes strictly above a `line`."""

    def of(side: Distribution) -> Floats:
        values = side.within_bins.values
        share = _expectation(side, 1.0 * (values > line))
        if share[0] <= 0:
            raise Undefined(f"no outcome lies above {shown}")
        return _over(_expectation(side, values * (values > line)), share.round(14))

    in_draws = f"no outcome lies above {shown}"
    return Statistic("mean_above", f"Mean above {shown}", of, float, line=line, in_draws=in_draws)


AT_A_LINE: dict[str, Callable[[float, str], Statistic]] = {
    "share_below": share_below,
    "poverty_gap": partial(_poverty, "poverty_gap", 1),
    "poverty_severity": partial(_poverty, "poverty_severity", 2),
    "mean_above": mean_above,
}


def of_function(function: Function) -> Statistic:
    """The user's own, of values and their probabilities."""
    name = getattr(function, "__name__", "statistic").strip("<>")

    def by_draw(values: Floats, masses: Floats) -> Floats:
        with np.errstate(all="ignore"):
            results = [function(values[each != 0], each[each != 0]) for each in masses]
        numbers = np.asarray(results)
        if numbers.ndim != 1 or numbers.dtype.kind not in "fiub":
            raise DrdidError(
                f"The function {name}(values, probabilities) must return one finite number; it "
                f"began with {results[0]!r}."
            )
        return np.where(np.isfinite(numbers), numbers, np.nan)

    def of(side: Distribution) -> Floats:
        if np.isnan((values := _at_every_value(side, by_draw))[0]):
            raise Undefined("the function gives no finite number")
        return values

    return Statistic(name, name, of)
