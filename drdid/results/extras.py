"""Frames and remarks about one outcome, beyond the effects themselves."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from drdid.arrays import Floats
from drdid.errors import DrdidError
from drdid.inference import curves, hypotheses, quantiles
from drdid.inference.contrast import Contrast, rearranged
from drdid.inference.intervals import MaxT, normal_critical, pointwise
from drdid.notes import listing
from drdid.results import frames
from drdid.results.record import GROUPINGS, Record

_VERY_FEW = 6


def coefficients(record: Record, level: float) -> pd.DataFrame:
    """The frame of `Result.coef`."""
    blocks = []
    for keys, mixture in record.groups("cell"):
        own = mixture.comparisons[0].outcomes[0].coefficients
        if own is None:
            raise DrdidError("method='cic' has no coefficients. Use the default method for those.")
        columns = {"estimate": own.estimate}
        if correction := mixture.correction:
            uniform = np.array([[MaxT(np.sort(draws)).critical(level)] for draws in own.largest])
            columns["std_error"] = correction.inflation * own.spread
            for name, critical in (("conf", normal_critical(level)), ("band", uniform)):
                half_width = correction.widen(critical) * own.spread
                columns[f"{name}_low"] = own.estimate - half_width
                columns[f"{name}_high"] = own.estimate + half_width
        threshold, term = np.nonzero(np.isfinite(own.estimate.T))
        y = frames.labelled(record.grids[0].thresholds[own.positions[threshold]], record.labels[0])
        names = {"y": y, "block": np.array(own.blocks)[term], "term": np.array(own.terms)[term]}
        numbers = {name: values[term, threshold] for name, values in columns.items()}
        blocks.append(((keys if len(record.design.periods) > 2 else {}) | names, numbers))
    return frames.long_frame(blocks, frames.CURVE)


def bounds(record: Record, levels: Floats, by: str | None) -> pd.DataFrame:
    """The frame of `Result.bounds`."""
    if record.options.method != "cic":
        raise DrdidError("bounds() is for method='cic'. The other methods give point estimates.")
    first = 0 if record.labels[0] is None else 1  # An ordered categorical has no mean.
    blocks = []
    for keys, mixture in record.groups(by):
        parts = [comparison.outcomes[0] for comparison in mixture.comparisons]
        values = []
        for side in zip(
            *((p.treated, p.counterfactual, p.other_bound or p.counterfactual) for p in parts),
            strict=True,
        ):
            cdfs = [draws.cdf[:1] for draws in side]
            shape, cdf = mixture.shape(side, cdfs), mixture.average(cdfs, draws=False)
            values.append(np.append(shape.mean(cdf), shape.quantiles(cdf, levels))[first:])
        # The estimate is the lower bound. In files of format 1 the other figure can fall below it.
        lower, upper = np.maximum.accumulate(values[0] - np.array(values[1:]))
        names = {"term": ["mean", *frames.terms(levels)][first:]}
        blocks.append((keys | names, {"lower": lower, "upper": upper}))
    return frames.long_frame(blocks, ("lower", "upper"))


def monotonicity(record: Record, contrast: Contrast, level: float) -> pd.DataFrame:
    """The counterfactual before sorting, with its band where that is regular, and after."""
    side, grid = contrast.counterfactual, record.grids[0]

    columns = {"estimate": side.raw[0], "sorted": rearranged(side.raw[:1])[0]}
    if contrast.correction:
        curve = hypotheses.unrearranged(side)
        critical = contrast.correction.widen(curves.critical_value([curve.standardised], level))
        for name, limit in zip(("band_low", "band_high"), curve.limits(critical), strict=True):
            columns[name] = np.where(curve.regular, limit, np.nan)
    y = {"y": frames.labelled(grid.thresholds, record.labels[0])}
    return frames.long_frame([(y, columns)], ("estimate", "sorted", "band_low", "band_high"))


def mean_did(record: Record) -> float:
    """The plain difference in differences of means, averaged over the treated periods."""
    mixture = record.groups(None)[0][1]
    means = mixture.average([c.outcomes[0].means for c in mixture.comparisons], draws=False)
    return float(means[3] - means[2] - means[1] + means[0])


def remarks(record: Record, contrast: Contrast) -> Iterator[str]:
    """What the reader of this outcome's effects has to know."""
    name, labels = record.grids[0].name, record.labels[0]
    if labels is not None:
        order = listing(labels, 12, separator=" < ")
        yield f"{name!r} is ordered ({order}): it has no mean, and quantile effects count steps."
    if any(comparison.outcomes[0].other_bound for comparison in record.comparisons):
        first = bounds(record, np.array([0.5]), None).iloc[0]
        yield (
            f"With ties in {name!r}, changes-in-changes identifies only bounds, and the estimates "
            f"are the lower bound. The {'median' if labels else 'mean'} effect lies between "
            f"{first['lower']:.7g} and the upper bound {first['upper']:.7g}; see bounds()."
        )
    # Only mass points, or very few clusters, can leave a part of the average without limits.
    ties = any(comparison.outcomes[0].ties for comparison in record.comparisons)
    parts = {
        tuple(map(id, mixture.comparisons)): mixture
        for by in (GROUPINGS[1:] if len(record.comparisons) > 1 else ())
        for _, mixture in record.groups(by)
        if mixture.correction
    }
    others = [mixture.contrast(0) for mixture in parts.values()] if ties else []
    points = np.unique(np.concatenate([_mass_points(own) for own in (contrast, *others)]))
    if points.size:
        yield (
            f"At some quantiles both distributions of {name!r} sit on one mass point "
            f"({listing(frames.labelled(points, labels))}), so no effect can be estimated there. "
            "Tables show '·', and frames have NaN for its uncertainty; dte() compares the masses."
        )
    if _lacks_limits(contrast) or any(min(own.clusters) < _VERY_FEW for own in parts.values()):
        yield (
            f"Where few clusters leave an interval or band wider than any effect that the range of "
            f"{name!r} allows, the data support no limit: frames have NaN, and tables '·'."
        )


def _lacks_limits(contrast: Contrast) -> bool:
    if not contrast.correction:
        return False
    columns = quantiles.quantile_effects([contrast], quantiles.BAND_QUANTILES, 0.99)[0]
    unbounded = np.isnan(columns["band_low"]) & ~np.isnan(columns["std_error"])
    return bool(unbounded.any() or contrast.correction.freedom < _VERY_FEW)


def _mass_points(contrast: Contrast) -> Floats:
    """The values at which a quantile effect from 0.05 to 0.95 has a 90% interval of just zero."""
    if not contrast.correction:
        return np.empty(0)
    effect = quantiles.QuantileEffect(contrast, np.arange(5, 96) / 100)
    stuck = quantiles.is_stuck(pointwise(effect.draws, 0.9, contrast.correction))
    return effect.sides[0][0, stuck & effect.heaped]
