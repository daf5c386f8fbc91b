"""The questions that follow an estimate: where mass moved, for whom, and under what trends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drdid.core.notes import listing, show
from drdid.errors import DrdidError, warn
from drdid.inference import curves
from drdid.inference.bins import bin_effects
from drdid.inference.contrast import Contrast
from drdid.inference.effect_vector import EffectVector
from drdid.inference.sensitivity import Sensitivity
from drdid.inference.statistics import Statistic
from drdid.numerics.arrays import Bools, Floats
from drdid.reading.columns import as_label
from drdid.results import frames, statistics
from drdid.results.backtests import backtest, before_the_policy
from drdid.results.effects import Effects
from drdid.results.frames import DISTRIBUTIONS, QUANTILES, long_frame
from drdid.results.grouping import By, key_names
from drdid.results.statistics import Names, Parameters
from drdid.results.synthetic import placebos
from drdid.results.trends import earlier_steps, sensitivity_of

# Zero, and the values that HonestDiD's examples show.
MAGNITUDES = (0.0, 0.5, 1.0, 1.5, 2.0)
_EXTRAPOLATED = (
    "extrapolated: a comparison group has almost no rows there, and the intervals leave out the "
    "error of extrapolating. Compare the methods with robustness()."
)


@dataclass(frozen=True, eq=False, repr=False)
class FollowUps(Effects):
    """The frames of a `Result` that build on its effects. None refits."""

    def bins(self, edges: ArrayLike, *, level: float = 0.95, by: By = None) -> pd.DataFrame:
        """The effect on the share in each bin, with the `treated` and `counterfactual` shares.

        Bins are closed on the right, as in `pandas.cut`, and an edge may be infinite. The band is
        uniform over bins. Shares are those of the counterfactual before it is sorted, since sorting
        moves mass between bins; a warning appears if one is negative. Another says so if an edge
        falls between thresholds.

        Parameters
        ----------
        edges : sequence
            Two or more increasing values of the outcome.
        level : float
            The confidence level of intervals and bands.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup", in place of their average.

        Examples
        --------
        >>> fit.bins([-np.inf, 10, 20, np.inf])[["low", "high", "treated"]].round(2)
            low  high  treated
        0  -inf  10.0     0.22
        1  10.0  20.0     0.44
        2  20.0   inf     0.34
        """
        self._need_distribution("bins()")
        keys, contrasts = self._contrasts(by, level)
        points = frames.as_points(edges, self._labels, "edges")
        if len(points) < 2 or not (points[1:] > points[:-1]).all():
            raise DrdidError(f"edges={edges!r} must be two or more values in increasing order.")
        ends = {"low": self._values(points[:-1]), "high": self._values(points[1:])}
        blocks = zip(
            (key | ends for key in keys), bin_effects(contrasts, points, level), strict=True
        )
        frame = long_frame(blocks, (*frames.EFFECT_CURVE, *DISTRIBUTIONS[:2], frames.DF))
        doubts = _between(contrasts, points, self.outcome), _negative(frame)
        for doubt in filter(None, [*doubts, _in_the_tails(contrasts, points)]):
            warn(doubt)
        return frames.described(frame, self.outcome, level)

    def compare(
        self,
        a: object,
        b: object,
        q: ArrayLike = QUANTILES,
        *,
        level: float = 0.95,
        by: By = None,
        statistic: Names = None,
        **parameters: Unpack[Parameters],
    ) -> pd.DataFrame:
        """Subgroup `a`'s mean and quantile effects less subgroup `b`'s.

        Both are under the same draws, so shocks that they share cancel. `by` gives rows for each
        event time, cohort or period that has both. A warning says if the two were treated at
        different times, so that their averages cover different event times.

        Parameters
        ----------
        a : label
            The first subgroup.
        b : label
            The subgroup whose effects are subtracted.
        q : float or sequence of float
            Quantile levels, between 0 and 1.
        level : float
            The confidence level of intervals and bands.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup", in place of their average.
        statistic : str, callable or a list of them, optional
            Any of `effect`'s, in place of the mean. Quantiles then follow only if `q` is given.
        **parameters
            The `line`, `aversion` or `top` of those statistics.

        Examples
        --------
        >>> from drdid import drdid
        >>> split = drdid("fte ~ 1", stores, group="nj", time="post", id="store", subgroup="owned")
        >>> split.compare(1, 0, [0.5])["term"].tolist()
        ['mean', 'q0.5']
        """
        known = [keys["subgroup"] for keys in self._contrasts("subgroup", level)[0]]
        chosen = statistics.terms(self._record, q, statistic, parameters)
        pair = [x if x in known else as_label(x) for x in (a, b)]
        if pair[0] == pair[1] or any(label not in known for label in pair):
            raise DrdidError(
                f"compare({show(a)}, {show(b)}) needs two of the fitted subgroups of "
                f"{self._record.design.subgroup!r}: {listing(known, 12)}."
            )
        blocks, reasons, extrapolated = [], [], np.zeros(len(chosen), dtype=bool)
        own = self._rows(
            chosen, level, [*(n for n in key_names(by) if n != "subgroup"), "subgroup"]
        )
        lacks_inference = {
            tuple(keys.values()): np.isnan(block.get("std_error", np.nan * block["estimate"]))
            for keys, block in zip(own.keys, own.blocks, strict=True)
        }
        for keys, group in self._subgroups(by, pair):
            if len(group) == 2:
                first, second = (EffectVector.of(group[label], chosen) for label in pair)
                difference = first - second
                extrapolated |= difference.extrapolated
                reasons.append(difference.reasons)
                unknown = np.any([lacks_inference[*keys.values(), label] for label in pair], axis=0)
                columns = curves.without_inference(difference.columns(level), unknown)
                columns = curves.within_range(columns, 2 * _largest(group[pair[0]], chosen))
                blocks.append((keys | {"term": [each.name for each in chosen]}, columns))
        if not blocks:
            raise DrdidError(f"No row of by={by!r} has both subgroups. Leave by= out.")
        for text in statistics.undefined(self.outcome, reasons):
            warn(text)
        _warn_if_extrapolated(extrapolated, chosen)
        frame = long_frame(blocks, (*frames.EFFECT, frames.DF))
        return self._described(frame, chosen, level, compared=tuple(pair))

    def backtest(
        self,
        q: ArrayLike = QUANTILES,
        *,
        level: float = 0.95,
        by: By = None,
        statistic: Names = None,
        **parameters: Unpack[Parameters],
    ) -> pd.DataFrame:
        """`tidy`'s rows, with intervals that allow for errors like those before the policy.

        A step is the effect from one untreated period to the next, which is zero if the assumption
        holds. `earlier_error` is the root mean square of so many `steps`. What sampling noise does
        not explain of it widens the interval, the more so the further an effect lies from its base.
        This is a calibration on history: it cannot allow for a kind of shock that is new.

        Parameters
        ----------
        q : float or sequence of float
            Quantile levels, between 0 and 1.
        level : float
            The confidence level of the intervals.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup". A cohort or a subgroup has its own steps, and without any no interval.
        statistic : str, callable or a list of them, optional
            Any of `effect`'s, in place of the mean. Quantiles then follow only if `q` is given.
        **parameters
            The `line`, `aversion` or `top` of those statistics.

        Examples
        --------
        >>> staggered.backtest([0.5])[["term", "steps"]]
           term  steps
        0  mean      3
        1  q0.5      3
        """
        chosen = statistics.terms(self._record, q, statistic, parameters)
        rows = self._rows(chosen, level, by)
        frame, doubts = backtest(self._record, rows, level, by)
        for doubt in (*rows.doubts, *doubts):
            warn(doubt)
        return self._described(frame, chosen, level)

    def sensitivity(
        self,
        m: ArrayLike = MAGNITUDES,
        q: ArrayLike = QUANTILES,
        *,
        level: float = 0.95,
        statistic: Names = None,
        **parameters: Unpack[Parameters],
    ) -> pd.DataFrame:
        """Bounds on the effects if trends are not parallel, but depart no faster than they did.

        From one period to the next, the bias after treatment may change by at most `m` times its
        largest change before (Rambachan and Roth 2023), for each unit of time. `lower` and `upper`
        are the bounds, and `conf_low` and `conf_high` cover all that lies between them. A `window`
        uses its own pre-treatment effects or, if it has none, those before it. Steps that rest on
        few of the treated clusters are left out, with a warning.

        Parameters
        ----------
        m : float or sequence of float
            How many times the largest earlier departure from parallel trends a later one may be.
        q : float or sequence of float
            Quantile levels, between 0 and 1.
        level : float
            The confidence level of intervals and bands.
        statistic : str, callable or a list of them, optional
            Any of `effect`'s, in place of the mean. Quantiles then follow only if `q` is given.
        **parameters
            The `line`, `aversion` or `top` of those statistics.

        Examples
        --------
        >>> staggered.window(0, 0).sensitivity([0, 1], q=[0.5]).columns.tolist()
        ['term', 'm', 'estimate', 'lower', 'upper', 'conf_low', 'conf_high']
        """
        chosen = statistics.terms(self._record, q, statistic, parameters)
        return self._bounds_by_size(m, chosen, level)

    def _bounds_by_size(
        self, m: ArrayLike, chosen: Sequence[Statistic], level: float
    ) -> pd.DataFrame:
        sizes = frames.as_points(m, None, "m")
        if not ((sizes >= 0) & np.isfinite(sizes)).all():
            raise DrdidError(f"m={m!r} must be finite and 0 or more, as in m=[0.5, 1, 2].")
        bounds = self._sensitivity(chosen, level)
        self._warn_of_mass_points(
            bounds.unknown & (sizes.max() > 0), chosen, "bounds for m > 0 are"
        )
        most = np.fmax(
            _largest(self._contrasts(None)[1][0], chosen), np.abs(bounds.effect.estimate)
        )
        blocks = (
            (
                {"term": [each.name for each in chosen], "m": size},
                {name: values.clip(-most, most) for name, values in bounds.at(size).items()},
            )
            for size in sizes
        )
        frame = long_frame(blocks, ("estimate", "lower", "upper", "conf_low", "conf_high"))
        order = np.arange(len(frame)).reshape(len(sizes), -1).T.ravel()
        return self._described(frame.iloc[order].reset_index(drop=True), chosen, level)

    def breakdown(
        self,
        q: ArrayLike = QUANTILES,
        *,
        level: float = 0.95,
        statistic: Names = None,
        **parameters: Unpack[Parameters],
    ) -> pd.DataFrame:
        """The `m` of `sensitivity` at which each effect's interval first holds zero.

        It is 0 if the effect's own interval holds zero. Otherwise it is NaN for a quantile that
        stayed on a mass point before treatment.

        Parameters
        ----------
        q : float or sequence of float
            Quantile levels, between 0 and 1.
        level : float
            The confidence level of intervals and bands.
        statistic : str, callable or a list of them, optional
            Any of `effect`'s, in place of the mean. Quantiles then follow only if `q` is given.
        **parameters
            The `line`, `aversion` or `top` of those statistics.

        Examples
        --------
        >>> bool(staggered.breakdown([0.5])["breakdown"].gt(0).all())
        True
        """
        self._need_draws("breakdown()")
        chosen = statistics.terms(self._record, q, statistic, parameters)
        bounds = self._sensitivity(chosen, level)
        values = bounds.breakdown()
        self._warn_of_mass_points(bounds.unknown & np.isnan(values), chosen, "breakdown is")
        return pd.DataFrame({"term": [each.name for each in chosen], "breakdown": values})

    def placebos(self) -> pd.DataFrame:
        """Under synthetic weights, a row for the treated and for each donor treated in its place.

        A gap is a cluster's mean less that of its own synthetic control, net of the earlier gaps.
        `estimate` is its average after the policy, and `misfit_before` and `misfit_after` its root
        mean squares. `rank` is 1 for the largest `ratio` of those, and the treated row's `p_value`
        is its rank over the rows (Abadie, Diamond and Hainmueller 2010). Each cohort has its own.
        Gaps compare plain means, so with many rows in a cluster `att` may differ from `estimate`.

        Examples
        --------
        >>> synthetic.placebos().query("treated")["cluster"].tolist()
        ['treated']
        """
        self._need_numbers("placebos()")
        return placebos(self._record)

    def _warn_of_mass_points(self, unknown: Bools, chosen: Sequence[Statistic], what: str) -> None:
        if names := [each.name for each in compress(chosen, unknown)]:
            warn(
                f"Before treatment {listing(names)} of {self.outcome!r} stayed on a mass point, "
                f"which hides any trend. The {what} unknown there, and NaN. Use the mean, or "
                "statistic='share_below'."
            )

    def _sensitivity(self, chosen: Sequence[Statistic], level: float) -> Sensitivity:
        if self._record.weights:
            raise DrdidError(
                "Sensitivity to trends measures them before treatment, and synthetic weights are "
                "fitted to remove them there. Use test('pretrend'), which backdates the policy, or "
                "refit without control='synthetic'."
            )
        (own,) = self._rows(chosen, level, None).warned()[1]
        effect, steps = (
            EffectVector.of(self._contrasts(None)[1][0], chosen),
            earlier_steps(self._record),
        )
        _warn_if_extrapolated(effect.extrapolated, chosen)
        low, high = (own.get(end, np.nan * effect.estimate) for end in ("conf_low", "conf_high"))
        bounds = sensitivity_of(self._record, steps.used, effect, (low, high), chosen, level)
        if steps.thin:
            warn(
                f"The steps at event times {listing(step.event for step in steps.thin)} rest on "
                "few of the treated clusters, and were not used. Their noise would set the bounds."
            )
        for text in before_the_policy(self.outcome, (step.reasons for step in bounds.steps)):
            warn(text)
        return bounds


def _largest(contrast: Contrast, chosen: Sequence[Statistic]) -> Floats:
    return np.array([each.largest(contrast.largest_effect) for each in chosen])


def _warn_if_extrapolated(extrapolated: Bools, chosen: Sequence[Statistic]) -> None:
    if names := [each.name for each in compress(chosen, extrapolated)]:
        warn(f"The rows for {listing(names)} are {_EXTRAPOLATED}")


def _between(contrasts: list[Contrast], edges: Floats, outcome: str) -> str | None:
    places = [side.within_bins.locate(edges) for contrast in contrasts for side in contrast.sides]
    if not (inside := edges[np.any(np.mod(places, 1) > 0, axis=0)]).size:
        return None
    return (
        f"The edges {listing(inside)} fall between thresholds of {outcome!r}. There the "
        "counterfactual's mass is assumed to be spread as the treated group's was before, and "
        "intervals leave that out. To assume nothing, fit with these edges among thresholds=."
    )


def _in_the_tails(contrasts: list[Contrast], edges: Floats) -> str | None:
    low, high = contrasts[0].counterfactual.extent
    inside = edges[(edges >= low) & (edges < high)]
    marked = [contrast.are_marked_at(inside) for contrast in contrasts]
    if not (doubtful := inside[np.any(marked, axis=0)]).size:
        return None
    return f"The bins that end at {listing(doubtful)} are {_EXTRAPOLATED}"


def _negative(frame: pd.DataFrame) -> str | None:
    frame = frame.assign(least=frame[list(DISTRIBUTIONS[:2])].min(axis=1))
    negative = frame[frame["least"] < -1e-9]
    if negative.empty:
        return None
    bins = dict.fromkeys(
        f"({show(low)}, {show(high)}]"
        for low, high in zip(negative["low"], negative["high"], strict=True)
    )
    return (
        f"The counterfactual share is negative in {listing(bins, quote=False)}, down to "
        f"{negative['least'].min():.3g}. Shares are reported before sorting, which "
        "would move that mass to other bins. test('monotonicity') tells whether it is more "
        "than noise."
    )
