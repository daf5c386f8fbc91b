"""How often the summary says that the assumption matters, and how many numbers it marks.

    python benchmarks/notes.py

Outcomes are normal, or lognormal, with a gap between the groups and a common trend, both in
standard deviations. With both the logit is wrong; without either, every method is right.
"""

import numpy as np
import pandas as pd
from simulation import arguments, covers, replicate, show

from drdid import drdid

DESIGNS = {
    "gap 1, trend 0.5, 5,000 rows": {"gap": 1, "trend": 0.5, "rows": 5000},
    "gap 1, trend 0.5, 500 rows": {"gap": 1, "trend": 0.5, "rows": 500},
    "gap 1, no trend, 5,000 rows": {"gap": 1, "trend": 0, "rows": 5000},
    "alike, trend 0.5, 5,000 rows": {"trend": 0.5, "rows": 5000},
    "alike, trend 2, 5,000 rows": {"trend": 2, "rows": 5000},
    "alike, trend 2, 300 rows": {"trend": 2, "rows": 300},
    "alike, trend 1, lognormal panel": {"trend": 1, "rows": 1000, "persistence": 0.9},
}


def measure(seed, trend, rows, gap=0.0, persistence=0.0):
    rng, (unit, post) = np.random.default_rng([seed, 4]), np.divmod(np.arange(4 * rows), 2)
    y = persistence * rng.normal(size=2 * rows)[unit] + gap * (unit % 2) + trend * post
    y += np.sqrt(1 - persistence**2) * rng.normal(size=4 * rows)
    data = pd.DataFrame({"y": np.exp(y) if persistence else y, "id": unit, "post": post})
    data["group"] = unit % 2
    fit = drdid("y ~ 1", data, group="group", time="post", id="id", seed=seed, n_jobs=1)
    effects, band = fit.tidy(), fit.qte(np.arange(10, 91) / 100)
    return {
        "Noted": any("robustness()" in note for note in fit.notes),
        "Marked": effects.extrapolated.mean(),
        "Intervals cover": covers(effects, 0, "conf").mean(),
        "Quantile band covers": covers(band, 0, "band").all(),
    }


def main():
    args, table = arguments(__doc__, 200), []
    for name, design in DESIGNS.items():
        if args.only in name:
            rates = 100 * replicate(measure, args, **design).mean()
            table.append({"Design": name} | rates.round(1).to_dict())
    show("In % of samples, or of their numbers", table)


if __name__ == "__main__":
    main()
