"""Synthetic weights: the published estimator, weights on rows, and inference by donor."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import LINKS, STATES, assert_same, counterfactual, point
from scipy import optimize

from drdid import datasets, drdid
from drdid.errors import DrdidError, DrdidWarning
from drdid.numerics.simplex import least_norm_on_simplex, ridge_on_simplex

SYNTHETIC = STATES | {"control": "synthetic", "thresholds": 30}
PROP99 = {"treatment": "treated", "time": "year", "id": "state", "control": "synthetic"}


def people(**options):
    design = {"treated": 2, "controls": 14, "periods": 9, "cohorts": [8], "people": 100}
    return datasets.simulate_states(**(design | options))


def rates(**options):
    data = people(**options).assign(z=lambda d: d.y**2)
    return data.groupby(["state", "year", "cohort"], as_index=False).mean()


def shares(fit, kind):
    return fit.weights().query("kind == @kind").set_index("level").weight


@pytest.fixture(scope="module")
def prop99(reference):
    return pd.read_csv(reference / "prop99.csv")


@pytest.mark.parametrize("link", ["logit", "identity"])
def test_proposition_99_is_synthdid(prop99, reference, link, recwarn):
    fit = drdid("packs ~ 1", prop99, **PROP99, link=link)
    assert fit.att().estimate.item() == pytest.approx(-15.604, abs=0.01)
    assert fit.att().std_error.item() == pytest.approx(9.37, rel=0.02)
    published = pd.read_csv(reference / "prop99_weights.csv").set_index("name").weight
    ours = fit.weights().assign(level=lambda d: d.level.astype(str)).set_index("level").weight
    assert (ours - published).abs().max(skipna=False) < 0.01
    text = str(fit.summary())
    assert "Nevada" in text and "-27.35" in text and "backdated" in text and not recwarn.list


@pytest.mark.parametrize("seed", range(6))
def test_the_simplex_solvers_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    features, ridge = rng.normal(size=(6, 12)), rng.uniform(1, 5, 12) * 10.0 ** (1 - seed)
    target = rng.normal(size=6) * seed / 2

    def best(objective, size):
        whole = {"type": "eq", "fun": lambda w: w.sum() - 1}
        options = {"bounds": [(0, 1)] * size, "constraints": whole, "tol": 1e-13}
        return optimize.minimize(objective, np.full(size, 1 / size), **options).fun

    def loss(w):
        return np.sum((features @ w - target) ** 2) + ridge @ w**2

    found = ridge_on_simplex(features, target, ridge)
    assert (
        found.min() >= 0
        and found.sum() == pytest.approx(1)
        and loss(found) <= best(loss, 12) + 1e-9
    )
    products = features @ features.T
    found = least_norm_on_simplex(products)
    assert found @ products @ found <= best(lambda w: w @ products @ w, 6) + 1e-7


@pytest.mark.parametrize("link", LINKS)
def test_it_is_every_base_on_weighted_rows(link):
    data = people(drift=0.02).round(1).query("year <= 8")
    options = {"link": link, "thresholds": "all", "tails": "local"}
    fit = point("y ~ 1", data, SYNTHETIC, **options)
    donors, periods = shares(fit, "cluster"), shares(fit, "period")
    rows = data.groupby(["state", "year"]).y.transform("size")
    size = 1 / (donors**2 / data[data.year == 1].groupby("state").size()).sum()
    weight = (size * data.state.map(donors) / rows).fillna(1.0)
    weight *= (data.year.map(periods) / (periods**2).sum()).fillna(1.0)
    by_hand = point("y ~ 1", data.assign(w=weight), STATES, base="all", weights="w", **options)
    ours, theirs = (counterfactual(f).set_index("y").estimate for f in (fit, by_hand))
    inside = ours[ours.between(0.1, 0.9)].index
    np.testing.assert_allclose(ours[inside], theirs[inside], atol=1e-6)


def test_the_weights_remove_most_of_a_drift():
    def errors(**options):
        fits = (
            point(
                "y ~ 1",
                people(drift=0.02, effect=0, controls=30, people=250, seed=seed),
                STATES,
                **options,
            )
            for seed in range(6)
        )
        return np.sqrt(np.mean([fit.att().estimate.item() ** 2 for fit in fits]))

    assert errors(**SYNTHETIC, events=(0, 1)) < 0.5 * errors(
        base="all", thresholds=30, events=(0, 1)
    )


def test_the_standard_error_is_that_of_treating_each_donor_in_turn():
    data = rates(treated=1, controls=20, drift=0.01)
    fit, donors = drdid("y ~ 1", data, **SYNTHETIC), data[data.cohort == 0]
    effects = [
        point("y ~ 1", donors.assign(cohort=8 * (donors.state == state)), SYNTHETIC, events=(0, 1))
        .att()
        .estimate.item()
        for state in donors.state.unique()
    ]
    assert fit.att().std_error.item() == pytest.approx(np.sqrt(np.mean(np.square(effects))), 0.1)


def test_a_donor_that_differs_only_in_its_people_is_matched():
    data = people(effect=0, people=400)
    kept = np.random.default_rng(0).random(len(data)) < np.where(
        data.state < 2, 1 - 0.08 * data.year * (data.skill == 0), 1
    )
    adjusted, plain = (drdid(f, data[kept], **SYNTHETIC) for f in ("y ~ skill", "y ~ 1"))
    assert abs(adjusted.att().estimate.item()) < 2 * adjusted.att().std_error.item()
    assert plain.att().estimate.item() > adjusted.att().estimate.item() + 0.015


def test_the_weights_depend_on_neither_the_grid_nor_the_scale_nor_the_later_treated():
    data = people()
    fit = point("y ~ 1", data, SYNTHETIC)
    later = data.y + (data.cohort > 0) * (data.year >= 8)
    for other in (
        point("y ~ 1", data, SYNTHETIC, thresholds=7),
        point("np.exp(y) ~ 1", data, SYNTHETIC),
        point("y ~ 1", data.assign(y=later), SYNTHETIC),
    ):
        pd.testing.assert_frame_equal(other.weights(), fit.weights(), atol=1e-7)


def test_frequencies_are_repeated_rows():
    data = people().round(1)[["state", "year", "cohort", "skill", "y"]]
    counted = data.value_counts().rename("n").reset_index()
    options = SYNTHETIC | {"draws": 99}
    assert_same(
        drdid("y ~ skill", counted, **options, frequency="n"),
        drdid("y ~ skill", data, **options),
        1e-5,
    )


def test_cohorts_and_subgroups_have_their_own_weights():
    data = people(treated=4, cohorts=[7, 9]).assign(
        part=lambda d: d.index % 2, w=lambda d: 1 + d.skill
    )
    options = SYNTHETIC | {"thresholds": np.linspace(-1, 1, 9), "weights": "w", "draws": 99}
    fit = drdid("y ~ 1", data, **options, subgroup="part")
    alone = drdid("y ~ 1", data.query("part == 1 and cohort != 7"), **options)
    ours = fit.weights().query("subgroup == 1 and cohort == 9")
    np.testing.assert_allclose(ours.weight, alone.weights().weight, atol=1e-8)
    assert np.allclose(fit.weights().groupby(["subgroup", "cohort", "kind"]).weight.sum(), 1)
    assert fit.compare(0, 1).std_error.gt(0).all() and len(fit.plot("weights")) == 2


def test_joint_outcomes_share_their_weights():
    data = people().assign(z=lambda d: d.y + np.random.default_rng(0).normal(size=len(d)))
    fit = drdid("y + z ~ 1", data, **SYNTHETIC | {"thresholds": 8, "draws": 99})
    assert fit["y"].weights().equals(fit["z"].weights())
    assert not fit.weights().equals(point("y ~ 1", data, SYNTHETIC).weights())
    change = fit.dependence().query("distribution == 'difference'")
    assert (change.estimate.abs() < 3 * change.std_error).all() and change.std_error.max() < 0.2
    assert fit.test().p_value.notna().all()


def test_events_are_a_window_and_saving_keeps_everything(synthetic):
    part = drdid(
        "y ~ 1",
        people(controls=16, people=120),
        **SYNTHETIC | {"thresholds": 40},
        draws=199,
        events=(0, 0),
    )
    assert_same(part, synthetic.window(0, 0))
    assert part.test("pretrend").equals(synthetic.test("pretrend"))
    assert str(pickle.loads(pickle.dumps(synthetic)).summary()) == str(synthetic.summary())


def test_the_pretrend_test_sees_what_the_weights_would_absorb():
    data = people(effect=0, people=300)
    early = data.assign(y=data.y + 0.3 * (data.cohort > 0) * (data.year >= 6))
    quiet, moved = (
        drdid("y ~ 1", d, **SYNTHETIC).test("pretrend").p_value.item() for d in (data, early)
    )
    assert moved < 0.01 and quiet > 0.05


def test_figures_say_that_the_earlier_periods_are_fitted(synthetic):
    for kind in ("event", "paths"):
        labels = synthetic.plot(kind, q=[0.1, 0.5]).get_legend_handles_labels()[1]
        assert sum("no evidence" in label for label in labels) == 1
    paths = synthetic.plot("paths").lines
    means = synthetic.effect("mean", by="event")
    assert (paths[0].get_ydata() == means.treated).all()
    assert (paths[1].get_ydata() == means.counterfactual).all()


def test_single_rows_give_means_only():
    fit = drdid("y + z ~ 1", rates(), **SYNTHETIC)
    assert (
        fit.tidy().term.tolist() == ["mean", "mean"]
        and "0.5" not in fit.summary().to_frame().column.tolist()
    )
    assert fit.test().p_value.notna().all() and fit.covariance().shape == (2, 2)
    assert fit["y"].test().hypothesis.tolist() == ["no_effect", "pretrend"]
    assert fit["y"].plot().get_ylabel() == "Mean y"
    one = fit["y"]
    for call in (one.qte, one.cdf, one.dte, one.quantiles, one.coef, fit.dependence, fit.joint_cdf):
        with pytest.raises(DrdidError, match="means only"):
            call()
    for call, argument in (
        (one.effect, "sd"),
        (one.bins, [0, 1]),
        (one.plot, "cdf"),
        (one.test, "increase"),
    ):
        with pytest.raises(DrdidError, match="means only"):
            call(argument)


def test_single_rows_lose_what_a_covariate_adds():
    data = rates().assign(x=lambda d: np.random.default_rng(0).normal(size=len(d)))
    first, second = (
        drdid("y ~ x", data.assign(y=data.y + b * data.x), **SYNTHETIC).att() for b in (0, 5)
    )
    pd.testing.assert_frame_equal(first, second, atol=1e-7)


def test_a_donor_that_misses_a_period_is_left_out():
    data = people()
    fit = point("y ~ 1", data.query("not (state == 5 and year == 2)"), SYNTHETIC)
    assert any("1 donor" in note and "5" in note for note in fit.notes)
    assert fit.weights().equals(point("y ~ 1", data.query("state != 5"), SYNTHETIC).weights())


def test_what_the_weights_cannot_mend_is_a_warning():
    data = people()
    with pytest.warns(DrdidWarning, match="outside the donors' range"):
        drdid("y ~ 1", data.assign(y=data.y + 0.15 * data.year * (data.cohort > 0)), **SYNTHETIC)
    with pytest.warns(DrdidWarning, match="4 earlier periods"):
        point("y ~ 1", data.query("year > 3"), SYNTHETIC)
    assert "over 10 treated" in " ".join(
        point("y ~ 1", people(treated=11, people=30), SYNTHETIC).notes
    )


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("state < 9", {}, "too few donors: 7"),
        ("year > 0", {"cluster": None}, "cluster= or id="),
        ("year > 6", {}, "two periods before"),
        ("year > 0", {"inference": "multiplier"}, "weights fixed"),
        ("year > 0", {"method": "paper"}, "method='paper'"),
        ("year > 0", {"base": "fixed"}, "base='fixed'"),
        ("year > 0", {"cluster": "skill"}, "both treated and control"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(DrdidError, match=message):
        drdid("y ~ 1", people(people=20).query(rows), **SYNTHETIC | options)


def test_what_needs_other_designs_says_so(synthetic, fit):
    with pytest.raises(DrdidError, match="backdates"):
        synthetic.sensitivity()
    with pytest.raises(DrdidError, match="control='synthetic'"):
        fit.weights()


@pytest.mark.parametrize(("gap", "drift", "warns"), [(1.2, 0, False), (0, 0.06, True)])
def test_a_lasting_gap_is_no_misfit_and_a_drift_is(gap, drift, warns):
    rng, (state, year, _) = np.random.default_rng(1), np.indices((16, 10, 400)).reshape(3, -1)
    y = (state == 0) * (gap + drift * year) + 0.1 * year + rng.logistic(size=len(year)) / 1.8
    data = {"y": y, "state": state, "year": year, "cohort": 9 * (state == 0)}
    design = {"cohort": "cohort", "time": "year", "cluster": "state", "control": "synthetic"}
    fit = drdid("y ~ 1", data, **design, draws=20, thresholds=8)
    assert any("outside the donors" in note for note in fit.notes) == warns
