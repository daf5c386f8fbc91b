"""Statistics are one thing in every call, and the plain difference has the usual error."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import CK, STATES, states

from drdid import datasets, drdid, robustness
from drdid.errors import DrdidError, DrdidWarning

STAGGERED = {"cohort": "cohort", "time": "period", "id": "id", "draws": 60, "thresholds": 30}


@pytest.fixture(scope="module")
def incomes():
    data = datasets.simulate_staggered(units=500, periods=5, cohorts=(4, 5))
    return data.assign(y=np.exp(data.y / data.y.std() / 2))


@pytest.fixture(scope="module")
def split(incomes):
    return drdid("y ~ 1", incomes, subgroup="owned", **STAGGERED)


def test_lalondes_inequality_by_plain_arithmetic(reference):
    data = pd.read_csv(reference / "lalonde_psid_panel.csv").query("year > 1974")
    fit = drdid("re ~ 1", data, group="treat", time="year", id="id", draws=0)
    names = "theil", "atkinson", "poverty_gap", "poverty_severity", "top_share"
    found = [*fit.effect(*names, line=5000).treated, fit.lorenz([0.5]).treated.item()]
    expected = [0.639604, 0.378267, 0.397548, 0.347493, 0.374868, 0.083393]
    assert found == pytest.approx(expected, abs=1e-6)


def test_the_measures_of_a_weighted_sample():
    data = states(rows=2000, years=2, cohorts=(2,)).assign(y=lambda d: np.exp(d.y / 3))
    fit = drdid("y ~ 1", data, **STATES, weights="w", draws=0)
    y, w = data.query("cohort == 2 and year == 2")[["y", "w"]].to_numpy().T
    w, logs = w / w.sum(), np.log(y)
    expected = [
        w @ logs**2 - (w @ logs) ** 2,
        1 - np.exp(w @ logs) / (w @ y),
        (w * y)[y > 2].sum() / w[y > 2].sum(),
        w @ np.abs(y - y[:, None]) @ w / (2 * w @ y),
    ]
    found = fit.effect("var_log", "atkinson", "mean_above", "gini", aversion=1, line=2)
    assert found.treated.tolist() == pytest.approx(expected, rel=1e-9)


def test_a_statistic_has_one_estimate_in_every_call(split, incomes):
    gini = split.effect("gini").iloc[0]
    for frame in (
        split.tidy(statistic="gini"),
        split.backtest(statistic="gini"),
        split.sensitivity([0], statistic="gini"),
        split.summary(quantiles=[], statistics="gini").to_frame().query("column == 'Gini'"),
        robustness("y ~ 1", incomes, subgroup="owned", methods=["logit"], **STAGGERED).tidy(
            statistic="gini"
        ),
    ):
        assert frame.estimate.iloc[0] == pytest.approx(gini.estimate)
    assert split.sensitivity([0], statistic="gini").conf_low.item() == pytest.approx(gini.conf_low)
    parts = split.effect("gini", by="subgroup").estimate
    assert split.compare(1, 0, statistic="gini").estimate.item() == pytest.approx(
        parts[1] - parts[0]
    )
    drawn = split.plot("event", statistic="gini").lines[0].get_ydata()
    assert drawn == pytest.approx(split.effect("gini", by="event").estimate.to_numpy())


def test_a_users_mean_gives_what_the_mean_does(split):
    def average(values, probabilities):
        return values @ probabilities

    ours, theirs = (split.backtest(statistic=each) for each in ("mean", average))
    columns = ["estimate", "earlier_error"]
    np.testing.assert_allclose(theirs[columns], ours[columns], rtol=0.02)


def test_an_undefined_statistic_spares_the_rest(staggered):
    with pytest.warns(DrdidWarning, match="'gini'.*non-negative"):
        frame = drdid("y ~ 1", states(), **STATES, draws=30).effect("gini", "sd", "90/10")
    assert frame.estimate.isna().tolist() == [True, False, True]
    assert not np.isinf(frame.std_error).any()


def test_a_ratio_whose_draws_reach_zero_has_no_infinite_error():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(2, size=2000), "t": rng.integers(2, size=2000)})
    data["y"] = rng.lognormal(size=2000) * (np.arange(2000) % 100 >= 8)
    with pytest.warns(DrdidWarning, match="90/10"):
        frame = drdid("y ~ 1", data, group="g", time="t", draws=200).effect("90/10")
    assert frame.std_error.isna().all()


def test_answers_at_a_mass_point_agree_across_levels():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": rng.integers(2, size=1500), "t": rng.integers(2, size=1500)})
    fit = drdid("y ~ 1", data.assign(y=rng.poisson(1.5, 1500)), group="g", time="t", draws=200)
    frames = [fit.qte(np.arange(5, 96) / 100, level=level) for level in (0.5, 0.9, 0.95, 0.99)]
    unknown = np.array([frame.std_error.isna() for frame in frames])
    assert unknown.any() and (unknown == unknown[0]).all()
    assert not any(((frame.conf_low == 0) & (frame.conf_high == 0)).any() for frame in frames)


def test_tests_state_their_nulls_and_keys(split):
    frame = split.test("increase", by="cohort")
    assert set(frame.null) == {"No quantile fell"} and frame.cohort.tolist() == ["all", 4, 5]


@pytest.mark.parametrize("inference", ["multiplier", "bayesian", "empirical"])
def test_the_plain_difference_has_the_clustered_error(stores, inference):
    stores = stores.dropna(subset="fte")
    ols = smf.ols("fte ~ nj * post", stores).fit(
        cov_type="cluster", cov_kwds={"groups": stores.store}
    )
    fit = drdid("fte ~ 1", stores, **CK, inference=inference, thresholds=5, draws=1000)
    estimate, error = fit._record.groups(None)[0][1].plain_difference()
    assert estimate == pytest.approx(ols.params["nj:post"])
    assert error == pytest.approx(ols.bse["nj:post"], rel=0.06)


@pytest.mark.parametrize(
    "more", [{}, {"control": "not_yet", "weights": "w"}, {"inference": "placebo"}]
)
def test_with_cohorts_it_has_the_error_of_the_mean_shift(more):
    fit = drdid(
        "y ~ 1", states(rows=6000, n_states=45), **STATES, method="shift", thresholds=30, **more
    )
    plain = fit._record.groups(None)[0][1].plain_difference()
    assert plain == pytest.approx(fit.att()[["estimate", "std_error"]].iloc[0].tolist(), rel=0.1)


def test_the_placebos_of_proposition_99(reference):
    data = pd.read_csv(reference / "prop99.csv")
    design = {"treatment": "treated", "time": "year", "id": "state", "control": "synthetic"}
    fit = drdid("packs ~ 1", data, **design)
    frame = fit.placebos()
    ours = frame[frame.treated].iloc[0]
    assert len(frame) == 39 and ours.estimate == pytest.approx(fit.att().estimate.item())
    assert frame[~frame.treated].estimate.std(ddof=0) == pytest.approx(9.37, abs=0.01)
    assert ours.p_value == (frame.ratio >= ours.ratio).mean()
    # Arkhangelsky et al. (2021) print -27.3 (17.7) for the plain difference.
    assert fit._record.groups(None)[0][1].plain_difference() == pytest.approx(
        (-27.3, 17.7), rel=0.05
    )
    assert fit.window(0, 0).placebos().estimate[0] == pytest.approx(
        fit.window(0, 0).att().estimate[0]
    )
    with pytest.raises(DrdidError, match="no placebos"):
        drdid("packs ~ 1", data, **design, draws=0).placebos()


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.effect("gini", line=3),
        lambda fit: fit.summary(labels={"nobody": "x"}),
        lambda fit: fit.summary(levels=[0.99, 0.8], std_errors=True),
        lambda fit: fit.summary().to_latex(label="tab:a"),
        lambda fit: fit.plot("cdf", q=[0.5]),
        lambda fit: fit.plot("qte", edges=[0, 1]),
        lambda fit: fit.plot("timing", level=0.9),
        lambda fit: drdid(
            "fte ~ 1", datasets.card_krueger(), **CK, method="cic", link="probit", draws=0
        ),
    ],
)
def test_an_option_that_does_nothing_warns_at_the_callers_line(fit, call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(fit)
    assert [each.filename for each in caught if "= " in str(each.message)] == [__file__]
