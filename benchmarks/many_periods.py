"""Staggered adoption, triple differences, switchers and synthetic weights."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special
from scoring import Sample, Table, effects_between

from drdid import datasets

STATES = {"cohort": "cohort", "time": "year", "cluster": "state"}
PERIODS = 4


def staggered(rng, spread_trend=0.0):
    seed = int(rng.integers(2**31))
    data = datasets.simulate_staggered(units=2000, spread_trend=spread_trend, seed=seed)
    rows = data[(data.cohort > 0) & (data.period >= data.cohort)]
    roles = {"cohort": "cohort", "time": "period", "id": "id"}
    return Sample("y ~ 1", data, roles, effects_between(rows.y, rows.y_untreated))


def not_yet(rng, levels, rows, treated_rows):
    """Cohorts with these `levels` share a trend. Only the first is treated within the sample."""
    cohort = np.repeat(list(levels), [treated_rows] + [rows] * (len(levels) - 1))
    cohort, time = np.repeat(cohort, max(levels)), np.tile(np.arange(max(levels)) + 1, len(cohort))
    y = pd.Series(levels)[cohort].to_numpy() + time + rng.logistic(size=len(time))
    data = pd.DataFrame({"y": y + 0.5 * (time == cohort), "cohort": cohort, "time": time})
    roles = {"cohort": "cohort", "time": "time", "control": "not_yet"}
    return Sample("y ~ 1", data[(time <= 2) | (cohort == 0)], roles, 0.5)


def states(rng, right="1", options=None, **design):
    data = datasets.simulate_states(**design, seed=int(rng.integers(2**31)))
    rows = data[data.y != data.y_untreated]
    return Sample(f"y ~ {right}", data, STATES | options, effects_between(rows.y, rows.y_untreated))


def doses(rng, places, people=1, stay=0.4, shock=0.0):
    """With the outcome `y`, and the outcome `stayed` under the first dose."""
    first = rng.integers(3, size=places)
    start = np.where(rng.random(places) < stay, PERIODS, rng.integers(1, PERIODS, places))
    way = np.where(first == 1, rng.choice([1, -1], places), np.where(first == 0, 1, -1))
    again = rng.choice([0, 1, -1], places, p=[2 / 3, 1 / 6, 1 / 6])
    place, t = np.divmod(np.arange(places * PERIODS).repeat(people), PERIODS)
    change = way[place] * ((t >= start[place]) + again[place] * (t > start[place]))
    lasting = rng.normal(size=places)[place] if people == 1 else rng.normal(size=len(t))
    normal = 0.7 * lasting + 0.51**0.5 * rng.normal(size=len(t))
    rank, x = (
        special.ndtr(normal),
        rng.normal(size=places * people)[place * people + np.arange(len(t)) % people],
    )
    level = 0.3 * first + 0.25 * way * (start < PERIODS)
    stayed = level[place] + t * (0.1 + 0.15 * first[place]) + 0.4 * x + special.logit(rank)
    stayed += shock * rng.normal(size=(places, PERIODS))[place, t]
    columns = {"place": place, "t": t, "dose": 1 + first[place] + change, "x": x, "stayed": stayed}
    columns |= {"y": stayed + change * rank, "way": way[place] * (t >= start[place])}
    return pd.DataFrame(columns)


@cache
def effects_of_doses():
    rows = doses(np.random.default_rng(1), 1_000_000).query("way != 0")
    return effects_between(*(np.where(rows.way == way, rows.y, rows.stayed) for way in (1, -1)))


def switchers(rng, unit="id", **shape):
    roles = {"treatment": "dose", "time": "t", unit: "place", "switchers": "both"}
    return Sample("y ~ 1", doses(rng, **shape), roles, effects_of_doses())


triple = partial(
    states,
    right="skill",
    options={"eligible": "eligible"},
    eligible=True,
    periods=2,
    cohorts=[2],
    controls=25,
)
SMALL_COHORTS = {2: 0} | dict(zip([0, *range(3, 10)], np.linspace(-2, 2, 8), strict=True))
DESIGNS = Table.of(
    {
        "Three cohorts, six periods": (150, staggered),
        "Their spread was growing": (50, partial(staggered, spread_trend=0.15)),
        "Unlike not-yet-treated cohorts": (
            300,
            partial(not_yet, levels={2: 0, 3: -2, 4: 2, 0: 1}, rows=1000, treated_rows=1000),
        ),
        "Eight of them, of 15 rows": (
            200,
            partial(not_yet, levels=SMALL_COHORTS, rows=15, treated_rows=120),
        ),
        "Triple difference, 15 places": (200, partial(triple, treated=15)),
        "Triple difference, one place": (200, partial(triple, treated=1)),
        "Switchers, 1,000 units": (150, partial(switchers, places=1000)),
        "Switchers, 60 units": (150, partial(switchers, places=60, stay=0.7)),
        "Switchers, 50 states": (
            100,
            partial(switchers, unit="cluster", places=50, people=60, shock=0.1),
        ),
    },
    ("Power", "Pre-trend rejects"),
)
synthetic = partial(states, options={"control": "synthetic", "events": (0, 9)}, people=600)
SYNTHETIC = Table.of(
    {
        "Parallel trends, one state": (100, partial(synthetic, treated=1)),
        "Drift, one state": (100, partial(synthetic, treated=1, drift=0.012)),
        "Drift, ten states": (100, partial(synthetic, treated=10, drift=0.012)),
        "The same, without the weights": (
            100,
            partial(synthetic, treated=10, drift=0.012, options={"events": (0, 9)}),
        ),
        "Drift, three states, four earlier years": (
            150,
            partial(synthetic, drift=0.012, periods=7, cohorts=[5]),
        ),
    },
    ("Power", "Pre-trend rejects"),
)
