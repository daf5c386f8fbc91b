"""The frames of effects on several outcomes and on their dependence."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, combinations
from typing import Any, Generic, TypeVar, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drdid.core.notes import listing
from drdid.errors import DrdidError, warn
from drdid.inference import curves, hypotheses
from drdid.inference.aggregate import Aggregate
from drdid.inference.binning import missed_by_bins
from drdid.inference.evidence import TestStatistic, TRatios, joint_result, summed_up
from drdid.inference.intervals import check_level
from drdid.inference.joint import (
    JointContrast,
    joint_cdfs,
    local_correlations,
    rank_correlations,
    raw_joint_cdfs,
)
from drdid.numerics.arrays import Floats
from drdid.numerics.caching import cached_property
from drdid.results import frames
from drdid.results.base import BaseResult
from drdid.results.correlations import Correlations
from drdid.results.effects import Effects
from drdid.results.frames import DISTRIBUTIONS, QUANTILES, long_frame
from drdid.results.grouping import By, Keys
from drdid.results.statistics import Names, Parameters

Margin = TypeVar("Margin", bound=Effects, covariant=True)


class _NoSuchOutcome(DrdidError, KeyError):
    """Both the package's error and the one that indexing is expected to raise."""

    __str__ = DrdidError.__str__


def _clipped(frame: pd.DataFrame) -> pd.DataFrame:
    """With the limits of correlations held within ±1, and those of their differences ±2."""
    largest_effect = np.where(frame["distribution"] == "difference", 2.0, 1.0)
    limits = [name for name in frame.columns if name.endswith(("_low", "_high"))]
    return frame.assign(
        **{name: np.clip(frame[name], -largest_effect, largest_effect) for name in limits}
    )


