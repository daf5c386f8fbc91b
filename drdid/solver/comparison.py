"""Fit one two-by-two comparison whole: each outcome, then each pair of outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from drdid.arrays import Floats
from drdid.notes import Notes
from drdid.options import Options
from drdid.solver import marginal
from drdid.solver.cic import ChangesInChanges
from drdid.solver.dependence import PairFit, fit_pair
from drdid.solver.marginal import Fit
from drdid.solver.model import Model, make_model
from drdid.solver.newton import CONVERGED
from drdid.solver.pair_model import Axis, PairModel, make_pair_model
from drdid.solver.starts import Starts
from drdid.solver.weights import Weights, weigh
from drdid.study import TREATED_AFTER, Comparison, Grid


@dataclass(frozen=True)
class Fits:
    """All fits of a comparison under B draws, and the (B,) total weight of its treated cell.

    Multiplier draws are `linear`. With few clusters their coefficients are then held for D < B
    directions, and (D, B) `to_draws` mixes the changes along those into the draws. If they are
    `flat`, so are the CDFs. The last two fields belong to placebo draws, and are those of
    `inference.estimates`.
    """

    outcomes: tuple[Fit, ...]
    pairs: tuple[PairFit, ...]
    size: Floats
    linear: bool = False
    to_draws: Floats | None = None
    flat: bool = False
    placebo: tuple[float, float, int] | None = None
    mean_errors: tuple[Floats, ...] = ()

    def expand(self, changes: Floats, *, rough: bool = False) -> Floats:
        """(..., B) from changes in the coefficients; if `rough`, in single precision."""
        return mixed(changes.astype(np.float32) if rough else changes, self.to_draws)


def mixed(changes: Floats, to_draws: Floats | None) -> Floats:
    """(..., B) from (..., D) changes along directions, or from draws if `to_draws` is None."""
    if to_draws is None:
        return changes
    flat = changes.reshape(-1, len(to_draws)) @ to_draws.astype(changes.dtype, copy=False)
    return flat.reshape(*changes.shape[:-1], -1)


@dataclass(frozen=True)
class Estimator:
    """A comparison's models with their point estimates, ready to be refitted."""

    comparison: Comparison
    models: tuple[Model, ...]
    pair_models: tuple[PairModel, ...]
    changes: ChangesInChanges | None
    estimate: Fits

    def refit(self, draws: Floats, normal: Floats | None = None) -> Fits:
        """Fit again under (clusters, B) weights, and any (p, B) `normal` draws for the ridge."""
        weights = weigh(self.comparison.cells, draws)
        outcomes = tuple(
            marginal.fit(model, weights, start, normal)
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
        treated = self.comparison.cells[TREATED_AFTER]
        return Fits(outcomes, pairs, treated.weights @ draws[treated.cluster])


def estimate(
    comparison: Comparison,
    grids: Sequence[Grid],
    options: Options,
    notes: Notes,
    starts: Sequence[Starts] = (),
) -> Estimator:
    """Plan a comparison's models and fit them with every draw weight equal to one.

    A long study has `starts` for each outcome.
    """
    cells, weights = comparison.cells, weigh(comparison.cells)
    models, outcomes, changes = [], [], None
    for at, (margin, grid) in enumerate(zip(comparison.margins, grids, strict=True)):
        model = make_model(cells, margin, grid, options, notes, joint=len(grids) > 1)
        if options.method == "cic":
            changes = ChangesInChanges(margin, grid.thresholds)
            outcome = _fit_changes(changes, model, weights)
        else:
            model, outcome = marginal.estimate(model, notes, starts[at] if starts else None)
        models.append(model)
        outcomes.append(outcome)
    pair_models: tuple[PairModel, ...] = ()
    if (index := comparison.dependence) is not None:
        axes = [Axis(model, grid.joint) for model, grid in zip(models, grids, strict=True)]
        pair_models = tuple(
            make_pair_model(two, index, options.ridge) for two in combinations(axes, 2)
        )
    pairs = tuple(
        fit_pair(model, weights, margins)
        for model, margins in zip(pair_models, combinations(outcomes, 2), strict=True)
    )
    size = np.array([cells[TREATED_AFTER].total])
    return Estimator(
        comparison, tuple(models), pair_models, changes, Fits(tuple(outcomes), pairs, size)
    )


def _fit_changes(changes: ChangesInChanges, model: Model, weights: Sequence[Weights]) -> Fit:
    counterfactual = changes.counterfactual(weights)
    return Fit(
        np.empty((0, *counterfactual.shape)),
        weights[TREATED_AFTER].cdf(model.margin.observed[TREATED_AFTER]),
        counterfactual,
        np.zeros(counterfactual.shape),
        np.full(counterfactual.shape, CONVERGED),
    )
