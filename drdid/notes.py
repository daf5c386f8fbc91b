"""What a fit dropped, changed or doubts, and the wording that messages share."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from drdid.errors import DrdidError

if TYPE_CHECKING:
    import pandas as pd

# A period or an outcome's level, as it is shown and saved.
Label: TypeAlias = "int | float | str | pd.Timestamp | pd.Period"


@dataclass
class _Entry:
    text: str
    serious: bool
    places: list[str]

    def __str__(self) -> str:
        if not self.places:
            return self.text
        first, *others = self.places
        rest = f" Likewise in {listing(others, quote=False, separator='; ')}." if others else ""
        return f"In {first}: {self.text}{rest}"


@dataclass(frozen=True)
class Notes:
    """A collector that says each thing once, however many comparisons it concerns."""

    _entries: dict[str, _Entry] = field(default_factory=dict)
    _place: str | None = None

    def within(self, place: str | None) -> "Notes":
        """The same collector, attributing what is added to `place`."""
        return replace(self, _place=place)

    def add(self, text: str, topic: str | None = None) -> None:
        """Record a note. Of the notes on one `topic`, the first speaks for the rest."""
        entry = self._entries.setdefault(topic or text, _Entry(text, False, []))
        if self._place is not None and self._place not in entry.places:
            entry.places.append(self._place)

    def warn(self, text: str, topic: str | None = None) -> None:
        """Record a note that is also raised as a warning."""
        self.add(text, topic)
        self._entries[topic or text].serious = True

    def absorb(self, other: "Notes") -> None:
        """Take over another collector's notes, as if they had been made here."""
        for topic, entry in other._entries.items():
            for own in [self.within(place) for place in entry.places] or [self]:
                (own.warn if entry.serious else own.add)(entry.text, topic)

    def texts(self) -> tuple[str, ...]:
        """Every note, in the order made."""
        return tuple(str(entry) for entry in self._entries.values())

    def warnings(self) -> list[str]:
        """The notes that call for a warning."""
        return [str(entry) for entry in self._entries.values() if entry.serious]


def show(value: object) -> str:
    """A value as the user would type it."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, str):
        return repr(value)
    if isinstance(value, float):
        return f"{value:.12g}"
    return re.sub(r" 00:00:00([-+]\d\d:\d\d)?$", "", str(value))


def listing(
    values: Iterable[object], most: int = 5, *, quote: bool = True, separator: str = ", "
) -> str:
    """The first few values, and how many more there are."""
    values = list(values)
    shown = separator.join(show(value) if quote else str(value) for value in values[:most])
    return shown + (f" and {len(values) - most:,} more" if len(values) > most else "")


def count(number: int, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def check_choice(name: str, value: object, choices: Iterable[str | None]) -> None:
    """Refuse an argument that is not one of its `choices`."""
    choices = list(choices)
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise DrdidError(f"{name}={value!r} is not known. Use one of {listing(choices, 20)}.")
