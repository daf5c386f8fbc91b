"""Placebo draws of one comparison (Conley and Taber 2011).

The treated distribution is taken as it is. The whole error, the treated clusters' shocks and the
noise of their samples included, is put in the counterfactual.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.cell_table import Side
from drdid.draws.fits import AnyFit, DrawnFits
from drdid.draws.multipliers import Multipliers
from drdid.draws.placebo import curves, points
from drdid.draws.placebo.clusters import Clusters, control_clusters
from drdid.solver.comparison import Estimator
from drdid.study import Comparison

# With fewer, the variance of the controls' errors is itself in doubt by half.
FEWEST_CONTROLS = 10
# One treated cluster never varies in a resample, and two give one degree of freedom.
TOO_FEW_TO_RESAMPLE = 2


def placebo_obstacle(comparison: Comparison) -> str | None:
    """Why a comparison can have no placebo inference, with the remedy."""
    if comparison.target.copies is not None:
        return "rows with a frequency stand for many units; name the policy's level with cluster="
    if (number := len(control_clusters(comparison))) < FEWEST_CONTROLS:
        return (
            f"it needs at least {FEWEST_CONTROLS} control clusters that are seen in both periods, "
            f"and there are {number}; add controls, or name the policy's level with cluster="
        )
    if np.isin(comparison.target.clusters[0], comparison.sides[Side.CONTROL_AFTER].clusters).any():
        return "some cluster has both treated and control rows; cluster at the policy's own level"
    return None


def placebo_draws(
    estimator: Estimator, multipliers: Multipliers, all_treated: Ints, *, packed: bool = False
) -> DrawnFits:
    """The estimate under errors like those of the control clusters.

    Curves that will be `packed` are left as their changes along the directions.
    """
    comparison, estimate = estimator.comparison, estimator.estimate
    as_points, n_draws = _has_point_clusters(comparison), multipliers.normal.shape[1]
    is_linear = packed and not (as_points or estimator.pair_models)
    clusters = Clusters(comparison, multipliers, all_treated, along_directions=is_linear)
    weights = comparison.cells[comparison.table.base_move.treated].weights
    cdfs, bins, mean_errors, scalings = [], [], [], []
    for at, (model, outcome) in enumerate(zip(estimator.models, estimate.outcomes, strict=True)):
        if as_points:
            refined = estimator.refined[at]
            cdf = refined.cdf[:, None] if refined else outcome.counterfactual
            shape = estimator.bin_samples[at].shape
            landed, mean, scaling = points.moved_points(clusters, model, shape, cdf)
            # Draws are stored around the estimate on the grid.
            drawn = points.cdf_of([landed], [len(outcome.treated)], weights)
            cdfs.append(drawn + (outcome.counterfactual - cdf))
            bins.append(np.searchsorted(model.grid.joint, landed))
            mean_errors.append(mean)
        else:
            errors, scaling = curves.curve_errors(clusters, model, outcome)
            cdfs.append(outcome.counterfactual + errors)
        scalings.append((scaling.df, scaling.kurtosis))
    pairs = []
    twos = combinations(range(len(cdfs)), 2)
    for pair_model, pair, two in zip(estimator.pair_models, estimate.pairs, twos, strict=True):
        if as_points:
            table = points.cdf_of([bins[at] for at in two], pair_model.shape, weights)
            pairs.append(_under(pair, table[:-1, :-1].reshape(-1, n_draws)))
        else:
            margins = [np.hstack([estimate.outcomes[at].counterfactual, cdfs[at]]) for at in two]
            errors = curves.pair_errors(clusters, pair_model, pair.counterfactual, margins)
            pairs.append(_under(pair, pair.counterfactual + errors))
    df, kurtosis = np.array(scalings).T
    return DrawnFits(
        tuple(map(_under, estimate.outcomes, cdfs)),
        tuple(pairs),
        np.repeat(estimate.size, n_draws),
        directions=None if as_points else clusters.directions,
        fully_linear=clusters.is_by_direction,
        placebo=(float(df.min()), float(kurtosis.max()), len(clusters.treated.clusters)),
        mean_errors=tuple(mean_errors),
    )


def _has_point_clusters(comparison: Comparison) -> bool:
    """Whether a typical control cluster has a row or two in a period, and so no CDF of its own."""
    controls = comparison.sides[Side.CONTROL_AFTER]
    rows = (np.bincount(cell.clusters[1], cell.frequency).astype(float) for cell in controls.cells)
    return bool(np.median(controls.by_cluster(rows)) <= 2)


def _under(estimate: AnyFit, cdf: Floats) -> AnyFit:
    treated = np.broadcast_to(estimate.treated, cdf.shape)
    return replace(estimate, treated=treated, counterfactual=cdf, status=0 * estimate.status)
