"""Bring the fields of a file from an earlier version of the format up to today's.

Version 2 added `Grid.extent`, `Grid.closed`, `OutcomeEstimate.parameters` and
`Options.smooth_quantiles`, and lets `Options.penalty` be "auto".
"""

from dataclasses import replace
from typing import Any

from drdid.study import BLOCK_NAMES, GROUP, TIME


def migrate(kind: str, fields: dict[str, Any], version: int) -> dict[str, Any]:
    """Today's fields of one saved dataclass, whose own members are already migrated."""
    return _from_1(kind, fields) if version < 2 else fields


def _from_1(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    if kind == "OutcomeEstimate":
        blocks = fields["coefficients"].blocks if fields["coefficients"] else ()
        sizes = tuple(max(blocks.count(BLOCK_NAMES[shift]), 1) for shift in (TIME, GROUP))
        return fields | {"parameters": sizes}
    if kind == "Options":
        return fields | {"smooth_quantiles": False}
    if kind == "Grid":  # The record, which holds the outcome's values, fills these in.
        return fields | {"extent": None, "closed": None}
    if kind == "Record":
        grids = []
        for outcome, (grid, labels) in enumerate(
            zip(fields["grids"], fields["labels"], strict=True)
        ):
            parts = [comparison.outcomes[outcome] for comparison in fields["comparisons"]]
            values = [side.shape.values for p in parts for side in (p.treated, p.counterfactual)]
            extent = float(min(own[0] for own in values)), float(max(own[-1] for own in values))
            grids.append(replace(grid, extent=extent, closed=(labels is not None,) * 2))
        return fields | {"grids": tuple(grids)}
    return fields
