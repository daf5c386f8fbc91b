"""Ways in which a table can be misread. Each gives the clean result, or says what it did."""

import datetime as dt
import io
import warnings
from decimal import Decimal

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import CK, PANEL, assert_same, point
from hypothesis import given, settings
from hypothesis import strategies as st

from drdid import datasets, drdid
from drdid.errors import DrdidError, DrdidWarning

STORES = datasets.card_krueger().astype({"franchise": str})
STATES = datasets.simulate_staggered(units=240)
STAGGERED = {"cohort": "cohort", "time": "period", "id": "id"}
MONTHS = pd.date_range("2020-01-01", periods=6, freq="MS")
LIBRARIES = {
    "pandas": lambda d: d,
    "polars": pl.from_pandas,
    "pyarrow": pa.Table.from_pandas,
    "arrow-backed": lambda d: pa.Table.from_pandas(d).to_pandas(types_mapper=pd.ArrowDtype),
}
every_library = pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)


def quietly(formula, data, design, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", DrdidWarning)
        return point(formula, data, design, **({"thresholds": 12} | options))


def dated(periods, starts=None):
    """The staggered panel on another calendar, with missing for never."""
    periods, starts = pd.Series(periods), pd.Series(periods if starts is None else starts)
    return STATES.assign(
        period=periods.reindex(STATES.period - 1).array,
        cohort=starts.reindex(STATES.cohort - 1).array,
    )


def effects(fit):
    return fit.tidy(by="event").estimate.to_numpy()


CLEAN = effects(quietly("y ~ 1", STATES, STAGGERED))
BERLIN = MONTHS.tz_localize("Europe/Berlin")
FRACTIONS = 2004 + np.arange(6) / 12
CALENDARS = {
    "zone": (BERLIN, None),
    "zone and none": (BERLIN, MONTHS),
    "none and zone": (MONTHS, BERLIN),
    "one instant in two zones": (BERLIN, BERLIN.tz_convert("UTC")),
    "one date in two zones": (BERLIN, MONTHS.tz_localize("UTC")),
    "a zone lost": (BERLIN.tz_convert(None), BERLIN),
    "noon": (MONTHS, MONTHS + pd.Timedelta(hours=12)),
    "dates": (MONTHS.date, MONTHS),
    "ISO text": (MONTHS.astype(str), None),
    "ISO text with offsets": (BERLIN.astype(str), MONTHS),
    "months as text": (MONTHS + pd.offsets.MonthEnd(), MONTHS.strftime("%Y-%m")),
    "Stata months": ([f"2020m{month}" for month in range(7, 13)], None),
    "quarters": (pd.period_range("2020Q1", periods=6, freq="Q").astype(str), None),
    "years as text": ([str(year) for year in range(2001, 2007)], range(2001, 2007)),
    "single floats": (FRACTIONS.astype("float32"), FRACTIONS),
    "once single floats": (FRACTIONS, FRACTIONS.astype("float32").astype(float)),
    "yyyymm": ([202010, 202011, 202012, 202101, 202102, 202103], None),
    "durations": (pd.to_timedelta(range(6), unit="D"), None),
}


@every_library
@pytest.mark.parametrize("kind", CALENDARS)
def test_starts_that_differ_only_by_storage_match(kind, convert):
    fit = quietly("y ~ 1", convert(dated(*CALENDARS[kind])), STAGGERED)
    np.testing.assert_allclose(effects(fit), CLEAN)
    assert not fit.notes


def test_a_quarter_starts_in_its_first_month():
    data = dated(MONTHS.to_period("M")).assign(group=STATES.cohort == 4)
    design = {"group": "group", "time": "period"}
    fits = (quietly("y ~ 1", data, design, post=p) for p in (pd.Period("2020Q2"), "2020-04"))
    assert_same(*fits)


@every_library
def test_post_is_read_in_the_zone_of_time(convert):
    data = dated(BERLIN).assign(group=STATES.cohort == 4, number=STATES.period)
    fit = quietly("y ~ 1", convert(data), {"group": "group", "time": "period"}, post="2020-04-01")
    assert_same(fit, quietly("y ~ 1", data, {"group": "group", "time": "number"}, post=4))


TYPES = [
    *(pa.int8(), pa.uint16(), pa.int64(), pa.uint64(), pa.float32(), pa.float64()),
    *(pa.decimal128(20, 0), pa.decimal128(22, 2)),
]
TIMES = [
    *(pa.timestamp(unit, zone) for unit in ("ms", "ns") for zone in (None, "Asia/Tokyo", "UTC")),
    pa.date32(),
    pa.string(),
]
TEXTS = [pa.string(), pa.large_string(), pa.dictionary(pa.int32(), pa.string())]


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    numbers=st.lists(st.sampled_from(TYPES), min_size=4, max_size=4),
    time=st.sampled_from(TIMES),
    text=st.sampled_from(TEXTS),
    hole=st.sampled_from(["y", "x", "w", "id", "time", "text", "group"]),
)
def test_the_libraries_agree_on_every_type_that_they_share(numbers, time, text, hole):
    rng, row = np.random.default_rng(0), np.arange(360)
    values = [rng.integers(40, size=360), rng.integers(3, size=360), 1 + row % 5, row // 3]
    names = ["y", "x", "w", "id"]
    columns = {n: pa.array(v).cast(t) for n, v, t in zip(names, values, numbers, strict=True)}
    columns["time"] = (
        pa.array(MONTHS.date[row % 3])
        .cast(pa.timestamp("s") if "stamp" in str(time) else pa.date32())
        .cast(time)
    )
    columns["text"] = pa.array(rng.choice(["a", "b", "c"], 360)).cast(text)
    columns["group"] = pa.array(row // 3 % 2 == 0)
    columns[hole] = columns[hole].take(pa.array(row, mask=row == 7))
    table = pa.table(columns)
    tables = (
        table,
        pl.from_arrow(table),
        table.to_pandas(),
        table.to_pandas(types_mapper=pd.ArrowDtype),
    )
    design = {"group": "group", "time": "time", "id": "id", "weights": "w", "post": "2020-03-01"}
    fits = [drdid("y ~ C(x) + text", own, **design, draws=4, thresholds=6) for own in tables]
    for fit in fits[1:]:
        assert_same(fit, fits[0], 1e-6)
        assert fit.notes == fits[0].notes and list(fit.cells.period) == list(fits[0].cells.period)


@pytest.mark.parametrize(
    ("periods", "starts", "message"),
    [
        (MONTHS, MONTHS + pd.Timedelta(days=1), "2020-03-02 counts as first treated in 2020-04-01"),
        (MONTHS.to_period("M"), MONTHS + pd.Timedelta(days=9), "2020-03-10 counts as first"),
        (20200101 + 100 * np.arange(6), 20200102.0 + 100 * np.arange(6), "20200302 counts as"),
        (range(6), np.arange(6) + 1.5, "5.5 counts as never treated, even in 5"),
    ],
)
def test_every_other_move_is_reported(periods, starts, message):
    with pytest.warns(DrdidWarning, match=f"'cohort'.*{message}.*as the start"):
        point("y ~ 1", dated(periods, starts), STAGGERED)


def test_a_moved_post_is_reported():
    with pytest.warns(DrdidWarning, match="post= is a start that is not a period.*0.5 counts"):
        point("fte ~ 1", STORES, CK, post=0.5)


def test_ambiguous_dates_are_refused():
    with pytest.raises(DrdidError, match=r"'period'.*'01/02/2020'.*format="):
        point("y ~ 1", dated(MONTHS.strftime("%d/%m/%Y")), STAGGERED)
    with pytest.raises(DrdidError, match=r"'cohort'.*format="):
        point("y ~ 1", dated(MONTHS, MONTHS.strftime("%d/%m/%Y")), STAGGERED)


def test_a_date_far_off_means_never():
    data = dated(MONTHS.date)
    data["cohort"] = data.cohort.fillna(dt.date(9999, 12, 31))
    np.testing.assert_allclose(effects(quietly("y ~ 1", data, STAGGERED)), CLEAN)


def test_never_treated_codes_are_named():
    mixed = STATES.assign(cohort=STATES.cohort.mask(STATES.id % 8 == 0))
    with pytest.warns(DrdidWarning, match=r"'cohort'.*missing \(180 rows\), 0 \(\d+ rows\)"):
        point("y ~ 1", mixed, STAGGERED)
    negative = STATES.assign(cohort=STATES.cohort.replace(0, -1))
    with pytest.raises(DrdidError, match=r"'cohort' has -1.*replace it with a missing"):
        point("y ~ 1", negative, STAGGERED)
    with pytest.warns(DrdidWarning, match=r"'cohort' has -1.*replace it with a missing"):
        point("y ~ 1", negative, STAGGERED, control="not_yet")


def test_no_untreated_cohort_is_left():
    with pytest.warns(DrdidWarning, match="no untreated cohort is left from period = 5"):
        fit = point("y ~ 1", STATES.query("cohort > 0"), STAGGERED, control="not_yet")
    assert "empty" not in " ".join(fit.notes)


@pytest.mark.parametrize(
    "data",
    [
        STATES.assign(y=STATES.y.mask(STATES.period == 5)).query("cohort != 5"),
        dated([1990, 1991, 1992, 1993, 1998, 1999]),
        dated(pd.Categorical(list("abcdfg"), list("abcdefg"), ordered=True)),
    ],
)
def test_unequal_exposures_warn(data):
    with pytest.warns(DrdidWarning, match="'period' are unevenly spaced.*event 1 has both"):
        point("y ~ 1", data, STAGGERED)


def test_attrition_is_counted_and_can_be_dropped():
    data = datasets.simulate(effect=0.0, controls=300, treated=300)
    first = data.query("group == 1 and post == 0")
    leavers = first.id[first.y.rank() <= 15]
    data = data[~(data.id.isin(leavers) & (data.post == 1))]
    with pytest.warns(DrdidWarning, match="15 of 300 treated and 0 of 300 control.*'drop'"):
        point("y ~ 1", data)
    fit = drdid("y ~ owned", data, **PANEL, attrition="drop", draws=20)
    assert_same(fit, drdid("y ~ owned", data[~data.id.isin(leavers)], **PANEL, draws=20))
    with pytest.raises(DrdidError, match="needs id="):
        point("y ~ 1", data, id=None, attrition="drop")


def test_each_comparison_drops_its_own_incomplete_units():
    data = STATES.sample(frac=0.85, random_state=0)
    plain = {"link": "identity", "thresholds": "all", "rearrange": False, "attrition": "drop"}
    wide = data.pivot(index=["cohort", "id"], columns="period", values="y")
    for row in point("y ~ 1", data, STAGGERED, **plain).att(by="cell").itertuples():
        change = wide[row.period] - wide[min(row.cohort, row.period) - 1]
        assert row.estimate == pytest.approx(change[row.cohort].mean() - change[0].mean())


@every_library
@pytest.mark.parametrize("column", ["franchise", "store", "nj", "post"])
@pytest.mark.parametrize("kind", [str, "category"])
def test_blank_text_is_missing(column, kind, convert):
    data = STORES.astype({"store": str, "nj": str, "post": str})
    blank = data.assign(**{column: data[column].mask(data.index % 90 == 0, "").astype(kind)})
    design = CK | {"treated": "1", "post": "1"}
    fit = point("fte ~ franchise", convert(blank), design)
    assert_same(fit, point("fte ~ franchise", data[data.index % 90 > 0], design), 1e-6)
    assert f"10 missing {column!r}" in fit.notes[0]


@every_library
@pytest.mark.parametrize("column", ["franchise", "store", "nj", "region"])
@pytest.mark.parametrize("retype", [str.lower, "{}.".format, "{} ".format, "\u00a0{}".format])
def test_levels_typed_in_two_ways_warn(column, retype, convert):
    data = STORES.assign(
        store="S" + STORES.store.astype(str), region="R" + (STORES.store % 40).astype(str)
    )
    data["nj"] = np.where(data.nj, "NJ", "PA")
    chosen = (data.index == 0) if column == "store" else (data.store == "S1")
    data[column] = data[column].mask(chosen, data[column].map(retype))
    with pytest.warns(DrdidWarning, match=f"{column!r} has values that differ only in how"):
        point("fte ~ franchise", convert(data), CK, treated="NJ", cluster="region")


def test_text_that_may_mean_missing_warns():
    data = STORES.assign(franchise=STORES.franchise.mask(STORES.index % 5 == 0, "NA"))
    with pytest.warns(DrdidWarning, match="'franchise' has the text 'NA'"):
        point("fte ~ franchise", data, CK)


@pytest.mark.parametrize("value", [30_000, 99_999])
@pytest.mark.parametrize("formula", ["pay ~ 1", "wage ~ pay"])
def test_a_value_label_on_numbers_warns(value, formula):
    data = STORES.dropna().assign(pay=lambda d: 2000 * (d.fte.clip(0, 30) // 2).astype(int))
    file = io.BytesIO()
    data.to_stata(file, value_labels={"pay": {value: "top-coded"}})
    with pytest.warns(DrdidWarning, match="'pay'.*convert_categoricals=False"):
        point(formula, pd.read_stata(io.BytesIO(file.getvalue())), CK)


SIZE = {"Burger King": 3, "KFC": 1, "Roy Rogers": 2, "Wendy's": 5}


@pytest.mark.parametrize(
    "term",
    [
        "franchise.map(SIZE)",
        "I(code & 1)",
        "I(code | 2) + I(code ** 2)",
        "I(code.astype(str).str.len())",
        "I(code.astype(str).str[-1])",
        "I(franchise + '!')",
        "I(single == 0.1)",
        "I(long % 4)",
        "C(long)",
        "C(franchise):owned",
    ],
)
def test_a_term_means_what_it_does_in_formulaic(term):
    data = STORES.dropna(subset="fte").assign(code=lambda d: d.store % 12)
    data = data.assign(long=2**60 + data.code % 5, single=(data.code % 3 / 10).astype("float32"))
    matrix = formulaic.model_matrix(term, data).iloc[:, 1:]
    built = data.assign(**{f"t{at}": matrix.iloc[:, at] for at in range(matrix.shape[1])})
    fit = drdid(f"fte ~ {term}", data, **CK, draws=0, thresholds=8)
    expected = point(f"fte ~ {' + '.join(built.columns[data.shape[1] :])}", built, CK, thresholds=8)
    assert_same(fit, expected, 1e-6)
    assert fit.coef().term.unique().tolist()[1:] == matrix.columns.tolist()


@pytest.mark.parametrize("term", ["I(n ** 5 / 1e20)", "I(n ** -1)", "np.log(n * n * n * n * n)"])
def test_integers_do_not_overflow(term):
    data = STORES.assign(n=20_000 + 997 * (STORES.store % 50), real=lambda d: 1.0 * d.n)
    formula = f"fte ~ I(store & 1) + {term}"
    same = formula.replace("(n ", "(real ")
    assert_same(*(point(own, data, CK, id=None, thresholds=8) for own in (formula, same)), 1e-6)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.assign(store=[Decimal(2**70 + v) for v in d.store]),
        lambda d: d.assign(store=[Decimal(2**60 + v) for v in d.store]),
        lambda d: pl.from_pandas(d).cast({"store": pl.Int128, "owned": pl.Int128}),
        lambda d: pl.from_pandas(d.assign(store=d.store + 2**60)).cast({"store": pl.Decimal(30)}),
        lambda d: pa.Table.from_pandas(d).append_column("wage", pa.array(d.wage)),
        lambda d: pa.RecordBatch.from_pandas(d),
        lambda d: d.to_dict(),
        lambda d: d.to_dict("list") | {"unused": 3},
        lambda d: {name: column.to_numpy() for name, column in d.items()},
        lambda d: pl.from_pandas(d).to_dict(),
    ],
)
def test_other_tables_give_the_clean_result(convert):
    fits = (drdid("fte ~ franchise + owned", d, **CK, draws=5) for d in (convert(STORES), STORES))
    assert_same(*fits, 1e-6)


def test_codes_that_floats_cannot_hold_warn():
    data = STORES.assign(region=(2**25 + STORES.store).astype("float32"))
    with pytest.warns(DrdidWarning, match="'region' holds codes.*float32"):
        point("fte ~ 1", data, CK, cluster="region")


def reread(write=None, **options):
    return pd.read_csv(io.StringIO(STORES.to_csv(index=False, **(write or {}))), **options)


@pytest.mark.parametrize(
    ("data", "remedy"),
    [
        ("stores.dta", "read_stata"),
        (reread({"sep": ";"}), "sep=';'"),
        (reread({"sep": "\t"}), r"sep='\\t'"),
        (reread(header=None), "header=0"),
        (reread(header=[0, 1]), "MultiIndex.*Flatten"),
        (STORES.rename(columns=" {}".format), "str.strip"),
        (STORES.rename(columns={"fte": "ï»¿fte"}), "utf-8-sig"),
        (STORES.to_dict("list") | {"fte": [1, 2]}, "'fte' has 2, 'nj' has 820"),
        (STORES.assign(store=[[1]] * 820), "'store' holds several values"),
        (pl.from_pandas(STORES).with_columns(store=pl.struct("store")), "'store' holds several"),
    ],
)
def test_a_bad_table_gets_the_remedy_that_fits(data, remedy):
    with pytest.raises(DrdidError, match=remedy):
        point("fte ~ 1", data, CK)


def test_dummies_for_the_periods_get_the_remedy_that_fits():
    with pytest.warns(DrdidWarning, match="'year' only tells the periods apart"):
        point("fte ~ C(year)", STORES.assign(year=1990 + 2 * STORES.post + STORES.store % 2), CK)
