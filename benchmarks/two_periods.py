"""Designs in which the logit holds: from small samples to groups whose tails do not overlap."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scoring import LEVELS, Sample, Table

from drdid import datasets

CELLS = {"group": "group", "time": "post"}
SMALL = {"controls": 79, "treated": 331}


@cache
def true_effects(design, outcome):
    true = datasets.truth(design, outcome=outcome)
    return np.append(np.subtract(*true.mean()), np.subtract(*true.quantiles(LEVELS)))


def stores(rng, design="mild", outcome="continuous", options=None, **more):
    data = datasets.simulate(seed=int(rng.integers(2**31)), design=design, outcome=outcome, **more)
    roles = CELLS | {"id": "id", "weights": "weight" if "weighted" in more else None}
    return Sample(
        "y ~ franchise + owned", data, roles | (options or {}), true_effects(design, outcome)
    )


def cells(rows):
    group, post = np.divmod(np.repeat(np.arange(4), rows), 2)
    return pd.DataFrame({"group": group, "post": post})


def many_covariates(rng, number=20):
    """The groups differ in three covariates, of which two have a trend of their own."""
    data = cells(500)
    x = rng.normal(size=(len(data), number))
    x[:, :3] += 0.4 * data[["group"]].to_numpy()
    y = x @ (0.6 / np.sqrt(1 + np.arange(number))) + 0.3 * data.post - 0.4 * data.group
    y += 0.5 * (x[:, 0] + x[:, 1] + data.group) * data.post + rng.logistic(size=len(data))
    return Sample("y ~ .", data.join(pd.DataFrame(x).add_prefix("x")).assign(y=y), CELLS, 0.5)


def many_levels(rng):
    data = cells(500).assign(level=rng.integers(50, size=2000))
    y = 0.3 * data.post + (0.5 * data.post - 0.4) * data.group + rng.logistic(size=len(data))
    return Sample("y ~ C(level)", data.assign(y=y), CELLS, 0.5)


def unlike(rng, rows, gap=0.0, trend=0.0, group_scale=0.0, time_scale=0.0):
    """P(Y ≤ y) = Λ(scale × y - location), where both have a group shift and a time shift."""
    data = cells(rows)
    y = gap * data.group + trend * data.post + rng.logistic(size=len(data))
    y /= 1 + group_scale * data.group + time_scale * data.post
    return Sample("y ~ 1", data.assign(y=y + 0.5 * data.group * data.post), CELLS, 0.5)


TWO_PERIODS = Table.of(
    {
        "1,000 units a group": (300, stores),
        "Confounded by covariates": (200, partial(stores, design="confounded")),
        "Weights": (200, partial(stores, weighted=True)),
        "A heavy tail": (200, partial(stores, outcome="heavy")),
        "60% zeros": (200, partial(stores, outcome="zeros")),
        "A count": (200, partial(stores, outcome="count")),
        "79 controls, 331 treated": (400, partial(stores, **SMALL)),
        "20 covariates, 500 rows a cell": (200, many_covariates),
        "50 dummies, 500 rows a cell": (150, many_levels),
    }
)
SPREADS = {"group_scale": -0.4, "time_scale": -0.25}
GAP = {"gap": 2, "trend": 1, "group_scale": -0.3, "time_scale": -0.2}
OVERLAP = Table.of(
    {
        "Gap and trend of 0.3, 1,000 rows": (300, partial(unlike, rows=1000, gap=0.5, trend=0.5)),
        "Spreads differ, 300 rows": (300, partial(unlike, rows=300, **SPREADS)),
        "Gap of 1.1, spreads differ, 300 rows": (300, partial(unlike, rows=300, **GAP)),
        "The same, 5,000 rows": (300, partial(unlike, rows=5000, **GAP)),
    },
    ("Power", "Marked", "Unmarked misses"),
)
