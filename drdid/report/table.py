"""A table of effects, and the formats that it can be written in."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from drdid.errors import warn
from drdid.numerics.caching import cached_property
from drdid.report import formats
from drdid.report.latex import latex
from drdid.report.layout import Page, Style, lay_out
from drdid.report.page import as_texts

__all__ = ["Style", "Table"]


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """What `summary` and `drdid.table` return. It prints as text, and is HTML in a notebook.

    Names and labels are escaped in every format.

    Examples
    --------
    >>> summary = fit.summary()
    >>> max(map(len, str(summary).splitlines())) <= 100
    True
    """

    _frame: pd.DataFrame
    _header: dict[str, str]
    _notes: tuple[str, ...]
    _style: Style
    _for_readers: tuple[str, ...] | None = None
    _facts: pd.DataFrame | None = None

    @cached_property
    def _page(self) -> Page:
        every = [*(f"{key}: {value}." for key, value in self._header.items()), *self._notes]
        for_readers = every if self._for_readers is None else self._for_readers
        return lay_out(
            self._frame, self._header, self._notes, for_readers, self._style, self._facts
        )

    def to_text(self) -> str:
        """Plain text, at most 100 columns wide.

        Examples
        --------
        >>> fit.summary().to_text() == str(fit.summary())
        True
        """
        return formats.text(self._page)

    def to_markdown(self) -> str:
        """Markdown with pipe tables.

        Examples
        --------
        >>> "| fte " in fit.summary().to_markdown()
        True
        """
        return formats.markdown(self._page)

    def to_html(self) -> str:
        """An HTML fragment.

        Examples
        --------
        >>> "<table" in fit.summary().to_html()
        True
        """
        return formats.html(self._page)

    def to_latex(self, *, label: str | None = None, notes: bool | str = True) -> str:
        r"""A LaTeX table float, which needs ``\usepackage{booktabs}`` and no other package.

        A long table continues in further floats, a page each.

        Parameters
        ----------
        label : str, optional
            The key for ``\ref``. It needs a caption.
        notes : bool or str
            Whether to set the design, and the notes that a reader needs, below the table. Text of
            your own goes after them.

        Examples
        --------
        >>> print(fit.summary(caption="Effects").to_latex(label="tab:effects"))
        \begin{table}...
        """
        if label and not self._style.caption:
            warn("label= needs a caption, or LaTeX has no number to refer to. Pass caption= too.")
        page = self._page
        if not isinstance(notes, bool | np.bool_ | int | None):
            page = replace(page, for_readers=[*page.for_readers, *as_texts(notes)])
        return latex(page, label, bool(notes))

    def to_frame(self) -> pd.DataFrame:
        """The numbers unrounded, keyed by `panel`, `row`, `column` and `level`.

        Examples
        --------
        >>> fit.summary().to_frame()["column"].unique().tolist()
        ['Mean', '0.1', '0.25', '0.5', '0.75', '0.9']
        """
        return self._frame.drop(columns="scale", errors="ignore")

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()
