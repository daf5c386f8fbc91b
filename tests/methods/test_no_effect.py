"""Where nothing happened, nothing is found: frozen outcomes, small cohorts and many covariates."""

import numpy as np
import pandas as pd
import pytest
from helpers import CK, LINKS, PANEL, counterfactual, point, smooth_panel
from scipy import stats

from drdid import drdid
from drdid.errors import DrdidWarning

COHORTS = {"cohort": "cohort", "time": "period", "id": "id"}
CELLS = {"group": "group", "time": "post"}
GRID = np.linspace(-6, 6, 49)
LEVELS = np.arange(1, 20) / 20


def still_controls(treated, seed, outcome):
    """Cross-sections in which the controls' values and weights come back in another order."""
    rng = np.random.default_rng(seed)
    controls = pd.DataFrame({"y": rng.normal(size=150), "w": rng.uniform(0.5, 2, 150), "group": 0})
    own = [
        pd.DataFrame({"y": rng.normal(mean, 2, n), "w": rng.uniform(0.5, 2, n), "group": 1})
        for mean, n in ((0.5, treated), (3, treated + 2))
    ]
    cells = [controls, controls.sample(frac=1, random_state=seed), *own]
    data = pd.concat([cell.assign(post=at % 2) for at, cell in enumerate(cells)])
    return data.assign(y=outcome(data.y))


@pytest.mark.parametrize("treated", [1, 2, 9, 10, 27, 600])
@pytest.mark.parametrize("grid", range(4))
def test_if_the_controls_do_not_change_the_counterfactual_is_the_earlier_sample(grid, treated):
    link, thresholds = LINKS[(grid + treated) % 4], [None, "all", 7, [-1.0, 0.3, 1.0]][grid]
    for seed, outcome in enumerate([lambda y: y, np.round, lambda y: np.maximum(y, 0) ** 3]):
        data = still_controls(treated, seed, outcome)
        method, weights = ("imputation", "pooled")[seed % 2], (None, "w", "w")[seed]
        options = {"link": link, "thresholds": thresholds, "weights": weights, "method": method}
        fit = point("y ~ 1", data, CELLS, **options)
        earlier = data.query("group == 1 and post == 0").sort_values("y")
        shares = (earlier.w if weights else 1.0 + 0 * earlier.w).pipe(lambda w: w / w.sum())
        cdf = counterfactual(fit)
        expected = [shares @ (earlier.y <= y) for y in cdf.y]
        np.testing.assert_allclose(cdf.estimate, expected, atol=1e-12)
        assert fit.effect("mean").counterfactual.item() == pytest.approx(shares @ earlier.y)
        quantiles = earlier.y.iloc[np.searchsorted(shares.cumsum(), LEVELS - 1e-12)]
        np.testing.assert_array_equal(fit.qte(LEVELS).counterfactual, quantiles)


@pytest.mark.parametrize("inference", ["bayesian", "empirical", "multiplier"])
@pytest.mark.parametrize("formula", ["y ~ x + d", "y ~ x + d | x | 1"])
@pytest.mark.parametrize("link", LINKS[:3])
def test_a_frozen_outcome_has_no_effect_with_covariates(link, formula, inference):
    data = smooth_panel(200).assign(y=lambda d: d.y + d.x / 2 + d.group)
    data[["y", "x", "d"]] = data.groupby("id")[["y", "x", "d"]].transform("first")
    fit = drdid(formula, data, **PANEL, link=link, inference=inference, draws=20)
    effects = fit.tidy()
    assert (effects.estimate == 0).all() and (effects.p_value == 1).all()
    for kind in ("max", "integral"):
        assert fit.test("no_effect", kind=kind).p_value.item() > 0.99


