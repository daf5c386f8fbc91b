"""Bands, intervals, tests and statistics of a distribution."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import CK, PANEL, smooth_panel
from scipy import stats

from drdid import datasets, drdid
from drdid.errors import DrdidError

FORMULA = "y ~ franchise + owned"
INFERENCE = ["bayesian", "empirical", "multiplier"]


def inside(frame, truth, kind):
    return (frame[f"{kind}_low"] <= truth) & (truth <= frame[f"{kind}_high"])


@pytest.mark.parametrize("inference", INFERENCE)
@pytest.mark.parametrize("link", ["logit", "identity"])
def test_bands_are_ordered_bounded_and_monotone(stores, inference, link):
    fit = drdid("fte ~ franchise", stores, **CK, inference=inference, link=link, draws=199)
    order = ["band_low", "conf_low", "estimate", "conf_high", "band_high"]
    for frame in (fit.cdf(), fit.dte(), fit.qte(), fit.quantiles(), fit.coef()):
        assert (np.diff(frame[order]) >= -1e-12).all()
    for _, cdf in fit.cdf().groupby("distribution"):
        assert (cdf[order].diff().dropna() >= 0).all(axis=None)
        assert cdf.band_low.min() >= 0 and cdf.band_high.max() <= 1
    narrow, wide = fit.dte(level=0.8), fit.dte(level=0.99)
    assert (wide.band_low <= narrow.band_low).all() and (wide.band_high > narrow.band_high).any()


@pytest.mark.parametrize(
    ("design", "runs"),
    [
        ({"outcome": "zeros"}, 25),
        ({"design": "confounded"}, 25),
        ({"controls": 79, "treated": 331}, 25),
    ],
)
def test_a_slice_of_the_coverage_study(design, runs):
    truth = datasets.truth(
        design.get("design", "mild"), outcome=design.get("outcome", "continuous")
    )
    hits = []
    for seed in range(runs):
        fit = drdid(
            FORMULA, datasets.simulate(seed=seed, **design), **PANEL, draws=199, seed=seed + 99
        )
        dte, qte = fit.dte(), fit.qte([0.75, 0.9])
        cdfs = truth.cdf(dte.y)
        hits.append(
            [
                inside(fit.cdf(), cdfs.ravel(), "band").all(),
                inside(dte, cdfs[0] - cdfs[1], "band").all(),
                inside(qte, np.subtract(*truth.quantiles(qte["quantile"])), "band").all(),
                inside(fit.att(), np.subtract(*truth.mean()), "conf").all(),
            ]
        )
    # Fewer hits than this have probability 0.001 if the true coverage is 93%.
    assert (np.sum(hits, axis=0) >= stats.binom.ppf(0.001, runs, 0.93)).all()


@pytest.mark.parametrize("inference", INFERENCE)
def test_the_mean_did_has_the_clustered_standard_error(inference):
    data = datasets.simulate(clusters=40, controls=400, treated=400)
    options = {"link": "identity", "rearrange": False, "inference": inference, "draws": 2000}
    fit = drdid("y ~ 1", data, **PANEL, cluster="cluster", **options)
    assert any("Few clusters" in note for note in fit.notes)
    ols = smf.ols("y ~ group * post", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.cluster}
    )
    att = fit.att().iloc[0]
    assert att.std_error == pytest.approx(ols.bse["group:post"], rel=0.06)
    assert (att.conf_high - att.conf_low) / 2 == pytest.approx(
        stats.t.ppf(0.975, 38) * att.std_error, rel=0.06
    )
    assert "small-sample correction" in " ".join(str(fit.summary()).split())


def test_one_cluster_in_a_group_refuses_inference(stores):
    with pytest.raises(DrdidError, match=r"one cluster of 'nj'.*draws=0"):
        drdid("fte ~ 1", stores, **CK, cluster="nj")
    assert drdid("fte ~ 1", stores, **CK, cluster="nj", draws=0).att().std_error.isna().all()


@pytest.mark.parametrize("outcome", ["continuous", "count"])
@pytest.mark.parametrize("seed", range(6))
def test_p_values_agree_with_bands_and_intervals(seed, outcome):
    data = datasets.simulate(
        controls=150, treated=150, outcome=outcome, effect=0.15 * seed, seed=seed
    )
    fit = drdid("y ~ owned", data, **PANEL, draws=199)
    p_value = fit.test("no_effect", kind="max").p_value.item()
    for alpha in (0.01, 0.05, 0.1, 0.3, 0.6):
        dte, tidy = fit.dte(level=1 - alpha), fit.tidy(level=1 - alpha).dropna()
        assert (p_value <= alpha + 1e-12) == (not inside(dte, 0, "band").all())
        for frame in (dte, tidy):
            assert ((frame.p_value <= alpha + 1e-12) == ~inside(frame, 0, "conf")).all()


@pytest.mark.parametrize("kind", ["combined", "max", "integral"])
def test_each_test_rejects_what_it_should(kind):
    def rejected(data):
        tests = drdid("y ~ 1", data, **PANEL).test(kind=kind)
        return set(tests.hypothesis[tests.p_value < 0.01])

    data = smooth_panel(6000).assign(y=lambda d: d.y - 0.4 * d.group * d.post)
    treated = data.group * data.post
    assert rejected(data) == set()
    assert rejected(data.assign(y=data.y + 0.4 * treated)) == {"no_effect", "decrease"}
    assert rejected(data.assign(y=data.y - 0.4 * treated)) == {"no_effect", "increase"}
    spread = data.assign(y=data.y * (1 + 0.6 * treated))
    assert rejected(spread) == {"no_effect", "constant_effect", "increase", "decrease"}
    assert "constant_effect" in rejected(spread.assign(y=(3 * spread.y * (1 + treated)).round()))
    heap = (data.group + data.post == 0) & (data.index % 3 == 0)
    assert "monotonicity" in rejected(data.assign(y=data.y.mask(heap, 0.0)))


def test_a_minimum_wage_is_seen_where_no_treated_row_is_left(stores):
    fit = drdid("wage ~ 1", stores, **CK)
    below = fit.dte([4.8]).iloc[0]
    assert below.band_high < -0.3
    assert fit.test("no_effect").p_value.item() < 0.01


def test_the_quantile_band_is_inverted_only_near_heavy_mass_points(fit):
    assert "Quantile band" not in str(fit.summary())
    zeros = drdid("y ~ 1", datasets.simulate(outcome="zeros"), **PANEL)
    assert "wide at the values that many rows share" in str(zeros.summary())
    top = zeros.qte([0.9]).iloc[0]
    assert top.band_high - top.estimate == pytest.approx(top.estimate - top.band_low)
    counts = drdid("y ~ 1", datasets.simulate(outcome="count"), **PANEL)
    bands = counts.quantiles().set_index(["distribution", "quantile"])
    implied = bands.band_low["treated"] - bands.band_high["counterfactual"]
    np.testing.assert_array_equal(
        counts.qte().band_low, np.minimum(implied, counts.qte().conf_low.to_numpy())
    )


def test_a_quantiles_interval_does_not_depend_on_the_others_asked_for(fit):
    alone, among = fit.qte([0.333]), fit.qte([0.02, 0.333, 0.97]).iloc[[1]]
    np.testing.assert_allclose(alone[["conf_low", "conf_high"]], among[["conf_low", "conf_high"]])


@pytest.mark.parametrize("inference", INFERENCE)
def test_limits_stay_within_what_the_outcome_allows(inference):
    data = smooth_panel(24).assign(b=lambda d: 1 * (d.y > 0.2), top=lambda d: d.y.clip(-0.5, 1))
    binary = drdid("b ~ 1", data, **PANEL, inference=inference, draws=199)
    for frame in (binary.qte(np.arange(1, 20) / 20), binary.effect("mean", "share_below", line=1)):
        assert frame.filter(regex="_low|_high").abs().max(axis=None) <= 1
    capped = drdid("top ~ 1", data, **PANEL, inference=inference, draws=199)
    assert (capped.dte([-0.6, 1, 2]).filter(regex="_low|_high") == 0).all(axis=None)
    assert (capped.cdf().query("y == 1").band_low == 1).all()
    uncapped = drdid("y ~ 1", data, **PANEL, inference=inference, draws=199)
    assert uncapped.cdf().band_low.max() < 1


def test_the_integral_test_of_two_samples_is_anderson_and_darlings():
    # With the other three cells alike and large, the counterfactual is known.
    rng, known = np.random.default_rng(0), stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    own = rng.normal(0.2, 1, 500)
    sizes = [len(known)] * 3 + [len(own)]
    group, post = np.divmod(np.repeat(np.arange(4), sizes), 2)
    unit = np.r_[np.tile(np.arange(20_000), 2), 20_000 + np.arange(20_500)]
    data = pd.DataFrame({"y": np.r_[known, known, known, own], "group": group, "post": post})
    fit = drdid("y ~ 1", data.assign(id=unit), **PANEL, draws=2000)
    expected = stats.goodness_of_fit(
        stats.norm, own, known_params={"loc": 0, "scale": 1}, n_mc_samples=1
    )
    statistic = fit.test("no_effect", kind="integral").statistic.item()
    # Ours is a mean, and the weights of its eight components sum to 8 / 9.
    assert statistic**2 * 8 / 9 == pytest.approx(expected.statistic, rel=0.1)


def test_the_integral_test_sees_a_small_shift_in_a_persistent_panel():
    rng, data = np.random.default_rng(0), smooth_panel(300)
    data["y"] = (
        rng.normal(size=300)[data.id] + rng.normal(0, 0.1, 600) + 0.07 * data.group * data.post
    )
    fit = drdid("y ~ 1", data, **PANEL)
    assert fit.test("no_effect", kind="integral").p_value.item() < 0.01
    assert fit.test("no_effect", kind="max").p_value.item() > 0.01


def test_a_quantile_on_a_mass_point_is_not_a_confident_zero():
    fit = drdid(FORMULA, datasets.simulate(outcome="zeros"), **PANEL)
    effects = fit.qte([0.25, 0.9])
    assert effects.iloc[0][["std_error", "conf_low", "band_high", "p_value"]].isna().all()
    assert effects.iloc[1].notna().all()
    assert "(·, ·)" in str(fit.summary()) and "mass point" in fit.notes[-1]


def test_auto_is_the_multiplier_wherever_there_is_one(fit, stores):
    assert fit.inference == "multiplier"
    assert drdid("fte ~ 1", stores, **CK, method="cic", draws=5).inference == "multiplier"


def test_seeds(stores):
    def errors(seed):
        return drdid("fte ~ 1", stores, **CK, draws=20, seed=seed).att().std_error.item()

    assert errors(1) == errors(1) != errors(2)
    assert errors(np.random.default_rng(1)) == errors(1)
    assert errors(None) != errors(None)


def test_named_statistics_are_the_textbook_ones(fit, stores):
    y = stores.query("nj == 1 and post == 1").fte.dropna().to_numpy()
    q10, q25, q75, q90 = np.quantile(y, [0.1, 0.25, 0.75, 0.9], method="inverted_cdf")
    expected = {
        "mean": y.mean(),
        "variance": y.var(),
        "sd": y.std(),
        "iqr": q75 - q25,
        "gini": np.abs(y[:, None] - y).mean() / (2 * y.mean()),
        "90/10": q90 / q10,
        "share_below": (y < 10).mean(),
    }
    effects = fit.effect(*expected, line=10)
    np.testing.assert_allclose(effects.treated, list(expected.values()))
    np.testing.assert_allclose(
        effects.estimate, effects.treated - effects.counterfactual, atol=1e-12
    )
    assert (effects.conf_low < effects.conf_high).all()


def test_a_users_function_gets_the_whole_distribution():
    def mean(values, probabilities):
        return values @ probabilities

    fit = drdid("y ~ x", smooth_panel(20_000), **PANEL, draws=100)
    users, named = fit.effect(mean), fit.effect("mean")
    assert users.estimate.item() == pytest.approx(named.estimate.item(), abs=1e-9)
    pd.testing.assert_frame_equal(users, named, atol=0.02 * named.std_error.item())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.effect("ginni"), "'gini'"),
        (lambda fit: fit.effect("share_below"), "line="),
        (lambda fit: fit.effect(lambda values, probabilities: values[:2]), "one finite number"),
        (lambda fit: fit.qte([50]), "between 0 and 1"),
        (lambda fit: fit.cdf(level=95), "level=95"),
        (lambda fit: fit.att(by="year"), "'event'"),
        (lambda fit: fit.test("pretrend"), "two periods before"),
        (lambda fit: fit.test(kind="sum"), "'integral'"),
        (lambda fit: fit.bounds(), "method='cic'"),
    ],
)
def test_questions_that_cannot_be_answered(call, message):
    with pytest.raises(DrdidError, match=message):
        call(drdid("y ~ 1", smooth_panel(), **PANEL, draws=20))


def test_clusters_that_hold_both_groups_count_once():
    rng = np.random.default_rng(0)
    state, group, post = np.indices((8, 2, 2)).reshape(3, -1).repeat(50, axis=1)
    shocks = rng.normal(size=(8, 2, 2))
    data = {"state": state, "group": group, "post": post}
    data["y"] = shocks[state, group, post] + rng.normal(size=len(state))
    options = {"link": "identity", "rearrange": False, "cluster": "state"}
    effect = drdid("y ~ 1", data, group="group", time="post", **options).att().iloc[0]
    # With equal states this is a one-sample t-test of their own differences in differences.
    means = data["y"].reshape(8, 2, 2, 50).mean(axis=3)
    expected = stats.ttest_1samp(np.diff(np.diff(means, axis=1), axis=2).ravel(), 0)
    np.testing.assert_allclose(
        effect[["conf_low", "conf_high"]].astype(float), expected.confidence_interval(), rtol=0.02
    )
