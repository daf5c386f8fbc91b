"""Outcomes in levels, the choice of grid, and the plain mean."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import PANEL, point, smooth_panel

from drdid import drdid

PLAIN = {"link": "identity", "rearrange": False}
COUNTIES = {"cohort": "first.treat", "time": "year", "id": "countyreal"}


def districts(seed, is_treated, units=400):
    """Sizes that move by 2% a period. The largest is eight times the next, and nothing happens."""
    rng = np.random.default_rng(seed)
    sizes = np.sort(np.exp(rng.normal(7, 1, units)))
    sizes[-1] = 8 * sizes[-2]
    group = np.append(rng.random(units - 1) < 0.3, is_treated)
    unit, post = np.divmod(np.arange(2 * units), 2)
    data = pd.DataFrame({"id": unit, "post": post, "group": group[unit]})
    data["w"], data["x"] = rng.uniform(0.5, 2, units)[unit], rng.integers(2, size=units)[unit]
    return data.assign(y=sizes[unit] * np.exp(rng.normal(0, 0.02, 2 * units)))


@pytest.mark.parametrize("is_treated", [False, True])
@pytest.mark.parametrize(("formula", "weights"), [("y ~ 1", None), ("y ~ x", "w")])
def test_a_huge_unit_leaves_the_mean_about_as_precise_as_the_plain_one(
    formula, weights, is_treated
):
    samples = [districts(seed, is_treated) for seed in range(15)]
    ours, plain = (
        [point(formula, data, weights=weights, **options).att().estimate for data in samples]
        for options in ({}, PLAIN)
    )
    # A huge control's change counts by how many treated rows are outermost, which adds noise.
    assert np.linalg.norm(ours) < (1.2 if is_treated else 1.5) * np.linalg.norm(plain)


@pytest.mark.parametrize("inference", ["bayesian", "multiplier"])
def test_a_huge_unit_leaves_the_standard_error_near_the_plain_one(inference):
    ours, plain = (
        drdid("y ~ 1", districts(0, False), **PANEL, inference=inference, **options).att()
        for options in ({}, PLAIN)
    )
    assert 0.5 < ours.std_error.item() / plain.std_error.item() < 2


def test_the_outermost_rows_move_by_the_change_in_the_outermost_controls():
    controls, treated = np.arange(1.0, 201), np.append(np.arange(1.0, 100), 5000)
    grown = controls + np.append(np.zeros(195), [10, 20, 30, 40, 50])
    data = pd.concat(
        pd.DataFrame({"y": values, "group": at // 2, "post": at % 2})
        for at, values in enumerate([controls, grown, treated, treated + 100 * (treated > 99)])
    )
    # The outermost twentieth of the controls are ten rows, which gained 150 between them.
    assert point("y ~ 1", data, id=None).qte([0.999]).counterfactual.item() == 5015


def test_a_count_stays_a_count():
    data = districts(1, True).assign(y=lambda d: (d.y / 50 + d.post * d.y / 300).round())
    quantiles = point("y ~ 1", data).qte([0.001, 0.5, 0.98, 0.99]).counterfactual
    assert (quantiles % 1 == 0).all()


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ d"])
def test_the_grid_does_not_move_the_estimate(formula):
    data = smooth_panel(300).assign(w=lambda d: d.w**4)
    default, *others = (
        point(formula, data, weights="w", thresholds=choice).tidy() for choice in (None, 99, "all")
    )
    for other in others:
        np.testing.assert_allclose(other.estimate, default.estimate, atol=1e-8)


def test_county_mortality_depends_on_neither_the_grid_nor_other_years(reference):
    data = pd.read_csv(reference / "county_mortality.csv").query("expanded in (0, 2014)")
    columns = {"cohort": "expanded", "time": "year", "id": "county", "weights": "population"}
    whole = point("rate ~ 1", data, columns).window(0, 1)
    part = point("rate ~ 1", data.query("2013 <= year <= 2015"), columns, thresholds=99)
    np.testing.assert_allclose(
        whole.qte(by="event").estimate, part.qte(by="event").estimate, atol=1e-8
    )


@pytest.mark.parametrize("thresholds", [None, 3, [1.0]])
@pytest.mark.parametrize("covariates", ["1", "x + d"])
def test_the_plain_mean_is_that_of_least_squares_on_any_grid(covariates, thresholds):
    data = smooth_panel().assign(y=lambda d: np.exp(2 * d.y))
    is_treated = data.group * data.post == 1
    formula = f"y ~ ({covariates}) * (group + post)" if covariates != "1" else "y ~ group + post"
    model = smf.wls(formula, data[~is_treated], weights=data.w[~is_treated]).fit()
    expected = np.average((data.y - model.predict(data))[is_treated], weights=data.w[is_treated])
    fit = point(f"y ~ {covariates}", data, weights="w", thresholds=thresholds, **PLAIN)
    assert fit.att().estimate.item() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("inference", ["bayesian", "multiplier"])
@pytest.mark.parametrize(
    ("formula", "published"),
    [("lemp ~ 1", (-0.03995, 0.0120)), ("lemp ~ lpop", (-0.04197, 0.0114))],
)
def test_the_plain_mean_of_mpdta_is_that_of_did(reference, formula, published, inference):
    data = pd.read_csv(reference / "mpdta.csv")
    mean = drdid(formula, data, **COUNTIES, **PLAIN, thresholds=5, inference=inference).att()
    assert mean.estimate.item() == pytest.approx(published[0], abs=5e-6)
    assert mean.std_error.item() == pytest.approx(published[1], rel=0.1)
