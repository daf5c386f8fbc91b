"""The errors and warnings that drdid raises."""

import sys
import warnings

__all__ = ["DrdidError", "DrdidWarning"]


class DrdidError(ValueError):
    """The data, the formula or an argument cannot be used as given.

    Examples
    --------
    >>> from drdid import datasets, drdid
    >>> drdid("ftee ~ 1", datasets.card_krueger(), group="nj", time="post")
    Traceback (most recent call last):
    drdid.errors.DrdidError: The data have no column 'ftee'. Did you mean 'fte'?
    """


class DrdidWarning(UserWarning):
    """A result was computed but needs care. The text is also kept in ``fit.notes``.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DrdidWarning)  # stop at the first doubt
    """


def warn(message: str) -> None:
    """Raise a `DrdidWarning` at the caller's own line, however deep in the package it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("drdid.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DrdidWarning, stacklevel=level)
