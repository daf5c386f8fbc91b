"""Placebo draws of one comparison (Conley and Taber 2011).

The treated distribution is taken as it is. The whole error, the treated clusters' shocks and the
noise of their samples included, is put in the counterfactual.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from drdid.core.cell_table import TREATED_SIDES, Side
from drdid.core.multipliers import Multipliers
from drdid.core.pools import Pool
from drdid.core.study import Comparison
from drdid.methods.comparison import Estimator
from drdid.numerics.arrays import Floats, Ints, repeated
from drdid.numerics.caching import shared
from drdid.schemes.fits import AnyFit, DrawnFits, ShiftedBins
from drdid.schemes.placebo import curves, points
from drdid.schemes.placebo.clusters import Clusters, Errors, control_clusters
from drdid.schemes.placebo.donors import Donors

# With fewer, the variance of the controls' errors is itself in doubt by half.
FEWEST_CONTROLS = 10
# One treated cluster never varies in a resample, and two give one degree of freedom.
TOO_FEW_TO_RESAMPLE = 2
# A cluster with no more rows in a period has no CDF of its own.
MOST_ROWS_OF_A_POINT = 2


def placebo_obstacle(comparison: Comparison) -> str | None:
    """Why a comparison can have no placebo inference, with the remedy."""
    if comparison.synthetic:  # Its donors have been checked.
        return None
    if comparison.target.copies is not None:
        return "rows with a frequency stand for many units; name the policy's level with cluster="
    if (number := len(control_clusters(comparison))) < FEWEST_CONTROLS:
        both = " with both eligible and other rows" * bool(
            comparison.table.base_map.ineligible_changes
        )
        return (
            f"it needs at least {FEWEST_CONTROLS} control clusters that are seen in both periods"
            f"{both}, and there are {number}; add controls, or name the policy's level with "
            "cluster="
        )
    if comparison.shared_clusters > 0:
        return "some cluster has both treated and control rows; cluster at the policy's own level"
    return None


def separate_errors(comparison: Comparison) -> Ints:
    """The names of its independent errors: its treated clusters or, given donors, its cohort."""
    if comparison.synthetic:
        return np.array([comparison.treated_key])
    return np.concatenate([comparison.sides[side].clusters for side in TREATED_SIDES])


def placebo_draws(
    estimator: Estimator,
    multipliers: Multipliers,
    all_treated: Ints,
    *,
    packed: bool,
    means_only: bool,
) -> DrawnFits:
    """The estimate under errors like those of the control clusters.

    Curves that will be `packed` are left as their changes along the directions.
    """
    comparison = estimator.comparison
    kind = Donors if comparison.synthetic else Clusters
    as_curves = not (
        means_only
        if comparison.synthetic
        else _has_point_clusters(comparison.sides[Side.CONTROL_AFTER])
    )
    is_linear = packed and as_curves and not estimator.pair_models
    clusters = kind(comparison, multipliers, all_treated, along_directions=is_linear)
    drawn = _curves if as_curves else _means if comparison.synthetic else _points
    cdfs, joint_cdfs, mean_errors, scalings, shifted_bins = drawn(estimator, clusters)
    return DrawnFits(
        tuple(map(_under, estimator.estimate.outcomes, cdfs)),
        tuple(map(_under, estimator.estimate.pairs, joint_cdfs)),
        estimator.estimate.size.repeat(multipliers.normal.shape[1]),
        directions=clusters.directions if as_curves else None,
        fully_linear=clusters.is_by_direction,
        placebo=(
            min(scaling.df for scaling in scalings),
            max(scaling.kurtosis for scaling in scalings),
            len(clusters.treated.clusters),
        ),
        mean_errors=tuple(mean_errors),
        shifted_bins=tuple(shifted_bins),
    )


class _Drawn(NamedTuple):
    """The counterfactual's draws for each outcome and each pair, and what goes with them."""

    cdfs: list[Floats]
    joint_cdfs: list[Floats]
    mean_errors: list[Floats]
    scalings: list[Errors]
    shifted_bins: list[ShiftedBins]


