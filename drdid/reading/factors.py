"""Give each factor its columns as they are stored, so that it means what it does in formulaic.

There is one exception. Where storage alone would spoil the result, as when a power of integers
overflows or single floats round, the factor gets a wide copy: doubles, or categories.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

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
            kind = factor.eval_method.value
            if kind == "lookup" or (kind == "python" and self._needs_wide(text)):
                factors[text] = Factor(_widened(text), eval_method=kind)
        chosen = [Term([factors[factor.expr] for factor in term.factors]) for term in terms]
        return formulaic.Formula(chosen, _ordering="none")

    def _needs_wide(self, text: str) -> bool:
        used = {match[0] for match in ALIAS.finditer(text)}
        if all(self.given[alias].dtype == self.wide[alias].dtype for alias in used):
            return False
        given, wide = (self._try(version, self._trial) for version in (text, _widened(text)))
        if given is None or wide is None:
            return wide is not None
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


def _widened(text: str) -> str:
    return ALIAS.sub(r"\g<0>wide", text)


def _close(first: Any, second: Any) -> bool:
    """Equal but for the rounding of single floats."""
    try:
        first, second = first.astype(float), second.astype(float)
    except (TypeError, ValueError, OverflowError):
        return False
    size = np.abs(second[np.isfinite(second)]).max(initial=0.0)
    return bool(np.allclose(first, second, rtol=0, atol=1e-4 * size, equal_nan=True))
