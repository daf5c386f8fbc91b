"""Say when the cells' outcomes overlap too little."""

import numpy as np

from drdid.core.common_support import SUPPORT_ROWS
from drdid.core.notes import Notes
from drdid.core.study import Study, has_small_treated_group, is_small_sample
from drdid.core.within_bins import summed_by_parts
from drdid.inference.intervals import spread
from drdid.results.frames import QUANTILES
from drdid.results.record import GroupedRecord

_FROM_TREND = (
    "The cause is mostly a common trend: deflate the outcome, or use another method, such as "
    "method='qdid'."
)
_FROM_GAP = (
    "The groups differ, so the unmarked ones rest on the link as well: find closer controls, or "
    "compare with another method."
)


def check_common_support(study: Study, notes: Notes) -> None:
    """Warn if the average effect, whatever its parts do, rests on a support of very few rows."""
    effects = [comparison for comparison in study.comparisons if comparison.is_effect]
    sizes = [comparison.target.total for comparison in effects]
    is_small = (
        np.average([is_small_sample(c.outcomes[0].counts) for c in effects], weights=sizes) > 0.5
    )
    for at, grid in enumerate(study.grids):
        rows = np.average([c.outcomes[at].support_rows for c in effects], weights=sizes)
        if rows < SUPPORT_ROWS - 0.5:
            notes.add(
                f"No threshold of {grid.name!r} has {SUPPORT_ROWS} rows on each side in every "
                f"untreated group and period, only {rows:.2g}. Estimates and intervals rest on "
                "very few rows.",
                serious=not is_small,  # Small samples have their own note, and no remedy.
            )


def check_extrapolation(record: GroupedRecord, notes: Notes) -> None:
    """A note for each outcome whose average has a usual column marked; for a quartile it warns."""
    average, levels = record.groups(None)[0][1], np.array(QUANTILES)
    for outcome, grid in enumerate(record.grids):
        extrapolated = average.extrapolation(outcome)
        if not (extrapolated.moments or extrapolated.at_levels(levels).any()):
            continue
        contrast = record.margins[outcome].contrasts(None)[0]
        if contrast.is_mean_marked or contrast.are_marked(levels).any():
            remedy = _FROM_TREND if extrapolated.is_from_trend else _FROM_GAP
            notes.add(
                f"{extrapolated.share:.0%} of the counterfactual of {grid.name!r} lies where a "
                "comparison group has almost no rows, so effects marked extrapolated may have too "
                f"narrow intervals. {remedy}",
                serious=bool(contrast.are_marked(np.array([0.25, 0.75])).any()),
                for_readers=True,
            )


def check_rearrangement(record: GroupedRecord, notes: Notes) -> None:
    """Under the identity link, sorting and clipping a CDF far outside [0, 1] moves its mean."""
    traits, average = record.rules.method, record.groups(None)[0][1]
    if not (traits.is_linear and traits.is_rearranged and average.correction):
        return
    if record.design.switchers:  # Their means are those before sorting.
        return
    for at, grid in enumerate(record.grids):
        parts = [comparison.outcomes[at] for comparison in average.comparisons]
        if any(has_small_treated_group(part.counts) for part in parts):
            continue
        cdfs = [part.counterfactual for part in parts]
        move = (average.shares[:, 0] * average.signs) @ [
            (each.cdf.estimate - np.sort(each.cdf.estimate.clip(0, 1)))
            @ summed_by_parts(each.within_bins.centres)
            for each in cdfs
        ]
        contrast = average.contrast(at)
        effect = contrast.treated.mean() - contrast.counterfactual.mean()
        if abs(move) > 2 * average.correction.std_error(spread(effect[1:, None] - effect[0])):
            notes.warn(
                f"Under the identity link the counterfactual of {grid.name!r} is far from a "
                f"distribution, and making it one moves the mean effect by {move:.3g}. For the "
                "mean, pass rearrange=False; for quantiles, use another link or method.",
                for_readers=True,
            )
