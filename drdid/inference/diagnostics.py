"""Refuse inference that cannot work, and warn of fits that should not be trusted."""

from collections.abc import Sequence
from itertools import combinations
from typing import TypeAlias

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.errors import DrdidError
from drdid.inference.correction import FEW_CLUSTERS, effective_clusters, pooled_clusters
from drdid.inference.estimates import ComparisonEstimate
from drdid.inference.placebo.draws import obstacle
from drdid.inference.plan import Plan
from drdid.notes import Notes, count, show
from drdid.options import Options, Roles
from drdid.solver import newton
from drdid.solver.comparison import Estimator, Fits
from drdid.solver.model import Model
from drdid.study import CORE_ROWS, TREATED_AFTER, Grid, Study, rows_a_side

MUCH_OUTSIDE = 0.25
# By outcome: the core's rows a side, the share outside it, and that share if all cells were alike.
Support: TypeAlias = list[tuple[float, float, float]]


def check_clusters(study: Study, options: Options, plan: Plan, roles: Roles, notes: Notes) -> None:
    """Refuse a group that is one cluster; warn if the average effect rests on few."""
    if plan.inference in ("none", "placebo"):
        return
    column = roles.id if roles.cluster is None else roles.cluster
    for side, cells in (("control", slice(0, 2)), ("treated", slice(2, 4))):
        own = [cell for comparison in study.comparisons for cell in comparison.cells[cells]]
        single = all(len(cell.clusters[0]) == 1 == round(cell.effective_clusters) for cell in own)
        remedy = _about_placebos(study) * (side == "treated") if single else ""
        if single and (len(study.comparisons) == 1 or len({cell.cluster[0] for cell in own}) == 1):
            raise DrdidError(
                f"Inference is not possible: the {side} group is one cluster of {column!r}, so a "
                "shock to that cluster cannot be told from the effect, and resampling would "
                f"report no uncertainty. {remedy}Cluster at a finer level, or pass draws=0 for "
                "point estimates."
            )
    effects = [own for own in study.comparisons if own.period >= own.cohort]
    sizes = np.array([own.cells[TREATED_AFTER].total for own in effects])
    control, treated = pooled_clusters(
        list(map(effective_clusters, effects)),
        sizes / sizes.sum(),
        [(c.stratum, c.cohort) for c in effects],
    )
    if min(control, treated) < FEW_CLUSTERS - 0.5:
        notes.warn(
            f"Few clusters: in effect {control:.3g} control and {treated:.3g} treated "
            f"({'rows' if column is None else repr(column)}). Intervals and bands have a "
            "small-sample correction, and may still be too narrow.",
            for_readers=True,
        )
    resampled = [own for own in study.comparisons if own.name not in plan.thin]
    if any(min(effective_clusters(comparison)) < 1 + 1e-9 for comparison in resampled):
        unit = "row" if column is None else f"cluster of {column!r}"
        notes.warn(
            f"A comparison in which a group is one {unit} has no intervals of its own. It still "
            "enters the averages over several cohorts."
        )


def _about_placebos(study: Study) -> str:
    reason = next(filter(None, map(obstacle, study.comparisons)), None)
    return f"Nor is placebo inference: {reason}. " if reason else "Use inference='placebo'. "


def check_fits(
    estimator: Estimator, draws: Fits | None, grids: Sequence[Grid], options: Options, notes: Notes
) -> None:
    """Report every fit that did not converge."""
    names = [repr(grid.name) for grid in grids]
    names += [f"the dependence of {first} and {second}" for first, second in combinations(names, 2)]
    for fits, stage in ((estimator.estimate, "threshold"), (draws, "draw")):
        statuses = (
            [fit.status for fit in fits.outcomes] + [p.status for p in fits.pairs] if fits else []
        )
        for name, status in zip(names, statuses, strict=False):
            _check_status(status, name, stage, options, notes)


def check_average(
    kept: Sequence[tuple[ComparisonEstimate, Support]],
    grids: Sequence[Grid],
    options: Options,
    notes: Notes,
) -> None:
    """Warn if the average effect, whatever its parts do, rests on few rows or on its tails."""
    effects = [(own, parts) for own, parts in kept if own.period >= own.cohort]
    sizes = [own.size[0] for own, _ in effects]
    for outcome, grid in enumerate(grids if options.needs_core else ()):
        parts = [each[outcome] for _, each in effects]
        rows, outside, unavoidable = np.average(parts, axis=0, weights=sizes)
        if rows < CORE_ROWS - 0.5:
            notes.warn(
                f"No threshold of {grid.name!r} has {CORE_ROWS} rows on each side in every "
                f"untreated cell; the core asks for {rows:.2g}. Estimates and intervals rest on "
                "very few rows."
            )
        if outside - unavoidable > MUCH_OUTSIDE:
            low, high = grid.thresholds[list(effects[0][0].outcomes[outcome].core)]
            notes.warn(
                f"{outside:.0%} of the counterfactual of {grid.name!r} lies outside the core"
                + (f" ({low:g} to {high:g})" if len(effects) == 1 else "")
                + ", where some untreated cell has almost no rows. The cells may not share a "
                "support; quantiles out there and the mean rest on the tail rule."
            )


def support(estimator: Estimator) -> Support:
    """What each outcome's estimate rests on."""
    both = zip(estimator.models, estimator.estimate.outcomes, strict=True)
    return [_support(model, fit.counterfactual[:, 0]) for model, fit in both]


def _support(model: Model, counterfactual: Floats) -> tuple[float, float, float]:
    counts = model.margin.counts[list(model.margin.index.untreated)]
    rows, (low, high) = min(rows_a_side(counts).max(), CORE_ROWS), model.core
    cdf = np.append(0.0, np.sort(counterfactual))
    return rows, cdf[low] + 1 - cdf[high + 2], min(2 * (rows - 1) / counts[:, -1].min(), 0.5)


def _check_status(status: Ints, name: str, stage: str, options: Options, notes: Notes) -> None:
    axis = 1 if stage == "threshold" else 0
    if separated := int((status == newton.SEPARATED).any(axis=axis).sum()):
        notes.warn(
            f"Separation in the fit of {name}, at {count(separated, stage)}: some rows lie wholly "
            f"on one side, so with penalty={show(options.penalty)} coefficients run to infinity "
            "and the counterfactual depends on where the solver stopped. "
            + ("Look for extreme covariates." if options.ridge >= 1 else "Use penalty='auto'."),
            f"separation {name}",
        )
    if failed := int((status == newton.FAILED).any(axis=axis).sum()):
        notes.warn(
            f"The fit of {name} did not converge at {count(failed, stage)} within "
            f"{newton.MAX_ITERATIONS} iterations, so results that use them are unreliable. Raise "
            f"penalty (now {show(options.penalty)}), or look for extreme covariates or weights.",
            f"convergence {name} {stage}",
        )
