"""The bias that shrinking gives the outer quantiles, when covariates have trends of their own.

    python benchmarks/penalty.py

Cells have 300 rows. A cell gives the bias in standard deviations, and the RMSE in brackets.
"""

import numpy as np
import unlike
from simulation import arguments, replicate, show

from drdid import drdid

OWN_TREND = [0, 0.6, 0, 0, 0, 0]
DESIGNS = {
    "three covariates, gap 1, trend 1": {
        "gap": 1,
        "trend": 1,
        "level": [1, 0.5, 0],
        "time": [0, 0.5, -0.5],
        "group": [0, 0.5, -0.5],
        "x": [0.5, 0, 0],
    },
    "six covariates, one trends": {"level": np.eye(6)[0], "time": OWN_TREND, "group": OWN_TREND},
}


def measure(seed, name):
    data, row = unlike.cells(np.random.default_rng([seed, 22]), 300, **DESIGNS[name]), {}
    for penalty in ("auto", 1):
        fit = drdid("y ~ .", data, **unlike.COLUMNS, penalty=penalty, draws=0, n_jobs=1)
        for effect in fit.qte([0.1, 0.9]).itertuples():
            row[f"q{effect.quantile}, penalty {penalty}"] = effect.estimate
    return row


def main():
    args, rows = arguments(__doc__, 400), []
    for name in DESIGNS:
        errors = replicate(measure, args, name=name)
        bias, rmse = errors.mean() / errors.std(), (errors**2).mean() ** 0.5
        rows.append({"Design": name} | {c: f"{bias[c]:.2f} ({rmse[c]:.2f})" for c in errors})
    show("Bias (RMSE)", rows)


if __name__ == "__main__":
    main()