def one_unit_a_date(seed, gap=0.0):
    """Thirty persistent units under a strong trend; seven are treated in turn, with effect 0.5."""
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(240), 8)
    cohort = np.where(unit < 7, unit + 2, 0)
    y = rng.normal(size=30)[unit] + gap * (cohort > 0) + 0.3 * period + rng.normal(0, 0.15, 240)
    data = pd.DataFrame({"id": unit, "period": period + 1, "cohort": cohort})
    return data.assign(y=y + 0.5 * ((cohort > 0) & (data.period >= cohort)))


@pytest.mark.parametrize(("link", "gap"), [("logit", 0), ("logit", 3), ("identity", 0)])
def test_cohorts_of_one_unit_follow_the_trend(link, gap):
    # Without the trend the estimate would be 1.4. Its standard deviation is near 0.1.
    fits = [point("y ~ 1", one_unit_a_date(seed, gap), COHORTS, link=link) for seed in range(5)]
    assert np.mean([fit.att().estimate.item() for fit in fits]) == pytest.approx(0.5, abs=0.15)
    assert fits[0].nobs == 240 and not any("Left out" in note for note in fits[0].notes)


@pytest.mark.parametrize("inference", ["bayesian", "empirical", "multiplier"])
def test_cohorts_of_one_unit_give_the_average_an_interval(inference):
    fit = drdid("y ~ 1", one_unit_a_date(0), **COHORTS, inference=inference, draws=99)
    mean = fit.att().iloc[0]
    assert 0 < mean.conf_low < 0.5 < mean.conf_high < 1
    assert fit.att(by="cohort").std_error.between(0.1, 0.3).all()


def test_a_small_cohort_follows_the_trend_of_its_own_covariates():
    rng = np.random.default_rng(0)
    unit, post = np.divmod(np.arange(810), 2)
    data = pd.DataFrame({"id": unit, "post": post, "group": unit < 5})
    data["x"] = 1 * (data.group | (unit % 2 == 0))
    data["y"] = rng.normal(size=405)[unit] + post * (2 * data.x - 1) + rng.normal(0, 0.1, 810)
    assert point("y ~ 1", data).att().estimate.item() > 0.7
    assert abs(point("y ~ x", data).att().estimate.item()) < 0.25


def test_joint_outcomes_take_cohorts_of_one_unit():
    data = one_unit_a_date(1).query("period <= 4")
    data = data.assign(z=np.random.default_rng(0).normal(data.y))
    both = point("y + z ~ 1", data, COHORTS)
    pd.testing.assert_frame_equal(both["y"].tidy(), point("y ~ 1", data, COHORTS).tidy())
    assert both.dependence().estimate.between(-2, 2).all()


def test_no_row_is_carried_out_among_the_treated_outcomes():
    data = smooth_panel(60).assign(y=lambda d: d.y + d.post + 4 * (d.id == 1))
    data["y"] += 1000 * data.group * data.post
    untreated = data.y[data.group * data.post == 0]
    assert point("y ~ 1", data).qte([0.9999]).counterfactual.item() <= untreated.max() + 2


def many_covariates(seed, trend=0.0, rows=500):
    """Twenty covariates. The groups differ in the first, which may have a trend of its own."""
    rng = np.random.default_rng(seed)
    group, post = np.divmod(np.repeat(np.arange(4), rows), 2)
    x = rng.normal(size=(4 * rows, 20)) + np.outer(0.8 * group, np.arange(20) == 0)
    y = x @ np.full(20, 0.3) + trend * x[:, 0] * post + rng.logistic(size=4 * rows)
    return pd.DataFrame(x).add_prefix("x").assign(y=y, group=group, post=post)


def test_many_covariates_do_not_compress_the_distribution():
    def compression(**options):
        fits = (
            point("y ~ .", many_covariates(seed), CELLS, thresholds=GRID, **options)
            for seed in range(10)
        )
        return np.mean([fit.qte([0.1, 0.9]).estimate @ [1, -1] for fit in fits])

    assert abs(compression()) < 0.5 * compression(penalty=1)


