"""Evaluate a formula's outcomes and bases on complete rows, with formulaic."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from drdid.core.memory import check_basis
from drdid.core.notes import Label, Notes, listing
from drdid.errors import DrdidError
from drdid.numerics.arrays import Floats, Ints
from drdid.reading import columns as convert
from drdid.reading.factors import Columns
from drdid.reading.formula import Formula
from drdid.reading.frame import Column
from drdid.reading.headers import no_such_column

_POWER_OF_COLUMNS = re.compile(r"(_column\d+_)\s*\*\*\s*(_column\d+_)\b")
# Anything but names, operators, C() and I(): a function, an attribute or a subscript.
_MAY_USE_OTHER_ROWS = re.compile(r"\b(?!(C|factor|I)\()\w+\s*\(|\.\s*[^\W\d]|\[|@")
# Repeating counted rows up to this many, in up to 20 columns, costs a second or so.
_MOST_REPEATED, _MOST_COLUMNS = 2_000_000, 20
# Rows enough to tell a continuous term, or its middle, and few enough to stay in the cache.
GLANCE = 4096
# So many columns are mostly dummies, of which formulaic would make several dense copies.
_MANY_COLUMNS = 40


@dataclass(frozen=True)
class Basis:
    """The columns of one basis, without its constant.

    `values` is (terms, rows). Given each row's `pattern`, it holds only the distinct rows.
    """

    terms: tuple[str, ...]
    values: Floats
    variables: dict[str, Column]
    pattern: Ints | None = None

    def at(self, rows: Ints | slice) -> Floats:
        """(terms, rows): the values in some of the sample's rows."""
        return self.values[:, rows if self.pattern is None else self.pattern[rows]]


@dataclass(frozen=True)
class Outcome:
    """An outcome's values. An ordered categorical has positions, and `labels` for them."""

    name: str
    values: Floats
    labels: tuple[Label, ...] | None = None


def _categorical(values: Any, *args: Any, **kwargs: Any) -> Any:
    """Formulaic's C, without unused levels, and naming whole-number ones 2 rather than 2.0."""
    values = pd.Series(values)
    if values.dtype.kind == "f" and np.all((values % 1 == 0) & (values.abs() < 2.0**63)):
        values = values.astype(np.int64)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.cat.remove_unused_categories()
    distinct = values.unique()
    # Formulaic would put a value outside the levels in the reference level.
    if (levels := kwargs.get("levels")) is not None and (extra := set(distinct) - set(levels)):
        raise DrdidError(f"levels= leaves out {listing(sorted(extra, key=str))}; list every level")
    categorical: Any = TRANSFORMS["C"]
    return categorical(values, *args, **kwargs)


def _no_lag(*args: Any, **kwargs: Any) -> None:
    raise DrdidError("lag() would run across units; add the lagged column to the data instead")


_FUNCTIONS = {
    "C": _categorical,
    "factor": _categorical,
    "lag": _no_lag,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "asinh": np.arcsinh,
    "exp10": lambda x: 10.0**x,
}


def _with_exclusive_or(expression: str, columns: Mapping[str, Column]) -> str:
    """Between two boolean columns `^` is no power."""

    def operator(found: re.Match[str]) -> str:
        are_boolean = all(pd.api.types.is_bool_dtype(columns[name]) for name in found.groups())
        return f"{found[1]} ^ {found[2]}" if are_boolean else found[0]

    return _POWER_OF_COLUMNS.sub(operator, expression)


def _distinct_rows(frame: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, Ints | None]:
    """The rows that differ in some columns, and each row's place among them, if they are few."""
    pattern, most = np.zeros(len(frame), dtype=np.intp), len(frame) // 4
    if any(frame[name].iloc[:GLANCE].nunique() > 0.95 * GLANCE for name in names):
        return frame, None
    size = 1
    for name in names:
        codes, levels = pd.factorize(frame[name])
        pattern, size = pattern * len(levels) + codes, size * len(levels)
        if size > most or name == names[-1]:  # Number only the combinations that occur.
            pattern, distinct = pd.factorize(pattern)
            if (size := len(distinct)) > most:
                return frame, None
    examples = np.empty(pattern.max() + 1, dtype=np.intp)
    examples[pattern] = np.arange(len(frame))
    return frame.iloc[examples].reset_index(drop=True), pattern


