"""Simulated restaurants, built so that the logit model holds and the truth has a closed form.

Every outcome is an increasing function of a latent index plus standard logistic noise. Noise is
made from correlated normal scores, so that its margins stay logistic whatever ties it together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from drdid.core.notes import check_choice
from drdid.numerics.arrays import Floats, Ints

DesignName: TypeAlias = Literal["mild", "confounded"]
OutcomeName: TypeAlias = Literal["continuous", "count", "zeros", "heavy"]

_SHARES = np.array([0.42, 0.20, 0.24, 0.14])
_CONTROL_SHARES = {"mild": _SHARES, "confounded": np.array([0.20, 0.35, 0.15, 0.30])}
_LEVELS = np.array([0.0, -2.2, -0.4, -0.3])
_TRENDS = {
    "mild": np.array([-0.3, -0.1, -0.4, -0.2]),
    "confounded": np.array([0.6, -1.2, 0.0, -0.6]),
}
_OWNED_SHARE, _OWNED, _GROUP_GAP = 0.34, -0.3, -0.4
_UNIT_CORRELATION, _CLUSTER_CORRELATION = 0.5, 0.05
_OUTCOMES: dict[str, Callable[[Floats], Floats]] = {
    "continuous": lambda latent: 20 + 4 * latent,
    "count": lambda latent: np.floor(np.maximum(6 + 1.5 * latent, 0)),
    "zeros": lambda latent: np.maximum(4 * latent + 1.2, 0),
    "heavy": lambda latent: 20 * np.exp(latent / 3),
}


def _index(design: str, franchise: Ints, owned: Ints, group: ArrayLike, time: ArrayLike) -> Floats:
    level = _LEVELS[franchise] + _OWNED * owned + np.multiply(_GROUP_GAP, group)
    return np.asarray(level + _TRENDS[design][franchise] * time)


def _logistic(scores: Floats) -> Floats:
    return np.asarray(special.log_ndtr(scores) - special.log_ndtr(-scores))


def _stores(
    rng: np.random.Generator, design: str, group: Ints, periods: int, panel: bool
) -> pd.DataFrame:
    """A row per unit and period. In repeated cross-sections every row is a new unit."""
    check_choice("design", design, _TRENDS)
    n_units = len(group) * (1 if panel else periods)
    unit = np.arange(len(group) * periods) // (periods if panel else 1)
    treated = np.repeat(group, periods)
    uniform = rng.random(n_units)[unit]
    cuts = np.where(treated[:, None], _SHARES, _CONTROL_SHARES[design]).cumsum(axis=1)[:, :-1]
    return pd.DataFrame(
        {
            "id": unit,
            "group": treated,
            "post": np.tile(np.arange(periods), len(group)),
            "franchise": pd.Categorical.from_codes(
                (uniform[:, None] > cuts).sum(axis=1), pd.Index(list("ABCD"))
            ),
            "owned": (rng.random(n_units) < _OWNED_SHARE).astype(int)[unit],
        }
    )


def _scores(
    rng: np.random.Generator, unit: ArrayLike, correlation: float, individual: Floats | None = None
) -> Floats:
    """Standard normal scores with this correlation among the rows of a unit."""
    unit = np.asarray(unit)
    individual = rng.standard_normal(len(unit)) if individual is None else individual
    shared = rng.standard_normal(unit.max() + 1)[unit]
    return np.asarray(np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * individual)


def _untreated_index(design: str, frame: pd.DataFrame, time: ArrayLike) -> Floats:
    franchise = frame["franchise"].cat.codes.to_numpy()
    return _index(design, franchise, frame["owned"].to_numpy(), frame["group"].to_numpy(), time)


def simulate(
    design: DesignName = "mild",
    *,
    controls: int = 1000,
    treated: int = 1000,
    outcome: OutcomeName = "continuous",
    effect: float = 0.5,
    panel: bool = True,
    clusters: int | None = None,
    weighted: bool = False,
    seed: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Two periods of data for which ``y ~ franchise + owned`` is the right model.

    Parameters
    ----------
    design : {"mild", "confounded"}
        Trends differ a little by franchise; or by up to 1.8 logits, and the groups have
        different shares of each franchise.
    controls, treated : int
        Units in each group.
    outcome : {"continuous", "count", "zeros", "heavy"}
        20 + 4 × latent; whole numbers; about 60% zeros; or a Pareto tail of index 3.
    effect : float
        The shift in logits. With the default, every continuous quantile effect is 2.
    panel : bool
        If False, repeated cross-sections.
    clusters : int, optional
        Add a column `cluster`, half of them treated, with a shock to each in each period.
    weighted : bool
        Add a column `weight` of unequal sampling weights.
    seed : int, numpy.random.Generator or None

    Returns
    -------
    pandas.DataFrame
        `id`, `group`, `post`, `franchise`, `owned`, `y`, and `y_untreated`, which real data
        never show. `truth` gives the population's effects.

    Examples
    --------
    >>> simulate(controls=79, treated=331).shape
    (820, 7)
    """
    check_choice("outcome", outcome, _OUTCOMES)
    rng = np.random.default_rng(seed)
    frame = _stores(rng, design, np.repeat([0, 1], [controls, treated]), 2, panel)
    scores = _scores(rng, frame["id"], _UNIT_CORRELATION)
    if clusters is not None:
        frame["cluster"] = np.arange(len(frame)) // 2 % (clusters // 2) * 2 + frame["group"]
        scores = _scores(rng, 2 * frame["cluster"] + frame["post"], _CLUSTER_CORRELATION, scores)
    if weighted:
        frame["weight"] = rng.lognormal(0.0, 0.6, frame["id"].max() + 1)[frame["id"]]
    latent = _untreated_index(design, frame, frame["post"].to_numpy()) + _logistic(scores)
    shift = effect * (frame["group"] * frame["post"]).to_numpy()
    return frame.assign(
        y=_OUTCOMES[outcome](latent + shift), y_untreated=_OUTCOMES[outcome](latent)
    )


