"""Follow a treatment that switches off, or changes its dose.

After de Chaisemartin and D'Haultfoeuille (2024), a unit's cohort is the period of its first switch,
and its controls are those with the same first treatment that have not yet switched.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from drdid.core.notes import Label, Notes, count, listing
from drdid.core.options import Roles
from drdid.errors import DrdidError
from drdid.numerics.arrays import Bools, Floats, Ints
from drdid.reading.calendar import Calendar, read_calendar
from drdid.reading.columns import as_label, is_ordered, split_units
from drdid.reading.frame import Column
from drdid.reading.policy import as_doses, known_rows, level_of_policy, placed

DIRECTIONS = {"up": (1,), "down": (-1,), "both": (1, -1)}
# So few first treatments are levels, however few units share each.
_FEW_LEVELS = 10


@dataclass(frozen=True)
class Switches:
    """The path of each row's `unit`, which is a level of the column `by`.

    Attributes
    ----------
    first_treatment
        A position among the `first_treatments`.
    direction
        That of the first switch: 1, -1, or 0 if there is none.
    change
        The row's treatment less the first.
    leaves
        The period by which the unit has been on both sides of its first treatment; else never.
    """

    by: str
    first_treatments: tuple[Label, ...]
    unit: Ints
    first_treatment: Ints
    direction: Ints
    change: Floats
    leaves: Ints

    def of_rows(self, rows: Ints, switches: Bools, whole: Calendar, used: Calendar) -> "Switches":
        """Those of some `rows`, on the calendar `used`, within which not every unit `switches`."""
        return replace(
            self,
            unit=self.unit[rows],
            first_treatment=self.first_treatment[rows],
            direction=self.direction[rows] * switches,
            change=self.change[rows],
            leaves=placed(pd.Series(self.leaves[rows]), whole, used)[0],
        )


def first_switched(
    columns: dict[str, Column], roles: Roles, notes: Notes
) -> tuple[Column, Calendar, Switches]:
    """Each row's position of first switch in a calendar, missing where its treatment is."""
    name, by = roles.assignment, level_of_policy(columns, roles, notes)
    needed, known = known_rows(columns, [name, roles.time, by])
    period, calendar = read_calendar(needed[roles.time], roles, Notes())
    (unit, ids), dose = pd.factorize(needed[by]), as_doses(needed[name], name)
    never = len(calendar.periods)
    visit, visits = pd.factorize(unit * never + period)
    if (mixed := np.unique(visits[split_units(visit, dose)] // never)).size:
        raise DrdidError(
            f"The treatment {name!r} varies within a period for {count(mixed.size, 'unit')} of "
            f"{by!r}: {listing(ids[mixed], 10)}. Pass the level at which it is set as id= or "
            "cluster=."
        )

    def first_period(rows: Bools) -> Ints:
        first = np.full(len(ids), never)
        np.minimum.at(first, unit[rows], period[rows])
        return first

    first_row = np.empty(len(ids), dtype=np.intp)
    (opening,) = (period == first_period(period >= 0)[unit]).nonzero()
    first_row[unit[opening]] = opening
    change = dose - dose[first_row][unit]
    rises, falls = first_period(change > 0), first_period(change < 0)
    start = np.minimum(rises, falls)
    is_dated = np.bincount(unit, period == start[unit] - 1) > 0
    if (unsure := ids[(start < never) & ~is_dated]).size:
        notes.warn(
            f"The treatment {name!r} of {listing(unsure)} ({by!r}) switched in a gap in their "
            "rows, and counts from the first period in which it differs. Fill it in if you can."
        )
    _, examples, first, sizes = np.unique(dose[first_row], True, True, True)
    labels = tuple(map(as_label, needed[name].iloc[first_row[examples]]))
    _refuse_continuous(labels, sizes[first], name, by, is_ordered(needed[name]))

    def of_every_row(values: Ints | Floats, blank: int = 0) -> Ints:
        every = np.full(len(known), blank, values.dtype)
        every[known] = values
        return np.asarray(every)

    switches = Switches(
        by=by,
        first_treatments=labels,
        unit=of_every_row(unit),
        first_treatment=of_every_row(first[unit]),
        direction=of_every_row(np.sign(falls - rises)[unit]),
        change=of_every_row(change).astype(float),
        leaves=of_every_row(np.maximum(rises, falls)[unit], never),
    )
    starts = pd.Series(of_every_row(start[unit], never)).where(known | columns[name].notna())
    return starts, calendar, switches


def _refuse_continuous(
    labels: tuple[Label, ...], peers: Ints, name: str, by: str, is_binned: bool
) -> None:
    """A first treatment is continuous if most units have few `peers` with the same one."""
    if len(labels) > _FEW_LEVELS and np.median(peers) ** 2 < len(peers) and not is_binned:
        raise DrdidError(
            f"The treatment {name!r} looks continuous: the {len(peers):,} units of {by!r} begin "
            f"at {len(labels):,} values ({listing(labels)}), and a switcher's controls must begin "
            "at the same one. Bin it into a few levels, as with pandas.cut()."
        )
