"""Placebo draws of one comparison (Conley and Taber 2011).

The treated distribution is taken as it is. The whole error, the treated clusters' shocks and the
noise of their samples included, is put in the counterfactual.
"""

from dataclasses import replace
from itertools import combinations
from typing import TypeVar

import numpy as np

from drdid.arrays import Floats
from drdid.inference.multipliers import Multipliers
from drdid.inference.placebo import curves, points
from drdid.inference.placebo.clusters import Clusters, control_clusters
from drdid.solver import counterfactual
from drdid.solver.comparison import Estimator, Fits
from drdid.solver.dependence import PairFit
from drdid.solver.marginal import Fit
from drdid.solver.weights import weigh
from drdid.study import CONTROL_AFTER, TREATED_AFTER, TREATED_BEFORE, Comparison

AnyFit = TypeVar("AnyFit", Fit, PairFit)
FEWEST_CONTROLS = 10
# An average that rests on no more treated clusters than this cannot be resampled to any purpose.
THIN = 2


def obstacle(comparison: Comparison) -> str | None:
    """Why a comparison can have no placebo inference, with the remedy."""
    cells = comparison.cells
    if cells[0].copies is not None:
        return "rows with a frequency stand for many units; name the policy's level with cluster="
    if (number := len(control_clusters(comparison))) < FEWEST_CONTROLS:
        return (
            f"it needs at least {FEWEST_CONTROLS} control clusters that are seen in both periods, "
            f"and there are {number}; add controls, or name the policy's level with cluster="
        )
    if np.isin(cells[TREATED_AFTER].clusters[0], cells[CONTROL_AFTER].clusters[0]).any():
        return "some cluster has both treated and control rows; cluster at the policy's own level"
    return None


def placebo_draws(estimator: Estimator, multipliers: Multipliers, entropy: int) -> Fits:
    """The estimate under errors like those of the control clusters."""
    comparison, estimate = estimator.comparison, estimator.estimate
    clusters, n_draws = Clusters(comparison, multipliers, entropy), multipliers.normal.shape[1]
    as_points = (
        np.median(
            np.bincount(
                comparison.cells[CONTROL_AFTER].clusters[1],
                comparison.cells[CONTROL_AFTER].frequency,
            )
        )
        <= 2
    )
    weights = comparison.cells[TREATED_BEFORE].weights
    cdfs, bins, mean_errors, scalings = [], [], [], []
    for model, own in zip(estimator.models, estimate.outcomes, strict=True):
        if as_points:
            changes = estimator.changes
            spread = changes.spread(weigh(model.cells)) if changes else counterfactual.spread(model)
            landed, mean, scaling = points.moved_points(
                clusters, model, spread.shape, own.counterfactual
            )
            cdfs.append(points.cdf_of([landed], [len(own.treated)], weights))
            bins.append(np.searchsorted(model.grid.joint, landed))
            mean_errors.append(mean)
        else:
            errors, scaling = curves.curve_errors(clusters, model, own)
            cdfs.append(own.counterfactual + errors)
        scalings.append((scaling.freedom, scaling.kurtosis))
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
    freedom, kurtosis = np.array(scalings).T
    return Fits(
        tuple(map(_under, estimate.outcomes, cdfs)),
        tuple(pairs),
        np.repeat(estimate.size, n_draws),
        placebo=(float(freedom.min()), float(kurtosis.max()), len(clusters.treated)),
        mean_errors=tuple(mean_errors),
    )


def _under(estimate: AnyFit, cdf: Floats) -> AnyFit:
    treated = np.broadcast_to(estimate.treated, cdf.shape)
    return replace(estimate, treated=treated, counterfactual=cdf, status=0 * estimate.status)
