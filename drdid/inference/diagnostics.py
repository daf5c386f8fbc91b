"""Refuse inference that cannot work, and warn of fits that should not be trusted."""

import numpy as np

from drdid.core.cell_table import CONTROL_SIDES, TREATED_SIDES
from drdid.core.common_support import SUPPORT_ROWS
from drdid.core.notes import Notes
from drdid.core.options import Options, Roles
from drdid.core.study import Study, is_small_sample
from drdid.errors import DrdidError
from drdid.inference.correction import FEW_CLUSTERS, pooled_clusters
from drdid.schemes.choice import Plan
from drdid.schemes.placebo.draws import placebo_obstacle


def check_clusters(study: Study, options: Options, plan: Plan, roles: Roles, notes: Notes) -> None:
    """Refuse a group that is one cluster; warn if the average effect rests on few."""
    if plan.inference in ("none", "placebo"):
        return
    column = roles.id if roles.cluster is None else roles.cluster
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
        [(c.cluster_set, c.arm, c.cohort) for c in effects],
    )
    if min(control, treated) < FEW_CLUSTERS - 0.5:
        notes.warn(
            f"Few clusters: allowing for unequal sizes, about {control:.0f} control and "
            f"{treated:.0f} treated ({'rows' if column is None else repr(column)}). Intervals have "
            "a small-sample correction, and may still be too narrow; say so when you report them.",
            for_readers=True,
        )
    resampled = [c for c in study.comparisons if c.name not in plan.placebo_fallback]
    if any(min(comparison.effective_clusters) < 1 + 1e-9 for comparison in resampled):
        unit = "row" if column is None else f"cluster of {column!r}"
        notes.warn(
            f"A comparison in which a group is one {unit} has no intervals of its own. It still "
            "enters the averages over several cohorts."
        )


def _about_placebos(study: Study) -> str:
    reason = next(filter(None, map(placebo_obstacle, study.comparisons)), None)
    return f"Nor is placebo inference: {reason}. " if reason else "Use inference='placebo'. "


def check_common_support(study: Study, options: Options, notes: Notes) -> None:
    """Warn if the average effect, whatever its parts do, rests on a support of very few rows."""
    effects = [comparison for comparison in study.comparisons if comparison.is_effect]
    sizes = [comparison.target.total for comparison in effects]
    is_small = (
        np.average([is_small_sample(c.outcomes[0].counts) for c in effects], weights=sizes) > 0.5
    )
    for at, grid in enumerate(study.grids if options.needs_support else ()):
        rows = np.average([c.outcomes[at].support_rows for c in effects], weights=sizes)
        if rows < SUPPORT_ROWS - 0.5:
            notes.add(
                f"No threshold of {grid.name!r} has {SUPPORT_ROWS} rows on each side in every "
                f"untreated group and period, only {rows:.2g}. Estimates and intervals rest on "
                "very few rows.",
                serious=not is_small,  # Small samples have their own note, and no remedy.
            )
