"""From t-ratios and their draws to a statistic and its p-value."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import TypeAlias

import numpy as np
from scipy import special

from drdid.inference.correction import Correction
from drdid.inference.intervals import NORMAL_DRAWS, MaxT, as_normal, spread
from drdid.numerics.arrays import Floats
from drdid.parallel.blas import one_blas_thread

TestResult: TypeAlias = tuple[float, float]
KINDS = ("combined", "max", "integral")


class TestStatistic(Enum):
    """A way of looking at a curve. The integral sums its t-ratios; the others take the largest."""

    POINTS = "max"
    INTEGRAL = "integral"
    WINDOWS = "averages over windows of rank"
    MEAN = "the mean"

    def counts_in(self, kind: str) -> bool:
        """Whether a kind of test uses it."""
        return kind in ("combined", self.value)


@dataclass(frozen=True)
class TRatios:
    """(m,) t-ratios on the normal scale, with their (B, m) draws and (m,) weights.

    Under the null the ratios are centred on `centre`.
    """

    ratios: Floats
    draws: Floats
    weights: Floats
    centre: Floats | float = 0.0

    @classmethod
    def of(
        cls, values: Floats, correction: Correction, weights: Floats | None, least: Floats | float
    ) -> "TRatios":
        """From (1 + B, m) quantities that are zero under the null, and their `least` spread."""
        deviations = values[1:] - values[0]
        scale = np.maximum(spread(deviations), least)
        weights = np.ones(len(scale)) if weights is None else weights
        return cls(on_normal_scale(values[0] / scale, correction), deviations / scale, weights)

    def in_views(self, kind: str) -> dict[TestStatistic, "TRatios"]:
        """The same ratios for their largest and for their integral, as far as `kind` asks."""
        return {
            view: self
            for view in (TestStatistic.POINTS, TestStatistic.INTEGRAL)
            if view.counts_in(kind)
        }

    def summed_up(self, view: TestStatistic, direction: int, normal: Floats) -> Floats:
        """(1 + N,): the largest ratio or their mean square, in the data and in `normal` draws."""
        ratios = np.empty((len(self.ratios), 1 + NORMAL_DRAWS), np.float32)
        ratios[:, 0], ratios[:, 1:] = self.ratios, normal.T
        if np.any(self.centre):
            ratios[:, 1:] += np.reshape(self.centre, (-1, 1))
        ratios = np.maximum(direction * ratios, 0.0) if direction else np.abs(ratios, out=ratios)
        if view is TestStatistic.INTEGRAL:
            return np.asarray(self.weights / max(self.weights.sum(), 1e-300) @ ratios**2)
        return np.asarray(ratios.max(axis=0), dtype=float)


def on_normal_scale(ratios: Floats, correction: Correction) -> Floats:
    """The normal t-ratios with the same p-values."""
    return np.asarray(np.sign(ratios) * correction.t_to_normal(np.abs(ratios)))


def summed_up(
    part: Mapping[TestStatistic, TRatios], direction: int = 0
) -> dict[TestStatistic, Floats]:
    """All that a test needs of one part: each view's statistic, in the data and in normal draws."""
    if not (part := {view: evidence for view, evidence in part.items() if evidence.ratios.size}):
        return {}
    ends = np.cumsum([len(evidence.ratios) for evidence in part.values()])
    normal = as_normal(np.hstack([evidence.draws for evidence in part.values()], dtype=np.float32))
    return {
        view: evidence.summed_up(view, direction, draws)
        for (view, evidence), draws in zip(part.items(), np.hsplit(normal, ends[:-1]), strict=True)
    }


@one_blas_thread()
def result_of_test(
    parts: Iterable[Mapping[TestStatistic, TRatios]], kind: str, direction: int = 0
) -> TestResult:
    """The test of all `parts` at once; given a `direction`, against that sign alone."""
    return joint_result([summed_up(part, direction) for part in parts], kind, direction)


def joint_result(
    parts: Sequence[Mapping[TestStatistic, Floats]], kind: str, direction: int = 0
) -> TestResult:
    """The same from parts that are `summed_up`.

    A combined test puts its views on one scale, by their own 5% critical values, and takes the
    largest. All views share their normal draws, so those give its p-value too.
    """
    totals: dict[TestStatistic, list[Floats]] = defaultdict(list)
    for part in parts:
        for view, statistic in part.items():
            totals[view].append(statistic)
    if not totals or any(np.isnan(each).any() for each in totals.values()):
        return np.nan, np.nan
    sides = 1 if direction else 2
    statistics = [
        np.sqrt(np.mean(each, axis=0)) if view is TestStatistic.INTEGRAL else np.max(each, axis=0)
        for view, each in totals.items()
    ]
    if kind == "integral":
        return float(statistics[0][0]), float(np.mean(statistics[0] >= statistics[0][0]))
    if kind == "combined":
        normal = -special.ndtri(0.05 / sides)
        statistics = [
            values * normal / max(np.quantile(values[1:], 0.95), 0.5 * normal)
            for values in statistics
        ]
    statistic, *draws = np.max(statistics, axis=0)
    return float(statistic), MaxT(np.sort(draws), sides).p_value(statistic)
