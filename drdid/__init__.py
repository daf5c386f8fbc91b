"""Distributional difference-in-differences by distribution regression."""

from drdid import datasets, errors
from drdid.api import JointResult, Result, Table, drdid, load, table
from drdid.release import __version__ as __version__

__all__ = ["JointResult", "Result", "Table", "datasets", "drdid", "errors", "load", "table"]
