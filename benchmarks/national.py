"""A national survey: a million people in 50 states over 15 years, with 12 cohorts.

    python benchmarks/speed.py --national   # three sets of covariates, and larger surveys
    python benchmarks/speed.py --options    # what each option and later call adds
    python benchmarks/speed.py --counted    # 100 million rows on disk, counted by DuckDB

pyfixest is timed too if it is installed. It fits an event study of the mean, a different estimator.
"""

import pickle
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from simulation import best, peak_gigabytes, show

from drdid import drdid

DESIGN = {"cohort": "cohort", "time": "year", "cluster": "state", "weights": "weight"}
DISCRETE = "age + I(age**2) + sex + education + race"
COVARIATES = {
    "none": "1",
    "age, age², sex, education, race": DISCRETE,
    "the same and a continuous one": f"{DISCRETE} + x",
}


def national(rows=1_000_000, cohorts=12, years=15, seed=0):
    """Log wages in states of unequal size, of which 14 are never treated."""
    states, rng = np.random.default_rng(0), np.random.default_rng([seed, 1])
    size, level = states.lognormal(0, 0.8, 50), states.normal(0, 0.1, 50)
    shocks, first = states.normal(0, 0.02, (50, years + 1)), np.zeros(50, dtype=int)
    first[:36] = 3 + np.arange(36) % cohorts
    state, year = rng.choice(50, rows, p=size / size.sum()), rng.integers(1, years + 1, rows)
    age, sex, x = rng.integers(18, 65, rows), rng.integers(2, size=rows), rng.normal(size=rows)
    education, race = rng.integers(5, size=rows), rng.choice(4, rows, p=[0.6, 0.15, 0.15, 0.1])
    y = 0.04 * age - 0.0004 * age**2 - 0.2 * sex + 0.15 * education - 0.05 * race + 0.1 * x
    y += 0.02 * year + level[state] + shocks[state, year] + 0.3 * rng.logistic(size=rows)
    y += 0.05 * ((first[state] > 0) & (year >= first[state]))
    columns = {"y": y, "state": state, "year": year, "cohort": first[state], "age": age, "sex": sex}
    columns |= {"education": pd.Categorical(education), "race": pd.Categorical(race), "x": x}
    return pd.DataFrame(columns | {"weight": rng.lognormal(0, 0.5, rows)})


def measured(data, right):
    fits = []
    seconds = best(lambda: fits.append(drdid(f"y ~ {right}", data, **DESIGN)), 1)
    # On one core, since the memory of other processes would not be seen.
    peak = peak_gigabytes(lambda: drdid(f"y ~ {right}", data, **DESIGN, n_jobs=1))
    return {
        "drdid, s": f"{seconds:.3g}",
        "Peak GB beyond the frame": f"{peak:.2f}",
        "Saved, MB": f"{len(pickle.dumps(fits[0])) / 1e6:.0f}",
    }


def beside_pyfixest(data, right, rounds=7):
    """The two fits in turn, since a machine's speed drifts. A first round pays for starting up."""
    try:
        import pyfixest
    except ImportError:
        return {}
    events = data.assign(event=np.where(data.cohort > 0, data.year - data.cohort, -1))
    formula = f"y ~ i(event, ref=-1) + {right} | state + year"
    fits = (
        partial(drdid, f"y ~ {right}", data, **DESIGN),
        partial(pyfixest.feols, formula, events, weights="weight", vcov={"CRV1": "state"}),
    )
    ours, theirs = np.array([[best(fit, 1) for fit in fits] for _ in range(1 + rounds)])[1:].T
    return {
        "drdid, s": f"{np.median(ours):.3g}",
        "pyfixest, s": f"{np.median(theirs):.3g}",
        "Ratio of medians": f"{np.median(ours) / np.median(theirs):.2f}",
        "Ratio of the fastest": f"{ours.min() / theirs.min():.2f}",
    }


def survey_tables():
    data = national()
    rows = [
        {"Covariates": name} | measured(data, right) | beside_pyfixest(data, right)
        for name, right in COVARIATES.items()
    ]
    show("A million rows, 168 comparisons", rows)
    larger = {
        "ten times the rows": {"rows": 10_000_000},
        "twice the cohorts, in 27 years: 624 comparisons": {"cohorts": 24, "years": 27},
    }
    rows = [
        {"Survey": name, "Covariates": covariates} | measured(national(**size), right)
        for name, size in larger.items()
        for covariates, right in list(COVARIATES.items())[:2]
    ]
    show("Larger surveys", rows)


def options_table():
    """Each option's time over the plain fit's, and each later call's."""
    data = national().assign(law=lambda d: (d.cohort > 0) & (d.year >= d.cohort))
    options = {
        '`base="all"`': {"base": "all"},
        '`base="fixed"`': {"base": "fixed"},
        "`anticipation=1`": {"anticipation": 1},
        '`inference="placebo"`': {"inference": "placebo"},
        "`treatment=`": {"cohort": None, "treatment": "law"},
    }
    calls = {
        "`att(relative=True)`, first of all": lambda fit: fit.att(relative=True),
        "`bins()`": lambda fit: fit.bins([-np.inf, 0.5, 1, 1.5, np.inf]),
        "`sensitivity()`": lambda fit: fit.sensitivity(),
        "`breakdown()`": lambda fit: fit.breakdown(),
        "`balance()`": lambda fit: fit.balance(),
    }
    rows = {name: {"Time over the plain fit's": name} for name in [*options, *calls]}
    for name, right in list(COVARIATES.items())[:2]:
        fits, runs = [], 2 if right == "1" else 1

        def fit(right=right, fits=fits, **own):
            fits.append(drdid(f"y ~ {right}", data, **(DESIGN | own)))

        plain = best(fit, runs)
        for label, call in calls.items():
            rows[label][name] = f"{best(partial(call, fits[0]), 1) / plain:.2f}"
        for label, own in options.items():
            rows[label][name] = f"{best(partial(fit, **own), runs) / plain:.2f}"
    show("Options, and calls on the result", list(rows.values()))


def counted(files=100):
    import duckdb

    with tempfile.TemporaryDirectory() as folder:
        for seed in range(files):
            part = national(seed=seed)[
                ["y", "state", "year", "cohort", "sex", "education", "weight"]
            ]
            part.astype({"y": "float32", "weight": "float32"}).to_parquet(
                Path(folder, f"{seed}.parquet")
            )
        start = time.perf_counter()
        counts = duckdb.sql(
            "select round(y * 20) / 20 as y, state, year, cohort, sex, education, count(*) as n,"
            f" avg(weight) as weight from read_parquet('{folder}/*.parquet') group by all"
        ).df()
        middle = time.perf_counter()
    fit = drdid("y ~ sex + C(education)", counts, **DESIGN, frequency="n")
    effect = fit.att().iloc[0]
    print(
        f"{fit.nobs:,} rows became {len(counts):,} counts in {middle - start:.1f} s, and were "
        f"fitted in {time.perf_counter() - middle:.1f} s. The mean effect, truly 0.05, is "
        f"{effect.estimate:.3f} ({effect.conf_low:.3f}, {effect.conf_high:.3f})."
    )
