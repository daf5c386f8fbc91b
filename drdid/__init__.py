"""Distributional difference-in-differences by distribution regression."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from drdid.release import __version__ as __version__

__all__ = [
    "JointResult",
    "Result",
    "Robustness",
    "Table",
    "datasets",
    "drdid",
    "errors",
    "load",
    "robustness",
    "table",
]

if TYPE_CHECKING:
    from drdid import datasets, errors
    from drdid.api import JointResult, Result, Robustness, Table, drdid, load, robustness, table
else:
    # The names are imported on first use. A worker process needs only the numerical stages, and
    # starts in half the time without pandas and formulaic.

    def __getattr__(name: str) -> object:
        if not name.startswith("_"):
            api = _import_module("drdid.api")
            _import_module("drdid.datasets")
            globals().update({key: getattr(api, key) for key in __all__ if key not in globals()})
        if name not in globals():
            raise AttributeError(f"module 'drdid' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
