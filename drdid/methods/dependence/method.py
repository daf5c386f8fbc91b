"""Distribution regression of several outcomes, with the dependence of each pair."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from drdid.core.method import Cdfs, Errors
from drdid.core.multipliers import Directions
from drdid.core.study import Comparison, Grid
from drdid.core.weights import Weights
from drdid.methods.dependence.algorithm import PairSolution, fit_pair
from drdid.methods.dependence.influence import linearise_pair
from drdid.methods.dependence.model import Axis, PairModel, make_pair_model
from drdid.methods.regression.method import (
    DistributionRegression,
    RegressionFit,
    linearise_outcomes,
    refit_outcomes,
    score_sums_of,
)
from drdid.numerics.arrays import Floats


@dataclass(frozen=True)
class JointFit(RegressionFit):
    """With each pair's model, and its solution."""

    pair_models: tuple[PairModel, ...]
    pair_solutions: tuple[PairSolution, ...]


class JointRegression(DistributionRegression):
    """Algorithm 1 for each outcome, and then Algorithm 2 for each pair."""

    def fit(
        self, comparison: Comparison, grids: Sequence[Grid], weights: Sequence[Weights]
    ) -> JointFit:
        """See `Method`."""
        margins, index = super().fit(comparison, grids, weights), comparison.dependence
        assert index is not None
        models = tuple(
            make_pair_model(two, index, self.specification.ridge)
            for two in combinations(map(Axis, margins.models), 2)
        )
        solutions = tuple(
            fit_pair(model, weights, two)
            for model, two in zip(models, combinations(margins.solutions, 2), strict=True)
        )
        for name, solution in zip(_names(grids), solutions, strict=True):
            self.check_status(solution.status, name, "threshold", margins.notes)
        pairs = tuple(Cdfs(each.treated[:, 0], each.counterfactual[:, 0]) for each in solutions)
        return JointFit(
            **vars(replace(margins, pairs=pairs)), pair_models=models, pair_solutions=solutions
        )

    def refit(
        self, fit: RegressionFit, weights: Sequence[Weights], prior_draws: Floats
    ) -> list[Errors]:
        """See `Method`."""
        assert isinstance(fit, JointFit)
        refits, errors = refit_outcomes(fit, weights, prior_draws)
        for model, estimate, two in zip(
            fit.pair_models, fit.pair_solutions, combinations(refits, 2), strict=True
        ):
            drawn = fit_pair(model, weights, two, estimate)
            both = drawn.treated - estimate.treated, drawn.counterfactual - estimate.counterfactual
            errors.append(Errors(*both, status=drawn.status.astype(np.int8)))
        return errors

    def linearise(self, fit: RegressionFit, directions: Directions) -> list[Errors]:
        """See `SmoothMethod`. A pair follows its margins' tails, which are not linear."""
        assert isinstance(fit, JointFit)
        score_sums = score_sums_of(fit, directions := directions.by_draw())
        changes, errors = linearise_outcomes(fit, score_sums, directions)
        twos = combinations(fit.solutions, 2), combinations(changes, 2)
        each = zip(fit.pair_models, fit.pair_solutions, *twos, strict=True)
        return errors + [linearise_pair(*arguments, score_sums) for arguments in each]

    def check_refits(self, fit: RegressionFit, errors: Sequence[Errors]) -> None:
        """See `Method`."""
        super().check_refits(fit, errors)
        for name, each in zip(_names(fit.grids), errors[len(fit.grids) :], strict=True):
            self.check_status(each.status, name, "draw", fit.notes)


def _names(grids: Sequence[Grid]) -> Iterator[str]:
    return (f"the dependence of {a.name!r} and {b.name!r}" for a, b in combinations(grids, 2))
