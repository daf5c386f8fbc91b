"""Strata and replicate weights, against R's `survey` 4.5 and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import PANEL, smooth_panel
from scipy import stats

from drdid import drdid, load, robustness
from drdid.errors import DrdidError

CELLS = {"group": "young", "time": "post", "weights": "weight"}
PLAIN = {"link": "identity", "rearrange": False}
STRATA = {"strata": "stratum", "cluster": "psu"}


def with_jackknife(data):
    """JKn for strata of two units."""
    units = data.groupby(["stratum", "psu"]).size().index
    columns = {
        f"jack{at}": data.weight * np.where(data.stratum == stratum, 2 * (data.psu != psu), 1)
        for at, (stratum, psu) in enumerate(units)
    }
    design = {"replicates": list(columns), "replicate_scale": [0.5] * len(columns)}
    return data.join(pd.DataFrame(columns)), design


def survey(n_strata=30, units=2, people=20, seed=0):
    rng, unit = np.random.default_rng(seed), np.repeat(np.arange(n_strata * units), people)
    data = pd.DataFrame({"stratum": unit // units, "psu": unit % units, "unit": unit})
    data[["young", "post", "female"]] = rng.integers(2, size=(len(unit), 3))
    data[["x", "y", "z"]] = rng.normal(size=(len(unit), 3))
    data["y"] += data.x + (data.stratum % 3) * data.young * data.post
    return data.assign(weight=rng.uniform(50, 150, len(unit)))


SURVEY, JACKKNIFE = with_jackknife(survey())
BOTH = pytest.mark.parametrize("design", [STRATA, JACKKNIFE], ids=["strata", "replicates"])


@pytest.mark.parametrize(
    ("is_replicated", "frozen"),
    [
        (False, [0.0436865902, 0.0646169515, 0.0742378137, 0.04330]),
        (True, [0.0437173787, 0.0646700910, 0.0746162963, 0.04334]),
    ],
)
def test_nhanes_as_in_r(reference, is_replicated, frozen):
    """All; women; the richest, whom some units lack; and with the sexes' own trends."""
    data, jackknife = with_jackknife(pd.read_csv(reference / "nhanes_aca.csv"))
    design = CELLS | PLAIN | (jackknife if is_replicated else STRATA)
    richest = data.assign(insured=data.insured.where(data.poverty_ratio > 4.5))
    found = [
        drdid("insured ~ 1", data, **design).att().iloc[0],
        drdid("insured ~ 1", data, **design, subgroup="female").att(by="subgroup").iloc[1],
        drdid("insured ~ 1", richest, **design).att().iloc[0],
        drdid("insured ~ female", data, **design).att().iloc[0],
    ]
    assert [row.std_error for row in found] == pytest.approx(frozen, rel=1e-3)
    critical = (found[0].conf_high - found[0].estimate) / found[0].std_error
    assert critical == pytest.approx(stats.t.ppf(0.975, 31))
    logit = drdid("insured ~ 1", data, **design | {"link": "logit"}).att()
    assert logit.std_error.item() == pytest.approx(0.0427033, rel=2e-3)


def test_the_acs_as_in_r(reference):
    data = pd.read_csv(reference / "acs_louisville.csv")
    design = {"replicates": [f"rep{r}" for r in range(1, 81)], "replicate_scale": 4 / 80}
    fit = drdid(
        "age ~ 1", data, group="female", time="high_school", weights="weight", **design, **PLAIN
    )
    assert fit.att().std_error.item() == pytest.approx(8.149969, rel=1e-4)


@pytest.mark.parametrize(("units", "people", "tolerance"), [(3, 20, 1e-4), (151, 1, 0.08)])
def test_the_plain_mean_has_the_stratified_variance(units, people, tolerance):
    data = survey(units=units, people=people)
    data["y"] += 3 * (data.stratum % 3) * data.young * data.post
    cells = data.assign(wy=data.weight * data.y).groupby(["young", "post"])
    totals = cells.weight.transform("sum")
    scores = data.weight * (data.y - cells.wy.transform("sum") / totals) / totals
    scores *= np.where(data.young == data.post, 1, -1)
    variance = units * scores.groupby([data.stratum, data.psu]).sum().groupby("stratum").var().sum()
    fit = drdid("y ~ 1", data, **CELLS, **STRATA, **PLAIN, draws=2000)
    assert fit.att().std_error.item() == pytest.approx(np.sqrt(variance), rel=tolerance)


