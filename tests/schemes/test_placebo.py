"""Inference from the control clusters' own changes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import LINKS, STATES, states

from drdid import datasets, drdid
from drdid.errors import DrdidError

PLAIN = {"link": "identity", "thresholds": "all", "rearrange": False}
TWO = {"cohort": "cohort", "time": "year", "id": "state"}


def one_law(treated=1, **design):
    data = states(n_states=30, years=3, **design)
    return data.assign(cohort=3 * (data.state < treated))


def rates(seed=0, treated=1, n_states=60, gap=0.0):
    rng = np.random.default_rng(seed)
    state, year = np.divmod(np.arange(2 * n_states), 2)
    y = rng.normal(size=n_states)[state] + gap * (state < treated) + rng.normal(0, 0.2, len(state))
    data = pd.DataFrame({"state": state, "year": year + 1, "cohort": 2 * (state < treated), "y": y})
    return data.assign(x=rng.normal(size=len(y)), z=y + rng.normal(size=len(y)))


@pytest.mark.parametrize("gap", [0.0, 9.0])
@pytest.mark.parametrize("treated", [1, 4])
def test_the_error_of_a_mean_is_that_of_the_controls_changes(treated, gap):
    data = rates(treated=treated, gap=gap)
    changes = data.query("cohort == 0").groupby("state").y.diff().dropna()
    fit = drdid("y ~ 1", data, **TWO, **PLAIN, draws=3000)
    expected = changes.std() * np.sqrt(1 / treated + 1 / len(changes))
    assert fit.inference == "placebo"
    assert fit.att().std_error.item() == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize("rows", [40, 4000])
def test_errors_follow_the_treated_clusters_size(rows):
    rng = np.random.default_rng(0)
    sizes = np.append(rows, rng.lognormal(5.5, 1, 150).astype(int) + 20)
    state = np.repeat(np.arange(151), 2 * sizes)
    data = pd.DataFrame(
        {"state": state, "year": np.arange(len(state)) % 2 + 1, "cohort": 2 * (state == 0)}
    )
    data["y"] = rng.normal(size=len(data)) + rng.normal(0, 0.05, (151, 3))[state, data.year]
    error = drdid("y ~ 1", data, **STATES).att().std_error.item()
    assert error == pytest.approx(np.sqrt(2 / rows + 2 * 0.05**2), rel=0.2)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        *(("y ~ d + x", {"link": link, "weights": "w"}) for link in LINKS),
        ("y ~ 1", {"method": "cic"}),
        ("y ~ d", {"base": "all", "method": "pooled"}),
        ("y + z ~ d", {"base": "fixed"}),
        ("I(y > 1) ~ 1", {}),
    ],
)
def test_one_treated_state_of_many_people(formula, options):
    data = one_law(rows=18_000)
    null, shifted = (
        drdid(
            formula,
            data.assign(y=data.y + effect * (data.year == data.cohort)),
            **STATES,
            draws=99,
            thresholds=25,
            **options,
        )
        for effect in (0, 2)
    )
    assert null.inference == "placebo" and null.test("no_effect").statistic.item() < 4.5
    assert shifted.test("no_effect", kind="integral").p_value.item() <= 0.02
    assert shifted.tidy().conf_low[0] > 0 and null.tidy().std_error[0] < 0.4
    copy = pickle.loads(pickle.dumps(null))
    assert str(copy.summary()) == str(null.summary()) and copy.plot() is not None


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x", "y + z ~ 1"])
def test_one_row_a_state_and_year(formula):
    data = rates(treated=2)
    data["y"] += 3 * (data.year == data.cohort)
    fit = drdid(formula, data, **TWO, draws=199)
    assert fit.tidy().notna().all(axis=None)
    fit = fit["y"] if "z" in formula else fit
    tests = fit.test().set_index("hypothesis").p_value
    assert tests["no_effect"] <= 0.01 and tests["decrease"] <= 0.01 and tests["increase"] > 0.5
    assert (fit.dte().band_high < 0).any() and (fit.qte().band_low > 0).all()
    assert fit.cdf().notna().all(axis=None) and fit.quantiles().notna().all(axis=None)


def test_auto_takes_placebos_for_few_treated_among_many():
    kinds = [drdid("y ~ 1", rates(treated=n), **TWO, draws=5).inference for n in (10, 11)]
    assert kinds == ["placebo", "multiplier"]
    assert drdid("y ~ 1", rates(treated=8, n_states=20), **TWO, draws=5).inference == "multiplier"


def test_thin_event_times_get_placebo_intervals():
    data = states(n_states=45).assign(
        cohort=lambda d: np.select([d.state == 0, d.state < 15], [3, 5])
    )
    fit = drdid("y ~ 1", data, **STATES, draws=99, thresholds=20)
    alone = drdid("y ~ 1", data.query("cohort != 5"), **STATES, draws=99, thresholds=20)
    assert fit.inference != "placebo" and fit.att(by="event").notna().all(axis=None)
    errors = [own.window(2, 2).att().std_error.item() for own in (fit, alone)]
    assert errors[0] == pytest.approx(errors[1], rel=0.3)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (rates(n_states=7), {}, "at least 10 control clusters.*there are 6"),
        (rates(n_states=7), {"inference": "placebo"}, "at least 10 control clusters.*there are 6"),
        (rates(), {"inference": "bayesian"}, "inference='placebo'"),
        (rates(), {"inference": "placebo", "id": None}, "needs cluster= or id="),
        (
            rates(treated=5).assign(c=lambda d: d.state % 20),
            {"inference": "placebo", "cluster": "c"},
            "both treated and control",
        ),
    ],
)
def test_what_placebos_need(data, options, message):
    with pytest.raises(DrdidError, match=message):
        drdid("y ~ 1", data, **(TWO | options))


def test_a_state_that_misses_a_year_does_not_unlink_the_years():
    data = states(20_000, n_states=30, years=4).assign(cohort=lambda d: 3 * (d.state < 4))
    fits = (drdid("y ~ 1", d, **STATES) for d in (data, data.query("state > 0 or year != 4")))
    covariances = [fit.window(0, 1).covariance([0.5], by="event").iloc[0, 2] for fit in fits]
    assert covariances[1] > 0.6 * covariances[0] > 0


def test_a_band_for_the_largest_state_is_not_widened_once_for_each_point():
    rng = np.random.default_rng(1)
    sizes = np.append(3000, rng.lognormal(5.5, 0.6, 40).astype(int))
    state = np.repeat(np.arange(41), 2 * sizes)
    data = pd.DataFrame({"state": state, "year": np.arange(len(state)) % 2 + 1})
    data["cohort"] = 2 * (state == 0)
    data["y"] = rng.logistic(size=len(data)) + rng.normal(0, 0.06, (41, 3))[state, data.year]
    dte = drdid("y ~ 1", data, **STATES).dte([0.0])
    assert ((dte.band_high - dte.band_low) / (dte.conf_high - dte.conf_low)).item() < 2.2


def test_a_band_holds_a_noisy_state_of_little_weight():
    rng, data = np.random.default_rng(2), rates(treated=3)
    data["n"] = np.append([10, 3000, 3000], rng.lognormal(5, 1.5, 57))[data.state]
    data["y"] = data.state + rng.normal(size=len(data)) / np.sqrt(data.n)
    data.loc[1, "y"] = data.y[0] + 0.45  # One standard deviation of its change.
    data.loc[[3, 5], "y"] = data.y[[2, 4]].to_numpy()
    assert drdid("y ~ 1", data, **TWO, weights="n").test("no_effect").p_value.item() > 0.1


@pytest.mark.parametrize("method", ["imputation", "qdid"])
def test_a_large_effect_leaves_the_quantiles_errors_alone(method):
    data = datasets.simulate_states(treated=3, controls=20, periods=2, cohorts=[2], people=200)
    design = {"cohort": "cohort", "time": "year", "cluster": "state", "method": method}
    without, raised = (
        drdid("y ~ 1", data.eval(f"y = y + {size} * (cohort == year)"), **design).qte().std_error
        for size in (0, data.y.std())
    )
    np.testing.assert_allclose(raised, without, rtol=0.12)
