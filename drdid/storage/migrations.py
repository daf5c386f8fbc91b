"""Bring the tree of an earlier version of the format up to today's, a version at a time.

In versions 1 and 2 every object is {"type": a class's name, "fields": its attributes}.
"""

from typing import Any

import numpy as np


def migrate(tree: Any, version: int) -> Any:
    """Today's tree of a record."""
    if version < 3:
        tree = _untyped(tree)
    for step in _STEPS[version - 1 :]:
        step(tree)
    return tree


def _untyped(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _untyped(item) for key, item in node["fields"].items()}
    return tuple(map(_untyped, node)) if isinstance(node, tuple) else node


def _outcomes(record: Any) -> list[Any]:
    return [outcome for comparison in record["comparisons"] for outcome in comparison["outcomes"]]


def _from_1(record: Any) -> None:
    """Version 2 has each outcome's range, and the effective numbers of coefficients."""
    record["options"]["smooth_quantiles"] = False
    for outcome in _outcomes(record):
        blocks = outcome["coefficients"]["blocks"] if outcome["coefficients"] else ()
        outcome["parameters"] = tuple(max(blocks.count(shift), 1) for shift in ("beta", "gamma"))
    for at, (grid, labels) in enumerate(zip(record["grids"], record["labels"], strict=True)):
        values = [
            comparison["outcomes"][at][side]["shape"]["values"]
            for comparison in record["comparisons"]
            for side in ("treated", "counterfactual")
        ]
        grid["extent"] = (
            float(min(sample[0] for sample in values)),
            float(max(sample[-1] for sample in values)),
        )
        grid["closed"] = (labels is not None,) * 2


def _from_2(record: Any) -> None:
    """Version 3 lets shapes share a sample."""
    for outcome in _outcomes(record):
        outcome["second_order_term"] = outcome.pop("bend")
        for side in filter(None, map(outcome.get, ("treated", "counterfactual", "other_bound"))):
            side["shape"] |= {"added_values": np.empty(0), "added_weights": np.empty(0)}


def _from_3(record: Any) -> None:
    """Version 4 has each comparison's cohorts and periods, which the options used to imply."""
    design, options = record["design"], record["options"]
    never, anticipation = len(design["periods"]), options.get("anticipation", 0)
    starts = set(design["cells"][:, 0].tolist())
    for comparison in (*record["comparisons"], *record.get("outside", ())):
        cohort, base, period = (comparison[key] for key in ("cohort", "base", "period"))
        first_control = min(max(base, period) + anticipation + 1, never)
        first_control = never if design["control"] == "never" else first_control
        cohorts = {cohort, *(start for start in starts if start >= first_control)}
        uses_all = options.get("base") == "all" and period >= cohort - anticipation
        for fit in filter(None, (comparison, comparison.get("alone"))):
            fit.setdefault("cohorts_used", tuple(sorted(cohorts)))
            fit.setdefault("periods_used", tuple(sorted({*range(base * uses_all), base, period})))


_STEPS = (_from_1, _from_2, _from_3)
# Versions 5 and 6 changed only how arrays lie in the zip file, and added a way to hold draws.
SAME_TREE_SINCE = len(_STEPS) + 1