def test_shrinkage_does_not_bring_the_confounding_back():
    # Ignoring the covariate's trend would give 0.4 × 0.8; shrinking all slopes alike, half that.
    pairs = [
        [point("y ~ .", many_covariates(seed, trend), CELLS).att().estimate for trend in (0, 0.4)]
        for seed in range(4)
    ]
    assert abs(np.mean(np.diff(pairs, axis=1))) < 0.06


def test_a_factor_of_noise_finds_nothing():
    p_values = []
    for seed in range(12):
        rng, data = np.random.default_rng(seed), many_covariates(seed)[["y", "group", "post"]]
        data = data.assign(level=rng.integers(50, size=len(data)))
        fit = drdid("y ~ C(level)", data, **CELLS, thresholds=20, inference="multiplier", draws=99)
        p_values.append(fit.test("no_effect").p_value.item())
    assert np.sum(np.less(p_values, 0.05)) <= stats.binom.ppf(0.99, 12, 0.05)


def test_too_few_rows_for_the_coefficients_warns():
    with pytest.warns(DrdidWarning, match="60 rows, too few for 21 coefficients.*Drop covariates"):
        point("y ~ .", many_covariates(0, rows=60), CELLS, thresholds=5)
    with pytest.warns(DrdidWarning, match="500 rows, too few.*penalty='auto'"):
        point("y ~ .", many_covariates(0), CELLS, thresholds=5, penalty=1)
    assert not any("too few" in note for note in point("y ~ .", many_covariates(0), CELLS).notes)


@pytest.mark.parametrize("formula", ["y ~ C(id)", "y ~ C(id) | 1 | 1", "y ~ C(copy)"])
def test_unit_dummies_warn_and_are_not_advised(formula):
    data = smooth_panel(40).assign(copy=lambda d: d.id)
    with pytest.warns(DrdidWarning, match="'id' is a covariate|too few"):
        fit = point(formula, data, thresholds=5)
    assert not any("| 1 | 1" in note for note in fit.notes)
    assert any("no unit fixed effects" in note for note in fit.notes) == ("(id)" in formula)


def test_the_default_penalty_is_named_and_a_number_still_is(stores):
    for penalty, words in (("auto", "chosen from the data"), (1, "1")):
        summary = point("fte ~ owned", stores, CK, penalty=penalty).summary()
        assert f"penalty {words}," in " ".join(str(summary).split())


def test_a_covariate_that_is_constant_among_the_treated_does_not_blow_up_the_draws():
    data = smooth_panel(600).assign(d=lambda own: own.d * (1 - own.group))
    errors = [
        drdid(f"y ~ {right}", data, **PANEL).att().std_error.item() for right in ("d", "d | d | 1")
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_far_outlier_does_not_follow_the_outermost_control(sign):
    """One treated unit is a thousand times any other, and only the largest control changes."""
    values = np.append(np.linspace(1, 9, 299), 10)
    treated = np.append(np.linspace(1, 9, 99), 10_000)
    cells = [values, np.append(values[:-1], 8.95), treated, treated]
    data = pd.concat(
        pd.DataFrame({"y": sign * own, "group": at // 2, "post": at % 2})
        for at, own in enumerate(cells)
    )
    effect = drdid("y ~ 1", data, **CELLS, draws=0).att().estimate.item()
    assert abs(effect) < 0.01  # Carried to the next value, it would give 100.


def test_a_small_cohort_beyond_the_controls_lands_where_their_change_puts_it():
    """No threshold lies between a moved row and the next treated one, which is far off."""
    controls = np.linspace(10, 11, 40)
    cells = [controls, controls + 0.05, [0.0, 3.0, 6.0], [0.0, 3.0, 6.0]]
    data = pd.concat(
        pd.DataFrame({"y": own, "group": at // 2, "post": at % 2}) for at, own in enumerate(cells)
    )
    effects = drdid("y ~ 1", data, **CELLS, draws=0).tidy([0.2, 0.5, 0.8])
    np.testing.assert_allclose(effects.estimate, -0.05)
