"""Write a laid-out table as text, Markdown, HTML or LaTeX."""

import re
import textwrap
import unicodedata
from collections.abc import Iterator
from html import escape
from itertools import groupby

from tabulate import tabulate

from drdid.report.layout import TITLE, Page, Panel

WIDTH = 100
_WIDEST_LABEL = 24
# About what a page with one-inch margins holds in LaTeX's footnote size.
_LATEX_WIDTH = 118


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _split(panel: Panel, label_width: int, width: int) -> Iterator[slice]:
    """As few runs of columns, of about equal length, as fit within `width`."""
    widths = [
        max(len(head), *(len(row.cells[at]) for row in panel.rows)) + 2
        for at, head in enumerate(panel.columns)
    ]
    for n_runs in range(1, len(widths) + 1):
        step = -(-len(widths) // n_runs)
        runs = [slice(start, start + step) for start in range(0, len(widths), step)]
        if all(label_width + sum(widths[run]) <= width for run in runs):
            break
    return iter(runs)


def text(page: Page) -> str:
    """Plain text. A label too long for its column gets a line of its own."""
    lines = textwrap.wrap(page.caption or TITLE, WIDTH)
    indent = max(map(len, page.header), default=0) + 2
    for heading, value in page.header.items():
        first = f"{heading}:".ljust(indent)
        lines += textwrap.wrap(value, WIDTH, initial_indent=first, subsequent_indent=" " * indent)
    for panel in page.panels:
        if len(page.panels) > 1:
            lines += ["", *textwrap.wrap(panel.title, WIDTH)]
        for number, run in enumerate(_split(panel, len("95% CI"), WIDTH)):
            lines += [""] * (number > 0 or len(page.panels) == 1) + _text_block(panel, run)
    lines.append("")
    for note in (page.key, *page.notes):
        lines += textwrap.wrap(note, WIDTH, subsequent_indent="  ")
    return "\n".join(line.rstrip() for line in lines)


def _text_block(panel: Panel, run: slice) -> list[str]:
    cells = [panel.columns[run], *(row.cells[run] for row in panel.rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    head, *body = (
        "".join(f"  {cell:^{width}}" for cell, width in zip(row, widths, strict=True))
        for row in cells
    )
    labels = [_one_line(row.label) for row in panel.rows]
    room = min(WIDTH - len(head), _WIDEST_LABEL)
    width = max((len(label) for label in labels if len(label) <= room), default=0)
    rule = "-" * (width + len(head))
    lines = [rule, " " * width + head, rule]
    for label, line in zip(labels, body, strict=True):
        if len(label) > width:
            lines, label = lines + textwrap.wrap(label, WIDTH), ""
        lines.append(label.ljust(width) + line)
    return [*lines, rule]


def _markdown(text: str) -> str:
    text = escape(_one_line(text), quote=False)
    return re.sub(r"([\\`*_\[\]|$~#^])", r"\\\1", text)


def markdown(page: Page) -> str:
    """Markdown with pipe tables."""
    blocks = [f"**{_markdown(page.caption or TITLE)}**"]
    blocks.append("\n".join(f"- {key}: {_markdown(value)}" for key, value in page.header.items()))
    for panel in page.panels:
        rows = [[_markdown(cell) for cell in (row.label, *row.cells)] for row in panel.rows]
        heads = [_markdown(panel.title) if len(page.panels) > 1 else "", *panel.columns]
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
    for panel in page.panels:
        out.append(
            f'<table style="border-collapse:collapse;margin:0.8em 0;border-top:{rule};'
            f'border-bottom:{rule}"><thead><tr style="border-bottom:{rule}">'
            f'<th style="{cell}left">{_html(panel.title) if len(page.panels) > 1 else ""}</th>'
        )
        out += [f'<th style="{cell}center">{_html(head)}</th>' for head in panel.columns]
        out.append("</tr></thead><tbody>")
        for row in panel.rows:
            look = "font-size:0.85em;opacity:0.8" if row.beneath else "font-size:1em"
            out.append(f'<tr style="{look}"><td style="{cell}left">{_html(row.label)}</td>')
            out += [f'<td style="{cell}center">{_html(value)}</td>' for value in row.cells]
            out.append("</tr>")
        out.append("</tbody></table>")
    notes = "<br>".join(map(_html, (page.key, *page.notes)))
    return "\n".join([*out, f'<p style="font-size:0.85em">{notes}</p>', "</div>"])


_GREEK = {chr(code): unicodedata.name(chr(code)).split()[-1].lower() for code in range(945, 970)}
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    **{letter: f"$\\{name}$" for letter, name in _GREEK.items()},
    "λ": r"$\lambda$",
    "ο": "o",
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    "·": r"$\cdot$",
    "–": "--",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
    "Δ": r"$\Delta$",
}


def _latex(text: str) -> str:
    escaped = re.sub("-(?=-)", "-\0", _one_line(text)).translate(str.maketrans(_LATEX))
    return re.sub(r"(?<=\w)\\textquotesingle\{\}s\b", "'s", escaped.replace("\0", "{}"))


def _latex_number(cell: str) -> str:
    """In math mode for true minus signs; stars take no width, so that digits stay aligned."""
    number = cell.rstrip("*").replace("·", r"\cdot")
    stars = rf"\rlap{{$^{{{'*' * cell.count('*')}}}$}}" if "*" in cell else ""
    return f"${number}${stars}" if cell else ""


def latex(page: Page, label: str | None, notes: bool) -> str:
    """A booktabs float. Neighbouring panels with the same columns share one tabular."""
    out = [r"\begin{table}[htbp]", r"\centering"]
    if page.caption:
        out.append(rf"\caption{{{_latex(page.caption)}}}")
    if label:
        out.append(rf"\label{{{label}}}")
    intervals = any(
        "," in cell for panel in page.panels for row in panel.rows for cell in row.cells
    )
    out += [r"\footnotesize", rf"\setlength{{\tabcolsep}}{{{4 if intervals else 10}pt}}"]
    for columns, run in groupby(page.panels, key=lambda panel: panel.columns):
        panels = list(run)
        whole = Panel("", columns, [row for panel in panels for row in panel.rows])
        longest = max(len(row.label) for row in whole.rows)
        first = "l" if longest <= _WIDEST_LABEL else r"p{3.3cm}"
        for part in _split(whole, min(longest, _WIDEST_LABEL), _LATEX_WIDTH):
            heads = columns[part]
            out += [rf"\begin{{tabular}}{{{first}{'c' * len(heads)}}}", r"\toprule"]
            out.append(" & ".join(["", *map(_latex, heads)]) + r" \\")
            for panel in panels:
                out += _latex_panel(panel, part, titled=len(page.panels) > 1, wrap=first != "l")
            out += [r"\bottomrule", r"\end{tabular}", r"\par\medskip"]
    if notes:
        lines = [page.key, *(f"{key}: {value}." for key, value in page.header.items()), *page.notes]
        out += [r"\begin{minipage}{\linewidth}\scriptsize", *map(_latex, lines), r"\end{minipage}"]
    return "\n".join([*out, r"\end{table}", ""])


def _latex_panel(panel: Panel, part: slice, *, titled: bool, wrap: bool) -> list[str]:
    lines = [r"\midrule"]
    if titled:
        span = len(panel.columns[part]) + 1
        lines.append(rf"\multicolumn{{{span}}}{{l}}{{\emph{{{_latex(panel.title)}}}}} \\")
    for number, row in enumerate(panel.rows):
        if number and not row.beneath:
            lines.append(r"\addlinespace")
        name = (
            (r"\raggedright " if wrap else "")
            + (r"\quad " if row.beneath else "")
            + _latex(row.label)
        )
        lines.append(" & ".join([name, *map(_latex_number, row.cells[part])]) + r" \\")
    return lines
