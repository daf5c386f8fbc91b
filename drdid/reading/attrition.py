"""Count the units of a panel that miss a period, and say when they can pass for an effect."""

from collections.abc import Sequence

import numpy as np

from drdid.core.notes import Notes
from drdid.core.options import Options, Roles
from drdid.numerics.arrays import Bools, Floats, Ints
from drdid.reading.terms import Outcome
from drdid.reading.timing import Timing

# Either of these calls for a warning: a share of a group past what ordinary panels lose, or a
# t-ratio in an outcome that chance gives once in 2,000 tries.
_MANY, _SELECTIVE = 0.08, 3.5


def seen_twice(
    unit: Ints, timing: Timing, keep: Bools, roles: Roles, options: Options, notes: Notes
) -> Bools:
    """The rows of units that can be in some comparison when incomplete ones are dropped."""
    groups = _groups(unit[keep], timing.take(keep))
    if any(incomplete.any() for _, incomplete in groups.values()):
        earlier = ", with whichever earlier rows they have" * (options.base == "all")
        notes.add(
            f"{_counted(groups, roles).removesuffix('.')}, and each comparison uses only "
            f"those seen in both of its periods{earlier}.",
            for_readers=True,
        )
    return np.asarray(np.bincount(unit)[unit] > 1)


def report(
    unit: Ints, timing: Timing, outcomes: Sequence[Outcome], roles: Roles, notes: Notes
) -> None:
    """Note any incomplete units. Warn if they are many, or differ from the others."""
    groups = _groups(unit, timing)
    if not any(incomplete.any() for _, incomplete in groups.values()):
        return
    means = [_unit_means(outcome.values, unit, timing) for outcome in outcomes]
    if any(
        incomplete.mean() >= _MANY
        or any(_differ(outcome_means[members], incomplete) for outcome_means in means)
        for members, incomplete in groups.values()
        if incomplete.any()
    ):
        notes.warn(
            f"{_counted(groups, roles)} Their rows were kept, so a change in who is observed can "
            "pass for an effect. attrition='drop' uses only units seen in both periods of a "
            "comparison.",
            for_readers=True,
        )
    else:
        notes.add(f"{_counted(groups, roles)} Their rows were kept.")


def _groups(unit: Ints, timing: Timing) -> dict[str, tuple[Ints, Bools]]:
    """The units of each group, and which of them miss a period."""
    seen, never = np.bincount(unit), len(timing.periods)
    treated = np.bincount(unit, timing.start < never) > 0
    members = {"treated": np.flatnonzero(treated), "control": np.flatnonzero(~treated & (seen > 0))}
    return {name: (units, seen[units] < never) for name, units in members.items() if units.size}


def _counted(groups: dict[str, tuple[Ints, Bools]], roles: Roles) -> str:
    counts = [
        f"{missing.sum():,} of {len(missing):,} {name}" for name, (_, missing) in groups.items()
    ]
    return f"{' and '.join(counts)} units of {roles.id!r} miss a period."


def _unit_means(values: Floats, unit: Ints, timing: Timing) -> Floats:
    """Each unit's mean distance from the means of its cells."""
    cell = timing.start * len(timing.periods) + timing.period
    centred = values - (np.bincount(cell, values) / np.maximum(np.bincount(cell), 1))[cell]
    return np.asarray(np.bincount(unit, centred) / np.maximum(np.bincount(unit), 1))


def _differ(means: Floats, incomplete: Bools) -> bool:
    first, second = means[incomplete], means[~incomplete]
    variance = max(means.var(), first.var()) / len(first) + second.var() / len(second)
    return bool((first.mean() - second.mean()) ** 2 > _SELECTIVE**2 * variance)
