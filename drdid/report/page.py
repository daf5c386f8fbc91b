"""A table as rows of text, which every format writes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from drdid.errors import DrdidError

TITLE = "Distributional difference-in-differences"
UNKNOWN = "·"
MARK, EXTRAPOLATED, FEW_DF = "†", "‡", "§"
# With fewer degrees of freedom a 95% interval passes 2.2 standard errors, and soon 4 or 12.
MOST_FLAGGED_DF = 10
# What is left of a line beside six columns of intervals.
WIDEST_LABEL = 24


class Text(str):
    """A cell that holds the user's text, where others hold numbers."""


@dataclass(frozen=True)
class Row:
    """A row of estimates, or one of the rows of uncertainty that are `beneath` it."""

    label: str
    cells: list[str]
    beneath: bool = False


@dataclass(frozen=True)
class Panel:
    """A block of rows under one set of column heads. Without a title it goes on from the last."""

    title: str
    columns: list[str]
    rows: list[Row]
    compact: bool = False

    def within(self, run: slice) -> "Panel":
        """Some of its columns, without the rows that are empty there."""
        rows = [Row(r.label, r.cells[run], r.beneath) for r in self.rows if any(r.cells[run])]
        return Panel(self.title, self.columns[run], rows, self.compact)


@dataclass(frozen=True)
class Page:
    """A whole table as unescaped text. `key` explains its marks; `for_readers` is for a paper.

    `facts` has the fits' sizes and checks. A format that prints the `header` leaves them out if
    they are `in_header`.
    """

    caption: str | None
    header: dict[str, str]
    panels: list[Panel]
    key: str
    notes: list[str]
    for_readers: list[str]
    facts: Panel | None = None
    in_header: bool = False

    @property
    def is_titled(self) -> bool:
        """Whether its panels need their titles."""
        return len(self.panels) > 1

    def blocks(self, *, has_header: bool) -> list[list[Panel]]:
        """Each panel, and the first with the facts, which go on under the same heads."""
        is_shown = (
            self.facts is not None and self.facts.rows and not (has_header and self.in_header)
        )
        foot = [self.facts] if self.facts and is_shown else []
        return [[self.panels[0], *foot], *([panel] for panel in self.panels[1:])]


def one_line(text: str) -> str:
    """Without line breaks, other control characters, or runs of spaces."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text).split())


def joined(panels: Sequence[Panel]) -> Panel:
    """Some with the same heads, as one."""
    first = panels[0]
    rows = [row for panel in panels for row in panel.rows]
    return Panel(first.title, first.columns, rows, first.compact)


def column_runs(panel: Panel, label_width: int, width: int, widest_head: int) -> list[slice]:
    """As few runs of columns, of about equal length, as fit within `width`. Long heads wrap."""
    widths = [
        max(min(len(head), widest_head), *(len(row.cells[at]) for row in panel.rows)) + 2
        for at, head in enumerate(panel.columns)
    ]
    for n_runs in range(1, len(widths) + 1):
        step = -(-len(widths) // n_runs)
        runs = [slice(start, start + step) for start in range(0, len(widths), step)]
        if all(label_width + sum(widths[run]) <= width for run in runs):
            break
    return runs


def as_texts(notes: object) -> tuple[str, ...]:
    """The user's own notes: none, one or several."""
    texts = [notes] if isinstance(notes, str) else [] if notes is None else notes
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise DrdidError(f"notes={notes!r} must be text, or a list of texts.")
    return tuple(filter(None, texts))
