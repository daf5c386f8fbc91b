"""How many decimals a table's numbers get, and how they are written."""

import math
from collections.abc import Hashable

import numpy as np
import pandas as pd

from drdid.numerics.arrays import Floats
from drdid.report.page import UNKNOWN

_MOST_PLACES = 8


def shared_digits(frame: pd.DataFrame, digits: int | None) -> dict[Hashable, int]:
    """The decimals by scale, panel and row: alike in a scale, unless outcomes differ greatly."""
    shared: dict[Hashable, int] = {}
    for scale, part in frame.groupby("scale"):
        needed: dict[Hashable, int] = {}
        for title, panel in part.groupby("panel"):
            blocks = panel.groupby("row" if title == "Effects" else "panel")
            for _, block in blocks:
                places = _digits(block) if digits is None else digits
                needed |= {(scale, title, row): places for row in block["row"]}
        most = max(needed.values())
        shared |= {key: most if most - places <= 2 else places for key, places in needed.items()}
    return shared


def places_for(sizes: Floats) -> int:
    """Enough for three significant digits in a typical one."""
    sizes = np.abs(sizes[np.isfinite(sizes) & (np.abs(sizes) > 1e-12)])
    return max(2 - math.floor(math.log10(np.median(sizes))), 0) if sizes.size else 2


def _digits(block: pd.DataFrame) -> int:
    places = places_for(np.asarray(np.fmax(block["estimate"].abs(), 3 * block["std_error"])))
    widths = block["conf_high"] - block["conf_low"]
    if (widths > 1e-12).any():  # No interval may look like a point.
        places = min(max(places, -math.floor(math.log10(widths[widths > 1e-12].min()))), places + 3)
    return places


def written(value: float, places: int) -> str:
    """To so many decimal places. A tiny number's leading zeros go into an exponent."""
    if math.isnan(value):
        return UNKNOWN
    if places > _MOST_PLACES and abs(value) < 1e-4:
        return f"{written(value * 10 ** (places - 2), 2)}e-{places - 2}"
    return f"{round(value, places) + 0.0:.{places}f}"