def simulate_joint(
    *,
    controls: int = 1000,
    treated: int = 1000,
    outcome: OutcomeName = "continuous",
    effect: float = 0.0,
    correlation: float | tuple[float, float, float, float] = -0.5,
    seed: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """A two-period panel with two outcomes, tied by a Gaussian copula given the covariates.

    Parameters
    ----------
    controls, treated, outcome, seed
        As in `simulate`, whose mild design `y` follows. `z` rises where `y` falls.
    effect : float
        The shift of both outcomes, in logits.
    correlation : float or four floats
        The copula's correlation; or one for the controls before and after and the treated before
        and after. Without treatment the last would follow from the first three, with parallel
        trends in atanh.

    Returns
    -------
    pandas.DataFrame
        The columns of `simulate`, with `z` and `z_untreated`.

    Examples
    --------
    >>> data = simulate_joint(correlation=(-0.5, -0.5, -0.5, 0.0))  # changes dependence alone
    >>> bool((data["y"] == data["y_untreated"]).all())
    True
    """
    check_choice("outcome", outcome, _OUTCOMES)
    rng = np.random.default_rng(seed)
    frame = _stores(rng, "mild", np.repeat([0, 1], [controls, treated]), 2, True)
    cell = (2 * frame["group"] + frame["post"]).to_numpy()
    observed = np.broadcast_to(np.arctanh(correlation), 4)
    untreated = np.append(observed[:3], observed[1] + observed[2] - observed[0])
    first, other = (_scores(rng, frame["id"], _UNIT_CORRELATION) for _ in range(2))
    index = _untreated_index("mild", frame, frame["post"].to_numpy())
    for suffix, u, shift in (("", observed, effect * (cell == 3)), ("_untreated", untreated, 0.0)):
        second = np.tanh(u)[cell] * first + other / np.cosh(u)[cell]
        frame[f"y{suffix}"] = _OUTCOMES[outcome](index + _logistic(first) + shift)
        frame[f"z{suffix}"] = _OUTCOMES[outcome](-1 - index / 2 + _logistic(second) + shift)
    return frame


def simulate_staggered(
    *,
    units: int = 2000,
    periods: int = 6,
    cohorts: tuple[int, ...] = (3, 4, 5),
    effect: float = 0.25,
    spread_trend: float = 0.0,
    seed: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """A panel with staggered adoption and effects that grow with time since treatment.

    Parameters
    ----------
    units : int
        They are shared equally among the cohorts and the never treated.
    periods : int
        Periods run from 1 to this.
    cohorts : tuple of int
        The first treated periods.
    effect : float
        At event time e ≥ 0 every quantile effect is 4 × `effect` × (e + 1).
    spread_trend : float
        The growth per period in the log of the cohorts' noise, which breaks parallel trends in
        the distribution and leaves them in the mean.
    seed : int, numpy.random.Generator or None

    Returns
    -------
    pandas.DataFrame
        `id`, `period`, `cohort` (0 if never treated), `franchise`, `owned`, `y`, `y_untreated`.

    Examples
    --------
    >>> sorted(simulate_staggered(units=40)["cohort"].unique().tolist())
    [0, 3, 4, 5]
    """
    rng = np.random.default_rng(seed)
    cohort = np.resize([0, *cohorts], units)
    frame = _stores(rng, "mild", (cohort > 0).astype(int), periods, True)
    cohort, time = np.repeat(cohort, periods), frame["post"].to_numpy()
    noise = _logistic(_scores(rng, frame["id"], _UNIT_CORRELATION))
    noise *= np.exp(spread_trend * (cohort > 0) * (time - (periods - 1) / 2))
    latent = _untreated_index("mild", frame, time / 2) + 0.1 * cohort + noise
    shift = effect * (cohort > 0) * np.maximum(time + 2 - cohort, 0)
    frame = frame.assign(period=time + 1, cohort=cohort)[
        ["id", "period", "cohort", "franchise", "owned"]
    ]
    return frame.assign(y=20 + 4 * (latent + shift), y_untreated=20 + 4 * latent)


@dataclass(frozen=True)
class Truth:
    """The population distributions of the treated group after treatment. `truth` makes it.

    Each method gives the treated value and the counterfactual one, along the first axis.

    Examples
    --------
    >>> treated, counterfactual = truth().mean()
    >>> round(float(treated - counterfactual), 6)
    2.0
    """

    _latent: Floats
    _cdfs: Floats
    _outcome: Callable[[Floats], Floats]

    def cdf(self, y: ArrayLike) -> Floats:
        """P(Y ≤ y).

        Parameters
        ----------
        y : float or sequence of float
            Values of the outcome.

        Examples
        --------
        >>> truth(outcome="zeros").cdf(0).round(2)
        array([0.61, 0.71])
        """
        values = self._outcome(self._latent)
        return np.asarray(
            self._cdfs[:, np.maximum(np.searchsorted(values, y, side="right") - 1, 0)]
        )

    def quantiles(self, q: ArrayLike) -> Floats:
        """The quantiles at levels `q`.

        Parameters
        ----------
        q : float or sequence of float
            Quantile levels, between 0 and 1.

        Examples
        --------
        >>> truth(outcome="count").quantiles(0.5).tolist()
        [4.0, 4.0]
        """
        return self._outcome(
            np.array([np.interp(np.asarray(q), cdf, self._latent) for cdf in self._cdfs])
        )

    def mean(self) -> Floats:
        """The means.

        Examples
        --------
        >>> truth(effect=0.0).mean().round(1)
        array([14.6, 14.6])
        """
        return np.asarray(
            np.diff(self._cdfs) @ self._outcome((self._latent[1:] + self._latent[:-1]) / 2)
        )


def truth(
    design: DesignName = "mild", *, outcome: OutcomeName = "continuous", effect: float = 0.5
) -> Truth:
    """The true distributions behind `simulate`, by quadrature with an error near 1e-4.

    Parameters
    ----------
    design, outcome, effect
        As in `simulate`; its other arguments do not change the truth.

    Returns
    -------
    Truth

    Examples
    --------
    >>> treated, counterfactual = truth("confounded").quantiles([0.1, 0.9])
    >>> (treated - counterfactual).round(3)
    array([2., 2.])
    """
    check_choice("design", design, _TRENDS)
    check_choice("outcome", outcome, _OUTCOMES)
    franchise, owned = np.divmod(np.arange(8), 2)
    shares = _SHARES[franchise] * np.where(owned, _OWNED_SHARE, 1 - _OWNED_SHARE)
    latent = np.linspace(-30, 30, 240_001)
    index = _index(design, franchise, owned, 1, 1)
    cdfs = [special.expit(latent[:, None] - index - shift) @ shares for shift in (effect, 0.0)]
    return Truth(latent, np.array(cdfs), _OUTCOMES[outcome])
