"""Data on which a numerical shortcut would show, against the plain reference estimator."""

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import STATES, lasting_differences, states

from drdid import drdid


def survey(rows=6_000):
    data, rng = states(rows, years=2, cohorts=(2,)), np.random.default_rng(1)
    data["heavy"], data["rare"] = rng.lognormal(0, 1.5, rows), rng.random(rows) < 0.02
    data["far"], data["unlike"] = 1e6 + data.x, data.x + np.sin(data.state) + (data.cohort > 0)
    return data.assign(
        strong=data.y + 4 * data.x,
        skewed=data.y + 0.3 * data.heavy,
        lifted=data.y + 3 * data.rare,
        drifting=data.y + 0.15 * data.year * data.unlike,
    )


def persistent():
    """States and people differ for good, so that nearly all of each CDF's error cancels."""
    data = lasting_differences(4_000, noise=0.03).query("year in (2, 3) and cohort < 4")
    return data.assign(w=1.0)


def unlike_spreads():
    """The same with states that differ in their spread, and not in their level."""
    data = persistent()
    centred = data.y - data.groupby("state").y.transform("mean")
    spread = np.random.default_rng(0).lognormal(0, 0.7, 24)[data.state]
    return data.assign(y=(centred - 0.5 * data.x) * spread + 0.5 * data.x)


@pytest.mark.parametrize(
    ("make", "outcome", "terms", "link"),
    [
        (survey, "strong", ("x", "d"), "logit"),
        (survey, "skewed", ("heavy", "x"), "logit"),
        (survey, "lifted", ("rare", "x"), "logit"),
        (survey, "lifted", ("rare", "d"), "probit"),
        (survey, "y", ("far",), "logit"),
        (survey, "drifting", ("unlike", "d"), "logit"),
        (persistent, "y", ("x",), "logit"),
        (unlike_spreads, "y", ("x",), "logit"),
    ],
)
def test_an_effect_and_its_error(make, outcome, terms, link):
    data = make()
    data = data.assign(group=1 * (data.cohort > 0), post=1 * (data.year == data.year.max()))
    data["cluster"], thresholds = data.state, data[outcome].quantile([0.1, 0.8]).to_numpy()
    options = {"link": link, "penalty": 1, "thresholds": thresholds, "inference": "multiplier"}
    fit = drdid(f"{outcome} ~ {' + '.join(terms)}", data, **STATES, weights="w", **options)
    plain = reference.Regression(data, outcome, (terms,) * 3, link, penalty=1)

    def effect(weights):
        return np.diff(np.subtract(*plain.cdfs(thresholds, weights)))

    factor, _ = reference.small_sample(data, 1 + len(terms), 1 + len(terms), draws=500)
    (row,) = fit.bins(thresholds).itertuples()
    assert row.estimate == pytest.approx(effect(plain.weights).item(), abs=1e-4 * row.std_error)
    sandwich = np.linalg.norm(reference.influence(effect, data, plain.weights))
    assert row.std_error == pytest.approx(factor * sandwich, rel=1e-3)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_counts_of_many_millions_keep_their_digits(link):
    """Without a penalty, counting every row 100,000 times changes no estimate."""
    data = survey()
    options = {"cohort": "cohort", "time": "year", "link": link, "penalty": 0, "draws": 50}
    options["thresholds"] = data.strong.quantile([0.05, 0.5, 0.95])
    once = drdid("strong ~ x", data, **options).coef()
    counted = drdid("strong ~ x", data.assign(n=100_000), **options, frequency="n").coef()
    assert ((counted.estimate - once.estimate).abs() < 1e-3 * counted.std_error).all()


def test_outliers_in_an_improbable_quadrant():
    rng, n = np.random.default_rng(0), 6_000
    x, (group, post) = rng.integers(8, size=n) / 3, rng.integers(2, size=(2, n))
    first, second = rng.normal(size=(2, n))
    z = 0.3 * x + 0.95 * first + 0.3 * second
    z = np.where(rng.random(n) < 0.002, -z, z)
    data = pd.DataFrame({"y": x + first, "z": z, "x": x, "group": group, "post": post, "w": 1.0})
    options = {"penalty": 0, "thresholds": {"y": [1.0], "z": [0.5]}, "draws": 0}
    fit = drdid("y + z ~ x", data, group="group", time="post", **options)
    margins = [reference.Regression(data, name, (("x",),) * 3) for name in "yz"]
    expected = reference.joint_counterfactual(*margins, (1.0, 0.5), margins[0].weights)
    estimate = fit.joint_cdf().query("distribution == 'counterfactual'").estimate.iloc[0]
    assert estimate == pytest.approx(expected, abs=1e-6)


def test_a_ridge_beyond_single_precision_gives_the_fit_without_slopes():
    huge, none = (drdid(f"y ~ {x}", survey(), **STATES, penalty=1e300) for x in "x1")
    np.testing.assert_allclose(huge.dte().std_error, none.dte().std_error, rtol=0.02)
