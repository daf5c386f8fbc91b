"""Many periods and staggered adoption."""

import numpy as np
import pandas as pd
import pytest
from helpers import CK, assert_same, point

from drdid import datasets, drdid
from drdid.errors import DrdidError, DrdidWarning

COHORTS = {"cohort": "cohort", "time": "period", "id": "id"}
MEANS = {"link": "identity", "thresholds": "all", "rearrange": False}
GRID = np.linspace(0, 35, 36)


@pytest.fixture
def panel():
    return datasets.simulate_staggered(units=400)


def test_the_published_mpdta_effects(reference):
    # Callaway and Sant'Anna's group-time effects, from the R package did.
    published = [
        [-0.0105, -0.0704, -0.1373, -0.1008],
        [0.0065, -0.0028, -0.0046, -0.0412],
        [0.0305, -0.0027, -0.0311, -0.0261],
    ]
    design = {"cohort": "first.treat", "time": "year", "id": "countyreal"}
    fit = point("lemp ~ 1", pd.read_csv(reference / "mpdta.csv"), design, **MEANS)
    cells = fit.att(by="cell").pivot(index="cohort", columns="period", values="estimate")
    assert cells.round(4).to_numpy().tolist() == published
    assert cells.index.tolist() == [2004, 2006, 2007] and cells.columns[0] == 2004


def test_with_two_periods_cohort_and_group_agree(stores):
    by_cohort = drdid(
        "fte ~ owned",
        stores.assign(year=stores.post + 1991, first=1992 * stores.nj),
        cohort="first",
        time="year",
        id="store",
        draws=30,
    )
    assert_same(by_cohort, drdid("fte ~ owned", stores, **CK, draws=30), 0)


def test_common_timing_is_one_cohort(panel):
    data = panel[panel.cohort.isin([0, 4])].assign(group=lambda d: d.cohort > 0)
    first = drdid("y ~ owned", data, group="group", time="period", post=4, id="id", draws=20)
    second = drdid("y ~ owned", data, **COHORTS, draws=20)
    pd.testing.assert_frame_equal(first.qte(by="event"), second.qte(by="event"))


@pytest.mark.parametrize(("control", "link"), [("never", "logit"), ("not_yet", "identity")])
@pytest.mark.parametrize(("cohort", "base", "period"), [(3, 2, 4), (5, 2, 3), (4, 3, 6)])
def test_each_cell_is_the_two_by_two_fit(panel, control, link, cohort, base, period):
    data = panel.sample(frac=0.9, random_state=0).assign(w=lambda d: 1 + d.id % 3)
    options = {"link": link, "thresholds": GRID, "weights": "w"}
    whole = point("y ~ owned", data, COHORTS, control=control, **options)
    usable = data.cohort.isin([0, cohort]) | ((data.cohort > period) & (control == "not_yet"))
    rows = data[usable & data.period.isin([base, period])].assign(
        group=lambda d: d.cohort == cohort
    )
    alone = point("y ~ owned", rows, time="period", **options)
    own = whole.cdf(by="cell").query("cohort == @cohort and period == @period")
    np.testing.assert_allclose(own.estimate, alone.cdf().estimate, atol=1e-9)


@pytest.mark.parametrize("by", [None, "event", "cohort"])
def test_averages_mix_cdfs_by_treated_size(panel, by):
    data = panel[(panel.cohort != 3) | (panel.id < 200)]
    fit = point("y ~ owned", data, COHORTS)
    cells = (
        fit.cdf(by="cell")
        .assign(event=lambda d: d.period - d.cohort)
        .merge(fit.cells.query("cohort != 'never'").astype(int))
    )
    cells = cells if by == "event" else cells[cells.event >= 0]
    keys = [*filter(None, [by]), "distribution", "y"]
    sums = cells.assign(mass=cells.estimate * cells.rows).groupby(keys)[["mass", "rows"]].sum()
    np.testing.assert_allclose(
        fit.cdf(by=by).set_index(keys).estimate.sort_index(), sums.mass / sums.rows, atol=1e-12
    )


def test_quantiles_are_those_of_the_mixture(panel):
    treated = panel[(panel.cohort > 0) & (panel.period >= panel.cohort)].y
    effects = point("y ~ 1", panel, COHORTS).qte()
    np.testing.assert_array_equal(
        effects.treated, np.quantile(treated, effects["quantile"], method="inverted_cdf")
    )


@pytest.mark.parametrize("inference", ["bayesian", "multiplier"])
def test_the_mixing_weights_vary_across_draws(panel, inference):
    # Huge effects that differ by cohort: the error of their average is that of the cohorts' shares.
    data = panel.assign(y=panel.y + 1000.0 * panel.cohort * (panel.period >= panel.cohort))
    fit = drdid("y ~ 1", data, **COHORTS, inference=inference)
    expected = 1000 * np.std([3, 4, 5]) / np.sqrt(300)
    assert fit.att(by="event").query("event == 0").std_error.item() == pytest.approx(
        expected, rel=0.12
    )


def test_growing_effects_are_recovered_and_bands_cover_all_events(staggered):
    effects = staggered.qte(by="event")
    true = np.maximum(effects.event + 1, 0)
    assert ((effects.band_low < true) & (true < effects.band_high)).all()
    means = staggered.effect("mean", by="event")
    assert ((means.band_high - means.estimate) > 1.15 * (means.conf_high - means.estimate)).all()
    assert staggered.test("pretrend").p_value.item() > 0.05


