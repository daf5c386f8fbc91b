"""The coefficients that the package maketables asks of a result, with their marks."""

from typing import Any

import pandas as pd

from drdid.report.page import EXTRAPOLATED, FEW_DF, MOST_FLAGGED_DF

MEANINGS = {EXTRAPOLATED: "Extrapolated estimates", FEW_DF: "Errors with few degrees of freedom"}


class Marked(float):
    """A number that keeps its `mark` however it is formatted, since the protocol has no marks."""

    mark = ""

    def __format__(self, form: str) -> str:
        return super().__format__(form) + self.mark

    def __round__(self, digits: Any = None) -> Any:
        rounded = super().__round__(digits)
        return _Whole(rounded, self.mark) if digits is None else rounded


class _Whole(int):
    """What maketables prints of a number that is nearly whole."""

    mark: str

    def __new__(cls, value: float, mark: str) -> "_Whole":
        whole = super().__new__(cls, value)
        whole.mark = mark
        return whole

    def __format__(self, form: str) -> str:
        return format(int(self), form) + self.mark


def _marked(values: "pd.Series[float]", where: "pd.Series[bool]", mark: str) -> "pd.Series[Any]":
    if not where.any():
        return values
    numbers: list[float] = values.tolist()
    for at in where.to_numpy().nonzero()[0].tolist():
        numbers[at] = number = Marked(numbers[at])
        number.mark = mark
    return pd.Series(numbers, values.index, dtype=object)


def marks(frame: pd.DataFrame) -> dict[str, "pd.Series[bool]"]:
    """The rows of `tidy` that carry each mark."""
    has_few = (frame["df"] < MOST_FLAGGED_DF) & frame["std_error"].notna()
    return {EXTRAPOLATED: frame["extrapolated"].astype(bool), FEW_DF: has_few}


def names(frame: pd.DataFrame) -> "pd.Series[str]":
    """Those of the rows of `tidy`."""
    terms = frame["term"].replace("mean", "Mean").str.replace("^q", "Quantile ", regex=True)
    terms = terms.replace({"kendall": "Kendall's tau", "spearman": "Spearman's rho"})
    return frame["outcome"] + ", " + terms if frame["outcome"].nunique() > 1 else terms


def coefficient_table(frame: pd.DataFrame, *, has_draws: bool) -> pd.DataFrame:
    """From the rows of `tidy`."""
    columns = {"estimate": "b", "std_error": "se", "p_value": "p"}
    columns |= {"conf_low": "ci95l", "conf_high": "ci95u"}
    table = frame[list(columns)].rename(columns=columns)
    table["t"] = table["b"] / table["se"].where(table["se"] > 0)
    if has_draws:
        table["b"] = table["b"].where(table["se"].notna())  # Never a confident zero.
    for column, (mark, where) in zip(("b", "se"), marks(frame).items(), strict=True):
        table[column] = _marked(table[column], where, mark)
    return table.set_axis(pd.Index(names(frame), name="Coefficient"))
