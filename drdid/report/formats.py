"""Write a laid-out table as text, Markdown or HTML."""

import re
import textwrap
from dataclasses import replace
from html import escape

from tabulate import tabulate
from wcwidth import wcswidth

from drdid.report.page import (
    EXTRAPOLATED,
    FEW_DF,
    MARK,
    TITLE,
    WIDEST_LABEL,
    Page,
    Panel,
    column_runs,
    joined,
    one_line,
)

# The characters and lines that a terminal or a notebook cell shows without scrolling.
WIDTH, HEIGHT = 100, 60
_WIDEST_HEAD = 20
_BLANK = "\ue000"  # Stands for a space, which tabulate would strip.
_PAD = "\0"  # Stands for the second column of a wide character.


def text(page: Page) -> str:
    """Plain text. A compact panel drops its farthest events if the table would not fit a screen."""
    lines = _text_lines(page)
    compact = [panel for panel in page.panels if panel.compact]
    if len(compact) == 1 and 0 < (excess := len(lines) - HEIGHT) < len(compact[0].rows) - 4:
        rows = compact[0].rows
        nearest = sorted(rows, key=lambda row: abs(int(row.label.split()[-1]) - 0.25))[
            : -excess - 1
        ]
        shorter = replace(compact[0], rows=[row for row in rows if row in nearest])
        panels = [shorter if panel.compact else panel for panel in page.panels]
        note = f"The {excess + 1} farthest event times are left out, to fit a screen."
        lines = _text_lines(replace(page, panels=panels, notes=[note, *page.notes]))
    return "\n".join(line.rstrip() for line in lines)


def _wrapped(text: str, first: str = "", others: str = "", width: int = WIDTH) -> list[str]:
    """Lines within the width on screen, where a Chinese character takes two columns."""
    padded = "".join(c + _PAD * (wcswidth(c) - 1) for c in one_line(text))
    lines = textwrap.wrap(
        padded, width - (_PAD in padded), initial_indent=first, subsequent_indent=others
    )
    return [line.replace(_PAD, "") for line in lines]


def _text_lines(page: Page) -> list[str]:
    lines = _wrapped(page.caption or TITLE)
    indent = max(map(len, page.header), default=0) + 2
    for heading, value in page.header.items():
        first = f"{heading}:".ljust(indent)
        lines += _wrapped(value, first, " " * indent)
    for block in page.blocks(has_header=True):
        panel = joined(block)
        titled = page.is_titled and panel.title != "Effects"
        lines += [""] * (not panel.compact) + _wrapped(panel.title) * titled
        beneath = (len(row.label) for row in panel.rows if row.beneath)
        label_width = max([len("95% CI"), *(n for n in beneath if n <= len("Backtest"))])
        for number, run in enumerate(column_runs(panel, label_width, WIDTH, _WIDEST_HEAD)):
            shown = [part.within(run) for part in block]
            lines += [""] * (number > 0) + _text_block(joined(shown), len(shown[0].rows))
    lines += [""] * (not any(panel.compact for panel in page.panels))
    for note in (page.key, *page.notes):
        lines += _wrapped(note, "", "  ")
    return lines


