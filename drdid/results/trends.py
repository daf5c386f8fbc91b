"""Find the earlier steps in a study's bias, whatever base its pre-treatment effects have."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drdid.core.estimates import ComparisonEstimate
from drdid.core.pools import FEW_CLUSTERS
from drdid.core.record import Design
from drdid.errors import DrdidError
from drdid.inference.aggregate import Aggregate
from drdid.inference.backtest import History
from drdid.inference.effect_vector import EffectVector
from drdid.inference.sensitivity import Sensitivity
from drdid.inference.statistics import Statistic
from drdid.numerics.arrays import Floats
from drdid.reading.calendar import Calendar
from drdid.reading.cohorts import UNEVEN
from drdid.results.record import GroupedRecord

# A cohort within a subgroup.
Cohort = tuple[int, ...]


class Step(NamedTuple):
    """The effect at an earlier `event` time, less any `former` one from the same base.

    `length` is the time that it spans, and `size` the weight of the cohorts that it covers.
    """

    event: int
    later: Aggregate
    former: Aggregate | None
    length: float
    size: float

    def effect(self, record: GroupedRecord, statistics: Sequence[Statistic]) -> EffectVector:
        """On some statistics."""
        later = EffectVector.of(record.contrast(self.later), statistics)
        if self.former is None:
            return later
        former = EffectVector.of(record.contrast(self.former), statistics)
        # The base itself has no error, and so takes no degrees of freedom.
        return replace(later - former, df=np.fmin(later.df, former.df))


class Steps(NamedTuple):
    """Those that are `used`, and those too `thin` for that."""

    used: list[Step]
    thin: list[Step]


def earlier_steps(record: GroupedRecord, cohorts: set[Cohort] | None = None) -> Steps:
    """Those of all cohorts, or of some; within a window or, if it has none, before it.

    The earliest event times have only the latest cohorts. A step is mostly noise, and is too thin,
    if it has few treated clusters and under half of those of the fullest.
    """
    steps: list[Step] = []
    for listed in [record.backdated] if record.weights else [record.comparisons, record.outside]:
        steps = steps or _steps(
            record, [c for c in listed if not cohorts or c.name[:-1] in cohorts]
        )
    clusters = [step.later.clusters[1] for step in steps]
    fewest = min(max(clusters, default=0) / 2, FEW_CLUSTERS) - 1e-9
    both = list(zip(steps, clusters, strict=True))
    return Steps([s for s, n in both if n >= fewest], [s for s, n in both if n < fewest])


def _steps(record: GroupedRecord, comparisons: Sequence[ComparisonEstimate]) -> list[Step]:
    earlier = {c.name: c for c in comparisons if c.event < -record.options.anticipation}
    sizes = {c.name[:-1]: c.size.estimate.item() for c in earlier.values()}
    is_fixed, lengths = record.options.base == "fixed", np.diff(_times(record.design))
    by_event: dict[int, list[tuple[ComparisonEstimate, ComparisonEstimate | None]]] = {}
    for name, comparison in earlier.items():
        former = earlier.get((*name[:-1], comparison.period - 1))
        if former or not is_fixed:
            former = former if is_fixed or record.weights else None
            by_event.setdefault(comparison.event, []).append((comparison, former))
    steps = []
    for event, pairs in sorted(by_event.items()):
        # Backdated cohorts may begin at different event times; those that go on make the step.
        pairs = [pair for pair in pairs if pair[1]] or pairs
        later, before = record.aggregate([c for c, _ in pairs]), [c for _, c in pairs if c]
        length = float(later.shares[:, 0] @ lengths[[c.period - 1 for c, _ in pairs]])
        size = sum(sizes[c.name[:-1]] for c, _ in pairs)
        steps.append(Step(event, later, record.aggregate(before) if before else None, length, size))
    return steps


def history_of(
    record: GroupedRecord, steps: Sequence[Step], statistics: Sequence[Statistic]
) -> History:
    """That of some statistics."""
    sizes, lengths = np.array([(step.size, step.length) for step in steps]).T
    effects = record.map(lambda step: step.effect(record, statistics), steps)
    return History(effects, lengths, sizes / sizes.sum())


def reach_of(record: GroupedRecord, average: Aggregate) -> tuple[Floats, Floats]:
    """By event time: the share of an `average` that spans each step, and the step's length."""
    lengths = np.append(0.0, np.diff(_times(record.design)))
    periods, (reach, spans) = np.arange(len(lengths)), np.zeros((2, 2 * len(lengths)))
    for comparison, share in zip(average.comparisons, average.shares[:, 0], strict=True):
        last = comparison.cohort - 1 - record.options.anticipation
        first, end = sorted((last if record.weights else comparison.base, comparison.period))
        spanned = 1.0 * ((periods > first) & (periods <= end))
        if record.options.base == "all" and not record.weights and comparison.period > last:
            spanned[: first + 1] = periods[: first + 1] / (first + 1)
        events = periods + len(lengths) - comparison.cohort
        reach[events] += share * spanned
        spans[events] += share * spanned * lengths
    return reach, spans / np.maximum(reach, 1e-300)


def sensitivity_of(
    record: GroupedRecord,
    steps: Sequence[Step],
    effect: EffectVector,
    limits: tuple[Floats, Floats],
    statistics: Sequence[Statistic],
    level: float,
) -> Sensitivity:
    """That of a record's average `effect` on some statistics."""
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
            [shares @ (np.maximum(earlier - 1 - (last - s.event), 0) / earlier) for s in steps]
        )
    elapsed = _times(record.design)
    spans = [elapsed[c.period] - elapsed[c.cohort + last] for c in average.comparisons]
    horizon = shares @ spans / np.array([step.length for step in steps])
    return Sensitivity(
        effect,
        limits,
        level,
        [step.effect(record, statistics) for step in steps],
        horizon,
        pooled,
    )


def _times(design: Design) -> Floats:
    """The design's `elapsed`, in which steps that differ only as months do count as equal."""
    elapsed = design.elapsed
    if elapsed is None:
        elapsed = Calendar(design.time, list(design.periods), None).elapsed
    is_even = (np.abs(np.diff(elapsed) - 1) <= UNEVEN).all()
    return np.arange(len(elapsed), dtype=float) if is_even else elapsed
