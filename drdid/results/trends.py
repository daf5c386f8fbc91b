"""Find the earlier steps in a study's bias, whatever base its pre-treatment effects have."""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from drdid.core.record import Design
from drdid.errors import DrdidError
from drdid.inference.contrast import Contrast
from drdid.inference.effect_vector import EffectVector
from drdid.inference.sensitivity import Sensitivity
from drdid.numerics.arrays import Floats
from drdid.reading.calendar import Calendar
from drdid.reading.cohorts import UNEVEN
from drdid.results.record import GroupedRecord


class Step(NamedTuple):
    """A pre-treatment effect, less the one before it under a fixed base; and its `length`."""

    contrasts: list[Contrast]
    length: float


# By event time.
Steps: TypeAlias = dict[int, Step]


def sensitivity_of(
    record: GroupedRecord,
    steps: Steps,
    effect: EffectVector,
    limits: tuple[Floats, Floats],
    levels: Floats,
    level: float,
) -> Sensitivity:
    """That of a record's average `effect`, whose terms are the mean and the quantile `levels`."""
    average, last = record.groups(None)[0][1], -1 - record.options.anticipation
    events = np.array([comparison.event for comparison in average.comparisons])
    if events.min() < 0:
        raise DrdidError("This window has no treated period, so there is no effect to bound.")
    if not steps:
        raise DrdidError(
            "Sensitivity to trends needs a cohort with two periods before treatment, to measure "
            "how far from parallel they were. These data have one; add earlier periods."
        )
    shares, pooled = average.shares[:, 0], np.zeros(len(steps))
    if record.options.base == "all":  # A step lies between the last period and all before it.
        earlier = np.array([comparison.base + 1 for comparison in average.comparisons])
        pooled = np.array(
            [shares @ (np.maximum(earlier - 1 - (last - e), 0) / earlier) for e in steps]
        )
    elapsed = _times(record.design)
    spans = [elapsed[c.period] - elapsed[c.cohort + last] for c in average.comparisons]
    horizon = shares @ spans / np.array([step.length for step in steps.values()])
    return Sensitivity(
        effect,
        limits,
        level,
        [_step(step.contrasts, levels) for step in steps.values()],
        horizon,
        pooled,
    )


def _step(contrasts: list[Contrast], levels: Floats) -> EffectVector:
    later, *former = (EffectVector.of(contrast, levels) for contrast in contrasts)
    if not former:
        return later
    # The base itself has no error, and so takes no degrees of freedom.
    return replace(later - former[0], df=np.fmin(later.df, former[0].df))


def earlier_steps(record: GroupedRecord) -> Steps:
    """Those within a window or, if it has none, those before it."""
    steps: Steps = {}
    for comparisons in (record.comparisons, record.outside):
        earlier = {
            comparison.name: comparison
            for comparison in comparisons
            if comparison.event < -record.options.anticipation
        }
        for event in sorted({comparison.event for comparison in earlier.values()}):
            sides = [[comparison for comparison in earlier.values() if comparison.event == event]]
            if record.options.base == "fixed":
                before = {
                    comparison.name: earlier.get((*comparison.name[:-1], comparison.period - 1))
                    for comparison in sides[0]
                }
                sides = [
                    [comparison for comparison in sides[0] if before[comparison.name]],
                    [*filter(None, before.values())],
                ]
            if sides[0]:
                aggregates = [record.aggregate(members) for members in sides]
                lengths = np.diff(_times(record.design))[[c.period - 1 for c in sides[0]]]
                contrasts = [aggregate.contrast(0) for aggregate in aggregates]
                steps[event] = Step(contrasts, float(aggregates[0].shares[:, 0] @ lengths))
        if steps:
            break
    return steps


def _times(design: Design) -> Floats:
    """The design's `elapsed`, in which steps that differ only as months do count as equal."""
    elapsed = design.elapsed
    if elapsed is None:
        elapsed = Calendar(design.time, list(design.periods), None).elapsed
    is_even = (np.abs(np.diff(elapsed) - 1) <= UNEVEN).all()
    return np.arange(len(elapsed), dtype=float) if is_even else elapsed
