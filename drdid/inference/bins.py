"""Effects on the shares in bins of the outcome.

They come from the counterfactual before it is sorted. A bin's share then depends on its own two
edges alone, whereas sorting would move mass between bins, and would hide a negative share.
"""

from collections.abc import Sequence

import numpy as np

from drdid.inference.contrast import Contrast
from drdid.inference.curves import Columns, critical_value, within_range, without_inference
from drdid.inference.intervals import normal_critical, spread
from drdid.numerics.arrays import Floats


def bin_effects(contrasts: Sequence[Contrast], edges: Floats, level: float) -> list[Columns]:
    """Each contrast's effects, with a band that is uniform over bins and contrasts."""
    shares = [
        [np.diff(side.within_bins.cdf(side.raw, edges)) for side in c.sides] for c in contrasts
    ]
    effects = [treated - counterfactual for treated, counterfactual in shares]
    scales = {
        at: _scale(c, effects[at], shares[at]) for at, c in enumerate(contrasts) if c.correction
    }
    drawn = [
        (effects[at][1:] - effects[at][0]) / np.where(scale > 0, scale, np.inf)
        for at, scale in scales.items()
    ]
    criticals = {"conf": normal_critical(level), "band": critical_value(drawn, level)}
    results = []
    for at, contrast in enumerate(contrasts):
        estimate = effects[at][0]
        columns = {
            "estimate": estimate,
            "treated": shares[at][0][0],
            "counterfactual": shares[at][1][0],
        }
        if correction := contrast.correction:
            columns["std_error"] = correction.std_error(scales[at])
            for name, critical in criticals.items():
                half_width = correction.normal_to_t(critical) * scales[at]
                columns[f"{name}_low"], columns[f"{name}_high"] = (
                    estimate - half_width,
                    estimate + half_width,
                )
            columns["p_value"] = correction.p_value(estimate / np.maximum(scales[at], 1e-100))
            columns["df"] = correction.df + np.zeros(len(estimate))
            unknown = contrast.is_unknown(edges)
            columns = without_inference(
                within_range(columns, 1.0, keep=True), unknown[1:] | unknown[:-1]
            )
        results.append(columns)
    return results


def _scale(contrast: Contrast, effects: Floats, shares: Sequence[Floats]) -> Floats:
    """The draws' spread, but at least one treated row where a bin holds anything at all."""
    occupied = np.abs(shares[0][0]) + np.abs(shares[1][0]) > 1e-12
    least = 0.0 if any(side.exact for side in contrast.sides) else contrast.row
    return np.asarray(np.maximum(spread(effects[1:] - effects[0]), least * occupied))
