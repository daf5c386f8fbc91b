"""The questions that follow an estimate: where mass moved, for whom, and under what trends."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drdid.arrays import Floats
from drdid.errors import DrdidError, DrdidWarning
from drdid.inference import curves
from drdid.inference.bins import bin_effects
from drdid.inference.contrast import Contrast
from drdid.inference.effect_vector import EffectVector
from drdid.inference.sensitivity import Sensitivity
from drdid.notes import listing, show
from drdid.results import frames
from drdid.results.effects import Effects
from drdid.results.frames import DISTRIBUTIONS, QUANTILES, long_frame
from drdid.results.grouping import By
from drdid.results.trends import Steps, earlier_steps, sensitivity_of

# Zero, and the values that HonestDiD's examples show.
MAGNITUDES = (0.0, 0.5, 1.0, 1.5, 2.0)
_EXTRAPOLATED = (
    "extrapolated: some untreated cell has almost no rows there, and the intervals leave out the "
    "error of the tail rule. Report the others."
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

        Examples
        --------
        >>> fit.bins([-np.inf, 10, 20, np.inf])[["low", "high", "treated"]].round(2)
            low  high  treated
        0  -inf  10.0     0.22
        1  10.0  20.0     0.44
        2  20.0   inf     0.34
        """
        keys, contrasts = self._contrasts(by, level)
        points = frames.as_points(edges, self._labels, "edges")
        if len(points) < 2 or not (points[1:] > points[:-1]).all():
            raise DrdidError(f"edges={edges!r} must be two or more values in increasing order.")
        ends = {"low": self._values(points[:-1]), "high": self._values(points[1:])}
        blocks = zip(
            (key | ends for key in keys), bin_effects(contrasts, points, level), strict=True
        )
        frame = long_frame(blocks, (*frames.EFFECT_CURVE, *DISTRIBUTIONS[:2]))
        doubts = _between(contrasts, points, self.outcome), _negative(frame)
        for doubt in filter(None, [*doubts, _in_the_tails(contrasts, points)]):
            warnings.warn(doubt, DrdidWarning, stacklevel=2)
        return frame

    def compare(
        self, a: object, b: object, q: ArrayLike = QUANTILES, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Subgroup `a`'s mean and quantile effects less subgroup `b`'s.

        Both are under the same draws, so shocks that they share cancel.

        Examples
        --------
        >>> from drdid import drdid
        >>> split = drdid("fte ~ 1", stores, group="nj", time="post", id="store", subgroup="owned")
        >>> split.compare(1, 0, [0.5])["term"].tolist()
        ['mean', 'q0.5']
        """
        keys, contrasts = self._contrasts("subgroup", level)
        known, levels = [key["subgroup"] for key in keys], frames.as_levels(q)
        if a == b or a not in known or b not in known:
            raise DrdidError(
                f"compare({show(a)}, {show(b)}) needs two of the fitted subgroups of "
                f"{self._record.design.subgroup!r}: {listing(known, 12)}."
            )
        first, second = (EffectVector.of(contrasts[known.index(label)], levels) for label in (a, b))
        self._warn_if_extrapolated(first - second, levels)
        columns = {
            name: values[self._terms] for name, values in (first - second).columns(level).items()
        }
        errors = self.tidy(q, by="subgroup")["std_error"].to_numpy().reshape(len(known), -1)
        unknown = np.isnan(errors[known.index(a)] + errors[known.index(b)])
        columns = curves.within_range(
            curves.without_inference(columns, unknown), 2 * contrasts[0].largest_effect
        )
        return long_frame([({"term": self._names(levels)}, columns)], frames.EFFECT)

    def sensitivity(
        self, m: ArrayLike = MAGNITUDES, q: ArrayLike = QUANTILES, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Bounds on the effects if trends are not parallel, but depart no faster than they did.

        From one period to the next, the bias after treatment may change by at most `m` times its
        largest change before (Rambachan and Roth 2023). `lower` and `upper` are the bounds, and
        `conf_low` and `conf_high` cover all that lies between them. A `window` uses its own
        placebos or, if it has none, those before it.

        Examples
        --------
        >>> staggered.window(0, 0).sensitivity([0, 1], q=[0.5]).columns.tolist()
        ['term', 'm', 'estimate', 'lower', 'upper', 'conf_low', 'conf_high']
        """
        sizes, levels = frames.as_points(m, None, "m"), frames.as_levels(q)
        if not ((sizes >= 0) & np.isfinite(sizes)).all():
            raise DrdidError(f"m={m!r} must be finite and 0 or more, as in m=[0.5, 1, 2].")
        bounds = self._sensitivity(levels, level)
        largest_effect = np.maximum(
            self._contrasts(None)[1][0].largest_effect, np.abs(bounds.effect.estimate)
        )
        blocks = (
            (
                {"term": self._names(levels), "m": size},
                {
                    n: v.clip(-largest_effect, largest_effect)[self._terms]
                    for n, v in bounds.at(size).items()
                },
            )
            for size in sizes
        )
        frame = long_frame(blocks, ("estimate", "lower", "upper", "conf_low", "conf_high"))
        order = np.arange(len(frame)).reshape(len(sizes), -1).T.ravel()
        return frame.iloc[order].reset_index(drop=True)

    def breakdown(self, q: ArrayLike = QUANTILES, *, level: float = 0.95) -> pd.DataFrame:
        """The `m` of `sensitivity` at which each effect's interval first holds zero.

        Examples
        --------
        >>> bool(staggered.breakdown([0.5])["breakdown"].gt(0).all())
        True
        """
        self._need_draws("breakdown()")
        levels = frames.as_levels(q)
        values = self._sensitivity(levels, level).breakdown()[self._terms]
        return pd.DataFrame({"term": self._names(levels), "breakdown": values})

    @cached_property
    def _steps(self) -> Steps:
        return earlier_steps(self._record)

    def _names(self, levels: Floats) -> list[str]:
        return ["mean", *frames.terms(levels)][self._terms]

    def _warn_if_extrapolated(self, effect: EffectVector, levels: Floats) -> None:
        if names := np.array(self._names(levels))[effect.extrapolated[self._terms]].tolist():
            warnings.warn(
                f"The rows for {listing(names)} are {_EXTRAPOLATED}", DrdidWarning, stacklevel=3
            )

    def _sensitivity(self, levels: Floats, level: float) -> Sensitivity:
        rows, effect = (
            self.tidy(levels, level=level),
            EffectVector.of(self._contrasts(None)[1][0], levels),
        )
        self._warn_if_extrapolated(effect, levels)
        low, high = np.full((2, len(effect.estimate)), np.nan)
        low[self._terms], high[self._terms] = rows["conf_low"], rows["conf_high"]
        return sensitivity_of(self._record, self._steps, effect, (low, high), levels, level)


def _between(contrasts: list[Contrast], edges: Floats, outcome: str) -> str | None:
    places = [side.shape.locate(edges) for contrast in contrasts for side in contrast.sides]
    if not (inside := edges[np.any(np.mod(places, 1) > 0, axis=0)]).size:
        return None
    return (
        f"The edges {listing(inside)} fall between thresholds of {outcome!r}. There the "
        "counterfactual's mass is assumed to be spread as the treated group's was before, and "
        "intervals leave that out. To assume nothing, fit with these edges among thresholds=."
    )


def _in_the_tails(contrasts: list[Contrast], edges: Floats) -> str | None:
    thresholds = contrasts[0].treated.shape.thresholds
    marked = np.any([contrast.extrapolated.thresholds for contrast in contrasts], axis=0)
    inside = edges[(edges >= contrasts[0].treated.extent[0]) & (edges < thresholds[-1])]
    if not (doubtful := inside[marked[thresholds.searchsorted(inside)]]).size:
        return None
    return f"The bins that end at {listing(doubtful)} are {_EXTRAPOLATED}"


def _negative(frame: pd.DataFrame) -> str | None:
    negative = frame[frame["counterfactual"] < -1e-9]
    if negative.empty:
        return None
    bins = dict.fromkeys(
        f"({show(low)}, {show(high)}]"
        for low, high in zip(negative["low"], negative["high"], strict=True)
    )
    return (
        f"The counterfactual share is negative in {listing(bins, quote=False)}, down to "
        f"{negative['counterfactual'].min():.3g}. Shares are reported before sorting, which "
        "would move that mass to other bins. test('monotonicity') tells whether it is more "
        "than noise."
    )
