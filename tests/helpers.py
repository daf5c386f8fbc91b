"""Small data sets and shortcuts for the tests."""

import numpy as np
import pandas as pd

from drdid import drdid
from drdid.design.comparisons import build_study
from drdid.design.slots import find_slots
from drdid.design.thresholds import make_grids
from drdid.notes import Notes
from drdid.options import Options, Roles
from drdid.reading.sample import read_sample
from drdid.solver.comparison import estimate

CK = {"group": "nj", "time": "post", "id": "store"}
PANEL = {"group": "group", "time": "post", "id": "id"}
LINKS = ["logit", "probit", "cloglog", "identity"]


def smooth_panel(units=400, seed=0):
    """Two outcomes whose covariates are too weak to separate any central threshold."""
    rng = np.random.default_rng(seed)
    n = 2 * units
    data = pd.DataFrame(
        {
            "id": np.repeat(np.arange(units), 2),
            "group": np.repeat(np.arange(units) % 2, 2),
            "post": np.tile([0, 1], units),
            "x": rng.normal(3, 2, n),
            "d": rng.integers(2, size=n),
            "w": rng.uniform(0.3, 3, n),
        }
    )
    noise = rng.normal(size=(2, n))
    trend = 0.15 * (data.x - 3) + 0.3 * data.d + 0.2 * data.post - 0.2 * data.group
    data["y"] = trend + 0.4 * data.group * data.post + noise[0]
    data["z"] = 0.1 * data.x - 0.5 * noise[0] + noise[1]
    return data


def point(formula, data, design=PANEL, **options):
    return drdid(formula, data, **(design | {"draws": 0} | options))


def counterfactual(fit):
    return fit.cdf().query("distribution == 'counterfactual'")


def estimator(formula, data, thresholds=None, weights=None, **options):
    """The solver's view of a two-period panel, for tests that choose the draw's weights."""
    notes, options = Notes(), Options(**options)
    roles = Roles(weights=weights, **PANEL)
    sample = read_sample(formula, None, data, roles, options, {}, notes)
    grids = make_grids(sample, thresholds)
    study = build_study(sample, find_slots(sample, notes), grids, options, notes)
    return estimate(study.comparisons[0], study.grids, options, notes)


def assert_same(first, second, tolerance=1e-8):
    """The two fits have the same CDFs and effects, and the same uncertainty."""
    for method in ("cdf", "qte", "att"):
        one, other = getattr(first, method)(), getattr(second, method)()
        pd.testing.assert_frame_equal(one, other, atol=tolerance, rtol=tolerance)
