"""Intervals that allow for errors like the earlier ones."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import CK, STATES
from scipy import stats

from drdid import datasets, drdid
from drdid.errors import DrdidError, DrdidWarning

UNITS = {"cohort": "cohort", "time": "year", "id": "id"}


def panel(gaps, first, noise=0.01, units=200, seed=0):
    """The treated half departs from the controls by these `gaps`, and no policy moves it."""
    rng, (unit, year) = np.random.default_rng(seed), np.indices((units, len(gaps))).reshape(2, -1)
    y = rng.normal(size=units)[unit] + noise * rng.normal(size=len(unit))
    y += unit % 2 * np.asarray(gaps)[year]
    return pd.DataFrame({"id": unit, "year": year + 1, "cohort": unit % 2 * first, "y": y})


def fit(data, **options):
    return drdid("y ~ 1", data, **UNITS | {"method": "shift", "draws": 100} | options)


def half_width(rows):
    return ((rows.conf_high - rows.conf_low) / 2).to_numpy()


@pytest.mark.parametrize(
    ("options", "squares"),
    [({}, 1 + 4 / 9 + 1 / 9), ({"base": "fixed"}, 14 / 9), ({"base": "all"}, 14 / 9 + 30 / 25)],
)
def test_errors_add_up_over_the_steps_from_the_base(options, squares):
    result = fit(panel([0, 0.3, -0.1, 0.3, 0, 0, 0, 0], 6), **options)
    row, error = result.backtest().iloc[:1], np.sqrt(np.mean(np.square([0.3, 0.4, 0.4, 0.3])))
    assert row.steps.item() == 4 and row.earlier_error.item() == pytest.approx(error, rel=0.01)
    assert half_width(row) == pytest.approx(stats.t.ppf(0.975, 12) * error * squares**0.5, rel=0.01)
    assert row.estimate.item() == result.att().estimate.item()


def test_later_events_have_wider_intervals_and_a_steady_drift_is_covered():
    rows = fit(panel(0.1 * np.arange(16), 6)).backtest([0.5], by="event").query("event >= 0")
    assert (np.diff(half_width(rows[rows.term == "mean"])) > 0).all()
    assert (rows.conf_low[rows.term == "mean"] < 0.1 * rows.estimate[rows.term == "mean"]).all()


def test_sampling_noise_alone_hardly_widens_it():
    ratios = []
    for seed in range(6):
        result = fit(panel([0] * 9, 7, noise=1, seed=seed), method="imputation", thresholds=20)
        ratios += list(half_width(result.backtest()) / half_width(result.tidy()))
    assert min(ratios) >= 1 - 1e-12 and np.median(ratios) < 1.4


def test_time_counts_and_not_periods():
    data = panel([0, 0.3, -0.1, 0.3, 0], 5)
    even, later = fit(data), fit(data.replace({"year": {5: 8}, "cohort": {5: 8}}))
    assert half_width(later.backtest())[0] == pytest.approx(
        2 * half_width(even.backtest())[0], 0.01
    )


def test_a_subgroup_has_its_own_history():
    calm, rough = panel([0] * 5, 5), panel([0, 1, 0, 1, 1], 5).eval("id = id + 200")
    result = fit(pd.concat([calm.assign(kind="calm"), rough.assign(kind="rough")]), subgroup="kind")
    errors = result.backtest([0.5], by="subgroup").query("term == 'mean'").earlier_error
    np.testing.assert_allclose(errors, [0, 1], atol=0.01)


def test_a_cohort_without_a_history_has_no_interval():
    data = panel([0] * 4, 4).assign(cohort=lambda d: d.cohort.mask(d.id % 4 == 1, 2))
    rows = fit(data).backtest([0.5], by="cohort").set_index("cohort")
    assert rows.steps.tolist() == [0, 0, 2, 2] and rows.conf_low.isna().tolist() == [1, 1, 0, 0]


def test_steps_of_a_few_clusters_decide_nothing():
    data = datasets.simulate_states(treated=20, controls=20, periods=9, cohorts=[5], people=20)
    last = data.state.isin(data.state[data.cohort > 0].unique()[:3])
    data = data.assign(cohort=data.cohort.mask(last, 9), y=data.y + 5 * (last & (data.year == 2)))
    whole = drdid("y ~ 1", data, **STATES, method="shift", draws=100, thresholds=20)
    part = whole.window(-3, 4)
    pd.testing.assert_frame_equal(whole.backtest(), part.backtest())
    with pytest.warns(DrdidWarning, match="event times -7, -6, -5, -4 rest on few"):
        pd.testing.assert_frame_equal(whole.sensitivity([1]), part.sensitivity([1]))


def test_the_summary_has_a_row_from_two_steps_on_and_a_saved_result_the_same():
    result = fit(panel([0, 0.3, -0.1, 0], 4).eval("y = y + 9"))
    rows, summary = result.backtest(), result.summary(digits=2)
    assert f"({rows.conf_low[0]:.2f}, {rows.conf_high[0]:.2f})" in str(summary).split("Backtest")[1]
    assert "Backtest" in summary.to_latex() and "Backtest" not in str(
        result.window(-1, 0).summary()
    )
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).backtest(), rows)
    shares = result.summary(relative=True).to_frame().iloc[0]
    assert shares.backtest_high == pytest.approx(rows.conf_high[0] / 9, rel=0.03)


def test_synthetic_weights_are_tested_on_periods_that_they_did_not_see(synthetic):
    rows = synthetic.backtest()
    assert (rows.steps == 2).all() and (half_width(rows) >= half_width(synthetic.tidy())).all()


def test_two_periods_have_none(stores):
    with pytest.raises(DrdidError, match=r"two periods before treatment.*robustness"):
        drdid("fte ~ 1", stores, **CK, draws=9).backtest()
