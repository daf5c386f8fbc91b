"""The backtest and the methods' errors, on real groups that differ.

Each split gets a fake policy in its last periods, and again without its last one and two. Any
effect is then an error. Shuffling makes the groups alike.
"""

import warnings
from functools import cache, partial

import joblib
import numpy as np
import pandas as pd
from scoring import FIRST_SEED, Table, covers
from splits import CHOSEN_ON, splits, with_policy

from drdid import drdid, robustness
from drdid.errors import DrdidError

POLICIES = {
    "one period ahead": {},
    "three periods": {"ahead": 3},
    "three cohorts": {"ahead": 3, "staggered": True},
}
METHODS = ["probit", "identity", "cic", "qdid", "shift", "average"]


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
    }
    keys = {"held_out": source not in CHOSEN_ON, "policy": policy, "shuffled": shuffled}
    return pd.DataFrame(columns | errors | keys | {"study": f"{seed} {drop}"})


@cache
def results(most):
    """Those of at `most` so many splits."""
    calls = [
        joblib.delayed(measure)(source, frame, FIRST_SEED + at, policy, shuffled, drop)
        for at, (source, frame) in enumerate(splits()[::-1][:most])
        for policy in POLICIES
        for shuffled in (False, True)
        for drop in range(1 if shuffled or most < len(splits()) else 3)
    ]
    return pd.concat(joblib.Parallel(-1 if most > 5 else 1)(calls))


def both(rows, column, summary, form):
    """For the mean and for the quantiles."""
    values = rows.groupby("is_mean")[column].agg(summary)
    return f"{values[True]:{form}} / {values[False]:{form}}"


def coverage(most, held_out, policy):
    rows = results(most).query("held_out == @held_out and policy == @policy")
    real = rows[~rows.shuffled].eval("usual = 100 * usual").eval("backtest = 100 * backtest")
    return {
        "Samples": real.is_mean.sum(),
        "Usual covers": both(real, "usual", "mean", ".0f"),
        "Backtest covers": both(real, "backtest", "mean", ".0f"),
        "Its width": both(real, "width", "median", ".1f"),
        "If shuffled": both(rows[rows.shuffled], "width", "median", ".1f"),
    }


def errors(most, held_out):
    real = results(most).query("held_out == @held_out and not shuffled")
    means = real[~real.is_mean].dropna(subset="logit").groupby("study")[["logit", *METHODS]].mean()
    ratios = np.exp(np.log(means[METHODS].div(means.logit, axis=0)).mean())
    misses = (1 - real.groupby("marked").usual.mean()).reindex([True, False])
    row = {"Samples": len(means)} | ratios.map("{:.2f}".format).to_dict()
    return row | {"Misses, marked / not": " / ".join(f"{100 * rate:.0f}" for rate in misses)}


SOURCES = {"Held out": True, "Chosen on": False}
ALL = 1000
SPLITS = Table(
    {
        f"{name}, {policy}": (ALL, partial(coverage, held_out=held_out, policy=policy))
        for name, held_out in SOURCES.items()
        for policy in POLICIES
    },
    "Sources and policy",
)
METHODS_ON_SPLITS = Table(
    {name: (ALL, partial(errors, held_out=held_out)) for name, held_out in SOURCES.items()},
    "Sources",
)
