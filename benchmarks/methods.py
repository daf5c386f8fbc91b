"""Each method where its own assumption holds, and the groups differ.

    python benchmarks/methods.py

The policy adds 0.3. Bias is in standard deviations of the estimate, and width is the median 95%
interval over 3.92 of those. Each figure is the range over the mean and five quantiles.
"""

import numpy as np
import pandas as pd
from simulation import arguments, covers, replicate, show

from drdid import drdid

EFFECT = 0.3


def untreated(method, rank, group, period, x):
    """Outcomes from a normal `rank` score, under each method's assumption and no other's."""
    if method == "shift":
        return (1 - 0.3 * group) * rank + 0.7 * group + x * (0.5 + 0.4 * period) + 0.5 * period
    if method == "qdid":
        return (1 - 0.3 * group + 0.4 * period) * rank + 0.7 * group + 0.5 * period
    score = (1 - 0.3 * group) * rank + 0.3 * group
    return np.sinh(0.4 * score) * (2.5 + period) + x * (0.5 + 0.4 * period) + 0.5 * period


def sample(
    rng, method, rows=1000, covariate=False, panel=False, design="two by two", shocks=(0, 0)
):
    """The data, and the arguments of their design. States have `shocks` in rank and in level."""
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
    return data, roles | DESIGNS[design]


DESIGNS = {
    "two by two": {},
    "staggered": {"control": "not_yet", "weights": "w", "cluster": "state"},
    "triple": {"eligible": "eligible"},
    "few treated": {"cluster": "state"},
}
RUNS = {
    "cross-sections": {},
    "200 rows a cell": {"rows": 200},
    "panel": {"panel": True},
    "covariate": {"covariate": True},
    "covariate, panel": {"covariate": True, "panel": True},
    "staggered": {"design": "staggered"},
    "triple": {"design": "triple"},
    "3 treated states": {"design": "few treated", "rows": 3300, "shocks": (0.08, 0)},
    "3 states, shocks in level": {"design": "few treated", "rows": 3300, "shocks": (0, 0.08)},
}


def measure(seed, method, **run):
    data, roles = sample(np.random.default_rng([seed, 34]), method, **run)
    formula = "y ~ x" if run.get("covariate") else "y ~ 1"
    rows = drdid(formula, data, **roles, method=method, seed=seed, n_jobs=1).tidy()
    numbers = {
        "error": rows.estimate - EFFECT,
        "covers": covers(rows, EFFECT, "conf"),
        "width": rows.conf_high - rows.conf_low,
        "power": rows.p_value < 0.05,
    }
    return {(name, at): value for name in numbers for at, value in enumerate(numbers[name])}


def span(values, form):
    return f"{values.min():{form}} to {values.max():{form}}"


def main():
    args, table = arguments(__doc__, 300), []
    for method in ("shift", "qdid", "cic"):
        for name, run in RUNS.items():
            if args.only in f"{method} {name}" and not (method == "qdid" and "covariate" in run):
                results = replicate(measure, args, method=method, **run).astype(float)
                results.columns = pd.MultiIndex.from_tuples(results.columns)
                spread = results["error"].std()
                table.append(
                    {
                        "Method": method,
                        "Design": name,
                        "Bias": span(results["error"].mean() / spread, ".2f"),
                        "Covers, %": span(100 * results["covers"].mean(), ".1f"),
                        "Width": span(results["width"].median() / (3.92 * spread), ".2f"),
                        "Power, %": span(100 * results["power"].mean(), ".0f"),
                    }
                )
    show("Methods under their own assumptions", table)


if __name__ == "__main__":
    main()
