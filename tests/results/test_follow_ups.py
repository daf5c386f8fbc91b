"""Bins, subgroups, shares, balance and sensitivity.

The figures for wage_bins.csv are published by the R package didFF, and those for medicaid.csv by
HonestDiD.
"""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CK, STATES, point, states

from drdid import datasets, drdid, load
from drdid.errors import DrdidError, DrdidWarning

PLAIN = {"link": "identity", "thresholds": "all", "rearrange": False}
UNITS = {"cohort": "cohort", "time": "period", "id": "id"}
PANEL = datasets.simulate_staggered(units=400)
PEOPLE = states(9000, n_states=36, years=4, cohorts=(3, 4)).assign(
    kind=lambda d: np.array(["a", "b", "c"])[d.d]
)
QUICK = STATES | {"inference": "multiplier", "draws": 99, "thresholds": np.arange(-5, 7, 0.25)}


@pytest.mark.parametrize("rearrange", [False, True])
def test_didffs_figures(reference, rearrange):
    data = pd.read_csv(reference / "wage_bins.csv").query("year != 2010")
    design = {"group": "raised_since_2007", "time": "year", "cluster": "state", "weights": "people"}
    fit = drdid("wage ~ 1", data, **design, link="identity", rearrange=rearrange)
    bins = fit.bins([-np.inf, *np.arange(1, 2.3, 0.25)])
    published = [-0.004931, -0.0000507, 0.0000107, 0.0000470, -0.002211, 0.000970]
    np.testing.assert_allclose(bins.estimate, published, atol=6e-7)
    assert bins.std_error[4] == pytest.approx(0.000335, rel=0.25)
    logit = point("wage ~ 1", data, design, rearrange=rearrange)
    with pytest.warns(DrdidWarning, match=r"negative in \(5, 6\]"):
        assert logit.bins([5, 6, 6.75, 7.75]).estimate[2] == pytest.approx(-0.011, abs=5e-4)


def test_bins_are_those_of_pandas_cut(stores):
    edges, rows = [-np.inf, 0, 10, 17.6, 30, np.inf], stores.dropna(subset="fte")
    shares = pd.crosstab(
        [rows.nj, rows.post], pd.cut(rows.fte, edges), normalize="index"
    ).to_numpy()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The edges")
        bins = drdid("fte ~ 1", stores, **CK, link="identity").bins(edges)
    np.testing.assert_allclose(bins.estimate, [1, -1, -1, 1] @ shares, atol=1e-12)
    assert (bins.band_low <= bins.conf_low).all() and bins.estimate.sum() == pytest.approx(0)
    with pytest.warns(DrdidWarning, match="edges 17.6 fall between thresholds.*thresholds="):
        point("fte ~ 1", stores, CK, thresholds=[0, 10, 30]).bins(edges)
    with pytest.raises(DrdidError, match="increasing"):
        point("fte ~ 1", stores, CK).bins([3, 1])


def test_bins_of_an_ordered_outcome(stores):
    data = stores.assign(size=pd.cut(stores.fte, [-1, 12, 20, 99], labels=["s", "m", "l"]))
    fit = drdid("size ~ 1", data, **CK, draws=20)
    assert fit.bins([-np.inf, "s", "l"]).estimate[0] == pytest.approx(fit.dte("s").estimate[0])
    assert [own.get_text() for own in fit.plot("bins").get_xticklabels()] == ["s", "m", "l"]


@pytest.fixture(scope="module")
def split():
    data = PEOPLE.assign(
        y=PEOPLE.y + (PEOPLE.d == 2) * (PEOPLE.cohort > 0) * (PEOPLE.year >= PEOPLE.cohort)
    )
    return data, drdid("y ~ x", data, **QUICK, subgroup="kind")


