"""Warn of conditioning on the outcome of the base period.

Among units with the same earlier outcome, those of the higher group were unlucky and those of the
lower one lucky. Each then returns to its own group's mean, which passes for an effect.
"""

import numpy as np
import pandas as pd

from drdid.core.notes import Notes, show
from drdid.numerics.arrays import Floats
from drdid.reading.frame import Column
from drdid.reading.sample import Sample

# So many units outside a column's commonest value fall in order by chance less than once in 1,000.
_FEWEST_UNITS = 8


def check_base_outcome(sample: Sample, anticipation: int, notes: Notes) -> None:
    """Look at the largest cohort's covariates and subgroups, in its first treated period."""
    formula, timing, unit = sample.formula, sample.timing, sample.unit
    names = [name for part in formula.parts for name in formula.uses(part)]
    names += [] if sample.roles.subgroup is None else [sample.roles.subgroup]
    sizes = np.bincount(timing.start)[: len(timing.periods)]
    if unit is None or not names or not sizes.any():
        return
    base = (cohort := int(sizes.argmax())) - 1 - anticipation
    earlier, later = (
        ((timing.start == cohort) & (timing.period == t)).nonzero()[0] for t in (base, cohort)
    )
    _, first, second = np.intersect1d(unit[earlier], unit[later], True, return_indices=True)
    for name in dict.fromkeys(names):
        column = sample.columns[name].iloc[later[second]]
        for outcome in sample.outcomes:
            before, after = outcome.values[earlier[first]], outcome.values[later[second]]
            if _follows(column, before) and not _follows(column, after):
                notes.warn(
                    f"{name!r} is made from the outcome {outcome.name!r} of {sample.roles.time} = "
                    f"{show(timing.periods[base])}, the base period. Given that, each group "
                    "returns to its own mean, and this regression to the mean passes for an "
                    "effect. Leave it out; qte() shows effects along the distribution.",
                    for_readers=True,
                )


def _follows(column: Column, values: Floats) -> bool:
    """Whether it is a function of the values that keeps their order, or cuts them in ranges."""
    order = np.argsort(values, kind="stable")
    codes, levels = pd.factorize(column.iloc[order], sort=True)
    if len(codes) - np.bincount(codes).max(initial=0) < _FEWEST_UNITS:
        return False
    steps = np.diff(codes)
    if steps[np.diff(values[order]) == 0].any():
        return False
    are_ranges = np.count_nonzero(steps) == len(levels) - 1 <= len(codes) / _FEWEST_UNITS
    return bool(are_ranges or (steps >= 0).all() or (steps <= 0).all())