def test_negative_replicates_give_the_sum_of_their_squared_deviations():
    rng, names = np.random.default_rng(0), [f"r{r}" for r in range(30)]
    weights = SURVEY.weight.to_numpy()[:, None] * rng.normal(1, 1, (len(SURVEY), 30))
    data = SURVEY.join(pd.DataFrame(weights, columns=names))
    cells = [data.young, data.post]
    columns = data[["weight", *names]]
    means = columns.mul(data.y, axis=0).groupby(cells).sum() / columns.groupby(cells).sum()
    estimate, *others = np.array([1, -1, -1, 1]) @ means.to_numpy()
    fit = drdid("y ~ 1", data, **CELLS, **PLAIN, replicates=names, replicate_scale=1 / 30)
    expected = np.sqrt(np.mean((np.array(others) - estimate) ** 2))
    assert fit.att().std_error.item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {}),
        ("y ~ 1", {"method": "paper"}),
        ("y ~ x", {"method": "cic"}),
        ("y ~ 1", {"method": "qdid"}),
        ("y ~ x", {"method": "shift"}),
        ("y ~ 1", {"eligible": "female"}),
        ("y + z ~ x", {}),
    ],
    ids=str,
)
def test_strata_and_their_jackknife_agree_and_are_saved(formula, options, tmp_path):
    options = CELLS | options | {"thresholds": 12}
    by_strata, fit = (drdid(formula, SURVEY, **options, **each) for each in (STRATA, JACKKNIFE))
    ratios = fit.tidy().std_error / by_strata.tidy().std_error
    assert ratios.median() == pytest.approx(1, abs=0.1)
    for each in (by_strata, fit):
        each.save(tmp_path / "fit")
        text = " ".join(str(load(tmp_path / "fit").summary()).split())
        assert text == " ".join(str(each.summary()).split()) and "30 degrees of freedom" in text
        assert "cluster there instead" in text and each.test("no_effect").p_value.notna().all()


@BOTH
def test_all_methods_at_once_have_the_design(design):
    found = robustness("y ~ 1", SURVEY, **CELLS, **design, methods=["logit", "shift"], draws=100)
    assert "survey design" in str(found.summary())


def test_a_policy_column_is_read_by_sampling_unit_within_strata():
    data = SURVEY.assign(young=1 * (SURVEY.stratum < 15), on=lambda d: d.young * d.post)
    by_group = drdid("y ~ 1", data, **CELLS, **STRATA)
    by_policy = drdid("y ~ 1", data, treatment="on", time="post", weights="weight", **STRATA)
    assert by_policy.att().std_error.item() == pytest.approx(by_group.att().std_error.item())


def test_one_stratum_of_a_panels_units_is_nearly_no_stratum():
    data = smooth_panel().assign(stratum=1)
    errors = [drdid("y ~ 1", data, **PANEL, strata=s).att().std_error[0] for s in (None, "stratum")]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        ({"psu": lambda d: d.psu * (d.stratum != 7)}, STRATA, "stratum = 7 has only one"),
        (
            {"psu": lambda d: (d.unit + 1) // 2, "young": lambda d: d.psu % 2},
            STRATA,
            "span the strata",
        ),
        ({}, STRATA | {"inference": "placebo"}, "would ignore"),
        ({}, JACKKNIFE | {"cluster": "psu"}, "leave replicates= out"),
        ({}, JACKKNIFE | {"replicate_scale": None}, "4/80 in the ACS.*Fay.*JKn"),
        ({}, JACKKNIFE | {"replicate_scale": [1, 1]}, "each of the 60"),
        ({}, JACKKNIFE | {"replicates": "jack"}, "two or more"),
        ({}, JACKKNIFE | {"weights": None}, "needs weights="),
        ({"jack3": lambda d: d.jack3.mask(d.index == 5)}, JACKKNIFE, "'jack3' is missing in 1 row"),
        ({n: SURVEY[n] / SURVEY.weight for n in JACKKNIFE["replicates"]}, JACKKNIFE, "multipliers"),
        (
            {n: SURVEY[n] / SURVEY.weight for n in JACKKNIFE["replicates"]}
            | {"weight": SURVEY.weight / 100},
            JACKKNIFE,
            "multipliers",
        ),
    ],
)
def test_what_contradicts_a_design_is_refused(change, design, message):
    with pytest.raises(DrdidError, match=message):
        drdid("y ~ 1", SURVEY.assign(**change), **CELLS | design)
