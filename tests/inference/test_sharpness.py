"""The combined test, smoothed quantile effects, and rows that tell one story."""

import numpy as np
import pandas as pd
import pytest
from helpers import PANEL, smooth_panel
from scipy import stats

import drdid as package
from drdid import datasets, drdid, load
from drdid.errors import DrdidError
from drdid.inference import evidence

COUNTIES = {"cohort": "first.treat", "time": "year", "id": "countyreal"}


def persistent(seed, shift=0.0, units=300):
    rng, data = np.random.default_rng(seed), smooth_panel(units)
    y = rng.normal(size=units)[data.id] + rng.normal(0, 0.1, 2 * units)
    return data.assign(y=y + shift * data.group * data.post)


def test_the_quantile_band_spans_the_gaps_of_a_panel_that_barely_moves():
    """Units grow by 3% and keep their order, so an error is one gap between two values."""
    misses, widths = 0, []
    for seed in range(20):
        rng, data = np.random.default_rng(seed), smooth_panel(1000)
        size = rng.normal(size=1000)[data.id] + rng.normal(0, 0.005, 2000)
        data = data.assign(y=np.exp(size + 0.03 * data.post), group=data.id < 100)
        effects = drdid("y ~ 1", data, **PANEL, draws=199).qte(np.arange(10, 91) / 100)
        misses += ((effects.band_low > 0) | (effects.band_high < 0)).any()
        widths.append(((effects.band_high - effects.band_low) / effects.treated).median())
    assert misses <= 2
    assert np.mean(widths) < 0.3


def p_values(fit):
    kinds = ("combined", "max", "integral")
    return {kind: fit.test("no_effect", kind=kind).p_value.item() for kind in kinds}


def test_the_default_finds_a_shift_that_single_thresholds_miss():
    fit = drdid("y ~ 1", persistent(0, 0.06), **PANEL)
    found = p_values(fit)
    assert fit.test("no_effect").p_value.item() == found["combined"] < 0.01 < found["max"]
    assert fit.test("decrease").p_value.item() < 0.01 < fit.test("increase").p_value.item()


def test_the_default_finds_a_spike_that_the_integral_misses():
    data = smooth_panel(6000).assign(y=lambda d: d.y - 0.4 * d.group * d.post)
    data["y"] = data.y.mask((data.group * data.post == 1) & data.y.between(-0.12, 0.12), 0.12)
    data = data.assign(
        y=data.y.mask((data.group * data.post == 1) & data.y.between(0.12, 0.36), 0.12)
    )
    found = p_values(drdid("y ~ 1", data, **PANEL))
    assert found["combined"] < 0.01 and found["combined"] < found["integral"] + 1e-3


def test_without_an_effect_its_p_values_are_near_uniform():
    fits = (drdid("y ~ 1", persistent(seed), **PANEL, seed=seed) for seed in range(60))
    found = [fit.test("no_effect").p_value.item() for fit in fits]
    assert stats.kstest(found, "uniform").pvalue > 0.001


def test_joint_outcomes_have_it_too():
    found = p_values(drdid("y + z ~ 1", persistent(0, 0.08), **PANEL, draws=199))
    assert found["combined"] < 0.01 < found["max"]


def test_mpdta_rejects_no_effect_and_county_mortality_its_pretrend(reference):
    counties = drdid("lemp ~ lpop", pd.read_csv(reference / "mpdta.csv"), **COUNTIES)
    assert counties.test("no_effect").p_value.item() < 0.02
    data = pd.read_csv(reference / "county_mortality.csv").query("expanded in (0, 2014)")
    fit = drdid("rate ~ 1", data, cohort="expanded", time="year", id="county", weights="population")
    p_value = fit.test("pretrend").p_value.item()
    assert p_value < 0.05 and f"p = {p_value:.3f}" in str(fit.summary())


def test_a_smoothed_effect_is_the_average_over_its_window():
    fit = drdid("y ~ 1", persistent(1, 0.1), **PANEL)
    smoothed = fit.qte([0.05, 0.5], smooth=0.1)
    for (low, high), estimate in zip([(0, 0.15), (0.4, 0.6)], smoothed.estimate, strict=True):
        levels = np.linspace(low, high, 601)[1:-1]
        assert estimate == pytest.approx(fit.qte(levels).estimate.mean(), abs=0.003)
    whole, plain = fit.qte([0.5], smooth=0.5).iloc[0], fit.qte([0.5]).iloc[0]
    assert whole.std_error == pytest.approx(fit.att().std_error.item(), rel=0.1)
    assert smoothed.std_error[1] < plain.std_error
    line = fit.plot("qte", q=[0.05, 0.5], smooth=0.1).lines[0]
    np.testing.assert_allclose(line.get_ydata(), smoothed.estimate)


@pytest.mark.parametrize("outcome", ["count", "zeros"])
def test_smoothing_works_with_ties_and_in_proportion(outcome):
    fit = drdid("y ~ 1", datasets.simulate(outcome=outcome), **PANEL, draws=99)
    effects = fit.qte([0.8, 0.9], smooth=0.05, relative=True)
    order = ["band_low", "conf_low", "estimate", "conf_high", "band_high"]
    assert (np.diff(effects[order]) >= 0).all()
    np.testing.assert_allclose(effects.estimate, effects.treated / effects.counterfactual - 1)


@pytest.mark.parametrize("smooth", [-0.1, 0.7, "wide"])
def test_a_bad_window_is_refused(fit, smooth):
    with pytest.raises(DrdidError, match="distance in rank"):
        fit.qte(smooth=smooth)


@pytest.mark.parametrize("treated", [1, 3, 20])
def test_an_interval_is_a_few_standard_errors_wide_in_every_row(treated):
    data = persistent(2, units=50).assign(group=lambda d: d.id < treated)
    fit = drdid("y ~ 1", data, **PANEL)
    for frame in (fit.tidy(), fit.dte().query("std_error > 0")):
        assert ((frame.conf_high - frame.conf_low) / frame.std_error).between(3.6, 6.5).all()


def test_one_treated_state_has_the_spread_of_the_controls_changes(reference):
    data = pd.read_csv(reference / "prop99.csv")
    packs = data.query("state != 'California'").pivot(index="state", columns="year", values="packs")
    changes = packs.loc[:, 1989:].mean(axis=1) - packs.loc[:, :1988].mean(axis=1)
    options = {"base": "all", "link": "identity", "rearrange": False}
    fit = drdid("packs ~ 1", data, treatment="treated", time="year", id="state", **options)
    assert fit.att().std_error.item() == pytest.approx(changes.std(), rel=0.05)


def test_the_version_is_in_the_summary_and_the_file(fit, tmp_path, request):
    fit.save(tmp_path / "fit")
    assert f"drdid {package.__version__}" in str(load(tmp_path / "fit").summary())
    root = request.config.rootpath
    assert "drdid 0.1.0" in str(load(root / "tests/saved/v3-one-outcome.drdid").summary())
    assert f"version: {package.__version__}\n" in (root / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("kind", ["max", "integral", "combined"])
def test_a_statistic_that_is_not_a_number_rejects_nothing(kind):
    statistics = np.append(np.nan, np.random.default_rng(0).random(99))
    assert np.isnan(
        evidence.joint_result([{evidence.TestStatistic.INTEGRAL: statistics}], kind)
    ).all()
