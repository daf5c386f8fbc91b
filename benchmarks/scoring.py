"""Fit a design on many samples, and sum up its bias, coverage, width and power in one row."""

import timeit
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import joblib
import numpy as np
import pandas as pd

from drdid import drdid

# The quantiles that a band covers, and the positions of the mean and the usual five in a truth.
LEVELS = np.arange(10, 91) / 100
_USUAL = [0, 1, 16, 41, 66, 81]
# Rules were chosen on seeds below this one.
FIRST_SEED = 50_000


@dataclass(frozen=True)
class Sample:
    """A call of `drdid`. The true `effect` is one number, or the mean's and those at `LEVELS`."""

    formula: str
    data: pd.DataFrame
    arguments: dict
    effect: float | np.ndarray = 0.0

    def fit(self, seed, **changes):
        arguments = self.arguments | {"seed": seed + 10**6, "n_jobs": 1} | changes
        return drdid(self.formula, self.data, **arguments)

    @property
    def truth(self):
        return np.broadcast_to(self.effect, 1 + len(LEVELS))


def effects_between(treated, untreated):
    """The `effect` on some rows whose two outcomes are both known."""
    quantiles = np.quantile(treated, LEVELS) - np.quantile(untreated, LEVELS)
    return np.append(np.mean(treated) - np.mean(untreated), quantiles)


def covers(frame, truth, kind="conf"):
    """Whether each row's "conf" or "band" limits hold the truth; NaN where there are none."""
    low, high = frame[f"{kind}_low"].to_numpy(), frame[f"{kind}_high"].to_numpy()
    return np.where(np.isnan(low), np.nan, (low <= truth + 1e-7) & (truth - 1e-7 <= high))


def band_covers(frame, truth):
    return not (covers(frame, truth, "band") == 0).any()


def rejects(fit, hypothesis):
    return fit.test(hypothesis).p_value.item() <= 0.05


def by_term(frame, truth):
    """The measurements of each row of a frame of effects."""
    found = {
        "error": frame.estimate - truth,
        "covers": covers(frame, truth),
        "width": frame.conf_high - frame.conf_low,
        "rejects": frame.p_value <= 0.05,
    }
    return {f"{name} {at}": value for name in found for at, value in enumerate(found[name])}


# Further columns, each a share of the samples.
RATES = {
    "Power": lambda fit, truth: fit.att().p_value.item() <= 0.05,
    "`no_effect` rejects": lambda fit, truth: rejects(fit, "no_effect"),
    "Pre-trend rejects": lambda fit, truth: (
        rejects(fit, "pretrend") if fit._record.pretrend_comparisons else np.nan
    ),
    "Marked": lambda fit, truth: fit.tidy().extrapolated.mean(),
    "Unmarked misses": lambda fit, truth: np.mean(
        (covers(fit.tidy(), truth) == 0) & ~fit.tidy().extrapolated
    ),
    "Noted": lambda fit, truth: any("depends on the assumption" in note for note in fit.notes),
    "Backtest covers": lambda fit, truth: np.nanmean(covers(fit.backtest(), truth)),
}


def measure(seed, make, rates):
    sample = make(np.random.default_rng(seed))
    fit, truth = sample.fit(seed), sample.truth
    row = by_term(fit.tidy(), truth[_USUAL]) | {"Band": band_covers(fit.qte(LEVELS), truth[1:])}
    return row | {name: RATES[name](fit, truth[_USUAL]) for name in rates}


def _quietly(function, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(seed)


def replicate(function, n_samples):
    """A frame with a row of a `function`'s measurements for each seed, from every core."""
    calls = (joblib.delayed(_quietly)(function, FIRST_SEED + at) for at in range(n_samples))
    return pd.DataFrame(joblib.Parallel(-1 if n_samples > 5 else 1)(calls)).astype(float)


def span(values, form):
    values = np.asarray(values, dtype=float)
    values = values[np.isfinite(values)]
    ends = [format(end, form) for end in (values.min(), values.max())] if values.size else ["·"]
    return "–".join(dict.fromkeys(ends))


def percent(values):
    """That of one column, or the range over several."""
    return span(100 * np.atleast_1d(values.mean()), ".0f")


def summed_up(found):
    """The largest bias in standard deviations; and each term's coverage and relative width."""
    errors, widths = found.filter(like="error "), found.filter(like="width ").median().to_numpy()
    spread = errors.std().where(lambda spread: spread > 1e-9)
    bias = span([(errors.mean() / spread).abs().max()], ".2f")
    return bias, found.filter(regex=r"^covers \d"), widths / (3.92 * spread.to_numpy())


def scored(make, rates, n_samples):
    found = replicate(partial(measure, make=make, rates=rates), n_samples)
    bias, covered, widths = summed_up(found)
    row = {
        "Bias": bias,
        "Mean": percent(covered.iloc[:, 0]),
        "Quantiles": percent(covered.iloc[:, 1:]),
    }
    row |= {"Band": percent(found["Band"]), "Width": span(widths, ".1f")}
    return row | {name: percent(found[name]) for name in rates}


@dataclass(frozen=True)
class Table:
    """By name, each of its `rows`: a number of samples, and a function from that to its cells."""

    rows: dict[str, tuple[int, Callable]]
    heading: str = "Design"

    @classmethod
    def of(cls, designs, rates=("Power",), heading="Design"):
        """From each design's number of samples, and its function from a generator to a `Sample`."""
        rows = {name: (n, partial(scored, make, rates)) for name, (n, make) in designs.items()}
        return cls(rows, heading)


def markdown(rows):
    heads = list(dict.fromkeys(head for row in rows for head in row))
    lines = [heads, *([str(row.get(head, "")) for head in heads] for row in rows)]
    lines = ["| " + " | ".join(line) + " |" for line in lines]
    return "\n".join([lines[0], "|---" * len(heads) + "|", *lines[1:]])


def best(function, runs=5):
    return min(timeit.repeat(function, number=1, repeat=runs))
