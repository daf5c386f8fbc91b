"""Intervals hardly move with the seed, and any level can be asked for."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import CK, PANEL, STATES, smooth_panel, states

from drdid import drdid
from drdid.schemes.matching import matched

PLAIN = {"link": "identity", "rearrange": False}


def movement(formula, data, **options):
    """The standard deviation over seeds of the mean's and the median's ends, over their width."""
    fits = (drdid(formula, data, **options, seed=seed, thresholds=40) for seed in range(8))
    ends = np.array([fit.tidy([0.5])[["conf_low", "conf_high"]] for fit in fits])
    return ends.std(axis=0, ddof=1).max(axis=1) / np.diff(ends.mean(axis=0))[:, 0]


@pytest.mark.parametrize("units", [50, 400, 6000])
def test_an_interval_moves_by_under_a_hundredth_of_its_width(units):
    assert (movement("y ~ d", smooth_panel(units), **PANEL) < [0.01, 0.02]).all()


def test_so_does_one_from_placebo_inference():
    data = states(n_states=40, years=2).assign(cohort=lambda d: 2 * (d.state < 5))
    assert (movement("y ~ 1", data, **STATES) < [0.01, 0.02]).all()


@pytest.mark.parametrize(("units", "tolerance"), [(400, 0.003), (1500, 0.003), (9000, 0.01)])
def test_the_plain_mean_has_the_sandwich_standard_error(units, tolerance):
    data = smooth_panel(units)
    ols = smf.ols("y ~ group * post", data).fit(cov_type="cluster", cov_kwds={"groups": data.id})
    error = drdid("y ~ 1", data, **PANEL, **PLAIN).att().std_error.item()
    assert error == pytest.approx(ols.bse["group:post"], rel=tolerance)


def test_matching_leaves_other_directions_unbiased():
    rng = np.random.default_rng(0)
    features, others = rng.normal(size=(600, 40)), rng.normal(size=(600, 400))
    draws = matched(rng.standard_normal((600, 100), np.float32), features, features.T @ features)
    along = features.T @ draws
    np.testing.assert_allclose(along @ along.T / 100, features.T @ features, atol=0.05)
    assert np.mean((others.T @ draws) ** 2) == pytest.approx(600, rel=0.03)


@pytest.mark.parametrize("inference", ["multiplier", "bayesian"])
def test_a_level_beyond_the_draws_is_computed(stores, inference):
    data = stores.assign(count=(stores.fte // 8))
    for outcome in ("fte", "count"):
        fit = drdid(f"{outcome} ~ 1", data, **CK, draws=19, inference=inference)
        for method, kind in (("att", "conf"), ("qte", "conf"), ("dte", "band"), ("coef", "band")):
            frames = (getattr(fit, method)(level=level) for level in (0.95, 0.9995, 0.999999))
            widths = [(frame[f"{kind}_high"] - frame[f"{kind}_low"]).sum() for frame in frames]
            assert widths[0] < widths[1] < widths[2], (outcome, method)
