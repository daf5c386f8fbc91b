"""The long frames that results return."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like

from drdid.core.notes import Label
from drdid.errors import DrdidError
from drdid.numerics.arrays import Floats

POINTWISE = ("estimate", "std_error", "conf_low", "conf_high")
CURVE = (*POINTWISE, "band_low", "band_high")
EFFECT = (*POINTWISE, "p_value")
EFFECT_CURVE = (*CURVE, "p_value")
MARK = "extrapolated"
# The degrees of freedom of an interval, which end a frame of effects.
DF = "df"
NEEDS_DISTRIBUTIONS = (
    "needs whole distributions. With a row for each cluster and period, control='synthetic' gives "
    "means only: use att(), or leave control= out."
)
DISTRIBUTIONS = ("treated", "counterfactual", "difference")
# The columns of the paper's Table 1.
QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


def long_frame(
    blocks: Iterable[tuple[Mapping[str, Any], Mapping[str, Floats]]], columns: Sequence[str]
) -> pd.DataFrame:
    """Stack blocks of (keys, numbers). All have the same keys; a column that one lacks is NaN."""
    keys, numbers = zip(*blocks, strict=True)
    sizes = [len(block[columns[0]]) for block in numbers]
    frame: dict[str, Any] = {
        name: _stacked([block[name] for block in keys], sizes) for name in keys[0]
    }
    for name in columns:
        both = zip(numbers, sizes, strict=True)
        frame[name] = np.concatenate(
            [block[name] if name in block else np.full(size, np.nan) for block, size in both]
        )
    return pd.DataFrame(frame)


def _stacked(values: Sequence[Any], sizes: list[int]) -> "pd.Series[Any]":
    """One key's column, from each block's value or values."""
    first = pd.Series(values[0], index=range(sizes[0]))
    if is_list_like(values[0]) and all(value is values[0] for value in values):
        return first.take(np.tile(first.index, len(sizes))).reset_index(drop=True)
    if not is_list_like(values[0]) and all(type(value) is type(values[0]) for value in values):
        return pd.Series(values, dtype=first.dtype).repeat(sizes).reset_index(drop=True)
    both = zip(values, sizes, strict=True)
    return pd.concat([pd.Series(value, index=range(n)) for value, n in both], ignore_index=True)


def labelled(values: Floats, labels: Sequence[Label] | None) -> Any:
    """The values of an outcome; for an ordered categorical, the labels at these positions."""
    if labels is None:
        return values
    codes = np.nan_to_num(values, nan=-1, posinf=-1, neginf=-1).astype(int)
    return pd.Categorical.from_codes(codes, pd.Index(list(labels)), ordered=True)


def as_points(points: object, labels: Sequence[Label] | None, name: str) -> Floats:
    """Values of an outcome from the user: numbers, or the labels of an ordered categorical."""
    try:
        given = np.atleast_1d(np.asarray(points, dtype=object))
        values = np.array(
            [v if labels is None or v in (-np.inf, np.inf) else labels.index(v) for v in given],
            dtype=float,
        )
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or np.isnan(values).any():
        expected = "numbers" if labels is None else f"labels among {list(labels)}"
        raise DrdidError(f"{name}={points!r} must be one or more {expected}.")
    return values


def as_levels(q: ArrayLike) -> Floats:
    """Quantile levels from the user."""
    levels = as_points(q, None, "q")
    if levels.min() <= 0 or levels.max() >= 1:
        raise DrdidError(f"q={q!r} must lie strictly between 0 and 1, as in q=[0.1, 0.5, 0.9].")
    return levels


def terms(levels: Iterable[float]) -> list[str]:
    """The names of quantile effects."""
    return [f"q{level:.10g}" for level in levels]


def described(frame: pd.DataFrame, outcome: str, level: float, **more: Any) -> pd.DataFrame:
    """With what `table` needs to know of it besides its columns."""
    frame.attrs.update(outcome=outcome, level=level, **more)
    return frame


def stacked(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Frames with the column `outcome`, which the first one's description serves."""
    frame = pd.concat(parts, ignore_index=True)
    frame.attrs = dict(parts[0].attrs)
    return frame
