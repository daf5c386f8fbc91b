"""Bases, anticipation, policy columns, windows and calendar time.

The mpdta figures are printed by the R package did, or are plain arithmetic on its file.
"""

import pickle

import causaldata
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LINKS, STATES, assert_same, counterfactual, point, states

from drdid import datasets, drdid
from drdid.errors import DrdidError, DrdidWarning

PLAIN = {"link": "identity", "thresholds": "all", "rearrange": False}
UNITS = {"cohort": "cohort", "time": "period", "id": "id"}
PANEL = datasets.simulate_staggered(units=240)
PEOPLE = states(6000, n_states=36, cohorts=(4, 5))


@pytest.fixture
def mpdta(reference):
    data = pd.read_csv(reference / "mpdta.csv")
    design = {"cohort": "first.treat", "time": "year", "id": "countyreal"}
    return lambda formula="lemp ~ 1", **options: point(formula, data, design, **PLAIN, **options)


def test_dids_figures(mpdta):
    def assert_is(frame, expected):
        np.testing.assert_allclose(frame.estimate, expected, atol=5.1e-5)

    fit = mpdta()
    assert_is(fit.att(by="period"), [-0.0105, -0.0704, -0.0488, -0.0371])
    assert_is(fit.window(0, 1, balanced=True).att(by="event"), [-0.0066, -0.0510])
    assert_is(mpdta(base="fixed").att(by="event")[:4], [0.0033, 0.0250, 0.0245, 0.0])
    with pytest.warns(DrdidWarning, match="cohort 2004 has no untreated period"):
        early = mpdta(anticipation=1).att(by="cell").query("period >= cohort")
    assert_is(early, [-0.0073, -0.0440, -0.0571])
    assert_is(mpdta("lemp ~ lpop").att(by="cell")[:4], [-0.0149, -0.0770, -0.1411, -0.1075])


@pytest.mark.parametrize("anticipation", [0, 1])
def test_all_bases_give_the_did_against_the_mean_of_earlier_periods(anticipation):
    means = PANEL.groupby(["cohort", "period"]).y.mean().unstack()
    fit = point("y ~ 1", PANEL, UNITS, **PLAIN, base="all", anticipation=anticipation)
    effects = fit.att(by="cell").query("period >= cohort")
    for row in effects.itertuples():
        gap = means.loc[row.cohort] - means.loc[0]
        assert row.estimate == pytest.approx(
            gap[row.period] - gap[gap.index < row.cohort - anticipation].mean()
        )
    assert fit.att().estimate.item() == pytest.approx(effects.estimate.mean())


def test_organ_donations():
    data = causaldata.organ_donations.load_pandas().data
    data["law"] = (data.State == "California") & (data.Quarter_Num >= 4)
    design = {"treatment": "law", "time": "Quarter_Num", "id": "State"}
    pooled = point("Rate ~ 1", data, design, **PLAIN, base="all")
    assert pooled.att().estimate.item() == pytest.approx(-0.022459, abs=1e-6)
    fit = drdid("Rate ~ 1", data, **design)
    assert fit.inference == "placebo" and "shocks as large" in " ".join(str(fit.summary()).split())
    assert fit.tidy(by="event").notna().all(axis=None) and fit.test().notna().all(axis=None)
    assert 0.01 < fit.att().std_error.item() < 0.05


@pytest.mark.parametrize(
    ("right", "model"),
    [
        ("1", "C(year) + treated"),
        ("x + d", "(x + d) * (C(year) + treated)"),
        ("x + d | 1 | d", "x + d * treated + C(year)"),
    ],
)
def test_all_bases_are_one_logit_on_the_untreated_rows(right, model):
    data = PEOPLE.query("cohort != 4").assign(treated=lambda d: 1 * (d.cohort > 0))
    fit = point(f"y ~ {right}", data, STATES, base="all", penalty=0, thresholds=[-1, 0.5, 2])
    after = (data.treated == 1) & (data.year == 5)
    for row in counterfactual(fit).itertuples():
        logit = smf.logit(f"below ~ {model}", data[~after].assign(below=1 * (data.y <= row.y)))
        assert row.estimate == pytest.approx(
            logit.fit(disp=0).predict(data[after]).mean(), abs=1e-7
        )


