"""Triple differences, and treated arms that share their controls."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import LINKS, STATES, assert_same, counterfactual, point
from scipy import stats

from drdid import datasets, drdid
from drdid.errors import DrdidError, DrdidWarning

TRIPLE = STATES | {"eligible": "eligible"}
QUICK = TRIPLE | {"thresholds": 20, "draws": 99}
CAI = {"group": "treatment", "time": "year", "post": 2003, "id": "hhno", "eligible": "sector"}
PLAIN = {"link": "identity", "rearrange": False}


def people(**options):
    design = {"treated": 12, "controls": 14, "periods": 2, "cohorts": [2], "people": 120}
    return datasets.simulate_states(**(design | options), eligible=True)


def staggered(**options):
    return people(periods=4, cohorts=[3, 4], **options)


def test_the_eighth_index_is_the_other_sevens():
    data, thresholds = people(), np.array([-0.5, 0.0, 0.5])
    cells = data.groupby(["cohort", "eligible", "year"]).y
    indexes = stats.logistic.ppf(
        [(y.to_numpy()[:, None] <= thresholds).mean(axis=0) for _, y in cells]
    )
    expected = stats.logistic.cdf([1, -1, -1, 1, -1, 1, 1] @ indexes[:7])
    fit = point("y ~ 1", data, TRIPLE, thresholds=thresholds)
    np.testing.assert_allclose(counterfactual(fit).estimate, expected, atol=1e-12)


@pytest.mark.parametrize(
    "options", [{}, {"control": "not_yet"}, {"base": "all"}, {"base": "all", "control": "not_yet"}]
)
def test_it_is_a_logit_with_every_pair_of_factors(options):
    data = staggered().assign(below=lambda d: 1 * (d.y <= 0.1))
    fit = point("y ~ skill", data, TRIPLE, thresholds=[0.1], penalty=0, **options)
    cohorts = [0, 3, 4] if "control" in options else [0, 3]
    data = data[data.cohort.isin(cohorts) & data.year.between(1 if "base" in options else 2, 3)]
    target = (data.cohort == 3) & (data.year == 3) & (data.eligible == 1)
    model = "below ~ skill * (C(cohort) + C(year) + eligible) ** 2"
    logit = smf.glm(model, data[~target], family=sm.families.Binomial()).fit()
    ours = fit.cdf(by="cell").query("cohort == 3 and period == 3 and distribution != 'treated'")
    assert ours.estimate.item() == pytest.approx(logit.predict(data[target]).mean(), abs=1e-7)


def test_the_plain_mean_and_its_error_are_the_regressions():
    data = people()
    ols = smf.ols("y ~ I(cohort / 2) * year * eligible", data).fit(cov_type="HC1")
    effect = drdid("y ~ 1", data, **TRIPLE | PLAIN | {"cluster": None})
    assert effect.att().estimate.item() == pytest.approx(ols.params.iloc[-1], abs=1e-10)
    assert effect.att().std_error.item() == pytest.approx(ols.bse.iloc[-1], rel=0.03)
    text = " ".join(str(effect.summary()).split())
    assert f"Plain triple difference: {ols.params.iloc[-1]:.4g}" in text
    assert all(
        f"({rows:,} rows)" in text for rows in data.groupby(["cohort", "eligible", "year"]).size()
    )


def test_crop_insurance(reference):
    data = pd.read_csv(reference / "cai2016.csv")
    plain = point("checksaving_ratio ~ 1", data, CAI, **PLAIN).att(by="period").estimate
    np.testing.assert_allclose(
        plain, [0.01242, 0.03249, 0.0528, 0.0511, 0.0779, 0.13805], atol=1e-5
    )
    fit = drdid(
        "checksaving_ratio ~ hhsize + age", data, **CAI, **PLAIN, cluster="county", thresholds=10
    )
    assert 0.05 < fit.att().estimate.item() < 0.07 and fit.inference == "placebo"


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("formula", "size"), [("y ~ 1", 1), ("y ~ 1", 60), ("y ~ skill", 60)])
def test_no_change_in_the_comparison_groups_leaves_the_earlier_distribution(link, formula, size):
    earlier = people(people=size, treated=1 if size == 1 else 5, seed=3).query("year == 1")
    earlier = earlier.assign(y=earlier.y + earlier.eligible * 0.4)
    data = pd.concat([earlier, earlier.assign(year=2)])
    tidy = point(formula, data, TRIPLE, link=link).tidy()
    np.testing.assert_allclose(tidy.estimate, 0, atol=1e-7)


def test_the_tails_follow_the_three_changes():
    earlier = people(people=30).query("year == 1")
    is_treated = earlier.cohort > 0
    shift = 0.3 * earlier.eligible + 0.5 * is_treated - 0.1
    data = pd.concat([earlier, earlier.assign(year=2, y=earlier.y + shift)])
    data = data.drop(data.query("cohort > 0 and eligible == 1").index.unique()[6:])
    assert abs(point("y ~ 1", data, TRIPLE).att().estimate.item()) < 0.1


def test_it_finds_the_effect_that_a_difference_in_differences_misses():
    data = staggered(people=400)
    hit = data[data.y != data.y_untreated]
    truth, options = (hit.y - hit.y_untreated).mean(), {"control": "not_yet", "events": (0, 1)}
    triple = drdid("y ~ skill", data, **QUICK, **options).att().iloc[0]
    double = (
        point("y ~ skill", data[data.eligible == 1], STATES, thresholds=20, **options).att().iloc[0]
    )
    assert triple.conf_low < truth < triple.conf_high < double.estimate


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"link": "probit", "tails": "linear"},
        {"method": "pooled"},
        {"base": "all", "control": "not_yet"},
    ],
)
def test_linear_draws_agree_with_refits(options):
    data, shared = staggered(people=80), QUICK | {"cluster": None, "events": (0, 0), "draws": 150}
    linear, refitted = (
        drdid("y ~ skill", data, **shared | options | {"thresholds": 12}, inference=kind)
        .att()
        .std_error.item()
        for kind in ("multiplier", "bayesian")
    )
    assert linear == pytest.approx(refitted, rel=0.2)


def test_placebo_errors_leave_out_the_shocks_to_whole_places():
    data = people(treated=1, controls=25, people=300)
    shocks = np.random.default_rng(0).normal(0, 0.15, (26, 3))[data.state, data.year]
    calm, shaken = (drdid("y ~ 1", d, **QUICK) for d in (data, data.assign(y=data.y + shocks)))
    assert calm.inference == "placebo"
    assert shaken.att().std_error.item() == pytest.approx(calm.att().std_error.item(), rel=0.25)


def test_the_three_ways_to_say_who_is_treated_agree():
    data = people().assign(
        group=lambda d: 1 * (d.cohort > 0), law=lambda d: d.group * (d.year == 2)
    )
    fit, shared = drdid("y ~ 1", data, **QUICK), QUICK | {"cohort": None}
    assert_same(drdid("y ~ 1", data, **shared, group="group"), fit)
    assert_same(drdid("y ~ 1", data, **shared, treatment="law"), fit)
    assert_same(
        drdid("y ~ 1", data.assign(law=data.law * data.eligible), **shared, treatment="law"), fit
    )


def test_every_method_of_a_result_works():
    data = staggered().assign(
        part=lambda d: d.index % 2, z=lambda d: d.y_untreated + d.index % 7 / 3, w=2.0
    )
    joint = drdid(
        "y + z ~ skill",
        data,
        **QUICK | {"thresholds": 8, "draws": 50},
        subgroup="part",
        weights="w",
    )
    fit = joint["y"]
    frames = (
        fit.sensitivity(1),
        fit.bins([-1, 0, 1]),
        fit.compare(0, 1),
        joint.dependence(),
        fit.coef(),
    )
    assert all(frame.conf_low.notna().all() for frame in frames)
    assert "delta" in fit.coef().block.tolist() and fit.test("pretrend").p_value.notna().all()
    balance = fit.window(0, 0).balance()
    assert balance.ineligible_treated_after.item() > balance.treated_after.item()
    assert fit.cells.query("eligible == 1").rows.sum() == data.eligible.sum()
    assert fit.plot("event").lines and fit.plot("coef").shape == (2, 4)
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())


def test_poor_overlap_with_the_other_rows_is_marked():
    data = people(people=200)
    apart = data.assign(y=data.y + 2.0 * data.eligible)
    marks = [
        drdid("y ~ 1", d, **QUICK | {"thresholds": 60}).tidy().set_index("term").extrapolated
        for d in (data, apart)
    ]
    assert not marks[0].drop("mean").any() and marks[1][["mean", "q0.9"]].all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda d: d.query("cohort > 0 or eligible == 1 or year == 1"),
            {},
            r"control, eligible = 0, year = 2\) is empty",
        ),
        (lambda d: d.assign(cohort=d.cohort * d.eligible), {}, "whole treated place"),
        (lambda d: d.assign(eligible=1), {}, "is 1 in every row"),
        (lambda d: d.assign(eligible=d.skill), {}, "0/1 column, and 'eligible' has 0, 1, 2"),
        (lambda d: d.assign(id=d.groupby("year").cumcount()), {"id": "id"}, "changes within"),
        (lambda d: d, {"control": "synthetic"}, "no triple difference"),
        (lambda d: d, {"subgroup": "eligible"}, "another role"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(DrdidError, match=message):
        point("y ~ 1", change(people(people=20)), TRIPLE, **options)


def test_clusters_that_split_a_place():
    data = people(people=40).assign(state=lambda d: 2 * d.state + d.eligible)
    with pytest.warns(DrdidWarning, match="split each place by eligibility"):
        point("y ~ 1", data, TRIPLE)
    data["law"] = data.eligible * (data.cohort > 0) * (data.year == 2)
    with pytest.raises(DrdidError, match="split each place by eligibility"):
        point("y ~ 1", data, TRIPLE, cohort=None, treatment="law")


def doses(**options):
    design = {
        "treated": 24,
        "controls": 14,
        "periods": 2,
        "cohorts": [2],
        "people": 60,
        "effect": 0,
    }
    data = datasets.simulate_states(**design | options)
    band = (data.cohort > 0) * (1 + data.state % 3)
    return data.assign(band=band, y=data.y + 0.2 * band * (data.year >= data.cohort))


@pytest.mark.parametrize("options", [{}, {"periods": 3, "cohorts": [2, 3]}])
def test_an_arm_is_compared_with_all_the_controls(options):
    data, shared = doses(**options), STATES | {"thresholds": np.linspace(-1, 1.5, 12)}
    arms = drdid("y ~ skill", data, **shared, subgroup="band")
    alone = drdid("y ~ skill", data[data.band.isin([0, 2])], **shared).cdf()
    ours = arms.cdf(by="subgroup").query("subgroup == 2")
    np.testing.assert_allclose(ours.estimate, alone.estimate, atol=1e-8)
    np.testing.assert_allclose(ours.std_error[1:-1], alone.std_error[1:-1], rtol=0.1)
    assert arms.nobs == len(data) and "share their controls" in " ".join(
        str(arms.summary()).split()
    )


def test_the_controls_cancel_between_arms():
    data = doses(controls=6)
    fit = drdid("y ~ 1", data, **STATES, subgroup="band")
    gap, errors = fit.compare(3, 1).iloc[0], fit.att(by="subgroup").std_error[[0, 2]]
    assert gap.conf_low < 0.4 < gap.conf_high and gap.std_error < 0.85 * np.linalg.norm(errors)
    assert fit.test("equal_effects").p_value.item() < 0.01 and fit.plot("qte", by="subgroup").lines


@pytest.mark.parametrize(
    "labels", [[np.nan, 1, 2, 3], [None, "a", "b", "c"], ["", "a", "b", "c"], ["z", "a", "b", "c"]]
)
def test_the_controls_level_may_be_anything(labels):
    data = doses()
    other = data.assign(band=pd.Series(labels)[data.band].to_numpy())
    fits = [point("y ~ 1", d, STATES, subgroup="band", thresholds=9) for d in (data, other)]
    np.testing.assert_allclose(*(fit.att(by="subgroup").estimate for fit in fits))
    assert fits[1].nobs == len(data)


def test_arms_take_the_not_yet_treated_of_every_arm_and_synthetic_controls():
    data = doses(periods=4, cohorts=[3, 4], people=30)
    shared = {"thresholds": [0.0], "control": "not_yet"}
    arms = point("y ~ 1", data, STATES, subgroup="band", **shared).cdf(by=["subgroup", "cell"])
    alone = point("y ~ 1", data.query("cohort != 3 or band == 2"), STATES, **shared).cdf(by="cell")
    wanted = "cohort == 3 and period == 3"
    np.testing.assert_allclose(
        arms.query(f"subgroup == 2 and {wanted}").estimate, alone.query(wanted).estimate
    )
    weights = point(
        "y ~ 1", data, STATES, subgroup="band", control="synthetic", thresholds=5
    ).weights()
    assert weights.query("kind == 'cluster'").groupby(["subgroup", "cohort"]).size().eq(14).all()


@pytest.mark.parametrize("role", ["group", "treatment"])
def test_a_dose_is_pointed_to_subgroup(role):
    data = doses(people=10).assign(
        dose=lambda d: 0.25 * d.band * (d.year == 2 if role == "treatment" else 1)
    )
    with pytest.raises(DrdidError, match=r"dose.*subgroup="):
        drdid("y ~ 1", data, **{role: "dose"}, time="year", cluster="state")
