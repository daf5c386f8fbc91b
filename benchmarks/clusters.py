"""Clustered designs: few clusters, few treated ones, a changing mix, and stratified surveys."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import hadamard
from scoring import Sample, Table

EFFECT = 0.3
STATES = {"cohort": "cohort", "time": "period", "cluster": "state"}
# People a year in 50 states, from 61 to 2,600.
SIZES = np.round(400 * np.exp(0.8 * stats.norm.ppf((np.arange(50) + 0.5) / 50))).astype(int)


def two_waves(rng, sizes, treated, level=0.3, shock=0.0):
    """States with these `sizes`, of which the first are `treated`."""
    state = np.tile(np.repeat(np.arange(len(sizes)), sizes), 2)
    period = np.repeat([0, 1], len(state) // 2)
    data = pd.DataFrame({"state": state, "period": period + 1, "cohort": 2 * (state < treated)})
    data["level"] = level * rng.normal(size=len(sizes))[state]
    y = data.level + 0.1 * period + shock * rng.normal(size=(len(sizes), 2))[state, period]
    return data.assign(y=y + rng.normal(size=len(data)) + EFFECT * (data.period == data.cohort))


def few_clusters(rng, each):
    sizes = np.ceil(40 * np.exp(rng.normal(size=2 * each))).astype(int) + 4
    data = two_waves(rng, sizes, each, shock=0.15)
    return Sample("y ~ 1", data, STATES | {"inference": "multiplier"}, EFFECT)


def changing_mix(rng, composition):
    """The second wave samples the poor treated states less."""
    data = two_waves(rng, [100] * 80, 40, level=1.0)
    is_poor = (data.period == data.cohort) & (data.level < -0.5)
    data = data[~is_poor | (rng.random(len(data)) < 1 / 3)]
    return Sample("y ~ 1", data, STATES | {"composition": composition}, EFFECT)


def few_treated(rng, treated, louder=1, as_means=False):
    """States have shocks that persist over four years. The treated's are `louder`."""
    is_treated = np.isin(np.arange(50), treated)
    shocks = rng.normal(0, 0.1, (50, 4)) * np.where(is_treated, louder, 1)[:, None]
    for year in range(1, 4):
        shocks[:, year] = 0.7 * shocks[:, year - 1] + np.sqrt(1 - 0.7**2) * shocks[:, year]
    state, year = np.divmod(np.repeat(np.arange(200), np.repeat(SIZES, 4)), 4)
    y = rng.normal(0, 0.4, 50)[state] + 0.1 * year + shocks[state, year]
    y += rng.logistic(size=len(y)) + EFFECT * is_treated[state] * (year >= 2)
    columns = {"state": state, "period": year + 1, "cohort": 3 * is_treated[state], "y": y, "n": 1}
    data = pd.DataFrame(columns)
    if as_means:
        by_year = data.groupby(["state", "period", "cohort"], as_index=False)
        data = by_year.agg(y=("y", "mean"), n=("n", "sum"))
    return Sample("y ~ 1", data, STATES | {"weights": "n" if as_means else None}, EFFECT)


def stratified(rng, variance):
    """Each of 31 strata has effects on every cell, which sum to zero over the strata."""
    unit = np.repeat(np.arange(62), 60)
    (stratum, psu), (young, post) = np.divmod(unit, 2), rng.integers(2, size=(2, len(unit)))
    y = 0.4 * np.cos(2 * np.pi * stratum / 31 + np.pi / 2 * (2 * young + post)) + 0.2 * post
    y += 0.15 * rng.normal(size=(62, 2, 2))[unit, young, post] + rng.normal(size=len(unit))
    columns = {"y": y + EFFECT * young * post, "young": young, "post": post, "unit": unit}
    data = pd.DataFrame(columns | {"stratum": stratum, "weight": rng.lognormal(3, 0.4, len(unit))})
    factors = 1.0 + hadamard(32)[1 + stratum] * (2 * psu[:, None] - 1)
    replicates = pd.DataFrame(factors * data[["weight"]].to_numpy()).add_prefix("half")
    design = {
        "strata": {"strata": "stratum", "cluster": "unit"},
        "replicates": {"replicates": list(replicates), "replicate_scale": 1 / 32},
        "clusters": {"cluster": "unit"},
    }[variance]
    roles = {"group": "young", "time": "post", "weights": "weight"}
    return Sample("y ~ 1", data.join(replicates), roles | design, EFFECT)


FIVE = [0, 12, 25, 37, 49]
FEW_TREATED = Table.of(
    {
        "The largest state": (200, partial(few_treated, treated=[49])),
        "The smallest": (200, partial(few_treated, treated=[0])),
        "Five": (200, partial(few_treated, treated=FIVE)),
        "Five, with a row a year": (200, partial(few_treated, treated=FIVE, as_means=True)),
        "One, with twice the shocks": (200, partial(few_treated, treated=[25], louder=2)),
        "Five, with twice the shocks": (200, partial(few_treated, treated=FIVE, louder=2)),
    },
    ("Power", "Pre-trend rejects"),
    "Treated",
)
CLUSTERS = Table.of(
    {
        "5 unequal clusters a group": (300, partial(few_clusters, each=5)),
        "25 a group": (300, partial(few_clusters, each=25)),
        "The mix of clusters changes": (100, partial(changing_mix, composition=None)),
        "With `composition=`": (200, partial(changing_mix, composition="state")),
        "A survey, with `strata=`": (300, partial(stratified, variance="strata")),
        "With `replicates=`": (300, partial(stratified, variance="replicates")),
        "With its clusters alone": (100, partial(stratified, variance="clusters")),
    }
)
