"""Data as it comes: the same result, a note, or a clear error."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import CK, PANEL, assert_same, point

from drdid import datasets, drdid
from drdid.errors import DrdidError, DrdidWarning

FORMULA = "fte ~ franchise + owned"
STORES = datasets.card_krueger()


def quick(data, formula=FORMULA, **options):
    return drdid(formula, data, **(CK | {"draws": 5, "thresholds": 30} | options))


def with_nan_not_null(data):
    table = pa.Table.from_pandas(data)
    return table.set_column(3, "fte", pa.array(data.fte.to_numpy(), from_pandas=False))


SAME = {
    "bool": lambda d: d.astype({"nj": bool, "post": bool, "owned": bool}),
    "nullable": lambda d: d.convert_dtypes().astype({"nj": "boolean", "franchise": "string"}),
    "arrow": lambda d: pa.Table.from_pandas(d).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow nan": lambda d: with_nan_not_null(d).to_pandas(types_mapper=pd.ArrowDtype),
    "narrow": lambda d: d.astype(
        {"fte": "float32", "owned": "int8", "post": "uint8", "store": "int16"}
    ),
    "categorical": lambda d: d.astype("category"),
    "object": lambda d: d.astype(object),
    "decimal": lambda d: d.assign(fte=[None if np.isnan(v) else Decimal(v) for v in d.fte]),
    "sparse": lambda d: d.astype({"owned": pd.SparseDtype(int)}),
    "polars": pl.from_pandas,
    "polars text": lambda d: pl.from_pandas(d.astype({"franchise": str, "store": str})),
    "polars lazy": lambda d: pl.from_pandas(d).lazy(),
    "polars nan": lambda d: pl.from_arrow(with_nan_not_null(d)),
    "pyarrow": pa.Table.from_pandas,
    "pyarrow nan": with_nan_not_null,
    "duplicated index": lambda d: d.set_axis(np.zeros(len(d))),
    "multiindex": lambda d: d.set_index(["store", "post"]),
    "index and column": lambda d: d.set_index("store", drop=False),
    "unused levels": lambda d: d.assign(franchise=d.franchise.cat.add_categories("Subway")),
    "unused columns": lambda d: d.assign(empty=np.nan, junk=[[1]] * len(d)).rename(
        columns={"wage": 7}
    ),
    "text ids": lambda d: d.assign(store=d.store.astype(str)),
    "long ids": lambda d: pl.from_pandas(d.assign(store=d.store + 2**60)),
    "years": lambda d: d.assign(post=1991.0 + d.post),
    "dates": lambda d: d.assign(
        post=pd.to_datetime(d.post.map({0: "1992-02-15", 1: "1992-11-05"}))
    ),
    "date objects": lambda d: d.assign(post=pd.to_datetime(d.post, unit="D").dt.date),
    "periods": lambda d: d.assign(post=pd.to_datetime(100 * d.post, unit="D").dt.to_period("M")),
}


@pytest.mark.parametrize("kind", SAME)
def test_the_same_result_as_the_clean_frame(kind):
    assert_same(quick(SAME[kind](STORES)), quick(STORES), 1e-6)


def test_stata_value_labels(tmp_path):
    labels = {
        "nj": {0: "PA", 1: "NJ"},
        "post": {0: "before", 1: "after"},
        "owned": {0: "no", 1: "yes"},
    }
    STORES.to_stata(tmp_path / "stores.dta", value_labels=labels)
    assert_same(quick(pd.read_stata(tmp_path / "stores.dta"), treated="NJ"), quick(STORES), 1e-6)


def test_text_groups_and_periods():
    state = np.where(STORES.nj, np.where(STORES.store % 2, "North", "South"), "PA")
    data = STORES.assign(nj=state, post=STORES.post.map({0: "before", 1: "after"}))
    assert_same(quick(data, treated=["North", "South"], post="after"), quick(STORES))


def test_ids_that_differ_only_as_text_are_different_units():
    ids = np.where(STORES.store % 2, "0", "") + ((STORES.store + 1) // 2).astype(str).astype(object)
    assert "410 clusters" in " ".join(str(quick(STORES.assign(store=ids)).summary()).split())


def test_odd_names_and_the_data_stay_unchanged():
    names = {"fte": "emploi à temps", "franchise": "chain.name", "owned": "C", "nj": "new jersey"}
    data = STORES.rename(columns=names)
    before = data.copy(deep=True)
    fit = quick(data, "`emploi à temps` ~ C(chain.name) + Q('C')", group="new jersey")
    assert_same(fit, quick(STORES), 1e-6)
    assert fit.outcome == "emploi à temps" and "C(chain.name)[T.KFC]" in set(fit.coef().term)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "column", ["fte", "wage", "franchise", "store", "region", "w", "nj", "post"]
)
@pytest.mark.parametrize("term", ["center(wage)", "scale(wage)", "bs(wage, df=4)", "poly(wage, 2)"])
def test_a_missing_value_equals_dropping_its_row(column, term):
    data = STORES.dropna().assign(region=lambda d: d.store // 3, w=lambda d: 1 + d.store % 3)
    options = {
        "formula": f"fte ~ franchise + {term}",
        "cluster": "region",
        "weights": "w",
        "thresholds": 8,
    }
    fit = quick(data.assign(**{column: data[column].mask(data.index == 10)}), **options)
    assert_same(fit, quick(data.drop(index=10), **options))
    assert fit.notes[0] == f"Dropped 1 of {len(data)} rows: 1 missing {column!r}."


def test_a_zero_weight_equals_dropping_its_row():
    data = STORES.assign(w=STORES.store % 5)
    fit = quick(data, weights="w")
    assert_same(fit, quick(data[data.w > 0], weights="w"))
    assert "19 missing 'fte'" in fit.notes[0] and "zero weight" in fit.notes[0]


def test_habits_from_r():
    data = STORES.assign(
        n=(STORES.store % 100 + 20).astype("int8"), code=STORES.franchise.cat.codes
    )
    data = data.assign(square=data.n.astype(float) ** 2, shifted=np.log(data.fte + 1))
    pairs = [
        ("fte ~ n + I(n^2)", "fte ~ n + square"),
        ("fte ~ I(1 + 2 * n^2)", "fte ~ square"),
        ("fte ~ factor(code)", "fte ~ franchise"),
        ("fte ~ (owned + n)^2", "fte ~ owned * n"),
        ("log(fte + 1) ~ 1", "shifted ~ 1"),
    ]
    for habit, plain in pairs:
        assert_same(quick(data, habit), quick(data, plain), 1e-6)
    assert_same(quick(STORES.drop(columns="wage"), "fte ~ ."), quick(STORES), 1e-6)
    assert_same(quick(STORES, "fte ~ . - wage - nj"), quick(STORES), 1e-6)
    assert point("cbind(fte, wage) ~ 1", STORES, CK).outcomes == ("fte", "wage")


@pytest.mark.parametrize("kind", [int, float, str])
def test_a_categorical_of_many_codes_is_a_factor(kind):
    data = STORES.assign(state=(STORES.store % 50).astype(kind).astype("category"))
    fit = point("fte ~ state | 1 | 1", data, CK, thresholds=[15])
    assert fit.coef().term.nunique() == 50


def test_the_callers_functions_and_constants():
    def cents(wage):
        return 100 * wage

    cut, scale = 4.5, 3  # noqa: F841 (the formula reads one, and must ignore the other)
    fit = drdid("fte ~ scale(cents(wage)) + I(wage > cut)", STORES, **CK, draws=0)
    assert_same(fit, point("fte ~ wage + high", STORES.assign(high=STORES.wage > 4.5), CK), 1e-6)


def test_three_and_four_parts():
    fit = point("fte ~ franchise | owned | 1 | wage", STORES, CK, method="pooled")
    terms = fit.coef().groupby("block").term.nunique().to_dict()
    assert terms == {"alpha": 4, "beta": 2, "gamma": 1, "theta": 2}


@pytest.mark.parametrize("penalty", [0, 1])
def test_collinear_and_constant_terms_are_noted(penalty):
    data = STORES.assign(twice=2 * STORES.owned + 1, one=0.1)
    options = {"penalty": penalty, "thresholds": [15, 20]}
    fit = quick(data, "fte ~ owned + twice + one", **options)
    assert_same(fit, quick(data, "fte ~ owned", **options), 1e-6)
    assert any("'twice', 'one'" in note for note in fit.notes)
    assert not any("not identified" in note for note in fit.notes)


@pytest.mark.parametrize("options", [{}, {"penalty": 0}, {"link": "identity"}])
@pytest.mark.parametrize("level", ["KFC", "Burger King"])
def test_a_level_that_the_controls_lack_warns(level, options):
    data = STORES[(STORES.nj == 1) | (STORES.franchise != level)].dropna(subset="fte")
    share = (data.query("nj * post == 1").franchise == level).mean()
    with pytest.warns(
        DrdidWarning, match=rf"{share:.1%}.*'{level}' does not occur in the cell \(control"
    ):
        quick(data, **options)
    assert not any(
        "not identified" in note for note in quick(data, "fte ~ franchise | 1 | 1").notes
    )


def test_a_level_of_the_treated_cell_alone_warns():
    data = STORES.assign(new=STORES.nj * STORES.post * STORES.owned)
    with pytest.warns(DrdidWarning, match="not identified.*new = 1 does not occur"):
        quick(data, "fte ~ new | 1 | 1")


def test_a_covariate_constant_in_a_cell_is_named():
    data = STORES.assign(owned=STORES.owned * (STORES.nj | STORES.post))
    assert "'owned' does not vary in the cell (control, post = 0)." in quick(data).notes


def test_values_far_outside_the_controls_warn():
    with pytest.warns(DrdidWarning, match="treated rows have 'size' far outside its range"):
        quick(STORES.assign(size=STORES.store % 7 + 50 * STORES.nj), "fte ~ size")


@pytest.mark.parametrize("term", ["I(size > 3)", "log(size)"])
def test_a_transform_that_brings_far_values_near_does_not_warn(term):
    data = STORES.assign(size=10.0 ** (STORES.store % 7 - 3 + STORES.nj))
    assert not any("far outside" in note for note in quick(data, f"fte ~ {term}").notes)


D = STORES
ERRORS = {
    "text time": (D.assign(post=D.post.map({0: "pre", 1: "post"})), {}, "'pre', 'post'.*post="),
    "backwards order": (
        D.assign(post=pd.Categorical(D.post.map({0: "pre", 1: "post"}), ordered=True)),
        {},
        "backwards",
    ),
    "wrong post": (D, {"post": 0}, "no untreated period"),
    "three periods": (D.assign(post=D.index % 3), {"id": None}, "3 periods.*post="),
    "one period": (D.assign(post=0), {}, "'post' has one period"),
    "group 1/2": (D.assign(nj=D.nj + 1), {}, "'nj'.*1, 2.*treated="),
    "three groups": (D.assign(nj=D.store % 3), {}, "0, 1, 2.*treated="),
    "absent treated": (D, {"treated": "NJ"}, "no rows with the treated value 'NJ'"),
    "no controls": (D.query("nj == 1"), {}, "control group"),
    "id in both groups": (
        D.assign(store=D.store.replace(D.store[D.nj == 0].iloc[0], 1)),
        {},
        "both groups.*: 1",
    ),
    "id twice": (pd.concat([D, D.iloc[[4]]]), {}, "more than once.*: 3"),
    "id spans clusters": (D.assign(c=D.index % 7), {"cluster": "c"}, "several clusters of 'c'"),
    "treatment dummy": (D.assign(nj=D.nj * D.post), {}, "treatment dummy"),
    "group as covariate": (D, {"formula": "fte ~ owned * nj"}, "include 'nj'"),
    "time as covariate": (D, {"formula": "fte ~ C(post)"}, "include 'post'"),
    "outcome as covariate": (D, {"formula": "fte ~ fte"}, "both an outcome"),
    "empty cell": (D.query("nj == 1 or post == 0"), {}, r"\(control, post = 1\) is empty"),
    "emptied cell": (
        D.assign(owned=D.owned.mask(D.nj + D.post == 0)),
        {},
        "empty.*missing 'owned'",
    ),
    "emptied period": (D.assign(owned=D.owned.mask(D.post == 0)), {}, "missing 'owned'"),
    "all missing": (D.assign(owned=np.nan), {}, "No rows are left.*'owned'"),
    "decimal comma": (
        D.assign(fte=D.fte.fillna(1).astype(str).str.replace(".", ",")),
        {},
        r"'fte'.*'\d+,\d+'.*decimal=",
    ),
    "thousands": (D.assign(owned=[f"{1000 + i:,}" for i in D.index]), {}, "'owned'.*'1,000'"),
    "dot": (D.assign(owned=D.owned.astype(object).mask(D.index == 3, ".")), {}, r"'owned'.*'\.'"),
    "text in a transform": (
        D.assign(x=D.index.astype(str)),
        {"formula": "fte ~ I(x * 2)"},
        "'x' holds numbers as text",
    ),
    "text as categories": (
        D.assign(owned=pd.Categorical([f"{i},5" for i in D.index])),
        {},
        "as categories",
    ),
    "text outcome": (D, {"formula": "franchise ~ 1"}, "'franchise' must hold numbers"),
    "infinite outcome": (D.assign(fte=D.fte.mask(D.index < 2, np.inf)), {}, "'fte'.*2 rows"),
    "infinite covariate": (D.assign(owned=D.owned.replace(1, -np.inf)), {}, "'owned' is infinite"),
    "log of zero": (D, {"formula": "log(fte) ~ 1"}, r"'log\(fte\)'.*6 rows.*log of zero"),
    "log of a zero covariate": (D, {"formula": "fte ~ log(owned)"}, r"'log\(owned\)'"),
    "level left out": (
        D,
        {"formula": "fte ~ C(franchise, levels=['KFC', 'Burger King'])"},
        "franchise",
    ),
    "value without a bin": (
        D,
        {"formula": "fte ~ C(pd.cut(wage, [4.3, 5, 9]))"},
        "missing for some rows",
    ),
    "negative weights": (D.assign(w=D.store - 3), {"weights": "w"}, "'w' is negative in 4 rows"),
    "weights as values": (D, {"weights": np.ones(820)}, "name of one column"),
    "constant outcome": (D.assign(fte=3), {}, "'fte' is constant"),
    "constant in a cell": (
        D.assign(fte=D.fte * (D.nj | D.post)),
        {},
        r"not vary in \(control, post = 0\)",
    ),
    "misspelt covariate": (D, {"formula": "fte ~ ownd"}, "'ownd'. Did you mean 'owned'"),
    "misspelt in a call": (D, {"formula": "fte ~ log(wgae)"}, "'wgae'. Did you mean 'wage'"),
    "misspelt role": (D, {"id": "Store"}, "Did you mean 'store'"),
    "unknown function": (D, {"formula": "fte ~ lg(wage)"}, r"lg\(\), which is not defined"),
    "repeated name": (D.rename(columns={"wage": "owned"}), {}, "several columns named 'owned'"),
    "two parts": (D, {"formula": "fte ~ owned | franchise"}, "2 parts.*fixed effects"),
    "no intercept": (D, {"formula": "fte ~ owned - 1"}, "no intercept"),
    "zero intercept": (D, {"formula": "fte ~ 0 + franchise"}, "no intercept"),
    "four parts": (D, {"formula": "fte ~ 1 | 1 | 1 | owned"}, "method='pooled'"),
    "no tilde": (D, {"formula": "fte"}, "outcome ~ covariates"),
    "brackets": (D, {"formula": "fte ~ log(wage"}, "brackets"),
    "lag": (D, {"formula": "fte ~ lag(wage)"}, "across units"),
    "not a table": (D.to_numpy(), {}, "not a ndarray.*pandas.DataFrame"),
    "link": (D, {"link": "logistic"}, "'logit'"),
    "penalty": (D, {"penalty": -1}, "penalty=-1"),
    "draws": (D, {"draws": 0.5}, "draws=0.5"),
    "thresholds": (D, {"thresholds": "many"}, "thresholds='many'"),
    "thresholds outside": (D, {"thresholds": [500]}, "No threshold splits"),
    "group and cohort": (D, {"cohort": "nj"}, "not both"),
}


@pytest.mark.parametrize("kind", ERRORS)
def test_a_clear_error(kind):
    data, options, message = ERRORS[kind]
    with pytest.raises(DrdidError, match=message):
        quick(data, **options)


def test_a_column_from_outside_the_data_is_refused():
    wages = STORES.wage  # noqa: F841
    with pytest.raises(DrdidError, match=r"'wages'.*not a column"):
        drdid("fte ~ log(wages)", STORES, **CK)


def test_sheet_407(reference):
    sheets = np.repeat(np.loadtxt(reference / "public.dat", usecols=0, dtype=int), 2)
    with pytest.raises(DrdidError, match="407"):
        quick(datasets.card_krueger(reference / "public.dat").assign(store=sheets))


@pytest.mark.parametrize("library", ["polars", "pyarrow", "arrow-backed"])
def test_the_order_of_categories_survives_every_kind_of_table(library):
    size = pd.cut(STORES.fte, [-1, 15, 22, 99], labels=["small", "medium", "large"])
    data = STORES.assign(size=size, post=pd.cut(STORES.post, 2, labels=["first", "after it"]))
    converted = pa.Table.from_pandas(data)
    if library == "polars":
        orders = {name: pl.Enum(data[name].cat.categories.tolist()) for name in ("size", "post")}
        converted = pl.from_arrow(converted).cast(dict.fromkeys(orders, pl.String)).cast(orders)
    elif library == "arrow-backed":
        converted = converted.to_pandas(types_mapper=pd.ArrowDtype)
    pd.testing.assert_frame_equal(*(quick(own, "size ~ 1").cdf() for own in (converted, data)))


def test_an_ordered_outcome_works_on_its_order():
    levels = ["tiny", "small", "large", "huge"]
    data = STORES.assign(size=pd.cut(STORES.fte, [-1, 10, 17, 25, 99], labels=levels))
    fit = drdid("size ~ owned", data, **CK, draws=50)
    coded = drdid(
        "code ~ owned",
        data.assign(code=data["size"].cat.codes.mask(data.fte.isna())),
        **CK,
        draws=50,
    )
    assert fit.cdf().y.tolist() == levels * 2 and fit.core == ("tiny", "large")
    np.testing.assert_array_equal(fit.cdf().band_low, coded.cdf().band_low)
    assert fit.qte().treated.tolist() == [levels[int(code)] for code in coded.qte().treated]
    assert fit.dte("small").estimate.item() == coded.dte(1).estimate.item()
    assert "Mean" not in fit.summary().to_frame().column.tolist()
    with pytest.raises(DrdidError, match="no mean"):
        fit.att()
    ax = fit.plot()
    assert [label.get_text() for label in ax.get_xticklabels()] == levels


def test_a_caret_between_conditions_is_an_exclusive_or():
    data = datasets.simulate().assign(a=lambda d: d.id % 3 - 1, b=lambda d: d.id % 5)
    data["either"] = (data.a > 0) != (data.b > 2)
    written, made = (
        drdid(f"y ~ {term}", data, **PANEL, draws=0).att().estimate.item()
        for term in ("I((a > 0) ^ (b > 2))", "either")
    )
    assert written == pytest.approx(made)
