"""Convert a key's values in all the objects at once, so that their types are looked at only once.

A long study has a hundred thousand arrays, and a walk from each to the next would take seconds.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import chain, islice, repeat
from typing import Any, TypeAlias

# The values of one key in many objects.
Column: TypeAlias = Sequence[Any]


def by_kind(
    column: Column, kind_of: Callable[[Any], Hashable], convert: Callable[[Any, Column], Column]
) -> Column:
    """Each value converted, by one call of ``convert(kind, values)`` for each kind."""
    kinds = list(map(kind_of, column))
    groups: dict[Hashable, list[Any]] = {kind: [] for kind in dict.fromkeys(kinds)}
    if len(groups) == 1:
        return convert(kinds[0], column)
    for kind, value in zip(kinds, column, strict=True):
        groups[kind].append(value)
    converted = {kind: iter(convert(kind, values)) for kind, values in groups.items()}
    return [next(converted[kind]) for kind in kinds]


def within_lists(lists: Column, convert: Callable[[Column], Column]) -> Column:
    """Tuples of the items of each of the `lists`, which are all converted together."""
    items = list(chain.from_iterable(lists))
    if (converted := convert(items)) is items:
        return list(map(tuple, lists))
    remaining = iter(converted)
    return [tuple(islice(remaining, len(each))) for each in lists]


def as_dicts(columns: dict[str, Column], n_dicts: int) -> Column:
    """A dict for each position in the `columns`."""
    rows = zip(*columns.values(), strict=True) if columns else [()] * n_dicts
    return list(map(dict, map(zip, repeat(tuple(columns)), rows)))