def test_a_pretrend_in_spread_alone_is_detected():
    data = datasets.simulate_staggered(units=8000, spread_trend=0.2)
    fit = drdid("y ~ 1", data, **COHORTS, draws=199)
    assert fit.test("pretrend").p_value.item() <= 0.01
    assert fit.att(by="event").query("event < 0").estimate.abs().max() < 0.5


@pytest.mark.parametrize(
    "labels",
    [
        [1990, 1991, 1995, 2001, 2002.5, 2020],
        pd.to_datetime(
            ["2020-01-01", "2020-02-01", "2020-07-04", "2021", "2022", "2030"], format="ISO8601"
        ),
        pd.period_range("2020Q1", periods=6, freq="Q"),
        pd.Categorical(list("fedcba"), list("fedcba"), ordered=True),
    ],
    ids=["uneven", "dates", "periods", "ordered"],
)
def test_kinds_of_period(panel, labels):
    labels = pd.Series(labels)
    data = panel.assign(
        period=labels.reindex(panel.period - 1).array, cohort=labels.reindex(panel.cohort - 1).array
    )
    fit = point("y ~ 1", data, COHORTS)
    pd.testing.assert_frame_equal(
        fit.qte(by="event"), point("y ~ 1", panel, COHORTS).qte(by="event")
    )
    assert fit.att(by="cohort").cohort.tolist() == labels[2:5].tolist()


@pytest.mark.parametrize("never", [np.nan, np.inf, 99, None])
def test_codes_for_never_treated(panel, never):
    data = panel.assign(cohort=panel.cohort.astype(object).mask(panel.cohort == 0, never))
    assert_same(point("y ~ 1", data, COHORTS), point("y ~ 1", panel, COHORTS))


def test_zero_as_a_period_says_how_it_was_read(panel):
    shifted = panel.assign(period=panel.period - 1, cohort=(panel.cohort - 1).clip(lower=0))
    with pytest.warns(DrdidWarning, match="read as never treated"):
        assert_same(point("y ~ 1", shifted, COHORTS), point("y ~ 1", panel, COHORTS))
    centred = panel.assign(
        period=panel.period - 3, cohort=(panel.cohort - 3).mask(panel.cohort == 0)
    )
    with pytest.warns(DrdidWarning, match="first treated in period 0"):
        assert_same(point("y ~ 1", centred, COHORTS), point("y ~ 1", panel, COHORTS))


def test_units_treated_from_the_start_are_dropped(panel):
    fit = point("y ~ 1", panel.assign(cohort=panel.cohort.replace(3, 1)), COHORTS)
    assert fit.notes[0].startswith("Dropped 600 rows") and fit.nobs == 1800


def test_thin_cells_are_left_out_and_named(panel):
    data = panel[~((panel.cohort == 4) & (panel.period == 6))]
    with pytest.warns(DrdidWarning, match="cohort 4, period 6: the cell .* is empty"):
        assert len(point("y ~ 1", data, COHORTS).att(by="cell")) == 14


def test_without_never_treated_units(panel):
    data = panel[panel.cohort > 0]
    with pytest.raises(DrdidError, match="not_yet"):
        point("y ~ 1", data, COHORTS)
    with pytest.warns(DrdidWarning, match="Left out"):
        assert point("y ~ 1", data, COHORTS, control="not_yet").att(
            by="cohort"
        ).cohort.tolist() == [3, 4]


def test_a_cohort_that_is_one_cluster_has_no_interval_among_few_controls(panel):
    data = panel.assign(state=np.where(panel.cohort == 3, -1, panel.id % 32))
    with pytest.warns(DrdidWarning, match="no intervals of its own"):
        fit = drdid("y ~ 1", data, **COHORTS, cluster="state", draws=30)
    assert fit.att(by="cohort").std_error.isna().tolist() == [True, False, False]
    assert fit.tidy().notna().all(axis=None) and fit.test(by="cell").notna().all(axis=None)
    assert "cohort 3" in str(fit.summary(by="cohort"))


@pytest.mark.parametrize("inference", ["empirical", "multiplier"])
def test_joint_outcomes_in_repeated_cross_sections(panel, inference):
    data = panel.query("period <= 4 and cohort != 5").assign(
        z=lambda d: np.random.default_rng(0).normal(-d.y, 8)
    )
    options = {"cohort": "cohort", "time": "period", "thresholds": [10, 14, 18, 22]}
    options["thresholds"] = {"y": options["thresholds"], "z": [-22, -16, -10]}
    fit = drdid("y + z ~ owned", data, **options, inference=inference, draws=20)
    alone = drdid(
        "y + z ~ owned", data.query("period in [2, 3] and cohort != 4"), **options, draws=0
    )
    own = fit.dependence(by="cell").query("cohort == 3 and period == 3")
    np.testing.assert_allclose(own.estimate, alone.dependence().estimate, atol=1e-8)
    treated = data.query("0 < cohort <= period")
    assert fit.dependence().estimate[3] == pytest.approx(
        treated.y.corr(treated.z, method="spearman")
    )
    assert fit.test().hypothesis.tolist() == ["no_effect", "pretrend"]
    assert fit.joint_cdf(by="event").notna().all(axis=None)


def test_changes_in_changes_with_many_periods():
    data = datasets.simulate_staggered(units=8000)
    means = drdid("y ~ 1", data, **COHORTS, method="cic", draws=10).att(by="event")
    np.testing.assert_allclose(means.estimate, np.maximum(means.event + 1, 0), atol=0.6)
