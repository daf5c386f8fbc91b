"""Give each factor its columns as they are stored, so that it means what it does in formulaic.

There is one exception. Where storage alone would spoil the result, as when a power of integers
overflows or single floats round, the factor gets a wide copy: doubles, or categories.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from drdid.numerics.caching import cached_property
from drdid.reading.formula import ALIAS
from drdid.reading.frame import Column

# Rows enough to show an overflow in a term, and few enough to evaluate it twice for nothing.
_TRIAL_ROWS = 2000


@dataclass(frozen=True)
class Columns:
    """The `given` and the `wide` columns by alias, and the names that a formula may use."""

    given: dict[str, Column]
    wide: dict[str, Column]
    context: Mapping[str, Any]

    @cached_property
    def frame(self) -> pd.DataFrame:
        """Both versions. Narrow integers get 64 bits, which changes only where they overflow."""
        given = {
            alias: column.astype(np.int64)
            if column.dtype.kind in "iu" and column.max() < 2**63
            else column
            for alias, column in self.given.items()
        }
        wide = {f"{alias}wide": column for alias, column in self.wide.items()}
        return pd.DataFrame(given | wide, copy=False)

    def formula(self, expression: str) -> Any:
        """The parsed expression, with each factor reading the version that it needs."""
        terms = formulaic.Formula(expression)
        factors = {factor.expr: factor for term in terms for factor in term.factors}
        for text, factor in factors.items():
            if (kind := factor.eval_method.value) in ("lookup", "python"):
                version = (
                    self._widened(text, categories=True)
                    if kind == "lookup"
                    else self._version(text)
                )
                factors[text] = Factor(version, eval_method=kind)
        chosen = [Term([factors[factor.expr] for factor in term.factors]) for term in terms]
        return formulaic.Formula(chosen, _ordering="none")

    def n_columns(self, formula: Any) -> int:
        """About how many columns a parsed formula has, without making them."""
        widths = {f.expr: self._width(f) for term in formula for f in term.factors}
        return sum(math.prod(widths[factor.expr] for factor in term.factors) for term in formula)

    def _width(self, factor: Any) -> int:
        if factor.eval_method.value == "lookup":
            column = self.frame[factor.expr]
            is_factor = isinstance(column.dtype, pd.CategoricalDtype)
            return max(len(column.cat.categories) - 1, 1) if is_factor else 1
        if factor.eval_method.value != "python":
            return 1
        if (values := self._try(factor.expr, self._trial)) is None:
            return 1
        if values.ndim > 1:
            return int(min(values.shape))
        if values.dtype.kind in "fiub" and not factor.expr.startswith(("C(", "factor(")):
            return 1
        values = self._try(factor.expr, self.frame)
        return 1 if values is None else max(len(pd.unique(values)) - 1, 1)

    def _widened(self, expression: str, *, categories: bool) -> str:
        """The expression on wide copies of its numbers and, if asked, its text as `categories`."""
        return ALIAS.sub(
            lambda found: found[0] + "wide" * (categories or self.wide[found[0]].dtype.kind == "f"),
            expression,
        )

    def _version(self, text: str) -> str:
        """Text becomes categories only where nothing else works: a map of them gives dummies."""
        used = {match[0] for match in ALIAS.finditer(text)}
        if all(self.given[alias].dtype == self.wide[alias].dtype for alias in used):
            return text
        widened = self._widened(text, categories=False)
        given, wide = (self._try(version, self._trial) for version in (text, widened))
        if given is None and wide is None:
            widened = self._widened(text, categories=True)
            wide = self._try(widened, self._trial)
        if given is None or wide is None:
            return text if wide is None else widened
        return widened if self._needs_wide(text, used, given, wide) else text

    def _needs_wide(self, text: str, used: set[str], given: Any, wide: Any) -> bool:
        if given.dtype.kind not in "fiu" or wide.dtype.kind != "f" or given.shape != wide.shape:
            return False
        integers = [alias for alias in used if self.frame[alias].dtype.kind in "iu"]
        if _close(given, wide):
            return not integers or bool((self._trial[integers].abs() < 2**53).all(axis=None))
        # Python's own integers cannot overflow, so they tell whether that is the difference.
        exact = self._try(text, self._trial.astype(dict.fromkeys(integers, object)))
        return bool(integers) and (exact is None or not _close(given, exact))

    @cached_property
    def _trial(self) -> pd.DataFrame:
        """Rows spread over the table, and those with the extremes of each column."""
        rows = list(range(0, len(self.frame), max(len(self.frame) // _TRIAL_ROWS, 1)))
        for column in self.wide.values():
            rows += [int(column.argmin()), int(column.argmax())] if column.dtype.kind == "f" else []
        return self.frame.iloc[np.unique(rows)].reset_index(drop=True)

    def _try(self, text: str, frame: pd.DataFrame) -> Any:
        """The values of a factor before it is encoded, or None if it fails."""
        seen = []

        def keep(values: Any) -> Any:
            values = getattr(values, "__wrapped__", values)
            seen.append(np.asarray(list(values.values()) if isinstance(values, dict) else values))
            return np.zeros(len(frame))

        term = Term([Factor(f"_keep({text})", eval_method="python")])
        try:
            formulaic.model_matrix([term], frame, context={**self.context, "_keep": keep})
        except Exception:  # Whatever the user's functions raise is reported on the whole table.
            return None
        return seen[0]


def _close(first: Any, second: Any) -> bool:
    """Equal but for the rounding of single floats."""
    try:
        first, second = first.astype(float), second.astype(float)
    except (TypeError, ValueError, OverflowError):
        return False
    size = np.abs(second[np.isfinite(second)]).max(initial=0.0)
    return bool(np.allclose(first, second, rtol=0, atol=1e-4 * size, equal_nan=True))
