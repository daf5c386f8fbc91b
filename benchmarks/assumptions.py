"""Designs in which the logit is wrong, and each other method under its own assumption."""

from functools import partial

import numpy as np
import pandas as pd
from scoring import Sample, Table

EFFECT = 0.3
COHORTS = {"cohort": "cohort", "time": "t"}


def with_history(rng, rows, gap=1.0, trend=0.5, is_log=False):
    """Normal outcomes in five periods, of which the last is treated; or their exponentials."""
    group, t = np.divmod(np.repeat(np.arange(10), rows), 5)
    y = gap * group + trend * (t - 4) + rng.normal(size=len(t))
    y = (np.exp(y / 2) if is_log else y) + EFFECT * group * (t == 4)
    data = pd.DataFrame({"y": y, "t": t + 1, "cohort": 5 * group})
    return Sample("y ~ 1", data, COHORTS, EFFECT)


def mixture(rng, right):
    """The logit holds in each of 20 states. The controls' levels lie far apart."""
    state, t = np.divmod(np.repeat(np.arange(100), 150), 5)
    group, level = state % 2, np.linspace(-1, 1, 20)[state]
    y = np.where(group, 0.5, 3.0) * level + 0.5 * t + rng.logistic(size=len(t))
    columns = {"y": y + EFFECT * group * (t == 4), "t": t + 1, "cohort": 5 * group, "state": state}
    return Sample(f"y ~ {right}", pd.DataFrame(columns), COHORTS, EFFECT)


WRONG_LOGIT = Table.of(
    {
        "Normal, gap 1, 500 rows a cell": (200, partial(with_history, rows=500)),
        "The same, 5,000 rows": (200, partial(with_history, rows=5000)),
        "Lognormal, 5,000 rows": (200, partial(with_history, rows=5000, is_log=True)),
        "Normal, no gap: it is right": (200, partial(with_history, rows=5000, gap=0)),
        "A mixture of states": (200, partial(mixture, right="1")),
        "With state intercepts": (100, partial(mixture, right="C(state) | 1 | 1")),
    },
    ("Power", "Noted", "Backtest covers"),
)


def untreated(method, rank, group, period, x):
    """Outcomes from a normal `rank` score, under each method's assumption and no other's."""
    if method == "shift":
        return (1 - 0.3 * group) * rank + 0.7 * group + x * (0.5 + 0.4 * period) + 0.5 * period
    if method == "qdid":
        return (1 - 0.3 * group + 0.4 * period) * rank + 0.7 * group + 0.5 * period
    score = (1 - 0.3 * group) * rank + 0.3 * group
    return np.sinh(0.4 * score) * (2.5 + period) + x * (0.5 + 0.4 * period) + 0.5 * period


def own_assumption(
    rng, method, rows=1000, covariate=False, panel=False, design="two by two", shocks=(0, 0)
):
    """States have `shocks` in rank and in level."""
    n_periods, kinds = 4 if design == "staggered" else 2, 1 + (design == "triple")
    n_states = 40 if design != "few treated" else 33
    unit, period = np.divmod(np.arange(2 * rows * kinds * n_periods), n_periods)
    state, eligible = unit % n_states, unit // n_states % kinds == 0
    group = state < (20 if design != "few treated" else 3)
    cohort = group * (n_periods - (state % 2) * (design == "staggered"))
    lasting, x = rng.normal(size=(2, len(unit)))[:, unit if panel else slice(None)]
    rank = 0.8 * lasting + 0.6 * rng.normal(size=len(unit))
    by_state = rng.normal(size=(n_states, n_periods))[state, period]
    rank += shocks[0] * by_state
    time = period / (n_periods - 1)
    y = untreated(method, rank, group, time, covariate * (x + 0.5 * group))
    if design == "triple":  # The place's trend comes last, as the maps are composed.
        y = (
            np.where(eligible, y, untreated(method, rank, group, 0.4 * time, 0))
            + 0.4 * group * time
        )
    y += shocks[1] * by_state + EFFECT * (group & eligible & (period + 1 >= cohort))
    columns = {"y": y, "x": x + 0.5 * group, "t": period + 1, "cohort": cohort, "id": unit}
    data = pd.DataFrame(columns | {"state": state, "eligible": eligible})
    data["w"] = rng.lognormal(0, 0.4, len(unit))[unit]
    roles = {"cohort": "cohort", "time": "t", "id": "id" if panel else None}
    arguments = roles | ROLES[design] | {"method": method}
    return Sample("y ~ x" if covariate else "y ~ 1", data, arguments, EFFECT)


ROLES = {
    "two by two": {},
    "staggered": {"control": "not_yet", "weights": "w", "cluster": "state"},
    "triple": {"eligible": "eligible"},
    "few treated": {"cluster": "state"},
}
RUNS = {
    "200 rows a cell": (300, {"rows": 200}),
    "a covariate, panel": (100, {"covariate": True, "panel": True}),
    "staggered": (150, {"design": "staggered"}),
    "triple": (150, {"design": "triple"}),
    "3 treated states": (200, {"design": "few treated", "rows": 3300, "shocks": (0.08, 0)}),
    "with equal shocks": (200, {"design": "few treated", "rows": 3300, "shocks": (0, 0.08)}),
}
METHODS = Table.of(
    {
        f"`{method}`, {name}": (n_samples, partial(own_assumption, method=method, **run))
        for method in ("shift", "qdid", "cic")
        for name, (n_samples, run) in RUNS.items()
        if not (method == "qdid" and "covariate" in run)
    }
)