def test_a_subgroup_is_a_separate_fit(split):
    data, fit = split
    rows = fit.tidy(by=["subgroup", "event"])
    for kind, own in data.groupby("kind"):
        expected = drdid("y ~ x", own, **QUICK).tidy(by="event")
        actual = rows[rows.subgroup == kind].drop(columns="subgroup").reset_index(drop=True)
        pd.testing.assert_frame_equal(actual, expected, atol=1e-5)
    treated = data.query("cohort > 0 and year >= cohort")
    assert fit.effect("mean").treated.item() == pytest.approx(treated.y.mean())
    assert "subgroup c" in str(pickle.loads(pickle.dumps(fit)).summary())
    assert list(fit.coef().columns[:3]) == ["subgroup", "cohort", "period"]


def test_subgroups_are_compared_under_shared_draws(split):
    fit = split[1]
    difference, covariance = fit.compare("c", "a", [0.5]), fit.covariance([0.5], by="subgroup")
    contrast = np.array([-1, 0, 0, 0, 1, 0])
    assert difference.std_error[0] == pytest.approx(np.sqrt(contrast @ covariance @ contrast))
    assert difference.conf_low[0] < 1 < difference.conf_high[0]
    for kind in ("max", "integral"):
        assert fit.test("equal_effects", kind=kind).p_value.item() < 0.01
    assert (
        drdid("y ~ 1", PEOPLE, **QUICK, subgroup="kind").test("equal_effects").p_value.item() > 0.05
    )
    with pytest.raises(DrdidError, match="'kind': 'a', 'b', 'c'"):
        fit.compare("a", "z")


def test_a_thin_subgroup_is_named(stores):
    data = stores.assign(
        kind=np.where(stores.store == 1, "rare", stores.owned.map({0: "no", 1: "yes"}))
    )
    with pytest.warns(DrdidWarning, match="Subgroup 'rare' of 'kind' has no control rows"):
        fit = point("fte ~ 1", data, CK, subgroup="kind")
    assert fit.att(by="subgroup").subgroup.tolist() == ["no", "yes"]


@pytest.mark.parametrize("treated", [1, 12])
def test_subgroups_with_joint_outcomes_and_few_treated(treated):
    data = PEOPLE.assign(cohort=4 * (PEOPLE.state < treated), flag=PEOPLE.d > 0).query("year > 2")
    fit = drdid("y + z ~ 1", data, **STATES, subgroup="flag", thresholds=8, draws=20)
    rows = data.query("cohort == 4 and year == 4 and flag")
    assert fit.dependence(by="subgroup").estimate[6] == pytest.approx(
        rows.y.corr(rows.z, "kendall")
    )
    assert fit["z"].compare(True, False).notna().all(axis=None)


@pytest.mark.parametrize(
    "kind", ["cdf", "dte", "qte", "quantiles", "bins", "event", "heatmap", "monotonicity"]
)
def test_figures_by_subgroup(split, kind):
    axes = np.ravel(split[1].plot(kind, by="subgroup"))
    texts = [ax.get_title("left") for ax in axes] + axes[0].get_legend_handles_labels()[1]
    assert sum("kind = " in text for text in texts) == 3


def test_relative_effects(fit):
    for name in ("qte", "effect"):
        shares, effects = getattr(fit, name)(relative=True), getattr(fit, name)()
        np.testing.assert_allclose(shares.estimate, effects.estimate / effects.counterfactual)
        assert (shares.conf_low < shares.estimate).all()
    logs = fit.effect(lambda values, shares: np.log(values @ shares)).iloc[0]
    expected = np.exp(logs.estimate) * logs.std_error
    assert fit.att(relative=True).std_error.item() == pytest.approx(expected, rel=0.03)


def test_a_share_of_zero_is_nan():
    fit = drdid("y ~ 1", datasets.simulate(outcome="zeros"), group="group", time="post")
    with pytest.warns(DrdidWarning, match="is zero.*'q0.1'"):
        shares = fit.qte([0.1, 0.9], relative=True)
    assert shares.estimate.isna().tolist() == [True, False] == shares.conf_low.isna().tolist()


