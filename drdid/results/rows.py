"""The effects on some statistics, before they become a frame or a table."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from drdid.errors import warn
from drdid.inference.curves import Columns
from drdid.inference.statistics import Statistic
from drdid.results import frames
from drdid.results.grouping import Keys


class Rows(NamedTuple):
    """For each group, its `keys` and a block of columns. A frame warns of the `doubts`."""

    statistics: Sequence[Statistic]
    keys: list[Keys]
    blocks: list[Columns]
    doubts: list[str]

    def warned(self) -> tuple[list[Keys], list[Columns]]:
        """The keys and the blocks, once the doubts are raised."""
        for doubt in self.doubts:
            warn(doubt)
        return self.keys, self.blocks

    def frame(self, outcome: str, *, banded: bool = False) -> pd.DataFrame:
        """Keyed by `outcome` and `term`."""
        terms = {"term": [statistic.name for statistic in self.statistics]}
        keyed = ({"outcome": outcome} | key | terms for key in self.keys)
        columns = frames.EFFECT_CURVE if banded else frames.EFFECT
        return frames.long_frame(
            zip(keyed, self.blocks, strict=True),
            (*columns, *frames.DISTRIBUTIONS[:2], frames.MARK, frames.DF),
        )
