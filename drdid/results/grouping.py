"""Which comparisons stand behind each row of a table."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from drdid.core.notes import check_choice
from drdid.errors import DrdidError

Keys: TypeAlias = dict[str, Any]
By: TypeAlias = str | Sequence[str] | None

_KEYS = {
    "event": ("event",),
    "cohort": ("cohort",),
    "cell": ("cohort", "period"),
    "period": ("period",),
    "subgroup": ("subgroup",),
    "direction": ("direction",),
    "first_treatment": ("first_treatment",),
}
# The groupings for which a fit keeps the treated rows' own rank correlations.
GROUPINGS: tuple[By, ...] = (None, "event", "cohort", "cell", "period")
SUBGROUPINGS: tuple[By, ...] = ("subgroup", ("subgroup", "cell"))
# The keys that tell apart the comparisons of switchers in one cohort and period.
PATH = ("first_treatment", "direction")


def key_names(by: By) -> tuple[str, ...]:
    """The key columns of a table `by` one thing or a list of them."""
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    for name in names:
        check_choice("by", name, _KEYS)
    keys = tuple(key for name in names for key in _KEYS[str(name)])
    if len(set(keys)) < len(keys):
        raise DrdidError(f"by={by!r} names a key twice. List each once.")
    return keys


def keeps_earlier_periods(keys: Sequence[str]) -> bool:
    """Whether the keys keep earlier periods apart, which are no part of an average effect."""
    return "event" in keys or {"cohort", "period"} <= set(keys)
