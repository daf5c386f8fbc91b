"""Refuse inference that cannot work, and warn of fits that should not be trusted."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from drdid.arrays import Ints
from drdid.design.options import Options, Roles
from drdid.design.structure import Grid, Study
from drdid.errors import DrdidError
from drdid.inference.correction import FEW_CLUSTERS, effective_clusters
from drdid.notes import Notes, count
from drdid.solver import newton
from drdid.solver.comparison import Estimator, Fits

MUCH_OUTSIDE = 0.25


def check_clusters(study: Study, options: Options, roles: Roles, notes: Notes) -> None:
    """Refuse a group that is one cluster; warn of one that is few."""
    if not options.draws:
        return
    column = roles.id if roles.cluster is None else roles.cluster
    for side, cells in (("control", slice(0, 2)), ("treated", slice(2, 4))):
        own = [cell.cluster for comparison in study.comparisons for cell in comparison.cells[cells]]
        single = all(cluster.min() == cluster.max() for cluster in own)
        if single and (len(study.comparisons) == 1 or len({cluster[0] for cluster in own}) == 1):
            raise DrdidError(
                f"Inference is not possible: the {side} group is one cluster of {column!r}, so a "
                "shock to that cluster cannot be told from the effect, and resampling would "
                "report no uncertainty. Cluster at a finer level, or pass draws=0 for point "
                "estimates."
            )
    for comparison in study.comparisons:
        control, treated = effective_clusters(comparison)
        local = notes.within(comparison.place)
        if min(control, treated) < 1 + 1e-9:
            local.warn(
                f"A group is one cluster of {column!r}, so this comparison has no intervals of its "
                "own; averages over several cohorts do.",
                "one cluster",
            )
        elif min(control, treated) < FEW_CLUSTERS - 0.5:
            local.warn(
                f"Few clusters: in effect {control:.3g} control and {treated:.3g} treated "
                f"({'rows' if column is None else repr(column)}). Intervals and bands have a "
                "small-sample correction, and may still be too narrow.",
                "few clusters",
            )


def check_fits(
    estimator: Estimator, draws: Fits | None, grids: Sequence[Grid], options: Options, notes: Notes
) -> None:
    """Report every fit that did not converge, and a counterfactual that leans on its tails."""
    names = [repr(grid.name) for grid in grids]
    names += [f"the dependence of {first} and {second}" for first, second in combinations(names, 2)]
    for fits, stage in ((estimator.estimate, "threshold"), (draws, "draw")):
        statuses = (
            [fit.status for fit in fits.outcomes] + [p.status for p in fits.pairs] if fits else []
        )
        for name, status in zip(names, statuses, strict=False):
            _check_status(status, name, stage, options, notes)
    for model, fit, grid in zip(estimator.models, estimator.estimate.outcomes, grids, strict=True):
        low, high = model.core
        cdf = np.append(0.0, np.sort(fit.counterfactual[:, 0]))
        if options.needs_core and (outside := cdf[low] + 1 - cdf[high + 2]) > MUCH_OUTSIDE:
            notes.warn(
                f"{outside:.0%} of the counterfactual of {grid.name!r} lies outside the core "
                f"({grid.thresholds[low]:g} to {grid.thresholds[high]:g}), where some "
                "untreated cell has almost no rows. The cells may not share a support; quantiles "
                "out there and the mean rest on the tail rule.",
                f"outside {grid.name}",
            )


def _check_status(status: Ints, name: str, stage: str, options: Options, notes: Notes) -> None:
    axis = 1 if stage == "threshold" else 0
    if separated := int((status == newton.SEPARATED).any(axis=axis).sum()):
        notes.warn(
            f"Separation in the fit of {name}, at {count(separated, stage)}: some rows lie wholly "
            f"on one side, so with penalty={options.penalty:g} coefficients run to infinity and "
            "the counterfactual depends on where the solver stopped. "
            + ("Look for extreme covariates." if options.penalty >= 1 else "Use penalty=1."),
            f"separation {name}",
        )
    if failed := int((status == newton.FAILED).any(axis=axis).sum()):
        notes.warn(
            f"The fit of {name} did not converge at {count(failed, stage)} within "
            f"{newton.MAX_ITERATIONS} iterations, so results that use them are unreliable. Raise "
            f"penalty (now {options.penalty:g}), or look for extreme covariates or weights.",
            f"convergence {name} {stage}",
        )