def test_balance(stores, tmp_path):
    data = stores.dropna().assign(w=lambda d: 1 + d.store % 3)
    point("fte ~ owned + wage | wage | 1", data, CK, weights="w").save(tmp_path / "fit")
    table = load(tmp_path / "fit").balance().set_index("term")
    cells = data.loc[data.index.repeat(data.w)].groupby(["nj", "post"])[["owned", "wage"]]
    means, variances = cells.mean().to_numpy(), cells.var(ddof=0).to_numpy()
    np.testing.assert_allclose(table.iloc[:, :4].T, means)
    scale = np.sqrt((variances[0] + variances[2]) / 2)
    np.testing.assert_allclose(
        table[["level", "change"]].T * scale, [[-1, 0, 1, 0], [1, -1, -1, 1]] @ means
    )


@pytest.mark.parametrize("base", ["previous", "fixed"])
def test_honestdids_figures(reference, base):
    data = pd.read_csv(reference / "medicaid.csv").query("year <= 2015 and yexp2 != 2015")
    fit = drdid(
        "dins ~ 1", data, cohort="yexp2", time="year", id="stfips", **PLAIN, base=base
    ).window(0, 0)
    ours = fit.sensitivity([0.5, 1, 1.5, 2]).query("term == 'mean'")
    low, high = np.array([[0.0241, 0.0171, 0.0086, -0.0011], [0.0673, 0.0720, 0.0796, 0.0883]])
    assert (ours.conf_low <= low).all() and (ours.conf_high >= high).all()
    assert (ours.conf_high - ours.conf_low <= 1.25 * (high - low)).all()
    np.testing.assert_allclose(ours.upper, 0.0464 + ours.m * 0.0086, atol=2e-4)
    breakdown = fit.breakdown().breakdown[0]
    assert 1.4 < breakdown < 2.1 and fit.sensitivity(breakdown).conf_low[0] == pytest.approx(
        0, abs=1e-7
    )


def test_no_violation_gives_the_usual_interval(staggered):
    columns = ["term", "estimate", "conf_low", "conf_high"]
    pd.testing.assert_frame_equal(staggered.sensitivity(0)[columns], staggered.tidy()[columns])
    assert staggered.plot("sensitivity", q=[0.1, 0.9]).get_legend() is not None


@pytest.mark.parametrize("anticipation", [0, 1])
@pytest.mark.parametrize("base", ["previous", "fixed", "all"])
def test_a_steady_trend_lies_on_the_bound_at_one(base, anticipation):
    data = PANEL.query("cohort in (0, 4, 5)").assign(
        y=lambda d: d.id % 7 + 0.5 * d.period * (d.cohort > 0)
    )
    fit = point("y ~ 1", data, UNITS, **PLAIN, base=base, anticipation=anticipation)
    for part in (fit, fit.window(1, 1)):
        assert part.sensitivity(1).lower[0] == pytest.approx(0, abs=1e-9)


def test_sensitivity_needs_earlier_steps(fit, staggered):
    with pytest.raises(DrdidError, match="two periods before treatment"):
        fit.sensitivity(1)
    with pytest.raises(DrdidError, match="0 or more"):
        staggered.sensitivity(-1)
    with pytest.raises(DrdidError, match="no treated period"):
        staggered.window(-2, -1).breakdown()


def test_a_result_of_the_first_release_answers_what_it_can():
    old = load(Path(__file__).parents[1] / "saved" / "v1-joint-staggered.drdid")
    one = old[old.outcomes[0]]
    frames = one.sensitivity(1), one.bins(one.dte().y[:2]), one.att(relative=True, by="period")
    assert all(frame.estimate.notna().all() for frame in (*frames, old.window(0, 0).dependence()))
    assert old.covariance(by="period").shape[0] == len(old.tidy(by="period"))
    for call in (old.balance, lambda: one.compare(0, 1), lambda: one.test("equal_effects")):
        with pytest.raises(DrdidError, match="Refit"):
            call()
