"""Write a laid-out table as LaTeX that needs only booktabs."""

import re
import textwrap
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, groupby, pairwise

from pylatexenc.latexencode import get_builtin_uni2latex_dict

from drdid.report.page import (
    EXTRAPOLATED,
    FEW_DF,
    MARK,
    WIDEST_LABEL,
    Page,
    Panel,
    Text,
    column_runs,
    joined,
    one_line,
)

# About what a page with one-inch margins holds in the footnote size: characters, and lines.
_WIDTH, _HEIGHT = 118, 52
# Notes are running text, which packs more characters into a line than a table's cells.
_NOTE_WIDTH = 130
_WIDEST_HEAD = 14

_MARKS = {MARK: r"\dagger", EXTRAPOLATED: r"\ddagger", FEW_DF: r"\mathsection"}
_COMMANDS = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    # For these pylatexenc needs a font encoding or a package that a paper may not load.
    "·": r"$\cdot$",
    "„": "{,\\kern-.1em,}",
    "‚": ",",
    "«": r"$\ll$",
    "»": r"$\gg$",
    "‹": r"$<$",
    "›": r"$>$",
    "‑": "-",
    **{letter: rf"\c{{{plain}}}" for letter, plain in zip("ĄąĘęĮįŲų", "AaEeIiUu", strict=True)},
    **{letter: rf"\rlap{{-}}{plain}" for letter, plain in zip("ĐÐđð", "DDdd", strict=True)},
}
# Letters of other scripts stay as they are, for XeLaTeX or LuaLaTeX.
_OTHER_SCRIPTS = range(0x400, 0x2000)


def escaped(text: str) -> str:
    """Text that LaTeX sets as it stands."""
    known = get_builtin_uni2latex_dict()

    def command(character: str) -> str:
        if character in _COMMANDS or character.isascii() or ord(character) in _OTHER_SCRIPTS:
            return _COMMANDS.get(character, character)
        return f"{{{known[ord(character)]}}}" if ord(character) in known else character

    text = re.sub("[⅐-⅞ℂ-ℳ]", lambda found: unicodedata.normalize("NFKC", found[0]), one_line(text))
    text = re.sub("-(?=-)", "-\0", unicodedata.normalize("NFC", text).replace("⁄", "/"))
    text = "".join(map(command, text)).replace("\0", "{}")
    return re.sub(r"(?<=\w)\\textquotesingle\{\}s\b", "'s", text)


def _number(cell: str) -> str:
    """In math mode for true minus signs; marks take no width, so that digits stay aligned."""
    if isinstance(cell, Text):
        return escaped(cell)
    number = cell.rstrip("*" + "".join(_MARKS))
    marks = "".join(_MARKS.get(mark, mark) for mark in cell[len(number) :])
    number = re.sub(r"e(-\d+)", r"\\times10^{\1}", number.replace("·", r"\cdot"))
    number = re.sub(r",(?=\d)", "{,}", number)
    return (f"${number}$" if cell else "") + (rf"\rlap{{$^{{{marks}}}$}}" if marks else "")


def _head(text: str) -> str:
    """A long one takes several lines."""
    lines = textwrap.wrap(one_line(text), _WIDEST_HEAD, break_long_words=False)
    if len(lines) < 2:
        return escaped(text)
    stacked = r"\\ ".join(map(escaped, lines))
    return rf"\begin{{tabular}}[b]{{@{{}}c@{{}}}}{stacked}\end{{tabular}}"


