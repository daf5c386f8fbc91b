"""Say which schemes suit a study, refuse those that cannot work, and warn of few clusters.

A choice rests on all the study's comparisons, and not only on those that are fitted.
"""

from collections.abc import Iterable

import numpy as np

from drdid.core.cell_table import CONTROL_SIDES, TREATED_SIDES
from drdid.core.estimates import TOO_FEW_TO_RESAMPLE
from drdid.core.notes import Notes
from drdid.core.pools import FEW_CLUSTERS, pooled_clusters
from drdid.core.study import MOST_TREATED, Comparison, Study
from drdid.errors import DrdidError
from drdid.schemes.placebo.clusters import control_clusters
from drdid.schemes.placebo.scheme import placebo_obstacle

# With fewer clusters a standard error is up to a fifth too small.
_VERY_FEW = 5
_ASSUMES = "assumes that treated clusters have shocks as large as those of controls of their size."


def suits_placebos(study: Study) -> bool:
    """Whether the treated clusters are few, among controls enough to stand for them."""
    if (treated := _treated_clusters(study.all_comparisons())) > MOST_TREATED:
        return False
    return all(
        len(control_clusters(comparison)) >= 2 * treated and not placebo_obstacle(comparison)
        for comparison in study.all_comparisons()
    )


def _treated_clusters(comparisons: Iterable[Comparison]) -> int:
    """Their number, counted no further than one past `MOST_TREATED`."""
    seen: set[int] = set()
    for comparison in comparisons:
        seen.update(comparison.target.clusters[0][: MOST_TREATED + 1].tolist())
        if len(seen) > MOST_TREATED:
            return MOST_TREATED + 1
    return len(seen)


def check_placebos(study: Study, column: str | None, notes: Notes) -> None:
    """Refuse placebo draws where they are not possible. The clusters are those of a `column`."""
    if column is None:
        raise DrdidError("inference='placebo' needs cluster= or id=, the level of the policy.")
    for comparison in study.comparisons:
        if reason := placebo_obstacle(comparison):
            where = f" in {comparison.label}" if comparison.label else ""
            raise DrdidError(f"Placebo inference is not possible{where}: {reason}.")
    notes.add(f"Placebo inference {_ASSUMES}", for_readers=True)


def too_thin_to_resample(study: Study, notes: Notes) -> list[Comparison]:
    """The comparisons that get placebo draws as well as a bootstrap's."""
    thin = [
        comparison
        for comparison in study.comparisons
        if _treated_clusters([comparison]) <= TOO_FEW_TO_RESAMPLE
        and not placebo_obstacle(comparison)
    ]
    if thin:
        notes.add(
            "Rows that rest on one or two treated clusters have placebo inference, which "
            + _ASSUMES,
            for_readers=True,
        )
    return thin


def check_clusters(
    study: Study, thin: Iterable[Comparison], column: str | None, notes: Notes
) -> None:
    """Refuse to resample a group that is one cluster; say if the average effect rests on few."""
    for side, sides in (("control", CONTROL_SIDES), ("treated", TREATED_SIDES)):
        pools = [comparison.sides[at] for comparison in study.comparisons for at in sides]
        single = all(len(pool.clusters) == 1 == round(pool.effective_clusters) for pool in pools)
        remedy = _about_placebos(study) * (side == "treated") if single else ""
        if single and (len(study.comparisons) == 1 or len({p.clusters[0] for p in pools}) == 1):
            raise DrdidError(
                f"Inference is not possible: the {side} group is one cluster of {column!r}, so a "
                "shock to that cluster cannot be told from the effect, and resampling would "
                f"report no uncertainty. {remedy}Cluster at a finer level, or pass draws=0 for "
                "point estimates."
            )
    effects = [c for c in study.comparisons if c.is_effect]
    sizes = np.array([c.target.total for c in effects])
    control, treated = pooled_clusters(
        [c.effective_clusters for c in effects],
        sizes / sizes.sum(),
        [c.treated_key for c in effects],
    )
    if min(control, treated) < FEW_CLUSTERS - 0.5:
        notes.add(
            f"Few clusters: allowing for unequal sizes, about {control:.0f} control and "
            f"{treated:.0f} treated ({'rows' if column is None else repr(column)}). Intervals have "
            "a small-sample correction, which standard errors alone do not show.",
            serious=min(control, treated) < _VERY_FEW - 0.5,
            for_readers=True,
        )
    with_placebos = {comparison.name for comparison in thin}
    resampled = [c for c in study.comparisons if c.name not in with_placebos]
    if any(min(comparison.effective_clusters) < 1 + 1e-9 for comparison in resampled):
        unit = "row" if column is None else f"cluster of {column!r}"
        notes.warn(
            f"A comparison in which a group is one {unit} has no intervals of its own. It still "
            "enters the averages over several cohorts."
        )


def _about_placebos(study: Study) -> str:
    reason = next(filter(None, map(placebo_obstacle, study.comparisons)), None)
    return f"Nor is placebo inference: {reason}. " if reason else "Use inference='placebo'. "
