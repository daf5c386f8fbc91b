"""Survey data that would give a wrong number in silence, and requests that are too large."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import PANEL, assert_same, point, smooth_panel

from drdid import drdid
from drdid.core.notes import Notes
from drdid.errors import DrdidError, DrdidWarning
from drdid.reading.codes import check_no_answers

RNG = np.random.default_rng(0)
COHORTS = {"cohort": "start", "time": "year", "id": "id"}
POLICY = {"treatment": "law", "time": "year", "id": "id"}


def people(starts=(0, 0, 3, 5), years=6, units=800, seed=0):
    """People in 20 states. The law adds 1."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * years), years)
    data = pd.DataFrame({"id": unit, "year": year + 1, "state": unit % 20})
    data["start"] = np.resize(starts, 20)[data.state]
    data["law"] = 1 * ((data.start > 0) & (data.year >= data.start))
    return data.assign(y=rng.normal(size=units)[unit] + rng.normal(size=len(unit)) + data.law)


@pytest.mark.parametrize(
    "seen",
    ["year <= 2 + id // 20 % 5", "year >= id // 20 % 6", "0 <= year + 1 - id // 20 % 7 <= 2"],
    ids=["leavers", "late entrants", "rotating"],
)
def test_a_states_law_is_dated_by_state(seen):
    data = people().query(seen)
    dated, given = (point("y ~ 1", data, c, cluster="state") for c in (POLICY, COHORTS))
    assert_same(dated, given)
    assert dated.nobs == given.nobs


def test_a_policy_of_persons_is_dated_by_person_and_a_slip_is_named():
    data = people().assign(region=lambda d: d.id // 100)
    fit = point("y ~ 1", data, POLICY, cluster="region")
    assert_same(fit, point("y ~ 1", data, COHORTS))
    assert not any("nearly follows" in note for note in fit.notes)
    with pytest.warns(DrdidWarning, match="nearly follows 'state', but varies within 2"):
        point(
            "y ~ 1",
            data.assign(law=data.law.mask((data.id == 2) & (data.year == 3), 0)),
            POLICY,
            cluster="state",
        )


def alarms(values, frequency=None):
    notes = Notes()
    check_no_answers(pd.Series(values), "v", frequency, notes, is_outcome=True)
    return " ".join(notes.warnings())


PAY, AGE = RNG.lognormal(10, 0.8, 3000).round(), RNG.integers(18, 66, 3000)
RATING, HOURS = RNG.integers(1, 6, 3000), RNG.choice([0, 10, 20, 35, 40, 45, 60], 3000)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (PAY, [9999999]),
        (PAY, [999998, 999999]),
        (PAY, [-1]),
        (PAY, [-9, -8, 9999999]),
        (AGE, [99]),
        (AGE, [997]),
        (AGE, [-2, -1]),
        (RATING, [9]),
        (RATING, [8, 9]),
        (RATING, [77, 88]),
        (RATING, [-1]),
        (RATING > 3, [9]),
        (HOURS, [-1]),
        (RNG.normal(size=3000), [-999]),
        (RNG.normal(25, 4, 3000).astype(np.float32), np.float32([999.9])),
    ],
)
def test_a_pile_on_a_code_is_named_with_its_count(values, codes):
    message = alarms(np.append(values, np.repeat(codes, 40)))
    assert all(f"{code:.7g} (40 rows)" in message for code in codes) and "np.nan" in message


