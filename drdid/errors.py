"""The errors and warnings that drdid raises."""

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