@dataclass(frozen=True, eq=False, repr=False)
class JointEffects(BaseResult, Generic[Margin]):
    """Every frame of a `JointResult`, whose outcomes are each a `Margin`."""

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names."""
        return tuple(grid.name for grid in self._record.grids)

    @property
    def core(self) -> dict[str, tuple[Any, Any]]:
        """The ends of each outcome's common support."""
        return {name: self[name].core for name in self.outcomes}

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or changed, what could not be estimated, and every warning."""
        return tuple(dict.fromkeys(note for margin in self._margins for note in margin.notes))

    def __getitem__(self, outcome: str) -> Margin:
        return self._margins[self._position(outcome)]

    def __iter__(self) -> Any:
        return iter(self.outcomes)

    def joint_cdf(
        self, pair: Sequence[str] | None = None, *, level: float = 0.95, by: By = None
    ) -> pd.DataFrame:
        """The treated and counterfactual P(Y ≤ y, Z ≤ z), under one band, and their difference.

        The grid has up to 20 thresholds of each outcome. At the last threshold of one, the
        values are the other's marginal CDF.

        Parameters
        ----------
        pair : (str, str), optional
            Two outcomes; by default every pair.
        level : float
            The confidence level of intervals and bands.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup", in place of their average.

        Examples
        --------
        >>> joint.joint_cdf()["distribution"].unique().tolist()
        ['treated', 'counterfactual', 'difference']
        """
        self._need_distribution("joint_cdf()")
        check_level(level)
        groups, blocks = self._record.groups(by), []
        for two in self._pairs(pair):
            contrasts = [self._contrast(aggregate, two) for _, aggregate in groups]
            results = joint_cdfs(contrasts, level, paper=self._record.rules.method.has_papers_band)
            blocks += [
                (keys | self._grid_keys(two, name), columns)
                for (keys, _), three in zip(groups, results, strict=True)
                for name, columns in zip(DISTRIBUTIONS, three, strict=True)
            ]
        return self._oriented(long_frame(blocks, frames.CURVE), pair)

    def dependence(self, *, level: float = 0.95, by: By = None) -> pd.DataFrame:
        """Kendall's τ-b and Spearman's ρ: treated, counterfactual and their difference.

        The treated values are the sample's own. The difference compares both distributions on
        the joint grid, net of what its bins do to each, and the counterfactual is the treated value
        less the difference. Each `p_value` tests that its own row is zero. The last two are
        `extrapolated` if the mean of either outcome is.

        Parameters
        ----------
        level : float
            The confidence level of intervals and bands.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup", in place of their average.

        Examples
        --------
        >>> joint.dependence()[["pair", "measure", "distribution"]].head(3)
           pair  measure    distribution
        0  y, z  kendall         treated
        1  y, z  kendall  counterfactual
        2  y, z  kendall      difference
        """
        self._need_distribution("dependence()")
        check_level(level)
        groups = self._record.groups(by)
        blocks: list[tuple[Keys, curves.Columns]] = []
        samples = np.array([self._correlations.of(aggregate) for _, aggregate in groups])
        rows = {"measure": np.repeat(["kendall", "spearman"], 3), "distribution": DISTRIBUTIONS * 2}
        for number, two in enumerate(self._pairs(None)):
            both = zip(groups, samples[:, number], strict=True)
            draws = [self._dependence(aggregate, two, sample) for (_, aggregate), sample in both]
            columns = curves.scalars(
                draws, [aggregate.correction for _, aggregate in groups], level
            )
            keyed = (keys | {"pair": self._name(two)} | rows for keys, _ in groups)
            marked = zip(columns, self._marks(by, two), strict=True)
            blocks += zip(
                keyed, (each | {frames.MARK: marks} for each, marks in marked), strict=True
            )
        frame = long_frame(
            blocks, (*(frames.EFFECT_CURVE if by else frames.EFFECT), frames.MARK, frames.DF)
        )
        return _clipped(frame)

    def local_correlation(
        self, pair: Sequence[str] | None = None, *, level: float = 0.95, by: By = None
    ) -> pd.DataFrame:
        """The local Gaussian correlation of each joint CDF, within the outcomes' cores.

        At (y, z) it is the correlation of the bivariate normal that has the same four quadrant
        probabilities. It describes the treated rows as a whole, not given the covariates.

        Parameters
        ----------
        pair : (str, str), optional
            Two outcomes; by default every pair.
        level : float
            The confidence level of intervals and bands.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup", in place of their average.

        Examples
        --------
        >>> bool(joint.local_correlation()["estimate"].between(-2, 2).all())
        True
        """
        self._need_distribution("local_correlation()")
        check_level(level)
        blocks = []
        for two in self._pairs(pair):
            for keys, aggregate in self._record.groups(by):
                inside, three = local_correlations(self._contrast(aggregate, two))
                for name, draws in zip(DISTRIBUTIONS, three, strict=True):
                    columns = curves.scalars([draws], [aggregate.correction], level)[0]
                    blocks.append((keys | self._grid_keys(two, name, inside), columns))
        if (frame := long_frame(blocks, frames.POINTWISE)).empty:
            warn(
                "There is no local correlation to show: at no pair of thresholds do both "
                "distributions have enough supported rows on each side. Use dependence(), or pool "
                "more rows."
            )
        return self._oriented(_clipped(frame), pair)

    def tidy(
        self,
        q: ArrayLike = QUANTILES,
        *,
        level: float = 0.95,
        by: By = None,
        relative: bool = False,
        statistic: Names = None,
        **parameters: Unpack[Parameters],
    ) -> pd.DataFrame:
        """Every outcome's mean and quantile effects, then the effects on dependence.

        If `relative`, the outcomes' effects are shares of the counterfactual.

        Parameters
        ----------
        q : float or sequence of float
            Quantile levels, between 0 and 1.
        level : float
            The confidence level of intervals and bands.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup", in place of their average.
        relative : bool
            Give effects as shares of the counterfactual's absolute value.
        statistic : str, callable or a list of them, optional
            Any of `effect`'s, in place of the mean. Quantiles then follow only if `q` is given.
        **parameters
            The `line`, `aversion` or `top` of those statistics.

        Examples
        --------
        >>> joint.tidy([0.5])["term"].tolist()
        ['mean', 'q0.5', 'mean', 'q0.5', 'kendall', 'spearman']
        """
        parts = [
            margin.tidy(q, level=level, by=by, relative=relative, statistic=statistic, **parameters)
            for margin in self._margins
        ]
        if self._record.rules.method.means_only or statistic is not None:
            return frames.stacked(parts)
        dependence = self.dependence(level=level, by=by).query("distribution == 'difference'")
        renamed = dependence.rename(columns={"pair": "outcome", "measure": "term"})
        return frames.stacked([*parts, renamed[parts[0].columns]])

    def test(
        self, hypothesis: str | None = None, *, by: By = None, kind: str = "combined"
    ) -> pd.DataFrame:
        """Test "no_effect" on the joint distribution of every pair, or no "pretrend" in it.

        `kind` is as in `Result.test`; "combined" also looks at each outcome's mean and windows of
        rank. With two outcomes, "max" rejects when the difference's band in `joint_cdf` leaves
        zero. For the tests of one outcome, use ``fit["y"].test()``.

        Parameters
        ----------
        hypothesis : {None, "no_effect", "pretrend"}
            By default all that the fit can test.
        by : str or list of str, optional
            Test all event times, cohorts or cells at once, and then each by itself.
        kind : {"combined", "max", "integral"}
            How the evidence over the distribution is summed up.

        Examples
        --------
        >>> joint.test()["hypothesis"].tolist()
        ['no_effect']
        """
        names = self._test_names(hypothesis, kind, ["no_effect"])
        return self._verdicts(names, by, kind)

    def _test(self, name: str, by: By, kind: str) -> tuple[float, float]:
        aggregates = [aggregate for _, aggregate in self._record.groups(by)]
        aggregates = self._record.pretrend_averages() if name == "pretrend" else aggregates
        largest = hypotheses.LargestPoint()

        def read(aggregate: Aggregate) -> list[dict[TestStatistic, Floats]]:
            return list(map(summed_up, self._evidence(aggregate, kind, largest)))

        return joint_result(list(chain.from_iterable(self._record.map(read, aggregates))), kind)

    @property
    @abstractmethod
    def _margins(self) -> Sequence[Margin]:
        """Each outcome by itself."""

    @cached_property
    def _correlations(self) -> Correlations:
        return Correlations(self._record)

    def _evidence(
        self, aggregate: Aggregate, kind: str, largest: hypotheses.LargestPoint
    ) -> Iterator[dict[TestStatistic, TRatios]]:
        """That of one average against no effect: in every pair and, if combined, every outcome."""
        if (correction := aggregate.correction) is None:
            return
        for two in self._pairs(None):
            pair = self._contrast(aggregate, two, censored=True)
            if TestStatistic.POINTS.counts_in(kind):
                yield {TestStatistic.POINTS: largest(pair.difference, correction)}
            if TestStatistic.INTEGRAL.counts_in(kind):
                yield {
                    TestStatistic.INTEGRAL: hypotheses.components(
                        pair.raw, pair.supported, correction
                    )
                }
        for outcome in range(len(self.outcomes)):
            if self._record.rules.method.means_only:
                yield hypotheses.of_the_mean(aggregate.contrast(outcome), correction, kind)
            elif kind == "combined":
                yield hypotheses.shifts(aggregate.contrast(outcome).censored, correction)

    def _marks(self, by: By, two: tuple[int, int]) -> list[Floats]:
        """(6,) for each group: marked if an outcome's mean is, but never the treated's own."""
        marks = []
        for each in zip(*(self._record.margins[at].contrasts(by) for at in two), strict=True):
            modelled = np.array([*(side.is_modelled for side in each[0].sides), True] * 2)
            marks.append(modelled * any(contrast.is_mean_marked for contrast in each))
        return marks

    def _dependence(self, aggregate: Aggregate, two: tuple[int, int], sample: Floats) -> Floats:
        """(1 + B, 6): τ and then ρ, each treated, counterfactual and their difference."""
        both, observed = self._on_the_grid(aggregate, two), aggregate.as_observed
        offset = (
            sample - (both if observed is aggregate else self._on_the_grid(observed, two))[0][0]
        )
        treated, counterfactual = (
            np.clip(side + offset, -1, 1) if any(aggregate.modelled(at)) else side + offset
            for at, side in enumerate(both)
        )
        three = np.stack([treated, counterfactual, treated - counterfactual], axis=2)
        return three.reshape(len(three), -1)

    def _on_the_grid(self, aggregate: Aggregate, two: tuple[int, int]) -> list[Floats]:
        """(1 + B, 2) for each side: τ and ρ."""
        # Before sorting, which moves a joint CDF and its marginals by different amounts.
        raw = raw_joint_cdfs(aggregate, self._pairs(None).index(two), two)
        both = list(map(rank_correlations, raw))
        if not self._record.rules.unbinned_correlations:
            return both
        return list(map(np.add, both, missed_by_bins(aggregate, two, [cdf[0] for cdf in raw])))

    def _deviations(self, levels: Floats, by: By) -> list[Floats]:
        blocks = [block for margin in self._margins for block in margin._deviations(levels, by)]
        for number, two in enumerate(self._pairs(None)):
            for _, aggregate in self._record.groups(by):
                draws = self._dependence(aggregate, two, self._correlations.of(aggregate)[number])[
                    :, 2::3
                ]
                blocks.append(draws[1:] - draws[0])
        return blocks

    def _position(self, outcome: str) -> int:
        if outcome not in self.outcomes:
            raise _NoSuchOutcome(
                f"There is no outcome {outcome!r}; they are {listing(self.outcomes)}."
            )
        return self.outcomes.index(outcome)

    def _pairs(self, pair: Sequence[str] | None) -> list[tuple[int, int]]:
        if pair is None:
            pairs = list(combinations(range(len(self.outcomes)), 2))
            return [] if self._record.rules.method.means_only else pairs
        if isinstance(pair, str) or len(pair) != 2 or pair[0] == pair[1]:
            raise DrdidError(
                f"pair={pair!r} must name two of {listing(self.outcomes)}, in a tuple."
            )
        first, second = sorted(map(self._position, pair))
        return [(first, second)]

    def _name(self, two: tuple[int, int]) -> str:
        return ", ".join(self.outcomes[outcome] for outcome in two)

    def _contrast(
        self, aggregate: Aggregate, two: tuple[int, int], **options: bool
    ) -> JointContrast:
        return JointContrast.of(aggregate, self._pairs(None).index(two), two, **options)

    def _grid_keys(
        self, two: tuple[int, int], name: str, inside: Any = slice(None)
    ) -> dict[str, Any]:
        grids = [self._record.grids[outcome] for outcome in two]
        mesh = np.meshgrid(*(grid.thresholds[grid.joint] for grid in grids), indexing="ij")
        y, z = (
            frames.labelled(values.ravel()[inside], self._record.labels[outcome])
            for values, outcome in zip(mesh, two, strict=True)
        )
        pair = {"pair": self._name(two)} if len(self.outcomes) > 2 else {}
        return pair | {"distribution": name, "y": y, "z": z}

    def _oriented(self, frame: pd.DataFrame, pair: Sequence[str] | None) -> pd.DataFrame:
        """Put the first outcome of the user's pair in the column y."""
        if pair is None or self._position(pair[0]) < self._position(pair[1]):
            return frame
        renamed = {"pair": ", ".join(pair)} if "pair" in frame else {}
        return frame.assign(y=frame["z"], z=frame["y"], **renamed)
