"""Fit one comparison whole: each outcome, then each pair of outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from drdid.core.cells import CellOutcome
from drdid.core.notes import Notes
from drdid.core.options import Options
from drdid.core.study import Comparison, Grid, has_small_treated_group
from drdid.core.weights import Weights, weigh
from drdid.core.within_bins import BinSample
from drdid.methods.changes_in_changes import ChangesInChanges
from drdid.methods.dependence.algorithm import PairFit, fit_pair
from drdid.methods.dependence.model import Axis, PairModel, make_pair_model
from drdid.methods.regression import algorithm, counterfactual, refinement
from drdid.methods.regression.algorithm import Fit
from drdid.methods.regression.means import row_means
from drdid.methods.regression.model import Model, make_model
from drdid.methods.regression.refinement import Refined
from drdid.numerics.arrays import Floats
from drdid.numerics.caching import cached_property
from drdid.numerics.newton import CONVERGED


@dataclass(frozen=True)
class Fits:
    """All fits of a comparison under B draws, and the (B,) total weight of its target cell."""

    outcomes: tuple[Fit, ...]
    pairs: tuple[PairFit, ...]
    size: Floats


@dataclass(frozen=True)
class Estimator:
    """A comparison's models with their point estimates, ready to be refitted.

    `refined` holds each outcome's estimate at every value, if that was taken.
    """

    comparison: Comparison
    models: tuple[Model, ...]
    pair_models: tuple[PairModel, ...]
    changes: ChangesInChanges | None
    estimate: Fits
    refined: tuple[Refined | None, ...]

    def refit(
        self,
        draws: Floats,
        prior_draws: Floats | None = None,
        known_cdfs: dict[CellOutcome, Floats] | None = None,
    ) -> Fits:
        """Fit again under (clusters, B) weights, and any (p, B) standard normal `prior_draws`."""
        weights = weigh(self.comparison.cells, self.comparison.table.untreated, draws, known_cdfs)
        outcomes = tuple(
            algorithm.fit(model, weights, start, prior_draws)
            if self.changes is None
            else _fit_changes(self.changes, model, weights)
            for model, start in zip(self.models, self.estimate.outcomes, strict=True)
        )
        pairs = tuple(
            fit_pair(model, weights, margins, start)
            for model, margins, start in zip(
                self.pair_models, combinations(outcomes, 2), self.estimate.pairs, strict=True
            )
        )
        treated = self.comparison.target
        return Fits(outcomes, pairs, treated.weights @ draws[treated.cluster])

    @cached_property
    def bin_samples(self) -> list[BinSample]:
        """How the estimate of each counterfactual lies within the bins of the grid."""
        if self.changes is not None:
            return [self.changes.bin_sample(self.models[0].weights)]
        return [
            refined.sample if refined else counterfactual.bin_sample(model)
            for model, refined in zip(self.models, self.refined, strict=True)
        ]


def estimate(
    comparison: Comparison,
    grids: Sequence[Grid],
    options: Options,
    notes: Notes,
) -> Estimator:
    """Plan a comparison's models and fit them with every draw weight equal to one."""
    models, outcomes, refined, changes = [], [], [], None
    for data, grid in zip(comparison.outcomes, grids, strict=True):
        fine = None
        # With the identity link a small cohort is rearranged only as part of an average.
        if grid.refined and (options.needs_support or not has_small_treated_group(data.counts)):
            fine = make_model(*refinement.at_every_value(data, grid), options, Notes(), joint=False)
        ridge = fine.shrinkage if fine else None
        model = make_model(data, grid, options, notes, joint=len(grids) > 1, ridge=ridge)
        if options.method == "cic":
            changes = ChangesInChanges(data, grid.thresholds)
            outcome = _fit_changes(changes, model, model.weights)
        else:
            model, outcome = algorithm.estimate(model, notes)
        refined.append(refinement.refined(fine, model, outcome) if fine else None)
        if refined[-1]:
            model = replace(model, refined=refined[-1])
            outcome = replace(outcome, row_means=row_means(model, model.observed))
        models.append(model)
        outcomes.append(outcome)
    pair_models: tuple[PairModel, ...] = ()
    if (index := comparison.dependence) is not None:
        axes = [Axis(model, grid.joint) for model, grid in zip(models, grids, strict=True)]
        pair_models = tuple(
            make_pair_model(two, index, options.ridge) for two in combinations(axes, 2)
        )
    pairs = tuple(
        fit_pair(model, models[0].weights, margins)
        for model, margins in zip(pair_models, combinations(outcomes, 2), strict=False)
    )
    size = np.array([comparison.target.total])
    return Estimator(
        comparison,
        tuple(models),
        pair_models,
        changes,
        Fits(tuple(outcomes), pairs, size),
        tuple(refined),
    )


def _fit_changes(changes: ChangesInChanges, model: Model, weights: Sequence[Weights]) -> Fit:
    cdf = changes.counterfactual(weights)
    return Fit(
        np.empty((0, *cdf.shape)),
        weights[model.table.target].cdf(model.data.target),
        cdf,
        np.zeros(cdf.shape),
        np.full(cdf.shape, CONVERGED),
        np.empty((0, cdf.shape[1])),
    )
