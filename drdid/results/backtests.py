"""The frame of `backtest`."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from drdid.errors import DrdidError
from drdid.inference.backtest import History
from drdid.results.frames import MARK, long_frame
from drdid.results.grouping import PATH, By, key_names
from drdid.results.record import GroupedRecord
from drdid.results.rows import Rows
from drdid.results.statistics import undefined
from drdid.results.trends import Cohort, earlier_steps, history_of, reach_of


def backtest(
    record: GroupedRecord, rows: Rows, level: float, by: By, *, relative: bool = False
) -> tuple[pd.DataFrame, list[str]]:
    """The frame, and why any statistic has no history. A subgroup or a cohort has its own."""
    if not earlier_steps(record).used:
        raise DrdidError(_no_history(record))
    names, blocks, reasons = key_names(by), [], []
    apart = [name for name in ("subgroup", *PATH, "cohort") if name in names]
    histories: dict[tuple[int, ...], History | None] = {}
    for (_, average), effects in zip(record.groups(by), rows.blocks, strict=True):
        if (key := tuple(getattr(average.comparisons[0], name) for name in apart)) not in histories:
            cohorts: set[Cohort] = {
                c.name[:-1]
                for c in record.comparisons
                if tuple(getattr(c, n) for n in apart) == key
            }
            steps = earlier_steps(record, cohorts if apart else None).used
            histories[key] = history_of(record, steps, rows.statistics) if steps else None
        estimate = effects["estimate"]
        block = {"estimate": estimate, MARK: effects[MARK], "steps": np.zeros(len(estimate), int)}
        if history := histories[key]:
            limits = [effects.get(end, np.nan * estimate) for end in ("conf_low", "conf_high")]
            sizes = np.abs(effects["counterfactual"]) if relative else np.ones(len(estimate))
            below, above = history.half_widths(
                np.abs(limits - estimate),
                *reach_of(record, average),
                level,
                np.where(sizes > 0, sizes, np.nan),
            )
            block |= {"conf_low": estimate - below, "conf_high": estimate + above}
            block |= {"earlier_error": history.error, "steps": block["steps"] + len(history.steps)}
            reasons += [step.reasons for step in history.steps]
        blocks.append(block)
    terms, outcome = (
        {"term": [statistic.name for statistic in rows.statistics]},
        record.grids[0].name,
    )
    keyed = ({"outcome": outcome} | key | terms for key in rows.keys)
    columns = "estimate", "earlier_error", "steps", "conf_low", "conf_high", MARK
    return long_frame(zip(keyed, blocks, strict=True), columns), before_the_policy(outcome, reasons)


def before_the_policy(outcome: str, reasons: Iterable[dict[str, str]]) -> list[str]:
    """The sentences for statistics that are undefined in some earlier step."""
    return [f"Before the policy: {text}" for text in undefined(outcome, reasons)]


def _no_history(record: GroupedRecord) -> str:
    if record.weights:
        return (
            "With synthetic weights a backtest backdates the policy, which needs draws and a "
            "cohort with three periods before treatment."
        )
    return (
        "A backtest needs a cohort with two periods before treatment, to see how the comparison "
        "erred there. Add earlier periods, or widen events=. Without them, robustness() shows how "
        "far the answer depends on the assumption."
    )
