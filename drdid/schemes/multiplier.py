"""Draws that are linear in Gaussian multipliers on the influence functions."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from drdid.core.multipliers import Directions, Multipliers, one_by_one
from drdid.core.score_sums import ScoreSums
from drdid.methods.cell_changes import drawn_cdf, drawn_total
from drdid.methods.comparison import Estimator
from drdid.methods.dependence.algorithm import PairFit
from drdid.methods.dependence.influence import linearise_pair
from drdid.methods.regression.algorithm import Fit
from drdid.methods.regression.influence import Linearised, linearise
from drdid.methods.regression.model import Model
from drdid.methods.regression.second_order import second_order_term
from drdid.numerics.arrays import Floats
from drdid.numerics.newton import CONVERGED
from drdid.schemes.fits import DrawnFits, without_nuisance


def few_directions(estimator: Estimator, multipliers: Multipliers) -> Directions | None:
    """The normal draws that a comparison's draws follow, if they have low rank."""
    n_prior = max(model.shrinkage.prior_spread.shape[1] for model in estimator.models)
    cells, (model, *others) = estimator.comparison.cells, estimator.models
    if model.is_saturated and not (model.tails or others):
        # Only the cells' CDFs count, and that of a single cluster does not move.
        cells = tuple(cell for cell in cells if not cell.is_one_cluster) or cells
    buckets = multipliers.used_by(cells)
    first = len(multipliers.normal)
    return multipliers.directions([*buckets.tolist(), *range(first, first + n_prior)])


def linearised(
    estimator: Estimator,
    multipliers: Multipliers,
    prior_draws: Floats | None = None,
    directions: Directions | None = None,
    *,
    packed: bool = False,
) -> DrawnFits:
    """A comparison's estimate plus its first-order change under each draw of the multipliers.

    Given `directions`, the algebra is done once for each of them and not for each draw. If
    it is to be `packed`, a single outcome's treated CDF is then left by direction.
    """
    comparison, estimate = estimator.comparison, estimator.estimate
    by_direction = packed and directions is not None
    along, to_draws = multipliers, None
    if directions is not None:
        along, to_draws = one_by_one(multipliers, directions), directions.to_draws
        prior_draws = along.prior
    scale = float(estimator.models[0].weights[0].scale[0])
    score_sums = [ScoreSums(along, cell, scale) for cell in comparison.cells]
    changes = [
        linearise(model, outcome, score_sums, prior_draws, multipliers, to_draws)
        for model, outcome in zip(estimator.models, estimate.outcomes, strict=True)
    ]
    pair_changes = [
        linearise_pair(*arguments, score_sums)
        for arguments in zip(
            estimator.pair_models,
            estimate.pairs,
            combinations(estimate.outcomes, 2),
            combinations(changes, 2),
            strict=True,
        )
    ]
    second_order_terms = tuple(
        second_order_term(model, fit.coefficients, change.coefficient_change, to_draws)
        for model, fit, change in zip(estimator.models, estimate.outcomes, changes, strict=True)
    )
    treated = [
        drawn_cdf(along if by_direction else multipliers, data.target)
        for data in comparison.outcomes
    ]
    return DrawnFits(
        outcomes=tuple(map(_outcome, treated, changes, estimate.outcomes, estimator.models)),
        pairs=tuple(map(_pair, pair_changes, estimate.pairs)),
        size=drawn_total(multipliers, comparison.target),
        directions=directions,
        second_order_terms=second_order_terms,
    )


def _outcome(treated: Floats, drawn: Linearised, estimate: Fit, model: Model) -> Fit:
    change = drawn.coefficient_change
    fit = Fit(
        coefficients=np.add(change, estimate.coefficients, out=change),
        treated=treated,
        counterfactual=drawn.counterfactual,
        offset=estimate.offset,
        status=np.full(estimate.status.shape, CONVERGED),
        row_means=drawn.row_means,
    )
    return without_nuisance(fit, model)


def _pair(change: PairFit, estimate: PairFit) -> PairFit:
    return replace(
        change,
        coefficients=np.add(change.coefficients, estimate.coefficients, out=change.coefficients),
        treated=change.treated + estimate.treated,
        counterfactual=change.counterfactual + estimate.counterfactual,
    )
