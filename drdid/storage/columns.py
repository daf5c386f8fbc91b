"""Convert a key's values in all the objects at once, so that their types are looked at only once.

A long study has a hundred thousand arrays, and a walk from each to the next would take seconds.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import chain, islice, repeat
from typing import Any, TypeAlias

from drdid.numerics.slabs import slices

# The values of one key in many objects.
Column: TypeAlias = Sequence[Any]
# All that so many comparisons hold, but for their arrays, stays in the processor's cache.
_AT_ONCE = 128


def by_kind(
    column: Column, kind_of: Callable[[Any], Hashable], convert: Callable[[Any, Column], Column]
) -> Column:
    """Each value converted, by one call of ``convert(kind, values)`` for each kind."""
    kinds = list(map(kind_of, column))
    if kinds and kinds.count(kinds[0]) == len(kinds):
        return convert(kinds[0], column)
    groups: dict[Hashable, list[Any]] = {kind: [] for kind in dict.fromkeys(kinds)}
    for kind, value in zip(kinds, column, strict=True):
        groups[kind].append(value)
    converted = {kind: iter(convert(kind, values)) for kind, values in groups.items()}
    return [next(converted[kind]) for kind in kinds]


def within_lists(
    lists: Column, convert: Callable[[Column], Column], joined: Callable[[Any], Any] = tuple
) -> Column:
    """The items of each of the `lists`, converted together and then `joined` again."""
    items = list(chain.from_iterable(lists))
    parts = [items[at] for at in slices(len(items), _AT_ONCE * len(lists))]
    converted = chain.from_iterable(map(convert, parts))
    return list(map(joined, map(islice, repeat(converted), map(len, lists))))


def as_dicts(columns: dict[str, Column], n_dicts: int) -> Column:
    """A dict for each position in the `columns`."""
    rows = zip(*columns.values(), strict=True) if columns else [()] * n_dicts
    return list(map(dict, map(zip, repeat(tuple(columns)), rows)))


def json_list(items: Iterable[str]) -> str:
    """The JSON of a list, from that of its items."""
    return f"[{','.join(items)}]"


def json_objects(columns: dict[str, Column]) -> Column:
    """The JSON of an object for each position in some `columns` of JSON, by their plain names."""
    template = "{" + ",".join(f'"{name}":%s' for name in columns) + "}"
    return [template % row for row in zip(*columns.values(), strict=True)]
