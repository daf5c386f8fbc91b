"""Draws that are linear in Gaussian multipliers on the influence functions."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from drdid.arrays import Floats
from drdid.draws.fits import AnyFit, DrawnFits, mixed, without_nuisance
from drdid.draws.influence import linearise
from drdid.draws.multipliers import Directions, Multipliers, Perturbation, grown
from drdid.draws.pair_influence import linearise_pair
from drdid.draws.second_order import second_order_term
from drdid.solver.comparison import Estimator
from drdid.solver.weights import weigh


def few_directions(estimator: Estimator, multipliers: Multipliers) -> Directions | None:
    """The normal draws that a comparison's draws follow, if they have low rank."""
    n_prior = max(model.shrinkage.prior_spread.shape[1] for model in estimator.models)
    buckets = multipliers.used_by(estimator.comparison.cells)
    used = np.append(buckets, len(multipliers.normal) + np.arange(n_prior))
    return multipliers.directions(used)


def linearised(
    estimator: Estimator,
    multipliers: Multipliers,
    prior_draws: Floats | None = None,
    directions: Directions | None = None,
    *,
    fully_linear: bool = False,
) -> DrawnFits:
    """A comparison's estimate plus its first-order change under each draw of the multipliers.

    Given `directions`, the algebra is done once for each of them and not for each draw. If
    `fully_linear`, the carrying of the tails is taken as linear too.
    """
    comparison, estimate, to_draws = estimator.comparison, estimator.estimate, None
    if directions is not None:
        to_draws, rank = directions.to_draws, len(directions.used)
        buckets = directions.used[directions.used < len(multipliers.normal)]
        multipliers = multipliers.one_by_one(buckets, rank)
        prior_draws = np.eye(rank - len(buckets), rank, len(buckets))
    weights = weigh(comparison.cells, comparison.table)
    float32 = all(model.float32 for model in estimator.models)
    perturbations = [Perturbation(multipliers, of_cell, float32) for of_cell in weights]
    changes = [
        linearise(model, outcome, perturbations, prior_draws, None if fully_linear else to_draws)
        for model, outcome in zip(estimator.models, estimate.outcomes, strict=True)
    ]
    pair_changes = [
        linearise_pair(*arguments, perturbations)
        for arguments in zip(
            estimator.pair_models,
            estimate.pairs,
            combinations(estimate.outcomes, 2),
            combinations(changes, 2),
            strict=True,
        )
    ]
    second_order_terms = tuple(
        None
        if fully_linear
        else second_order_term(model, fit.coefficients, change.coefficients, to_draws)
        for model, fit, change in zip(estimator.models, estimate.outcomes, changes, strict=True)
    )
    return DrawnFits(
        outcomes=tuple(
            map(without_nuisance, map(_add, changes, estimate.outcomes), estimator.models)
        ),
        pairs=tuple(map(_add, pair_changes, estimate.pairs)),
        size=grown(estimate.size, mixed(perturbations[comparison.table.target].growth(), to_draws)),
        directions=directions,
        fully_linear=fully_linear,
        second_order_terms=second_order_terms,
    )


def _add(change: AnyFit, estimate: AnyFit) -> AnyFit:
    return replace(
        change,
        coefficients=np.add(change.coefficients, estimate.coefficients, out=change.coefficients),
        treated=change.treated + estimate.treated,
        counterfactual=change.counterfactual + estimate.counterfactual,
    )
