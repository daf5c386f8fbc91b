"""What a fit dropped, changed or doubts, and the wording that messages share."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from drdid.errors import DrdidError

if TYPE_CHECKING:
    import pandas as pd

# A period or an outcome's level, as it is shown and saved.
Label: TypeAlias = "int | float | str | pd.Timestamp | pd.Period"
_NUMPY_SCALARS = (np.number, np.bool_, np.str_)


@dataclass(frozen=True)
class Note:
    """One thing said of a fit, or of the comparison at `label`.

    Notes on one `topic` have one cause. A `serious` one is raised as a warning. The first sentence
    of one that is `for_readers` goes under a paper's table, and a `detail` goes in no summary.
    """

    text: str
    topic: str
    label: str | None
    serious: bool = False
    for_readers: bool = False
    detail: bool = False


@dataclass(frozen=True)
class Notes:
    """A collector that says each thing once, however many comparisons it concerns."""

    entries: dict[Note, None] = field(default_factory=dict)
    _label: str | None = None

    def within(self, label: str | None) -> "Notes":
        """The same collector, attributing what is added to `label`."""
        return Notes(self.entries, label)

    def add(self, text: str, topic: str | None = None, **kind: bool) -> None:
        """Record a note, of a `kind` that the fields of `Note` give."""
        self.entries[Note(text, topic or text, self._label, **kind)] = None

    def warn(self, text: str, topic: str | None = None, **kind: bool) -> None:
        """Record a note that is also raised as a warning."""
        self.add(text, topic, serious=True, **kind)

    def absorb(self, other: "Notes") -> None:
        """Take over another collector's notes."""
        self.entries.update(other.entries)

    def texts(self) -> tuple[str, ...]:
        """A sentence or two for each cause, in the order met."""
        return tuple(text for _, text in self._summed())

    def warnings(self) -> list[str]:
        """The notes that call for a warning."""
        return [text for note, text in self._summed() if note.serious]

    def for_readers(self) -> tuple[str, ...]:
        """What the reader of a paper needs to know, without the remedies."""
        return tuple(first_sentence(text) for note, text in self._summed() if note.for_readers)

    def _summed(self) -> Iterator[tuple[Note, str]]:
        """Of the comparisons that share a cause, the first speaks for the rest."""
        causes: dict[str, list[Note]] = {}
        for note in (entry for entry in self.entries if not entry.detail):
            causes.setdefault(note.topic if note.label else note.text, []).append(note)
        for first, *others in causes.values():
            places = len({first.label, *(note.label for note in others)})
            where = (
                first.label if places == 1 else f"{places} comparisons (the first is {first.label})"
            )
            yield first, f"In {where}: {first.text}" if first.label else first.text


def first_sentence(text: str) -> str:
    """Up to the first full stop that a word follows."""
    return re.split(r"(?<=\.) (?=[A-Za-z])", text, maxsplit=1)[0]


def show(value: object) -> str:
    """A value as the user would type it."""
    if isinstance(value, _NUMPY_SCALARS):
        value = value.item()
    if isinstance(value, str):
        return repr(value)
    if isinstance(value, float):
        return f"{value + 0.0:.12g}"  # The sum turns minus zero into zero.
    if type(value) is int:
        return str(value)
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
