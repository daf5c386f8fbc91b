"""A simulated rise in the minimum wage, which moves mass within a distribution."""

import numpy as np
import pandas as pd

_STATES, _RAISING, _FLOOR = 40, 15, 9.0


def simulate_minimum_wage(
    *, people: int = 400_000, seed: int | np.random.Generator | None = 0
) -> pd.DataFrame:
    """Hourly wages from 2014 to 2019 in 40 states, of which 15 raise their minimum to 9 in 2018.

    Of the workers who would have earned less, one in five loses the job, and the rest are paid 9 or
    a little more.

    Parameters
    ----------
    people : int
        The number of rows.
    seed : int, numpy.random.Generator or None

    Returns
    -------
    pandas.DataFrame
        `state`, `year`, `raised` (whether the new minimum is in force), `wage` (in quarters, and
        zero without a job), `college` and `age` ("young" or "older").

    Examples
    --------
    >>> wages = simulate_minimum_wage(people=5000)
    >>> float(wages.query("raised and wage > 0")["wage"].min())
    9.0
    """
    rng = np.random.default_rng(seed)
    state, year = rng.integers(_STATES, size=people), rng.integers(6, size=people)
    young, college = rng.random(people) < 0.3, rng.random(people) < 0.3 + 0.05 * (state < _RAISING)
    shocks = rng.normal(0, 0.05, _STATES)[state] + rng.normal(0, 0.005, (_STATES, 6))[state, year]
    log_wage = 2.55 - 0.25 * young + 0.3 * college + 0.01 * year + shocks
    wage = np.exp(log_wage + 0.2 * rng.logistic(size=people))
    wage = np.ceil(4 * wage.clip(max=40)) / 4 * (rng.random(people) > 0.2)
    raised = (state < _RAISING) & (year >= 4)
    bound = raised & (wage > 0) & (wage < _FLOOR)
    wage[bound] = ((_FLOOR + 0.25 * rng.poisson(1.5, people)) * (rng.random(people) > 0.2))[bound]
    frame = pd.DataFrame({"state": state, "year": 2014 + year, "raised": raised, "wage": wage})
    return frame.assign(college=1 * college, age=np.where(young, "young", "older"))