class Evaluator:
    """Evaluates the expressions of one formula on one set of rows."""

    def __init__(
        self,
        formula: Formula,
        columns: dict[str, Column],
        scope: Mapping[str, Any],
        frequency: Ints | None,
        notes: Notes,
    ) -> None:
        self._formula = formula
        self._columns, self._frequency, self._notes = columns, frequency, notes
        self._n_rows = len(next(iter(columns.values())))
        self._context = dict(_FUNCTIONS)
        for name in formula.others & scope.keys():
            # A notebook's `scale = 2` or `C = 1.0` must not hide the function of that name.
            if callable(scope[name]) or not callable(_FUNCTIONS.get(name, TRANSFORMS.get(name))):
                self._context[name] = scope[name]

    def outcome(self, expression: str) -> Outcome:
        """The values of one outcome, which must vary."""
        name = self._formula.restore(expression)
        used = self._formula.uses(expression)
        if not used or expression != self._formula.alias(used[0]):
            for source in self._formula.bare.intersection(used):
                convert.as_numbers(self._columns[source], source, "outcome")
            names, matrix, *_ = self._matrix(f"0 + I(({expression}) * 1.0)", name, numeric=True)
            if len(names) != 1:
                raise DrdidError(f"The outcome {name!r} must give one number per row.")
            convert.check_finite(matrix[0], name, "outcome")
            outcome = Outcome(name, matrix[0])
        elif convert.is_ordered(self._columns[name]):
            levels = self._columns[name].cat.remove_unused_categories().cat
            labels = tuple(map(convert.as_label, levels.categories))
            outcome = Outcome(name, np.asarray(levels.codes, dtype=float), labels)
        else:
            outcome = Outcome(name, convert.as_numbers(self._columns[name], name, "outcome"))
        if outcome.values.min() == outcome.values.max():
            raise DrdidError(
                f"The outcome {name!r} is constant: it is "
                f"{listing(outcome.labels or outcome.values[:1])} in every row used. "
                "Check the column, and any filter applied to the data."
            )
        return outcome

    def basis(self, part: str, n_thresholds: int) -> Basis:
        """The columns of one part of the right-hand side, for a fit at so many thresholds."""
        if part == "1":
            return Basis((), np.empty((0, self._n_rows)), {})
        text = self._formula.restore(part)
        names, matrix, variables, pattern = self._matrix(part, text, n_thresholds=n_thresholds)
        if names[:1] != ["Intercept"]:
            raise DrdidError(
                f"{text!r} has no intercept, and the model needs one in every basis. "
                "Remove the '- 1' or '0 +'."
            )
        if not np.isfinite(matrix).all():
            for name, values in zip(names, matrix, strict=True):
                convert.check_finite(values if pattern is None else values[pattern], name, "term")
        if pattern is not None:  # Different values may give the same terms.
            matrix, position = np.unique(matrix, axis=1, return_inverse=True)
            pattern = position.ravel()[pattern]
        return Basis(tuple(names[1:]), matrix[1:], variables, pattern)

    def _matrix(
        self, expression: str, text: str, *, numeric: bool = False, n_thresholds: int = 0
    ) -> tuple[list[str], Floats, dict[str, Column], Ints | None]:
        formula = self._formula
        variables = {}
        for name in formula.uses(expression):
            column, deliberate = self._columns[name], name not in formula.bare
            if numeric and not deliberate:
                column = convert.uncategorised(column)
            variables[name] = convert.as_covariate(column, name, deliberate=deliberate)
        given = {formula.alias(name): self._columns[name] for name in variables}
        columns = Columns(given, dict(zip(given, variables.values(), strict=True)), self._context)
        frame, pattern = columns.frame.reindex(pd.RangeIndex(self._n_rows)), None
        if not numeric and self._is_row_by_row(expression):
            frame, pattern = _distinct_rows(frame, list(given))
        with self._explaining(text):
            parsed = columns.formula(_with_exclusive_or(expression, given))
            n_columns = 1 if numeric else columns.n_columns(parsed)
        blocks = max(equation.parts.count(expression) for equation in formula.equations)
        check_basis(text, n_columns, len(frame), n_columns * blocks, n_thresholds)

        def evaluated(times: Ints | None) -> tuple[Any, Floats]:
            """With each row repeated so many `times`, and then kept once."""
            rows = frame if times is None else frame.loc[frame.index.repeat(times)]
            with self._explaining(text):
                matrix: Any = formulaic.model_matrix(
                    parsed,
                    rows.reset_index(drop=True),
                    context=self._context,
                    na_action="ignore",
                    output="sparse" if n_columns > _MANY_COLUMNS else "numpy",
                )
                firsts = slice(None) if times is None else times.cumsum() - times
                values = matrix.toarray(order="F") if n_columns > _MANY_COLUMNS else matrix
                return matrix, np.asarray(values, dtype=float)[firsts].T

        times = self._frequency if not self._is_row_by_row(expression) else None
        most = _MOST_REPEATED * min(_MOST_COLUMNS / n_columns, 1)
        if times is not None and times.sum() > max(most, 2 * len(frame)):
            self._check_other_rows(text, evaluated, times)
            times = None
        matrix, values = evaluated(times)
        spec = matrix.model_spec
        for factor, (_, state) in spec.encoder_state.items():
            if "categories" in state and factor not in frame.columns:
                self._refuse_missing_levels(factor, frame)
        return [formula.restore(name) for name in spec.column_names], values, variables, pattern

    def _is_row_by_row(self, expression: str) -> bool:
        """Whether each row's terms surely depend on its own values alone."""
        names = set(re.findall(r"\w+", expression)) & self._formula.others
        is_ours = all(self._context.get(name) is _FUNCTIONS.get(name) for name in names)
        return is_ours and not _MAY_USE_OTHER_ROWS.search(expression)

    def _check_other_rows(
        self, text: str, evaluated: Callable[[Ints | None], tuple[Any, Floats]], frequency: Ints
    ) -> None:
        """Repeat too many rows only in proportion: a term that this changes depends on others."""
        fewer = np.ceil(3 * frequency / frequency.mean()).astype(int)
        once, again = (evaluated(times)[1] for times in (None, fewer))
        if once.shape != again.shape or not np.allclose(once, again, 1e-12, 0, equal_nan=True):
            self._notes.warn(
                f"{text!r} depends on other rows, and counts each row once, whatever its "
                "frequency. So it differs from that of the repeated rows. Give its knots or "
                "constants yourself, or make the column before counting."
            )

    def _refuse_missing_levels(self, factor: str, frame: pd.DataFrame) -> None:
        """Refuse a computed category that is missing, as from pd.cut outside its bins."""
        try:
            formulaic.model_matrix(
                f"0 + {{{factor}}}",
                frame,
                context=self._context,
                na_action="raise",
                output="sparse",
            )
        except ValueError as error:
            raise DrdidError(
                f"The term {self._formula.restore(factor)!r} is missing for some rows. "
                "Give every row a level, or drop those rows."
            ) from error

    @contextmanager
    def _explaining(self, text: str) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:  # The formula may call any function of the user's.
            raise self._explain(error, text) from error

    def _explain(self, error: BaseException, text: str) -> DrdidError:
        while error.__cause__ is not None:
            error = error.__cause__
        if isinstance(error, NameError) and error.name in self._formula.others:
            if f"{error.name}(" in text:
                return DrdidError(f"{text!r} calls {error.name}(), which is not defined here.")
            return no_such_column(error.name, self._formula.known)
        reason = self._formula.restore(str(error).split("\n")[0]).rstrip(".")
        return DrdidError(f"Could not evaluate {text!r}: {reason}.")