@pytest.mark.parametrize(
    "values",
    [
        np.where(AGE > 40, 0, PAY),
        np.minimum(PAY, 99999),
        np.minimum(RNG.integers(18, 105, 3000), 99),
        np.append(RNG.choice([0, 20, 40, 50, 60, 70, 80, 90], 3000), [99] * 40),
        np.minimum(RNG.poisson(4, 3000), 9),
        RNG.choice([1.99, 2.99, 4.99, 9.99], 3000),
        RNG.choice([99, 149, 199, 299, 999], 3000),
        RNG.choice([-2, -1, 1, 2], 3000),
        RNG.choice([3, 4, 5, 6, 8], 3000),
        RNG.normal(12, 6, 3000).round().clip(-3),
        np.maximum(RNG.normal(size=3000), -1),
        pd.Categorical(
            RNG.choice(["no", "don't know", "yes"], 50), ["no", "don't know", "yes"], True
        ),
    ],
)
def test_zeros_top_codes_prices_and_scales_raise_no_alarm(values):
    assert not alarms(values)


def test_codes_are_found_in_outcomes_covariates_and_labels_and_nothing_is_dropped():
    data = smooth_panel().assign(
        pay=lambda d: np.exp(d.y).mask(d.index < 30, 9999),
        age=lambda d: (40 + 5 * d.x).round().mask(d.index < 20, 999),
        job=lambda d: d.d.mask(d.index < 30, 99),
    )
    fit = point("log(pay) ~ age + C(job)", data)
    found = [note.split("'")[1] for note in fit.notes if "no answer" in note]
    assert found == ["pay", "age"] and fit.nobs == 800
    rating = pd.cut(data.y, [-9, 0, 1, 1.5, 9], labels=["bad", "fair", "good", "Refused"])
    with pytest.warns(DrdidWarning, match="'Refused' .*remove_categories"):
        point("rating ~ 1", data.assign(rating=rating))


def test_what_the_policy_moves_is_no_subgroup_and_no_covariate():
    data = people((0, 2), 2, 2000).assign(works=lambda d: d.y + RNG.normal(size=len(d)) > 0)
    changing = (data.groupby("id").works.nunique() > 1).sum()
    with pytest.warns(DrdidWarning, match=f"'works' changes within {changing} of 2,000 units"):
        point("y ~ 1", data, COHORTS, subgroup="works")
    with pytest.warns(DrdidWarning, match="'works' by") as caught:
        fit = point("y ~ works", data, COHORTS)
    assert f"{fit.balance().change.item():+.2f}" in str(caught[-1].message)


def test_a_change_by_chance_is_not_reported():
    """With 60 rows a cell most changes are over 0.1, and with shocks by state all look real."""
    for seed in range(10):
        rng, data = np.random.default_rng(seed), people((0, 2), 2, 120 if seed % 2 else 4000, seed)
        data["x"] = rng.normal(size=len(data)) + rng.normal(size=(20, 3))[data.state, data.year]
        fit = point("y ~ x", data, COHORTS, cluster="state", thresholds=[0])
        assert not any("Covariates changed" in note for note in fit.notes)


def test_the_controls_values_are_listed():
    data = smooth_panel().assign(code=lambda d: np.where(d.id % 5, 2 - d.group, 9))
    design = PANEL | {"group": "code", "treated": 1}
    with pytest.warns(DrdidWarning, match=r"code = 2 \(320 rows\), 9 \(160 rows\). If 9 means"):
        point("y ~ 1", data, design)
    note = point("y ~ 1", data.assign(code=data.id % 10), design).notes[0]
    assert "0 (80 rows), 2 (80 rows)" in note and "means" not in note