def _text_block(panel: Panel, rule_after: int) -> list[str]:
    """A label too long for its column gets a line of its own, and a long head several."""
    wrapped = [_wrapped(head, width=_WIDEST_HEAD) or [""] for head in panel.columns]
    height = max(map(len, wrapped))
    heads = list(zip(*([""] * (height - len(head)) + head for head in wrapped), strict=True))
    cells = [*heads, *(list(map(one_line, row.cells)) for row in panel.rows)]
    taken = sum(2 + max(map(wcswidth, column)) for column in zip(*cells, strict=True))
    room, labels = min(WIDTH - taken, WIDEST_LABEL), [one_line(row.label) for row in panel.rows]
    fitting = [label if wcswidth(label) <= room else "" for label in labels]
    table = [[label, *row] for label, row in zip([""] * height + fitting, cells, strict=True)]
    one_line_each = not any(row.beneath for row in panel.rows)
    for row in table if panel.compact else ():  # Marks hang beyond the digits.
        marks = "*", MARK, EXTRAPOLATED, FEW_DF
        row[1:] = [cell if cell.endswith(marks) else cell + _BLANK for cell in row[1:]]
    align = ["left", *["right" if one_line_each else "center"] * len(wrapped)]
    text = tabulate(table, tablefmt="plain", colalign=align, disable_numparse=True)
    set_out = text.replace(_BLANK, " ").split("\n")
    rule = "-" * max(map(wcswidth, set_out))
    lines = [rule, *set_out[:height], rule]
    for at, (label, shown, line) in enumerate(zip(labels, fitting, set_out[height:], strict=True)):
        lines += [*[rule] * (at == rule_after), *(_wrapped(label) if shown != label else ()), line]
    return [*lines, rule]


def _markdown(text: str) -> str:
    text = escape(one_line(text), quote=False)
    text = re.sub(r"([\\`*_\[\]|$~#^])", r"\\\1", text)
    return re.sub(r"^(\d*)((?<=\d)[.)]|(?<!\d)[-+])(?= |$)", r"\1\\\2", text)  # Not a list.


def markdown(page: Page) -> str:
    """Markdown with pipe tables."""
    blocks = [f"**{_markdown(page.caption or TITLE)}**"]
    blocks.append("\n".join(f"- {key}: {_markdown(value)}" for key, value in page.header.items()))
    for panel in map(joined, page.blocks(has_header=True)):
        rows = [[_markdown(cell) for cell in (row.label, *row.cells)] for row in panel.rows]
        heads = list(map(_markdown, [panel.title * page.is_titled, *panel.columns]))
        align = ["left", *["center"] * len(panel.columns)]
        blocks.append(tabulate(rows, heads, "pipe", colalign=align, disable_numparse=True))
    blocks += map(_markdown, (page.key, *page.notes))
    return "\n\n".join(filter(None, blocks)) + "\n"


def _html(text: str) -> str:
    # A notebook would read a pair of dollars as mathematics, unless each has its own element.
    return escape(text).replace("$", "<span>$</span>")


def html(page: Page) -> str:
    """An HTML fragment with its own styles."""
    rule, cell = "1px solid currentColor", "padding:0.1em 0.7em;white-space:nowrap;text-align:"
    out = ['<div class="drdid tex2jax_ignore mathjax_ignore" style="max-width:60em">']
    out.append(f"<p><strong>{_html(page.caption or TITLE)}</strong></p>")
    lines = (f"<em>{key}:</em> {_html(value)}" for key, value in page.header.items())
    out.append(f'<p style="font-size:0.9em">{"<br>".join(lines)}</p>')
    for block in page.blocks(has_header=True):
        panel = joined(block)
        out.append(
            f'<table style="border-collapse:collapse;margin:0.8em 0;border-top:{rule};'
            f'border-bottom:{rule}"><thead><tr style="border-bottom:{rule}">'
            f'<th style="{cell}left">{_html(panel.title * page.is_titled)}</th>'
        )
        out += [f'<th style="{cell}center">{_html(head)}</th>' for head in panel.columns]
        out.append("</tr></thead><tbody>")
        for at, row in enumerate(panel.rows):
            look = "font-size:0.85em;opacity:0.8" if row.beneath else "font-size:1em"
            look += f";border-top:{rule}" * (at == len(block[0].rows))
            out.append(f'<tr style="{look}"><td style="{cell}left">{_html(row.label)}</td>')
            out += [f'<td style="{cell}center">{_html(value)}</td>' for value in row.cells]
            out.append("</tr>")
        out.append("</tbody></table>")
    notes = "<br>".join(map(_html, (page.key, *page.notes)))
    return "\n".join([*out, f'<p style="font-size:0.85em">{notes}</p>', "</div>"])