@pytest.mark.parametrize(
    "options", [*({"link": link} for link in LINKS), {"method": "pooled"}, {"tails": "linear"}]
)
def test_pooled_draws_agree_with_refits(options):
    data = PEOPLE.query("cohort != 4")
    options = (
        STATES
        | {"base": "all", "weights": "w", "thresholds": 12, "draws": 150, "cluster": None}
        | options
    )
    fits = [drdid("y ~ d", data, **options, inference=kind) for kind in ("multiplier", "bayesian")]
    np.testing.assert_allclose(*(fit.dte([0, 1, 2]).std_error for fit in fits), rtol=0.25)


@pytest.mark.parametrize("units", [1, 4, 60])
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ owned", "y + z ~ 1"])
def test_pooling_finds_nothing_in_a_frozen_outcome(units, formula):
    data = PANEL.query(f"cohort == 0 or (cohort == 5 and id < {4 * units})")
    data = data.assign(y=data.groupby("id").y.transform("first"), z=lambda d: d.id % 7)
    effects = point(formula, data, UNITS, base="all", thresholds=10).tidy().query("outcome == 'y'")
    np.testing.assert_allclose(effects.estimate, 0, atol=1e-9)


def test_changes_in_changes_averages_its_bases():
    data = PANEL.query("cohort in (0, 4) and period <= 4")
    alone = [point("y ~ 1", data[data.period.isin([t, 4])], UNITS, method="cic") for t in (1, 2, 3)]
    pooled = point("y ~ 1", data, UNITS, method="cic", base="all")
    assert pooled.att().estimate.item() == pytest.approx(np.mean([f.att().estimate for f in alone]))


def test_a_fixed_base_shows_a_trend_as_a_slope():
    data = PEOPLE.assign(y=PEOPLE.y + 0.5 * PEOPLE.year * (PEOPLE.cohort > 0))
    fit = drdid(
        "y + z ~ d", data, **STATES, base="fixed", draws=50, thresholds=15, inference="multiplier"
    )
    events = fit["y"].att(by="event").set_index("event")
    np.testing.assert_allclose(events.estimate, 0.5 * (events.index + 1), atol=0.5)
    base = fit.tidy(by="event").query("event == -1")
    assert (base.estimate == 0).all() and base.std_error.isna().all()
    assert fit["y"].test("pretrend").p_value.item() < 0.05 and "event -1" in str(fit.summary())
    assert_same(
        fit["y"],
        drdid("y ~ d", data, **STATES, draws=50, thresholds=15, inference="multiplier"),
        1e-5,
    )


def test_anticipation_is_neither_effect_nor_pretrend():
    data = PANEL.assign(y=PANEL.y + 30 * (PANEL.period == PANEL.cohort - 1))
    options = UNITS | {"anticipation": 1, "draws": 99, "thresholds": np.arange(-30, 70, 2)}
    fit, clean = (drdid("y ~ 1", own, **options, control="not_yet") for own in (data, PANEL))
    assert fit.att(by="event").set_index("event").estimate[-1] > 15
    pd.testing.assert_frame_equal(fit.dte([5, 10, 15]), clean.dte([5, 10, 15]), atol=0.02)
    assert fit.test("pretrend").p_value.item() > 0.05
    late = point("y ~ 1", PANEL.query("period < 5"), UNITS, anticipation=1)
    assert "cohort = 5: treated just after the sample" in " ".join(late.notes)


@pytest.mark.parametrize("first", [0, 2001])
@pytest.mark.parametrize("unit", ["id", "cluster"])
def test_treatment_equals_cohort(unit, first):
    data = PANEL.assign(law=(PANEL.cohort > 0) & (PANEL.period >= PANEL.cohort))
    data["y"] = data.y.mask((data.period == data.cohort) & (data.id < 40))
    data = data.assign(
        period=data.period - 1 + first, cohort=data.cohort.replace(0, np.nan) - 1 + first
    )
    options = {"time": "period", unit: "id", "draws": 10, "thresholds": 10}
    fits = [
        drdid("y ~ owned", data, **own, **options)
        for own in ({"treatment": "law"}, {"cohort": "cohort"})
    ]
    pd.testing.assert_frame_equal(*(fit.tidy(by="cell") for fit in fits))


