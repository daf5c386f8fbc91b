"""The frames of effects on one outcome."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from numbers import Real
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drdid.core.notes import Label
from drdid.errors import DrdidError, warn
from drdid.inference import curves, hypotheses, quantiles
from drdid.inference import statistics as measures
from drdid.inference.aggregate import Aggregate
from drdid.inference.contrast import Contrast
from drdid.inference.curves import Band
from drdid.inference.effect_vector import EffectVector
from drdid.inference.intervals import check_level
from drdid.inference.quantiles import QuantileEffect, RelativeEffect
from drdid.inference.statistic_effects import StatisticEffect, statistic_columns
from drdid.inference.statistics import Statistic
from drdid.numerics.arrays import Floats
from drdid.numerics.caching import cached_property
from drdid.results import frames, shares, statistics
from drdid.results.assumption import depends_on_assumption
from drdid.results.base import BaseResult
from drdid.results.bounds import bounds
from drdid.results.coefficients import coefficients
from drdid.results.frames import DF, DISTRIBUTIONS, MARK, QUANTILES, long_frame
from drdid.results.grouping import By, Keys, key_names
from drdid.results.remarks import remarks, unequal_timing
from drdid.results.rows import Rows
from drdid.results.statistics import AVERSION, TOP, Named, Names, Parameters

_HYPOTHESES = ("no_effect", "constant_effect", "increase", "decrease", "monotonicity")
DECILES = tuple(tenth / 10 for tenth in range(1, 10))


@dataclass(frozen=True, eq=False, repr=False)
class Effects(BaseResult):
    """Every frame of a `Result`."""

    @property
    def outcome(self) -> str:
        """The outcome's name."""
        return self._record.grids[0].name

    @property
    def core(self) -> tuple[Any, Any]:
        """The lowest and highest threshold at which the model is fitted, in any comparison."""
        ends = np.array(
            [comparison.outcomes[0].common_support for comparison in self._record.comparisons]
        )
        low, high = self._values(
            self._record.grids[0].thresholds[[ends.min(), ends.max()]]
        ).tolist()
        return low, high

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or changed, what could not be estimated, and every warning."""
        return (*self._record.notes, *remarks(self._record, self._contrasts(None)[1][0]))

    def cdf(self, *, level: float = 0.95, by: By = None) -> pd.DataFrame:
        """The treated and counterfactual CDFs at the thresholds, under one joint band.

        Parameters
        ----------
        level : float
            The confidence level of intervals and bands.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup", in place of their average.

        Examples
        --------
        >>> fit.cdf().columns.tolist()[:3]
        ['distribution', 'y', 'estimate']
        """
        self._need_distribution("cdf()")
        keys, contrasts = self._contrasts(by, level)
        grid = self._record.grids[0]
        y = self._values(grid.thresholds[: grid.shown])
        blocks = (
            (key | {"distribution": name, "y": y}, {c: v[: grid.shown] for c, v in columns.items()})
            for key, both in zip(keys, curves.cdfs(contrasts, level), strict=True)
            for name, columns in zip(DISTRIBUTIONS, both, strict=False)
        )
        return long_frame(blocks, frames.CURVE)

    def dte(
        self, y: ArrayLike | None = None, *, level: float = 0.95, by: By = None
    ) -> pd.DataFrame:
        """The treated less the counterfactual CDF, at the thresholds or at any values `y`.

        A negative effect at y means that the treatment moved mass above y.

        Parameters
        ----------
        y : float or sequence, optional
            Values of the outcome; by default the thresholds.
        level : float
            The confidence level of intervals and bands.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup", in place of their average.

        Examples
        --------
        >>> fit.dte([10, 20])["y"].tolist()
        [10.0, 20.0]
        """
        self._need_distribution("dte()")
        keys, contrasts = self._contrasts(by, level)
        grid = self._record.grids[0]
        points = (
            grid.thresholds[: grid.shown] if y is None else frames.as_points(y, self._labels, "y")
        )
        columns = curves.distributional_effects(contrasts, points, level)
        keyed = (key | {"y": self._values(points)} for key in keys)
        return long_frame(zip(keyed, columns, strict=True), (*frames.EFFECT_CURVE, DF))

    def qte(
        self,
        q: ArrayLike = QUANTILES,
        *,
        level: float = 0.95,
        by: By = None,
        relative: bool = False,
        smooth: float = 0.0,
    ) -> pd.DataFrame:
        """Quantile effects, with the `treated` and `counterfactual` quantiles beside them.

        The band holds over all quantiles from 0.1 to 0.9 and any others in `q`. Where both
        distributions sit on one mass point, the draws cannot see an effect and its uncertainty
        is NaN. For an ordered categorical outcome, effects count steps between levels. If
        `relative`, they are shares of the counterfactual quantiles' absolute values.

        With `smooth`, each quantile is averaged over the levels within that distance on either
        side, as far as 0 and 1. Intervals and bands are then for those averages, and in a panel
        are much narrower.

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
        smooth : float
            Average each quantile effect over the levels within this distance, at most 0.5.

        Examples
        --------
        >>> fit.qte([0.25, 0.75], level=0.9)["treated"].tolist()
        [11.5, 22.5]
        """
        self._need_distribution("qte()")
        keys, contrasts = self._contrasts(by, level)
        levels = frames.as_levels(q)
        self._check_relative(relative)
        self._check_smooth(smooth)
        columns = quantiles.quantile_effects(
            contrasts, levels, level, relative=relative, smooth=smooth or 0.0
        )
        if relative:
            self._explain_shares(by, columns, frames.terms(levels))
        keyed = (key | {"quantile": levels} for key in keys)
        frame = long_frame(
            zip(keyed, columns, strict=True),
            (*frames.EFFECT_CURVE, *DISTRIBUTIONS[:2], MARK, DF),
        )
        values = {name: self._values(frame[name].to_numpy()) for name in DISTRIBUTIONS[:2]}
        return frames.described(frame.assign(**values), self.outcome, level, relative=relative)

    def quantiles(
        self, q: ArrayLike = QUANTILES, *, level: float = 0.95, by: By = None
    ) -> pd.DataFrame:
        """The treated and counterfactual quantiles, with limits that invert those of `cdf`.

        Parameters
        ----------
        q : float or sequence of float
            Quantile levels, between 0 and 1.
        level : float
            The confidence level of intervals and bands.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup", in place of their average.

        Examples
        --------
        >>> fit.quantiles([0.5])["distribution"].tolist()
        ['treated', 'counterfactual']
        """
        self._need_distribution("quantiles()")
        keys, contrasts = self._contrasts(by, level)
        levels = frames.as_levels(q)
        blocks = (
            (key | {"distribution": name, "quantile": levels}, columns)
            for key, both in zip(
                keys, quantiles.quantile_functions(contrasts, levels, level), strict=True
            )
            for name, columns in zip(DISTRIBUTIONS, both, strict=False)
        )
        frame = long_frame(blocks, frames.CURVE)
        values = [name for name in frames.CURVE if name != "std_error"]
        return frame.assign(**{name: self._values(frame[name].to_numpy()) for name in values})

    def att(self, *, level: float = 0.95, by: By = None, relative: bool = False) -> pd.DataFrame:
        """The effect on the mean; if `relative`, as a share of the counterfactual's size.

        Parameters
        ----------
        level : float
            The confidence level of intervals and bands.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup", in place of their average.
        relative : bool
            Give effects as shares of the counterfactual's absolute value.

        Examples
        --------
        >>> fit.att().columns.tolist()
        ['estimate', 'std_error', 'conf_low', 'conf_high', 'p_value', 'extrapolated', 'df']
        """
        return self.effect("mean", level=level, by=by, relative=relative).drop(
            columns=["statistic", *DISTRIBUTIONS[:2]]
        )

    def effect(
        self,
        *statistic: Named,
        line: object = None,
        aversion: float = AVERSION,
        top: float = TOP,
        level: float = 0.95,
        by: By = None,
        relative: bool = False,
    ) -> pd.DataFrame:
        """The effect on statistics of the distribution: `treated` less `counterfactual`.

        One that is undefined, as the Gini of a negative outcome is, gives NaN and a warning.

        Parameters
        ----------
        *statistic : str, float or callable
            By default "mean", "variance", "sd" and "iqr". The others are:

            - a quantile, as "median", "q0.25" or 0.25; or a ratio of percentiles, as "90/50";
            - "gini", "theil", "atkinson", "var_log" (the variance of logs) and "top_share";
            - at a `line`: "share_below", "poverty_gap", "poverty_severity" and "mean_above";
            - a function of ``(values, probabilities)`` that returns a number.
        line : optional
            A value of the outcome; below and above are strict. A list gives a row for each, and the
            column `line`.
        aversion : float
            Atkinson's aversion to inequality. From 1 up, it needs a positive outcome.
        top : float
            The part of the distribution whose share of the total is "top_share".
        level : float
            The confidence level of intervals and bands.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup", in place of their average.
        relative : bool
            Divide effects by the absolute value of the counterfactual. A warning says where that is
            zero or near it, or if the outcome is a logarithm.

        Examples
        --------
        >>> def above_30(values, probabilities):
        ...     return probabilities[values > 30].sum()
        >>> fit.effect("gini", "share_below", above_30, line=10)["statistic"].tolist()
        ['gini', 'share_below', 'above_30']
        """
        usual = ("mean", "variance", "sd", "iqr")[
            : 1 if self._record.rules.method.means_only else 4
        ]
        names = [name for each in statistic or usual for name in statistics.as_list(each)]
        chosen = statistics.read(
            self._record, names, {"line": line, "aversion": aversion, "top": top}
        )
        keyed: dict[str, Any] = {"statistic": [each.name for each in chosen]}
        if np.ndim(np.asarray(line, dtype=object)):
            keyed["line"] = self._values(np.array([each.line for each in chosen]))
        rows = self._rows(chosen, level, by, relative, banded=bool(by))
        blocks = ((key | keyed, columns) for key, columns in zip(*rows.warned(), strict=True))
        frame = long_frame(
            blocks, (*(frames.EFFECT_CURVE if by else frames.EFFECT), *DISTRIBUTIONS[:2], MARK, DF)
        )
        return self._described(frame, chosen, level, relative=relative)

    def lorenz(self, p: ArrayLike = DECILES, *, level: float = 0.95, by: By = None) -> pd.DataFrame:
        """The effect on the share of the total that the lowest `p` of the treated have.

        `treated` and `counterfactual` are the two Lorenz curves. A positive effect means less
        inequality there. The band is uniform over `p`, and over the multiples of 0.05.

        Parameters
        ----------
        p : float or sequence of float
            Shares of the population, from 0 to 1.
        level : float
            The confidence level of intervals and bands.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup", in place of their average.

        Examples
        --------
        >>> fit.lorenz([0.5, 1])["treated"].round(2).tolist()
        [0.31, 1.0]
        """
        keys, contrasts = self._contrasts(by, level)
        statistics.read(self._record, ["gini"], {})  # It needs what a Gini needs.
        ranks = frames.as_points(p, None, "p")
        if ranks.min() < 0 or ranks.max() > 1:
            raise DrdidError(f"p={p!r} must lie from 0 to 1, as in p=[0.2, 0.5, 0.8].")
        everywhere = np.union1d(ranks, np.arange(1, 20) / 20)
        ordinates = list(map(measures.lorenz_ordinate, everywhere.tolist()))
        effects = [StatisticEffect.of(contrast, ordinates) for contrast in contrasts]
        for text in statistics.undefined(self.outcome, (effect.reasons for effect in effects)):
            warn(text)
        columns, at = (
            statistic_columns(effects, level, band="curve"),
            everywhere.searchsorted(ranks),
        )
        blocks = (
            (key | {"p": ranks}, {name: values[at] for name, values in each.items()})
            for key, each in zip(keys, columns, strict=True)
        )
        frame = long_frame(blocks, (*frames.EFFECT_CURVE, *DISTRIBUTIONS[:2], MARK, DF))
        return frames.described(frame, self.outcome, level)

    def coef(self, *, level: float = 0.95) -> pd.DataFrame:
        """The coefficients at each fitted threshold, in the covariates' own units.

        `block` is "alpha" (level), "beta" (time), "gamma" (group), "theta" (the pooled fit's
        effect) or "delta" (the treated place's trend, in a triple difference). A positive
        coefficient raises P(Y ≤ y), so goes with lower outcomes. Each band is uniform over the
        thresholds of one term. With many periods there is a set per comparison.

        Parameters
        ----------
        level : float
            The confidence level of intervals and bands.

        Examples
        --------
        >>> fit.coef()["block"].unique().tolist()
        ['alpha', 'beta', 'gamma']
        """
        self._need_distribution("coef()")
        check_level(level)
        return coefficients(self._record, level)

    def bounds(self, q: ArrayLike = QUANTILES, *, by: By = None) -> pd.DataFrame:
        """For changes-in-changes, the `lower` and `upper` bound of each effect.

        With ties that estimator identifies only bounds. `att` and `qte` then give the lower one.

        Parameters
        ----------
        q : float or sequence of float
            Quantile levels, between 0 and 1.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup", in place of their average.

        Examples
        --------
        >>> from drdid import drdid
        >>> changes = drdid("fte ~ 1", stores, group="nj", time="post", method="cic", draws=0)
        >>> changes.bounds([0.5])["term"].tolist()
        ['mean', 'q0.5']
        """
        return bounds(self._record, frames.as_levels(q), by)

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
        """The mean and quantile effects in one frame, keyed by `outcome` and `term`.

        If `relative`, they are shares of the counterfactual, as in `att` and `qte`.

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
        >>> fit.tidy()["term"].tolist()
        ['mean', 'q0.1', 'q0.25', 'q0.5', 'q0.75', 'q0.9']
        """
        chosen = statistics.terms(self._record, q, statistic, parameters)
        rows = self._rows(chosen, level, by, relative)
        rows.warned()
        frame = rows.frame(self.outcome).drop(columns=list(DISTRIBUTIONS[:2]))
        return self._described(frame, chosen, level, relative=relative)

    def test(
        self, hypothesis: str | None = None, *, by: By = None, kind: str = "combined"
    ) -> pd.DataFrame:
        """Test hypotheses about the whole distribution. A small p-value speaks against one.

        Each is named for what it claims, which the column `null` states in words. So if outcomes
        rose, "increase" has a large p-value and "decrease" a small one.

        Parameters
        ----------
        hypothesis : str, optional
            By default all of these:

            - "no_effect": the two CDFs are equal.
            - "constant_effect": the quantile effects from 0.1 to 0.9 are equal.
            - "increase": no quantile fell, so the treated distribution dominates, weakly.
            - "decrease": no quantile rose.
            - "monotonicity": before sorting, the counterfactual falls over no interval.
            - "equal_effects", given subgroups: their mean and quantile effects are the same.
            - "pretrend", given two untreated periods: all pre-treatment effects are zero. With
              synthetic weights the policy is backdated.
        by : str or list of str, optional
            Test all event times, cohorts or cells at once, and not their average. The keys of those
            rows are "all", and a row follows for each group by itself.
        kind : {"combined", "max", "integral"}
            "max" looks for the threshold with the most evidence, and rejects "no_effect" when the
            band of `dte` leaves zero. "integral" sums the evidence over the distribution, which
            finds a shift or a change in spread. "combined" is one test of both, of the mean, and
            of averages over windows of rank, and has nearly the power of the best.

        Examples
        --------
        >>> fit.test("no_effect").columns.tolist()
        ['hypothesis', 'statistic', 'p_value', 'null']
        >>> len(fit.test(kind="integral"))
        5
        """
        split = bool(self._record.design.subgroups) or hypothesis == "equal_effects"
        names = self._test_names(hypothesis, kind, [*_HYPOTHESES, *["equal_effects"] * split])
        return self._verdicts(names, by, kind)

    def _test(self, name: str, by: By, kind: str) -> tuple[float, float]:
        record, contrasts = self._record, [] if name == "pretrend" else self._contrasts(by)[1]
        tests = {
            "no_effect": lambda: hypotheses.no_effect(contrasts, kind),
            "constant_effect": lambda: hypotheses.constant_effect(contrasts, kind),
            "increase": lambda: hypotheses.no_effect(contrasts, kind, 1),
            "decrease": lambda: hypotheses.no_effect(contrasts, kind, -1),
            "monotonicity": lambda: hypotheses.monotonicity(record.as_observed(by), kind),
            "equal_effects": lambda: hypotheses.equal_effects(
                [list(group.values()) for _, group in self._subgroups(by)],
                np.array(QUANTILES),
                kind,
            ),
            "pretrend": lambda: hypotheses.no_pretrend(
                record.pretrend_averages(), partial(record.contrast, keep=False), kind, record.map
            ),
        }
        return tests[name]()

    @property
    def _labels(self) -> tuple[Label, ...] | None:
        return self._record.labels[0]

    def _values(self, values: Any) -> Any:
        return frames.labelled(values, self._labels)

    def _contrasts(self, by: By, level: float = 0.95) -> tuple[list[Keys], list[Contrast]]:
        check_level(level)
        return [keys for keys, _ in self._record.groups(by)], self._record.contrasts(by)

    @cached_property
    def _quantile_effects(self) -> dict[object, list[QuantileEffect]]:
        """Those of the last table, whose confidence levels share them."""
        return {}

    def _rows(
        self,
        chosen: Sequence[Statistic],
        level: float,
        by: By,
        relative: bool = False,
        *,
        banded: bool = False,
    ) -> Rows:
        """The one path from any statistics to their effects."""
        keys, contrasts = self._contrasts(by, level)
        self._check_relative(relative and any(each.level for each in chosen))
        is_quantile = np.array([each.level is not None for each in chosen])
        levels = np.array([each.level for each in compress(chosen, is_quantile)], dtype=float)
        parts: list[list[curves.Columns]] = []
        doubts: list[str] = []
        if others := list(compress(chosen, ~is_quantile)):
            effects = [StatisticEffect.of(contrast, others) for contrast in contrasts]
            band: Band = "each" if banded else None
            parts.append(statistic_columns(effects, level, relative=relative, band=band))
            doubts += statistics.undefined(self.outcome, (effect.reasons for effect in effects))
            doubts += depends_on_assumption(self._record, others)
        if levels.size and banded:
            parts.append(quantiles.quantile_effects(contrasts, levels, level, relative=relative))
        elif levels.size:
            parts.append(self._pointwise(levels, level, by, relative))
        order = np.argsort(np.argsort(is_quantile, kind="stable"))
        blocks = [
            {name: np.concatenate([part[name] for part in each])[order] for name in each[0]}
            for each in zip(*parts, strict=True)
        ]
        if relative:
            self._explain_shares(by, blocks, [each.name for each in chosen])
        return Rows(chosen, keys, blocks, doubts)

    def _pointwise(
        self, levels: Floats, level: float, by: By, relative: bool
    ) -> list[curves.Columns]:
        """Quantile effects without their band, which would take many more quantiles."""
        ordered, wanted = np.unique(levels, return_inverse=True)
        kind = RelativeEffect if relative else QuantileEffect
        known, name = self._quantile_effects, (key_names(by), ordered.tobytes(), relative)
        effects = known.get(name) or [kind(c, ordered) for c in self._contrasts(by)[1]]
        if by:
            known.clear()
            known[name] = effects
        return [
            {column: values[wanted] for column, values in each.items()}
            for each in self._record.map(partial(quantiles.effect_columns, level=level), effects)
        ]

    def _described(
        self, frame: pd.DataFrame, chosen: Sequence[Statistic], level: float, **more: Any
    ) -> pd.DataFrame:
        labels = {each.name: each.label for each in statistics.told_apart(chosen)}
        return frames.described(frame, self.outcome, level, labels=labels, **more)

    def _need_numbers(self, what: str) -> None:
        if self._labels is not None:
            raise DrdidError(
                f"{what} compares means, and the ordered outcome {self.outcome!r} has none. "
                "Convert it to numbers."
            )

    def _check_relative(self, relative: bool) -> None:
        if relative and self._labels is not None:
            raise DrdidError(
                f"{self.outcome!r} is ordered, so its effects are no share of anything."
            )

    def _deviations(self, levels: Floats, by: By) -> list[Floats]:
        chosen = statistics.terms(self._record, levels)
        return [EffectVector.of(contrast, chosen).errors for contrast in self._contrasts(by)[1]]

    def _subgroups(
        self, by: By, chosen: Sequence[object] | None = None
    ) -> list[tuple[Keys, dict[object, Contrast]]]:
        """The contrasts of all subgroups, or some, within each row of a table `by` another key."""
        others = [name for name in key_names(by) if name != "subgroup"]
        grouping = [*others, "subgroup"]
        groups: dict[tuple[object, ...], dict[object, Contrast]] = {}
        aggregates: dict[tuple[object, ...], list[Aggregate]] = {}
        both = zip(self._record.groups(grouping), self._contrasts(grouping)[1], strict=True)
        for (keys, aggregate), contrast in both:
            if chosen is None or keys["subgroup"] in chosen:
                row = tuple(keys[name] for name in others)
                groups.setdefault(row, {})[keys["subgroup"]] = contrast
                aggregates.setdefault(row, []).append(aggregate)
        if doubt := next(filter(None, map(unequal_timing, aggregates.values())), None):
            warn(doubt)
        return [(dict(zip(others, row, strict=True)), group) for row, group in groups.items()]

    def _check_smooth(self, smooth: object) -> None:
        if smooth is not None and not (isinstance(smooth, Real) and 0 <= float(smooth) <= 0.5):
            raise DrdidError(
                f"smooth={smooth!r} must be a distance in rank from 0 to 0.5, as in smooth=0.1."
            )
        if smooth and self._labels is not None:
            raise DrdidError(
                f"{self.outcome!r} is ordered, so its quantiles have no average. Leave smooth= "
                "out, or convert it to numbers."
            )

    def _explain_shares(self, by: By, blocks: list[curves.Columns], names: list[str]) -> None:
        for doubt in shares.doubts(self.outcome, self._contrasts(by)[1], blocks, names):
            warn(doubt)
