"""What the simulations share: replications on every core, timers, and tables."""

import argparse
import functools
import timeit
import warnings

import joblib
import numpy as np
import pandas as pd
from tabulate import tabulate

from drdid import datasets

SMALL = {"controls": 79, "treated": 331}
PANEL = {"group": "group", "time": "post", "id": "id"}


def arguments(description, replications):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="run the designs whose names contain this")
    return parser.parse_args()


@functools.cache
def truth(design, outcome):
    return datasets.truth(design, outcome=outcome)


def _quietly(function, seed, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(seed, **options)


def replicate(function, args, most=None, **options):
    """A frame with a row of `function`'s measurements for each seed."""
    seeds = range(
        args.first_seed, args.first_seed + min(args.replications, most or args.replications)
    )
    calls = (joblib.delayed(_quietly)(function, seed, options) for seed in seeds)
    return pd.DataFrame(joblib.Parallel(-1)(calls)).astype(float)


def covers(frame, truth, kind):
    """Whether each row's "conf" or "band" limits hold the truth; NaN where there are none."""
    low, high = frame[f"{kind}_low"].to_numpy(), frame[f"{kind}_high"].to_numpy()
    return np.where(np.isnan(low), np.nan, (low <= truth + 1e-7) & (truth - 1e-7 <= high))


def band_covers(frame, truth):
    return not (covers(frame, truth, "band") == 0).any()


def width(frame, kind):
    return (frame[f"{kind}_high"] - frame[f"{kind}_low"]).mean()


def percent(values):
    """A rate, with its Monte Carlo standard error."""
    values = values.dropna()
    if len(values) < 50:
        return "·"
    rate = values.mean()
    return f"{100 * rate:.1f} ±{100 * np.sqrt(rate * (1 - rate) / len(values)):.1f}"


def average(values, digits=3):
    """A mean, with its Monte Carlo standard error."""
    return f"{values.mean():.{digits}f} ±{values.sem():.{digits}f}"


def best(function, runs=5):
    return min(timeit.repeat(function, number=1, repeat=runs))


def show(title, rows):
    print(f"\n{title}\n\n{tabulate(rows, 'keys', 'pipe', disable_numparse=True)}", flush=True)
