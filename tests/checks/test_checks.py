"""Each check fires on its fault and not on sound data, and its advice mends the number."""

import numpy as np
import pandas as pd
import pytest
from helpers import STATE_DESIGN, state_survey

from drdid import drdid
from drdid.errors import DrdidError


def fitted(formula, data, **options):
    return drdid(formula, data, **{**STATE_DESIGN, "draws": 0, **options})


def note(fit, words):
    return next((each for each in fit.notes if words in each), "")


def test_a_wave_or_a_row_of_weights_on_another_scale_is_named():
    data, rng = state_survey(20, 10, 4, 3, rows=30)
    weights = rng.uniform(50, 150, len(data))

    def notes(is_scaled):
        fit = fitted("y ~ 1", data.assign(w=weights * np.where(is_scaled, 1e4, 1)), weights="w")
        return note(fit, "weight")

    assert not notes(False)
    assert "'w' are on another scale where t = 4" in notes(data.t == 4)
    assert "state = 1, t = 3" in notes((data.id == 30) & (data.t == 3))


def test_rows_that_a_merge_repeated_are_told_from_ties():
    data, rng = state_survey(2, 1, 2, 2, rows=500)
    data["x"] = rng.normal(size=len(data))
    assert note(fitted("y ~ x", pd.concat([data] * 4), cluster=None), "Many rows are repeated")
    for sound in (data, data.round(1), data.round()):
        assert not note(fitted("y ~ x", sound, cluster=None), "repeated")


@pytest.mark.parametrize(
    ("formula", "subgroup", "is_warned"),
    [
        ("y ~ earlier", None, True),
        ("y ~ np.exp(earlier)", None, True),
        ("y ~ 1", "tercile", True),
        ("y ~ related", None, False),
    ],
)
def test_conditioning_on_the_base_outcome_is_warned_of(formula, subgroup, is_warned):
    data, rng = state_survey(2, 1, 2, 2, rows=300)
    data["earlier"] = data.y.to_numpy()[data.id]
    data["tercile"] = pd.qcut(data.earlier, 3, labels=False)
    data["related"] = data.earlier + rng.normal(size=600)[data.id]
    fit = fitted(formula, data, cluster=None, id="id", subgroup=subgroup, thresholds=10)
    assert bool(note(fit, "regression to the mean")) == is_warned


@pytest.mark.parametrize(
    ("treated", "rows", "options"),
    [(1, 60, {}), (2, 60, {}), (5, 1, {"control": "synthetic"}), (12, 60, {"subgroup": "few"})],
)
def test_a_covariate_that_the_policy_moves_is_found_in_any_design(treated, rows, options):
    data, rng = state_survey(24, treated, 8, 7, rows=rows, level=0.2, seed=1)
    data = data.assign(few=data.id % 10 == 0, x=0.5 * rng.normal(size=len(data)))
    moved = data.x + data.d * (data.few if "subgroup" in options else 1)
    options = options | {"events": (0, 1), "thresholds": 5}
    assert note(fitted("y ~ x", data.assign(x=moved), **options), "Covariates changed")
    assert not note(fitted("y ~ x", data, **options), "Covariates changed")


def test_controls_in_the_lowest_band_of_a_dose_get_advice_that_works():
    data, _ = state_survey(60, 30, 2, 2, rows=40, level=0.2)
    dose = (data.g > 0) * (0.1 + (data.state % 10) / 5)
    data = data.assign(y=data.y + data.d * dose, band=pd.cut(dose, 3))
    assert note(fitted("y ~ 1", data, subgroup="band"), "of their own")
    advised = fitted("y ~ 1", data.assign(band=data.band.where(data.g > 0)), subgroup="band")
    assert advised.att().estimate.item() == pytest.approx(1, abs=0.15)


def test_the_advice_where_eligible_and_other_people_do_not_overlap_gives_the_effect():
    data, rng = state_survey(40, 20, 2, 2, rows=200, level=0, noise=0.5)
    data["e"] = rng.integers(0, 2, len(data))
    data["y"] += 8 * (1 - data.e) + 0.6 * data.d + 0.5 * data.d * data.e
    with pytest.raises(DrdidError, match="method='shift'"):
        fitted("y ~ 1", data, eligible="e")
    advised = fitted("y ~ 1", data, eligible="e", method="shift")
    assert advised.att().estimate.item() == pytest.approx(0.5, abs=0.08)
    linear = {"eligible": "e", "link": "identity", "draws": 100}
    assert note(fitted("y ~ 1", data, **linear), "pass rearrange=False")
    advised = fitted("y ~ 1", data, **linear, rearrange=False)
    assert advised.att().estimate.item() == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(
    ("formula", "change", "options", "cause"),
    [
        ("y ~ x", {"x": lambda d: d.a.where(d.e == 1)}, {}, "missing 'x'"),
        ("y ~ 1", {"e": lambda d: d.e.where(d.e == 1)}, {}, "means 0"),
        ("y ~ 1", {"e": lambda d: d.e * (d.g > 0)}, {}, "would be eligible"),
        ("y ~ 1", {"y": lambda d: d.d * np.exp(d.y)}, {"eligible": None}, "untreated"),
        (
            "y ~ 1",
            {"on": lambda d: d.d * d.e, "e": lambda d: 1 - d.e},
            {"treatment": "on", "cohort": None},
            "only where",
        ),
        (
            "y ~ 1",
            {"y": lambda d: d.y.mask((d.t == 2) & (d.g == 0))},
            {"eligible": None, "control": "synthetic"},
            "missing 'y'",
        ),
    ],
)
def test_a_refusal_names_its_cause(formula, change, options, cause):
    data, _ = state_survey(30, 10, 5, 5, rows=10)
    with pytest.raises(DrdidError, match=cause):
        fitted(formula, data.assign(e=data.id % 2).assign(**change), **{"eligible": "e"} | options)


def test_the_pretrend_test_says_that_its_comparisons_were_too_thin():
    data, _ = state_survey(6, 0, 5, 0)
    data["g"] = data.state.map({2: 2, 3: 2, 4: 4, 5: 4}).fillna(0)
    with pytest.raises(DrdidError, match="too thin"):
        fitted("y ~ 1", data, draws=100).test("pretrend")


def test_an_empty_frame_of_local_correlations_is_explained():
    data, rng = state_survey(2, 1, 2, 2, rows=12)
    fit = fitted("y + z ~ 1", data.assign(z=rng.normal(size=48)), cluster=None, draws=100)
    with pytest.warns(match="no local correlation to show"):
        assert fit.local_correlation().empty


def test_few_clusters_are_a_note_and_very_few_a_warning(recwarn):
    assert note(fitted("y ~ 1", state_survey(50, 25, 2, 2, rows=20)[0], draws=100), "Few clusters")
    assert not recwarn
    with pytest.warns(match="Few clusters"):
        fitted("y ~ 1", state_survey(6, 3, 2, 2, rows=50, level=0)[0], draws=100)
