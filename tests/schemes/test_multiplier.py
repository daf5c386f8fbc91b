"""The influence functions against numerical derivatives, refitting and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import LINKS, PANEL, design_matrix, estimator, smooth_panel

from drdid import datasets, drdid
from drdid.core.multipliers import BUCKETS


def assert_is_the_derivative(own, data, tolerance):
    """Multipliers ξ must give the derivative of the refit under weights 1 + εξ."""
    units = data.id.max() + 1
    direction = np.random.default_rng(1).normal(size=(units, 1))
    # Keep the untreated rows' total weight fixed, since the penalty is relative to it.
    mass = (data.w * (1 - data.group * data.post)).groupby(data.id).sum().to_numpy()
    direction -= np.average(direction[:, 0], weights=mass)
    step = 1e-3
    both = own.linearise(1e-5 * direction), own.refit(1 + step * direction * [1, -1])
    for linear, refit in zip(*both, strict=True):
        for name in ("treated", "counterfactual"):
            numerical = getattr(refit, name) @ [1, -1] / (2 * step)
            assert np.abs(numerical).max() > 1e-3
            change = getattr(linear, name)[:, 0] / 1e-5
            np.testing.assert_allclose(change, numerical, atol=tolerance)


@pytest.mark.parametrize("tails", ["local", "linear"])
@pytest.mark.parametrize("method", ["imputation", "pooled"])
@pytest.mark.parametrize("link", LINKS)
def test_one_outcome(link, method, tails):
    data = smooth_panel()
    options = {"link": link, "method": method, "tails": tails, "weights": "w"}
    assert_is_the_derivative(estimator("y ~ x + d | x | d", data, **options), data, 5e-6)


@pytest.mark.parametrize("formula", ["y + z ~ d", ["y ~ x | 1 | d", "z ~ d"]])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_two_outcomes(link, formula):
    data = smooth_panel()
    assert_is_the_derivative(estimator(formula, data, 30, "w", link=link), data, 1e-5)


@pytest.mark.parametrize("units", [500, 3 * BUCKETS])
def test_coefficient_errors_are_the_clustered_sandwich(units):
    data = smooth_panel(units)
    options = {"penalty": 0, "thresholds": [0.2], "inference": "multiplier", "draws": 4000}
    fit = drdid("y ~ x + d", data, **PANEL, **options)
    rows = data[data.group * data.post == 0]
    model = sm.Logit(1.0 * (rows.y <= 0.2), design_matrix(rows, False))
    expected = model.fit(disp=0, cov_type="cluster", cov_kwds={"groups": rows.id}).bse
    np.testing.assert_allclose(fit.coef().std_error, expected, rtol=0.06)


def test_standard_errors_are_near_the_refitted_ones_at_5000_rows():
    data = datasets.simulate("confounded", controls=1250, treated=1250, weighted=True)
    options = PANEL | {"weights": "weight", "draws": 2000}
    first, second = (
        drdid("y ~ franchise + owned", data, inference=inference, **options)
        for inference in ("multiplier", "bayesian")
    )
    np.testing.assert_allclose(first.tidy().std_error, second.tidy().std_error, rtol=0.1)
    errors = [fit.dte([6, 10, 14, 18, 24]).std_error for fit in (first, second)]
    np.testing.assert_allclose(*errors, rtol=0.1)