def _curves(estimator: Estimator, clusters: Clusters) -> _Drawn:
    drawn, estimate = _Drawn([], [], [], [], []), estimator.estimate
    for at, (model, outcome) in enumerate(zip(estimator.models, estimate.outcomes, strict=True)):
        if isinstance(clusters, Donors):
            gaps = clusters.gaps(at, model)
        else:
            gaps = curves.control_gaps(clusters, model, outcome)
        errors, scaling = curves.curve_errors(clusters, outcome, gaps)
        drawn.cdfs.append(outcome.counterfactual + errors)
        drawn.scalings.append(scaling)
    twos = combinations(range(len(drawn.cdfs)), 2)
    for pair_model, pair, two in zip(estimator.pair_models, estimate.pairs, twos, strict=True):
        if isinstance(clusters, Donors):
            changes = clusters.dependence_errors(pair_model, two)
        else:
            changes = curves.dependence_errors(clusters, pair_model)
        margins = [np.hstack([estimate.outcomes[at].counterfactual, drawn.cdfs[at]]) for at in two]
        errors = curves.pair_errors(clusters, pair_model, pair.counterfactual, margins, changes)
        drawn.joint_cdfs.append(pair.counterfactual + errors)
    return drawn


def _points(estimator: Estimator, clusters: Clusters) -> _Drawn:
    drawn, comparison = _Drawn([], [], [], [], []), estimator.comparison
    weights = comparison.cells[comparison.table.base_map.treated].weights
    for at, (model, outcome) in enumerate(
        zip(estimator.models, estimator.estimate.outcomes, strict=True)
    ):
        refined = estimator.refined[at]
        cdf = refined.cdf[:, None] if refined else outcome.counterfactual
        bins, mean, scaling = points.moved_points(
            clusters, model, estimator.bin_samples[at].within_bins, cdf
        )
        drawn.shifted_bins.append(ShiftedBins(bins, weights, cdf[:, 0]))
        drawn.cdfs.append(repeated(outcome.counterfactual, len(mean)))
        drawn.mean_errors.append(mean)
        drawn.scalings.append(scaling)
    for pair_model, two in zip(
        estimator.pair_models, combinations(drawn.shifted_bins, 2), strict=True
    ):
        both = zip(pair_model.axes, two, strict=True)
        joint_bins = [axis.positions.searchsorted(rows.bins) for axis, rows in both]
        table = points.joint_cdf_of(joint_bins, pair_model.shape, weights)
        drawn.joint_cdfs.append(table[:-1, :-1].reshape(-1, table.shape[2]))
    return drawn


def _means(estimator: Estimator, clusters: Clusters) -> _Drawn:
    """For synthetic weights on single rows, where only the means move."""
    assert isinstance(clusters, Donors)
    drawn = _Drawn([], [], [], [], [])
    for at, outcome in enumerate(estimator.estimate.outcomes):
        effects = clusters.mean_errors(at)
        drawn.scalings.append(clusters.rescale(effects[:, None], effects**2))
        drawn.mean_errors.append(errors := clusters.total(drawn.scalings[-1])[0])
        drawn.cdfs.append(repeated(outcome.counterfactual, len(errors)))
    return drawn


@shared
def _has_point_clusters(controls: Pool) -> bool:
    """Whether a typical control cluster has a row or two in a period, and so no CDF of its own."""
    rows = (np.bincount(cell.clusters[1], cell.frequency).astype(float) for cell in controls.cells)
    return bool(np.median(controls.by_cluster(rows)) <= MOST_ROWS_OF_A_POINT)


def _under(estimate: AnyFit, cdf: Floats) -> AnyFit:
    treated = repeated(estimate.treated, cdf.shape[1])
    return replace(estimate, treated=treated, counterfactual=cdf, status=0 * estimate.status)
