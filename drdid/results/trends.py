"""Find the earlier steps in a study's bias, whatever base its placebos were measured from."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from drdid.arrays import Floats
from drdid.errors import DrdidError
from drdid.inference.contrast import Contrast
from drdid.inference.sensitivity import Sensitivity
from drdid.inference.terms import Terms
from drdid.results.record import Record

# By event time: a placebo, or under a fixed base one placebo and the one before it.
Steps: TypeAlias = dict[int, list[Contrast]]


def sensitivity_of(
    record: Record,
    steps: Steps,
    effect: Terms,
    limits: tuple[Floats, Floats],
    levels: Floats,
    level: float,
) -> Sensitivity:
    """That of a record's average `effect`, whose terms are the mean and the quantile `levels`."""
    average, last = record.groups(None)[0][1], -1 - record.options.anticipation
    events = np.array([own.event for own in average.comparisons])
    if events.min() < 0:
        raise DrdidError("This window has no treated period, so there is no effect to bound.")
    if not steps:
        raise DrdidError(
            "Sensitivity to trends needs a cohort with two periods before treatment, to measure "
            "how far from parallel they were. These data have one; add earlier periods."
        )
    shares, pooled = average.shares[:, 0], np.zeros(len(steps))
    if record.options.base == "all":  # A step lies between the last period and all before it.
        earlier = np.array([own.base + 1 for own in average.comparisons])
        pooled = np.array(
            [shares @ (np.maximum(earlier - 1 - (last - e), 0) / earlier) for e in steps]
        )
    horizon = float(shares @ (events - last))
    return Sensitivity(
        effect, limits, level, [_step(own, levels) for own in steps.values()], horizon, pooled
    )


def _step(contrasts: list[Contrast], levels: Floats) -> Terms:
    later, *former = (Terms.of(own, levels) for own in contrasts)
    if not former:
        return later
    # The base itself has no error, and so takes no degrees of freedom.
    return replace(later - former[0], df=np.fmin(later.df, former[0].df))


def earlier_steps(record: Record) -> Steps:
    """Those within a window or, if it has none, those before it."""
    steps: Steps = {}
    for comparisons in (record.comparisons, record.outside):
        earlier = {own.name: own for own in comparisons if own.event < -record.options.anticipation}
        for event in sorted({own.event for own in earlier.values()}):
            sides = [[own for own in earlier.values() if own.event == event]]
            if record.options.base == "fixed":
                before = {
                    own.name: earlier.get((*own.name[:-1], own.period - 1)) for own in sides[0]
                }
                sides = [
                    [own for own in sides[0] if before[own.name]],
                    [*filter(None, before.values())],
                ]
            if sides[0]:
                steps[event] = [record.mixture(members).contrast(0) for members in sides]
        if steps:
            break
    return steps
