"""Simulated people within states, for policies that states set."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from drdid.numerics.arrays import Bools, Floats

# The noise of log wages is logistic, with a standard deviation near 0.55.
_SCALE = 0.3


def simulate_states(
    *,
    treated: int = 3,
    controls: int = 40,
    periods: int = 12,
    cohorts: Sequence[int] = (10,),
    people: int = 400,
    effect: float = 0.1,
    drift: float = 0.0,
    eligible: bool = False,
    seed: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Repeated cross-sections of log wages, under a policy that lifts the low ones most.

    Parameters
    ----------
    treated, controls : int
        The numbers of states. The treated come first.
    periods : int
        Years run from 1 to this.
    cohorts : sequence of int
        The first treated years, which the treated states take in turn.
    people : int
        The median number in a state and year.
    effect : float
        The gain in the middle of the distribution. It is twice that at the bottom, and nothing at
        the top.
    drift : float
        The standard deviation of the states' own yearly trends in location. They also have cycles,
        and trends in spread, of a like size. The treated states' trends are above the others' by
        one standard deviation, so that trends are not parallel.
    eligible : bool
        If True, the policy reaches only some people. They have lower wages and a national trend of
        their own, and each cohort's states share a trend too.
    seed : int, numpy.random.Generator or None

    Returns
    -------
    pandas.DataFrame
        `state`, `year`, `cohort` (0 if never treated), `skill` (0, 1 or 2), `y`, `y_untreated`,
        and if asked `eligible`.

    Examples
    --------
    >>> simulate_states(periods=3, cohorts=[3], people=20)["state"].nunique()
    43
    """
    rng, n_states = np.random.default_rng(seed), treated + controls
    start = np.append(np.resize(cohorts, treated), np.zeros(controls, dtype=int))
    sizes = np.maximum(people * rng.lognormal(0, 0.6, n_states), 5).astype(int)
    state, year = np.divmod(
        np.repeat(np.arange(n_states * periods), sizes.repeat(periods)), periods
    )
    location, log_scale = _paths(rng, start > 0, periods, drift)
    frame = pd.DataFrame({"state": state, "year": year + 1, "cohort": start[state]})
    mean, reached = location[state, year], (start[state] > 0) & (year + 1 >= start[state])
    skill = rng.binomial(2, 0.5 + 0.1 * (start[state] > 0))
    if eligible:
        order = np.unique(start, return_inverse=True)[1]
        share = rng.beta(10 + 8 * (order % 2), 15)
        frame["eligible"] = is_eligible = (rng.random(len(state)) < share[state]).astype(int)
        skill = np.where(is_eligible, rng.binomial(2, 0.4, len(state)), skill)
        mean = mean + is_eligible * (0.04 * year - 0.2) + 0.03 * order[state] * year * (1 + skill)
        mean += is_eligible * rng.normal(0, 0.01, (n_states, periods))[state, year]
        reached &= is_eligible > 0
    noise = _SCALE * np.exp(log_scale[state, year]) * rng.logistic(size=len(state))
    untreated = mean + 0.3 * (skill - 1) + noise
    gain = effect * (1 - np.tanh(untreated - 0.02 * year))
    return frame.assign(skill=skill, y=untreated + reached * gain, y_untreated=untreated)


def _paths(
    rng: np.random.Generator, is_treated: Bools, periods: int, drift: float
) -> tuple[Floats, Floats]:
    """(states, periods): each state's location, and the log of its noise's scale."""
    time = np.arange(periods) - (periods - 1) / 2
    trend, cycle, widening = drift * rng.normal(size=(3, len(is_treated), 1))
    trend[is_treated] = drift + trend[is_treated] / 2
    cycle[is_treated] /= 2
    widening[is_treated] /= 2
    shocks = rng.normal(0, 0.015, (2, len(is_treated), periods))
    levels = rng.normal(0, 0.1, (len(is_treated), 1)) + 0.02 * np.arange(periods)
    return levels + trend * time + 3 * cycle * np.cos(time) + shocks[0], widening * time + shocks[1]
