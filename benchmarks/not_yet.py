"""Not-yet-treated controls whose cohorts lie far apart.

    python benchmarks/not_yet.py

Each cohort's outcome is its level, plus a trend of 1 a period, plus the link's noise, so the model
holds. The policy adds 0.5. The figures are for the first cohort's first treated period, which has
the most control cohorts. *Noise* is the standard deviation over that with the never treated alone.
"""

import numpy as np
import pandas as pd
from scipy import stats
from simulation import arguments, covers, percent, replicate, show

from drdid import drdid

EFFECT, TERMS = 0.5, ["mean", "q0.1", "q0.5", "q0.9"]
NOISE = {"logit": stats.logistic, "probit": stats.norm(0, 1.7), "cloglog": stats.gumbel_l(0, 1.4)}
THREE, FOUR = {2: 0, 3: -1.5, 0: 1.5}, {2: 0, 3: -2, 4: 2, 0: 1}
DESIGNS = {
    "three cohorts, 300 rows": {"levels": THREE, "rows": 300},
    "three cohorts, 5,000 rows": {"levels": THREE, "rows": 5000},
    "four cohorts": {"levels": FOUR},
    "four cohorts, covariates": {"levels": FOUR, "covariates": True},
    "four cohorts, panel": {"levels": FOUR, "persistence": 0.8},
    "probit": {"levels": THREE, "link": "probit"},
    "cloglog": {"levels": THREE, "link": "cloglog"},
    '`base="all"`': {"levels": {4: 0, 5: -1.5, 0: 1.5}, "base": "all"},
    "a cohort doubles in size": {"levels": THREE, "doubles": True},
    "eight control cohorts of 15": {
        "levels": {2: 0} | dict(zip([0, *range(3, 10)], np.linspace(-2, 2, 8), strict=True)),
        "rows": 15,
        "treated_rows": 120,
    },
}


def cohorts(seed, levels, rows=1000, link="logit", persistence=0.0, covariates=False, **other):
    """Each cohort in every period."""
    rng, first, parts = np.random.default_rng([seed, 19]), next(iter(levels)), []
    for number, (cohort, level) in enumerate(levels.items()):
        size = other.get("treated_rows", rows) if cohort == first else rows
        lasting = rng.normal(size=size)
        for time in range(1, max(levels) + 1):
            score = persistence**0.5 * lasting + (1 - persistence) ** 0.5 * rng.normal(size=size)
            if other.get("doubles") and cohort == 0 and time >= first:
                score = rng.normal(size=2 * size)
            x = rng.normal(0.3 * number, 1, len(score))
            y = level + time + NOISE[link].ppf(stats.norm.cdf(score))
            y += covariates * x * (0.5 + 0.2 * number + 0.2 * time) + EFFECT * (0 < cohort <= time)
            unit = number * 10**6 + np.arange(len(y))
            parts.append(pd.DataFrame({"y": y, "x": x, "cohort": cohort, "time": time, "id": unit}))
    return pd.concat(parts, ignore_index=True)


def measure(seed, design):
    data, first = cohorts(seed, **design), next(iter(design["levels"]))
    # Later cohorts are controls only until they start, so the later periods are needed as dates.
    data = data[(data.time <= first) | (data.cohort == 0)]
    call = {
        "formula": "y ~ x" if design.get("covariates") else "y ~ 1",
        "data": data,
        "cohort": "cohort",
        "time": "time",
        "id": "id" if design.get("persistence") else None,
        "seed": seed + 10**6,
        "n_jobs": 1,
    } | {key: design[key] for key in ("link", "base") if key in design}
    effects = drdid(**call, control="not_yet").tidy([0.1, 0.5, 0.9])
    never = drdid(**call, draws=0).tidy([0.1, 0.5, 0.9])
    columns = {
        "error": effects.estimate - EFFECT,
        "covers": covers(effects, EFFECT, "conf"),
        "width": effects.conf_high - effects.conf_low,
        "never": never.estimate,
    }
    return {
        f"{t} {name}": values[at] for name, values in columns.items() for at, t in enumerate(TERMS)
    }


def summary(results, term):
    deviation = results[f"{term} error"].std()
    bias, width = results[f"{term} error"].mean(), results[f"{term} width"].median() / 3.92
    return f"{bias / deviation:.2f}; {percent(results[f'{term} covers'])} ({width / deviation:.2f})"


def main():
    args, rows = arguments(__doc__, 500), []
    for name, design in DESIGNS.items():
        if args.only in name:
            results = replicate(measure, args, design=design)
            noise = results["mean error"].std() / results["mean never"].std()
            cells = {term: summary(results, term) for term in TERMS}
            rows.append({"Design": name} | cells | {"Noise": f"{noise:.2f}"})
    show("Bias in standard deviations; coverage in % (width)", rows)


if __name__ == "__main__":
    main()
