"""A comparison as it is listed, before its arrays are built."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drdid.core.cell_table import CellTable, Side
from drdid.core.key import Key
from drdid.core.notes import show
from drdid.core.synthetic_control import SyntheticWeights
from drdid.numerics.arrays import Floats, Ints
from drdid.reading.sample import Sample

# The base of a comparison whose earlier periods are weighted.
NO_BASE = -1


class Reweighting(NamedTuple):
    """What multiplies a cell's sampling weights: any `factors` by cluster, and a `scale`.

    Rows whose factor is zero are left out of the cell. Any `by_level` hold the shares of the
    sample's composition.
    """

    factors: Floats | None = None
    scale: float = 1.0
    by_level: Floats | None = None

    def of_rows(self, sample: Sample, rows: Ints) -> Floats:
        """(rows,): the product of both kinds of factors."""
        product: Floats = np.ones(len(rows))
        for factors, kinds in ((self.factors, sample.cluster), (self.by_level, sample.composition)):
            if factors is not None and kinds is not None:
                product *= factors[kinds[rows]]
        return product


AS_SAMPLED = Reweighting()


@dataclass(frozen=True, eq=False)
class SyntheticRows:
    """A cohort's `weights`, with the rows of all its `donors` and its `treated` in each period."""

    weights: SyntheticWeights
    donors: Mapping[int, Ints]
    treated: Mapping[int, Ints]


@dataclass(frozen=True, kw_only=True)
class ComparisonSpec(Key):
    """A comparison before its arrays are built. Most fields are those of a `Comparison`.

    Attributes
    ----------
    rows
        The sample's rows in each cell of the table.
    side_names
        What messages call each `Side`.
    why_empty
        What they say of a cell without rows.
    reweighting
        That of each cell, if any is reweighted.
    """

    label: str | None
    table: CellTable
    rows: tuple[Ints, ...]
    side_names: tuple[str, ...]
    cohorts_used: tuple[int, ...]
    periods_used: tuple[int, ...]
    why_empty: str = "is empty"
    reweighting: tuple[Reweighting, ...] = ()
    synthetic: SyntheticRows | None = None

    @property
    def is_backdated(self) -> bool:
        """Whether it only tests synthetic weights, on a period that they were not fitted to."""
        return self.synthetic is not None and self.synthetic.weights.is_backdated

    @property
    def rows_read(self) -> list[Ints]:
        """Its cells' rows or, for a synthetic control, all that its weights were chosen from."""
        if self.synthetic is None:
            return list(self.rows)
        groups = self.synthetic.donors, self.synthetic.treated
        return [group[period] for group in groups for period in self.periods_used]

    def rows_on(self, *sides: Side) -> Ints:
        """The sample's rows on any of these sides."""
        return np.concatenate([self.rows[cell] for cell in self.table.cells_on(*sides)])


def subgroup_name(sample: Sample, subgroup: int) -> str | None:
    """What messages call a subgroup, if there are any."""
    name = sample.roles.subgroup
    return f"{name} = {show(sample.subgroups[subgroup])}" if sample.subgroups else None


class Path(NamedTuple):
    """What the cohorts that are listed together share. Its fields are those of a `Key`."""

    subgroup: int
    first_treatment: int = 0
    direction: int = 1


def comparison_label(
    sample: Sample, path: Path, cohort: int, period: int | None = None
) -> str | None:
    """What messages call a comparison, or a whole cohort; None if it is the only one."""
    periods = sample.timing.periods
    parts = list(filter(None, [subgroup_name(sample, path.subgroup)]))
    if sample.switches is not None:
        first = sample.switches.first_treatments[path.first_treatment]
        parts.append(f"{'up' if path.direction > 0 else 'down'} from {show(first)}")
    if len(periods) > 2:
        parts.append(f"cohort {show(periods[cohort])}")
        parts += [] if period is None else [f"period {show(periods[period])}"]
    return ", ".join(parts) or None


def side_names(sample: Sample, base: int, period: int) -> tuple[str, ...]:
    """What messages call each `Side`."""
    time, labels = sample.roles.time, sample.timing.periods
    kinds = (
        [""] if sample.eligible is None else [f"{sample.roles.eligible} = {n}, " for n in (1, 0)]
    )
    return tuple(
        f"({who}, {kind}{time} = {show(labels[t])})"
        for kind in kinds
        for who in ("control", "treated")
        for t in (base, period)
    )
