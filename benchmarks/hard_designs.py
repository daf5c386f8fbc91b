"""Designs with many covariates or few treated units, in which the policy does nothing.

Each outcome is an index plus logistic noise, so the logit model holds.
"""

import numpy as np
import pandas as pd
from scipy import stats

COLUMNS = {"group": "group", "time": "post"}


def _cells(rows):
    return pd.DataFrame(
        {"group": np.repeat([0, 0, 1, 1], rows), "post": np.repeat([0, 1, 0, 1], rows)}
    )


def covariates(seed, trends=False, rows=500, number=20):
    """Cross-sections. The groups differ in the first three covariates; two of those may trend."""
    rng, data = np.random.default_rng([seed, 20]), _cells(rows)
    x = rng.normal(size=(len(data), number))
    x[:, :3] += 0.4 * data[["group"]].to_numpy()
    index = x @ (0.6 / np.sqrt(1 + np.arange(number))) + 0.3 * data.post - 0.4 * data.group
    index += trends * 0.5 * (x[:, 0] + x[:, 1]) * data.post
    names = [f"x{column}" for column in range(number)]
    data = data.assign(y=index + rng.logistic(size=len(data)), **dict(zip(names, x.T, strict=True)))
    return {"formula": f"y ~ {' + '.join(names)}", "data": data} | COLUMNS


def factor(seed, rows=500, levels=50):
    """Cross-sections with a factor of pure noise."""
    rng, data = np.random.default_rng([seed, 50]), _cells(rows)
    data["level"] = rng.integers(levels, size=len(data))
    data["y"] = 0.3 * data.post - 0.4 * data.group + rng.logistic(size=len(data))
    return {"formula": "y ~ C(level)", "data": data} | COLUMNS


def trend(seed, treated=20, controls=300, size=2.0):
    """A panel whose periods correlate by 0.8, and all move up by about a standard deviation."""
    rng, units = np.random.default_rng([seed, 2]), treated + controls
    scores = np.sqrt(0.8) * rng.normal(size=(units, 1)) + np.sqrt(0.2) * rng.normal(size=(units, 2))
    unit, post = np.divmod(np.arange(2 * units), 2)
    data = pd.DataFrame({"id": unit, "group": 1 * (unit < treated), "post": post})
    data["y"] = size * post + 0.3 * data.group + stats.logistic.ppf(stats.norm.cdf(scores.ravel()))
    return {"formula": "y ~ 1", "data": data, "id": "id"} | COLUMNS


DESIGNS = {
    "20 covariates": covariates,
    "20 covariates, two trend": lambda seed: covariates(seed, trends=True),
    "50-level factor": factor,
    "strong trend, 20 treated": trend,
}