def test_policy_columns_that_cannot_be_used():
    data = PANEL.assign(law=1 * ((PANEL.cohort > 0) & (PANEL.period >= PANEL.cohort)))
    repealed = data.assign(law=data.law.mask(data.id.isin([1, 6]) & (data.period == 6), 0))
    for own, design, message in (
        (repealed, {"treatment": "law", "id": "id"}, "switches off for 2 units of 'id': 1, 6"),
        (data, {"treatment": "law", "cluster": "owned"}, "'law'.*'owned'"),
        (data, {"treatment": "cohort", "id": "id"}, "0/1 column.*cohort="),
        (data, {"treatment": "law"}, "needs id= or cluster="),
        (data, {"cohort": "law", "id": "id"}, "treatment="),
        (data, {"cohort": "law"}, "treatment="),
        (data, {"group": "law", "post": 3}, "treatment="),
        (data, {"group": "law", "post": 5, "id": "id"}, "treatment="),
    ):
        with pytest.raises(DrdidError, match=message):
            point("y ~ 1", own, {"time": "period"}, **design)


def test_a_window_is_the_fit_of_its_comparisons():
    options = STATES | {"draws": 40, "thresholds": [-1, 0, 1, 2], "inference": "multiplier"}
    data = PEOPLE.query("cohort != 5")
    part, alone = (
        drdid("y + z ~ 1", data, **options).window(0, 0),
        drdid("y + z ~ 1", data.query("year in (3, 4)"), **options),
    )
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(part)).tidy(), alone.tidy(), atol=1e-6)
    assert part.nobs == alone.nobs and type(part) is type(alone)
    whole = drdid("y + z ~ 1", PEOPLE, **options)
    rows = PEOPLE.query("cohort > 0 and -2 <= year - cohort <= -1")
    tau = whole.window(-2, -1).dependence().estimate[0]
    assert tau == pytest.approx(rows.y.corr(rows.z, "kendall"), abs=0.02)
    with pytest.raises(DrdidError, match="run from -3 to 1"):
        whole.window(-3, 1, balanced=True)


@pytest.mark.parametrize("name", ["staggered", "joint"])
def test_the_covariance_is_that_of_tidys_rows(name, request):
    fit = request.getfixturevalue(name)
    rows, covariance = fit.tidy([0.7, 0.2], by="event"), fit.covariance([0.7, 0.2], by="event")
    np.testing.assert_allclose(np.diag(covariance), rows.std_error**2)
    assert np.linalg.eigvalsh(covariance).min() > -1e-10
    assert covariance.index.get_level_values("term").tolist() == rows.term.tolist()


def test_the_covariance_gives_the_error_of_an_average():
    fit = drdid(
        "y ~ 1",
        PANEL.query("cohort in (0, 3)"),
        **UNITS,
        **PLAIN,
        draws=300,
        inference="multiplier",
    )
    means = fit.window(0, 3).covariance([0.5], by="event").iloc[::2, ::2]
    assert np.sqrt(means.mean(axis=None)) == pytest.approx(fit.att().std_error.item(), rel=0.01)


@pytest.mark.parametrize(
    ("events", "options"),
    [
        ((-50, 50), {}),
        ((-2, -1), {}),
        ((1, 1), {"base": "all"}),
        ((-1, 1), {"control": "not_yet"}),
        ((-2, -1), {"base": "fixed", "anticipation": 1}),
        ((1, 1), {"base": "fixed", "anticipation": 1}),
    ],
)
def test_events_gives_the_window_of_the_whole_fit(events, options):
    options = STATES | {"thresholds": 15, "draws": 100} | options
    part = drdid("y ~ d", PEOPLE, **options, events=events)
    whole = drdid("y ~ d", PEOPLE, **options).window(*events, balanced=False)
    assert part.nobs == whole.nobs
    pd.testing.assert_frame_equal(part.tidy(by="event"), whole.tidy(by="event"), atol=1e-6)


@pytest.mark.parametrize("events", [3, (2, 1), (0.5, 2), (0, 1, 2), "01", (40, 50)])
def test_bad_events_are_refused(events):
    with pytest.raises(DrdidError, match=r"events=.*event time"):
        point("y ~ 1", PEOPLE, STATES, events=events)