def latex(page: Page, label: str | None, notes: bool) -> str:
    """A float for each page that the table fills, with the notes below the last."""
    below = [page.key, *page.for_readers] if notes else []
    floats = _floats(
        page, _HEIGHT - min(2 + 0.85 * sum(map(len, below)) / _NOTE_WIDTH, _HEIGHT / 2)
    )
    if below:
        floats[-1] += [
            r"\begin{minipage}{\linewidth}\scriptsize",
            *map(escaped, below),
            r"\end{minipage}",
        ]
    cells = (cell for panel in page.panels for row in panel.rows for cell in row.cells)
    has_many = any(len(panel.columns) > 6 for panel in page.panels)
    padding = 4 if any(", " in cell for cell in cells) else 7 if has_many else 10
    out = []
    for number, lines in enumerate(floats):
        out += [rf"\begin{{table}}[{'p' if len(floats) > 1 else 'htbp'}]", r"\centering"]
        if number:
            out.append(
                (r"Table~\thetable, continued" if page.caption else "Continued") + r"\par\medskip"
            )
        elif page.caption:
            out.append(rf"\caption{{{escaped(page.caption)}}}")
        if label and not number:
            out.append(rf"\label{{{label}}}")
        out += [r"\footnotesize", rf"\setlength{{\tabcolsep}}{{{padding}pt}}"]
        out += [*lines, r"\end{table}"]
    return "\n".join([*out, ""])


def _floats(page: Page, most: float) -> list[list[str]]:
    """The tabulars, at most so many lines to a page. Neighbours with equal columns share one."""
    floats: list[list[str]] = [[]]
    used = 0.0
    every = chain.from_iterable(page.blocks(has_header=False))
    for columns, run in groupby(every, lambda panel: panel.columns):
        whole = joined(panels := list(run))
        longest = max(len(row.label) for row in whole.rows)
        first = "l" if longest <= WIDEST_LABEL else r"p{3.3cm}"
        for part in column_runs(whole, min(longest, WIDEST_LABEL), _WIDTH, _WIDEST_HEAD):
            for pieces, height in _pages([each.within(part) for each in panels], used, most):
                if used + height > most and floats[-1]:
                    floats, used = [*floats, []], 0.0
                heads = columns[part]
                lines = [rf"\begin{{tabular}}{{{first}{'c' * len(heads)}}}", r"\toprule"]
                lines.append(" & ".join(["", *map(_head, heads)]) + r" \\")
                for panel in pieces:
                    lines += _panel(panel, titled=page.is_titled, wrap=first != "l")
                floats[-1] += [*lines, r"\bottomrule", r"\end{tabular}", r"\par\medskip"]
                used += height
    return floats


def _pages(panels: list[Panel], used: float, most: float) -> Iterator[tuple[list[Panel], float]]:
    """The panels in pieces that fill a page, the first a part-`used` one. No row is split."""
    pieces: list[Panel] = []
    height = 3.0
    for panel in panels:
        starts = [at for at, row in enumerate(panel.rows) if not row.beneath]
        for start, end in pairwise([*starts, len(panel.rows)]):
            rows = panel.rows[start:end]
            lines_needed = len(rows) + 0.5 * (len(rows) > 1) + len(rows[0].label) // WIDEST_LABEL
            if used + height + lines_needed + 1.5 * (not start) > most:
                yield from [(pieces, height)] if pieces else []
                pieces, height, used = [], 3.0, 0.0
            if not (start and pieces):
                pieces.append(replace(panel, rows=[]))
                height += 1.5
            pieces[-1].rows.extend(rows)
            height += lines_needed
    yield pieces, height


def _panel(panel: Panel, *, titled: bool, wrap: bool) -> list[str]:
    lines = [r"\midrule"]
    if titled and panel.title:
        span = len(panel.columns) + 1
        lines.append(rf"\multicolumn{{{span}}}{{l}}{{\emph{{{escaped(panel.title)}}}}} \\")
    for before, row in zip([None, *panel.rows], panel.rows, strict=False):
        if before and before.beneath and not row.beneath:
            lines.append(r"\addlinespace")
        name = r"\raggedright " * wrap + r"\quad " * row.beneath + escaped(row.label)
        lines.append(" & ".join([name, *map(_number, row.cells)]) + r" \\")
    return lines