def test_all_bases_keep_the_units_seen_in_both_periods():
    data = people((0, 5), 6, 1400).query("0 <= year + 1 - id // 20 % 7 <= 2")
    fit = point("y ~ 1", data, COHORTS, base="all", attrition="drop").window(0, 0)
    in_both = data.id.map(data.query("year in (4, 5)").id.value_counts()) == 2
    used = data[in_both & (data.year <= 5)]
    assert fit.nobs == len(used) == fit.window(0, 3).nobs
    assert_same(
        fit,
        point("y ~ 1", used, COHORTS, base="all", thresholds=fit.cdf().y.unique()).window(0, 0),
        0.05,
    )
    data = people((0, 2), 3).query("(year == 1) == (id // 20 % 2 == 0) or (start > 0 and year < 3)")
    stayers = people((0, 2), 4).query("start == 0 and year in (1, 4) and id // 20 % 2 == 0")
    with pytest.raises(DrdidError, match="no unit that is seen in both periods"):
        point("y ~ 1", pd.concat([data, stayers.query("year == 4")]), COHORTS, attrition="drop")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.astype({"law": str}), {}, r"holds text \('0', '1'\)"),
        (lambda d: d.assign(law=d.start > 0), {}, "in every period is group="),
        (lambda d: d.assign(law=d.law.where(d.start > 0)), {}, "missing 'law' were dropped"),
        (lambda d: d, {"cluster": ["state", "year"]}, "Two-way clustering is not offered"),
        (lambda d: d, {"cluster": "state + year"}, "Two-way clustering is not offered"),
        (lambda d: d, {"weights": ["w1", "w2"]}, "replicates="),
        (lambda d: d, {"repweights": "w"}, "replicates="),
        (lambda d: d, {"fpc": "state"}, "no finite-population correction"),
    ],
)
def test_a_refusal_names_its_cause(change, options, message):
    with pytest.raises(DrdidError, match=message):
        point("y ~ 1", change(people()), POLICY, **options)


def test_dropped_rows_are_counted_with_their_frequency():
    data = smooth_panel(50).assign(n=7, y=lambda d: d.y.mask(d.index < 4))
    fit = point("y ~ 1", data, id=None, frequency="n")
    assert fit.notes[0].startswith("Dropped 28 of 700 rows") and fit.nobs == 672


@pytest.mark.parametrize("term", ["kind.map(size)", "I(count * kind.map(size))"])
def test_a_map_of_text_to_numbers_is_a_slope(term):
    size = {"a": 1, "b": 2, "c": 5}
    data = smooth_panel().assign(
        kind=lambda d: np.resize(list(size), len(d)), count=lambda d: d.d + 1
    )
    assert len(drdid(f"y ~ {term}", data, **PANEL, draws=0).balance()) == 1


def test_big_endian_columns_are_read():
    data = smooth_panel(100)
    swapped = {
        name: data[name].to_numpy().astype(kind) for name, kind in (("x", ">f8"), ("group", ">i4"))
    }
    assert_same(point("y ~ x", data.assign(**swapped)), point("y ~ x", data))


def large(rows=60_000):
    data = pd.DataFrame(
        RNG.integers(1, [3, 3, 300, 300, 1100, 1100], (rows, 6)), columns=list("gtabde")
    )
    moment = pd.Timestamp("2020") + pd.to_timedelta(RNG.integers(0, 10**8, rows), unit="s")
    return data.assign(
        g=data.g - 1, y=RNG.normal(size=rows), moment=moment, e=data.e * (data.g - 1)
    )


@pytest.mark.parametrize(
    ("formula", "design", "message"),
    [
        ("y ~ 1", {"group": "g", "time": "moment", "post": "2021"}, "distinct periods.*to_period"),
        ("y ~ 1", {"cohort": "e", "time": "d"}, r"1,09\d cohorts.*limit is 100,000"),
        ("y ~ C(a) * C(b)", {"group": "g", "time": "t"}, r"needs about.*89,401 columns"),
        ("y ~ a.astype(str):b.astype(str)", {"group": "g", "time": "t"}, "needs about.*columns"),
    ],
)
def test_what_is_too_large_is_refused_with_its_size(formula, design, message):
    with pytest.raises(DrdidError, match=message):
        drdid(formula, large(), **design)


def test_six_hundred_months_are_ordinary():
    fit = point("y ~ 1", people((0, 300), 600, 40), COHORTS, thresholds=[0])
    assert len(fit.att(by="period")) == 301


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_a_limit_on_the_address_space_counts():
    code = "import resource; resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2);"
    code += "from drdid.core.memory import available_memory; assert 0 < available_memory() < 6e9"
    subprocess.run([sys.executable, "-c", code], check=True)
