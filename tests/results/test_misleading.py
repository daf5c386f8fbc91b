"""Follow-up results that would read as something that they are not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import PANEL, point, smooth_panel
from wcwidth import wcswidth

from drdid import drdid, table
from drdid.errors import DrdidError, DrdidWarning

COHORTS = {"cohort": "start", "time": "year"}


def waves(years, starts, rows=1500, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"year": np.repeat(years, rows)})
    return data.assign(start=rng.choice(starts, len(data)), y=rng.logistic(size=len(data)))


def test_a_quantile_on_a_mass_point_has_an_unknown_breakdown():
    data = waves([1, 2, 3, 4], [0, 4], 6000)
    data["y"] = np.digitize(data.y + 2.5 * (data.year == data.start), [-3, -1, 1, 3])
    fit = drdid("y ~ 1", data, **COHORTS)
    with pytest.warns(DrdidWarning, match="'q0.5' of 'y' stayed on a mass point"):
        breakdown, bounds = fit.breakdown([0.5]).breakdown, fit.sensitivity([0, 1], [0.5])
    assert np.isfinite(breakdown[0]) and np.isnan(breakdown[1])
    assert bounds.lower.isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize("base", ["previous", "fixed"])
@pytest.mark.parametrize("years", [[1, 2, 3, 8, 18], [1, 6, 11, 12, 13]])
def test_a_linear_gap_in_trends_is_just_within_the_bounds_at_one(years, base):
    data = waves(years, [0, years[3]], 200)
    data["y"] -= data.groupby(["year", "start"]).y.transform("mean") - 0.1 * data.year * (
        data.start > 0
    )
    fit = point("y ~ 1", data, COHORTS, link="identity", rearrange=False, base=base)
    assert fit.sensitivity(1, [0.5]).lower[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("ties", [False, True])
def test_a_rise_in_a_negative_outcome_is_a_positive_share(ties):
    data = smooth_panel(4000).assign(y=lambda d: d.y - 10 + d.group * d.post)
    fit = drdid("y ~ 1", data.assign(y=data.y.round()) if ties else data, **PANEL, draws=99)
    shares, effects = fit.qte(relative=True), fit.qte()
    np.testing.assert_allclose(shares.estimate, -effects.estimate / effects.counterfactual)
    assert (np.diff(shares[["band_low", "estimate", "band_high"]]) >= 0).all()
    mean = fit.att(relative=True).iloc[0]
    assert 0.1 < mean.conf_low < mean.estimate < mean.conf_high < 0.2
    for shown in (fit.summary(relative=True), table([fit], relative=True)):
        assert shown.to_frame().estimate[0] == mean.estimate
        assert "as shares of the counterfactual" in str(shown)


def test_shares_of_a_logarithm_or_of_nearly_zero_warn():
    data = smooth_panel().assign(wage=lambda d: np.exp(d.y + 9), logins=lambda d: d.y + 9)
    for outcome in ("log(wage)", "lwage", "ln_pay"):
        with pytest.warns(DrdidWarning, match="looks like a logarithm"):
            point(f"{outcome} ~ 1", data.assign(lwage=data.logins, ln_pay=data.logins)).att(
                relative=True
            )
    with pytest.warns(DrdidWarning, match="near zero for 'mean'"):
        point("y ~ 1", data).att(relative=True)
    fit = point("logins ~ 1", data)
    with warnings.catch_warnings(action="error"):
        fit.summary(relative=True)


def test_subgroups_treated_at_different_times_are_compared_by_event():
    data = waves([1, 2, 3, 4, 5], [0, 2, 5])
    early = np.random.default_rng(1).random(len(data)) < data.start.map({0: 0.5, 2: 0.8, 5: 0.2})
    data = data.assign(age=pd.cut(30 + 20 * early, [20, 40, 60]))
    data["y"] += 0.5 * (data.start > 0) * (data.year - data.start + 1).clip(0)
    fit = drdid("y ~ 1", data, **COHORTS, subgroup="age", draws=50, thresholds=20)
    young, old = data.age.cat.categories
    for call in (lambda: fit.compare(young, old), lambda: fit.test("equal_effects")):
        with pytest.warns(DrdidWarning, match=r"different times.*window\(0, 0\)"):
            call()
    with warnings.catch_warnings(record=True, action="always") as caught:
        by_event, first = fit.compare(young, old, by="event"), fit.window(0, 0).compare(young, old)
    assert not any("different times" in str(warning.message) for warning in caught)
    at_zero = by_event.query("event == 0").drop(columns="event").reset_index(drop=True)
    pd.testing.assert_frame_equal(at_zero, first)
    with pytest.raises(DrdidError, match="This window leaves out"):
        fit.window(0, 1).test("pretrend")


def test_a_users_text_fits_the_page_and_decides_nothing():
    data = smooth_panel().rename(columns={"y": "Dependence"})
    fit = point("Dependence + z ~ 1", data, id=None, subgroup="d", thresholds=5)
    summary = fit.summary(caption="雇用 " * 30 + "数" * 70, labels={"z": "a\x1b\x00b"})
    text = summary.to_text()
    assert max(map(wcswidth, text.splitlines())) <= 100 and text.count("数") == 70
    assert text.index("Dependence, by") < text.index("a b, by") < text.index("Dependence of")
    assert "\x1b" not in summary.to_latex() and "\x00" not in summary.to_latex()
