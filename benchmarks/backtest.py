"""The backtest, the average of methods, the note and the marks, on real groups that differ.

    python benchmarks/backtest.py

Each split gets a fake policy in its last periods, and again without its last one and two. Any
effect is then an error. Shuffling makes the groups alike.
"""

import warnings

import joblib
import numpy as np
import pandas as pd
from simulation import arguments, covers, show
from splits import CHOSEN_ON, splits, with_policy

from drdid import drdid, robustness
from drdid.errors import DrdidError

POLICIES = {
    "one period ahead": {},
    "three periods": {"ahead": 3},
    "three cohorts": {"ahead": 3, "staggered": True},
}


def measure(source, frame, seed, policy, shuffled, drop):
    """A row for each term of one fake policy."""
    warnings.simplefilter("ignore")
    study = with_policy(
        frame, np.random.default_rng(seed), **POLICIES[policy], shuffled=shuffled, drop=drop
    )
    if study is None:
        return None
    (data, roles), errors = study, {}
    try:
        fit = drdid("y ~ 1", data, **roles, draws=200, n_jobs=1)
    except DrdidError:  # The cells do not overlap at all.
        return None
    if policy == "one period ahead" and not shuffled:
        every = robustness("y ~ 1", data, **roles, draws=0, n_jobs=1).tidy()
        errors = {name: rows.estimate.abs().to_numpy() for name, rows in every.groupby("method")}
    usual, tested = fit.tidy(), fit.backtest()
    columns = {
        "is_mean": usual.term == "mean",
        "usual": covers(usual, 0, "conf"),
        "backtest": covers(tested, 0, "conf"),
        "width": (tested.conf_high - tested.conf_low) / (usual.conf_high - usual.conf_low),
        "marked": usual.extrapolated,
        "noted": any("robustness()" in note and "depends" in note for note in fit.notes),
    }
    keys = {"held_out": source not in CHOSEN_ON, "policy": policy, "shuffled": shuffled}
    return pd.DataFrame(columns | errors | keys | {"study": f"{seed} {drop}"})


def both(rows, column, summary, form):
    """For the mean and for the quantiles."""
    values = rows.groupby("is_mean")[column].agg(summary)
    return f"{values[True]:{form}} / {values[False]:{form}}"


def main():
    first = arguments(__doc__, 1).first_seed
    calls = [
        joblib.delayed(measure)(source, frame, first + at, policy, shuffled, drop)
        for at, (source, frame) in enumerate(splits())
        for policy in POLICIES
        for shuffled in (False, True)
        for drop in range(1 if shuffled else 3)
    ]
    results = pd.concat(joblib.Parallel(-1)(calls))
    for held_out, part in results.groupby("held_out"):
        sources = "Held-out sources" if held_out else "Sources on which the rules were chosen"
        table = [
            {
                "Policy": policy + ", shuffled" * shuffled,
                "Studies": rows.is_mean.sum(),
                "Usual covers": both(rows, "usual", "mean", ".0%"),
                "Backtest covers": both(rows, "backtest", "mean", ".0%"),
                "Median width": both(rows, "width", "median", ".2f"),
                "Marked": both(rows, "marked", "mean", ".0%"),
                "Noted": f"{rows.noted.mean():.0%}",
            }
            for (shuffled, policy), rows in part.groupby(["shuffled", "policy"], sort=False)
        ]
        show(f"{sources}: mean / quantiles", table)
        real = part[~part.shuffled]
        misses = 1 - real.groupby("marked").usual.mean()
        print(f"Missed: {misses[True]:.0%} if marked, and else {misses[False]:.0%}.")
        methods = ["probit", "identity", "cic", "qdid", "shift", "average"]
        errors = (
            real[~real.is_mean].dropna(subset="logit").groupby("study")[["logit", *methods]].mean()
        )
        ratios = errors[methods].div(errors.logit, axis=0)
        show(
            "Quantile error over the logit's: geometric mean",
            [np.exp(np.log(ratios).mean()).round(2).to_dict()],
        )


if __name__ == "__main__":
    main()
