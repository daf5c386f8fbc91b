"""Any options, through every method, figure and format, give a result or a DrdidError."""

import pickle
import warnings
from contextlib import suppress

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import STATES, random_options, states

from drdid import drdid, table
from drdid.errors import DrdidError, DrdidWarning

OUTCOMES = [
    lambda y: y,
    lambda y: y.round(),
    lambda y: y.clip(0),
    lambda y: np.exp(y),
    lambda y: y > 0.5,
]
FIGURES = [
    "cdf",
    "quantiles",
    "dte",
    "qte",
    "coef",
    "monotonicity",
    "event",
    "paths",
    "weights",
    "heatmap",
    "sensitivity",
]


def calls(fit, rng):
    """Everything that one outcome's result offers, with a few of its figures."""
    by = {"by": rng.choice([None, "event", "cohort", "period", "cell", "subgroup"])}
    for name in [
        "cdf",
        "dte",
        "quantiles",
        "qte",
        "att",
        "tidy",
        "test",
        "bounds",
        "balance",
        "covariance",
        "backtest",
    ]:
        yield lambda name=name: getattr(fit, name)(**by)
    yield from (fit.coef, fit.sensitivity, fit.breakdown, fit.weights)
    yield lambda: fit.effect("variance", "sd", "iqr", "share_below", line=1, **by)
    yield lambda: fit.effect("gini", "90/10")
    yield lambda: fit.tidy(relative=True)
    yield lambda: fit.qte(smooth=0.1)
    yield lambda: fit.bins([-np.inf, 0, 1, np.inf], **by)
    yield lambda: fit.compare(1, 0)
    yield lambda: fit.window(0, 0).att()
    yield lambda: fit.plot("bins", edges=[0, 1, 2])
    for kind in rng.choice(FIGURES, 3, replace=False):
        yield lambda kind=kind: fit.plot(str(kind))


def random_fit(rng):
    treated, rows = rng.choice([1, 4, 14]), rng.choice([1, 12])
    data = states(36 * 4 * rows, years=4, seed=rng.integers(99))
    data["state"], data["year"] = np.divmod(data.index // rows, 4)
    data["cohort"] = np.where(data.state < treated, 2 + (data.state + 1) % 2, 0)
    data["half"], data["y"] = data.index % 2, OUTCOMES[rng.integers(len(OUTCOMES))](data.y)
    terms = rng.choice(["1", "1", "x", "d | 1 | d"])
    options = STATES | {"draws": int(rng.choice([0, 9, 40, 40])), "thresholds": 8}
    options |= random_options(rng, has_covariates=terms != "1", refits=terms == "1")
    options |= rng.choice([{}, {}, {}, {"control": "synthetic"}, {"method": "paper"}])
    if rows == 1:
        options = {name: value for name, value in options.items() if value != "half"}
    return drdid(f"{rng.choice(['y', 'y', 'y + z'])} ~ {terms}", data, **options)


@pytest.mark.parametrize("seed", range(12))
def test_nothing_else_is_raised_and_numpy_never_warns(seed):
    rng, fit = np.random.default_rng(seed), None
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DrdidWarning)
        for _ in range(20):
            with suppress(DrdidError):
                fit = fit or random_fit(rng)
        fit = pickle.loads(pickle.dumps(fit))
        for shown in (fit.summary(), table([fit, fit], std_errors=True, stars=True)):
            formats = shown.to_text(), shown.to_markdown(), shown.to_html(), shown.to_latex()
            assert all("Mean" in text for text in formats) and len(shown.to_frame())
        wanted = list(calls(fit["y"] if hasattr(fit, "outcomes") else fit, rng))
        if hasattr(fit, "outcomes"):
            wanted += [fit.dependence, fit.joint_cdf, fit.local_correlation, fit.test]
            wanted += [lambda: fit.plot(str(rng.choice(["joint", "dependence", "qte"])))]
        for call in wanted:
            with suppress(DrdidError):
                call()
            plt.close("all")
