"""Distribution regression as a `Method`: trends are parallel on the scale of a link."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drdid.core.cluster_sums import by_cluster
from drdid.core.method import Errors, Fit, OutcomeFit, SmoothMethod
from drdid.core.multipliers import Directions
from drdid.core.notes import Notes
from drdid.core.score_sums import ScoreSums
from drdid.core.study import Comparison, Grid, OutcomeData, has_small_treated_group
from drdid.core.traits import MethodTraits
from drdid.core.weights import Weights
from drdid.methods.cell_changes import cdf_change
from drdid.methods.regression import algorithm, coefficients, counterfactual, influence, refinement
from drdid.methods.regression.algorithm import Solution
from drdid.methods.regression.convergence import check_status
from drdid.methods.regression.influence import Linearised
from drdid.methods.regression.means import row_means
from drdid.methods.regression.model import Model, Specification, make_model
from drdid.methods.regression.second_order import second_order_term
from drdid.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class RegressionFit(Fit):
    """With each outcome's model, and its solution."""

    models: tuple[Model, ...]
    solutions: tuple[Solution, ...]


class DistributionRegression(SmoothMethod[RegressionFit]):
    """Algorithm 1 for each outcome by itself.

    The paper's own method `fits_treated` and `has_papers_band`, under a `specification` with
    linear tails and no penalty.
    """

    def __init__(
        self,
        specification: Specification,
        *,
        fits_treated: bool = False,
        has_papers_band: bool = False,
        means_only: bool = False,
    ) -> None:
        is_bounded = specification.link.is_bounded
        self.specification, self.fits_treated = specification, fits_treated
        self.has_exact_mean = specification.has_plain_mean
        if is_bounded and specification.penalty is not None:
            self.penalty_remedy = "method='pooled'" if has_papers_band else "penalty='auto'"
        self.traits = MethodTraits(
            needs_support=is_bounded,
            is_linear=not is_bounded,
            is_rearranged=specification.is_rearranged,
            has_papers_band=has_papers_band,
            means_only=means_only,
        )

    def can_refine(self, data: OutcomeData) -> bool:
        """Not under the paper's tails or unpenalised slopes, nor with no distribution to hold."""
        specification = self.specification
        is_unpenalised = data.index.has_covariates and not specification.ridge
        is_papers = self.traits.needs_support and (specification.has_linear_tails or is_unpenalised)
        return specification.is_rearranged and not is_papers

    def fit(
        self, comparison: Comparison, grids: Sequence[Grid], weights: Sequence[Weights]
    ) -> RegressionFit:
        """See `Method`."""
        notes, joint = Notes().within(comparison.label), len(grids) > 1
        outcomes, models, solutions = zip(
            *(
                self._fit_outcome(data, grid, weights, notes, joint)
                for data, grid in zip(comparison.outcomes, grids, strict=True)
            ),
            strict=True,
        )
        for grid, solution in zip(grids, solutions, strict=True):
            self.check_status(solution.status, repr(grid.name), "threshold", notes)
        return RegressionFit(comparison, grids, outcomes, (), notes, models, solutions)

    def _fit_outcome(
        self, data: OutcomeData, grid: Grid, weights: Sequence[Weights], notes: Notes, joint: bool
    ) -> tuple[OutcomeFit, Model, Solution]:
        fine, specification = None, self.specification
        # Under a linear link a small cohort is rearranged only as part of an average, on the grid.
        if grid.refined and not (self.traits.is_linear and has_small_treated_group(data.counts)):
            fine = make_model(
                *refinement.at_every_value(data, grid), weights, specification, Notes()
            )
        ridge = fine.shrinkage if fine else None
        model = make_model(data, grid, weights, specification, notes, joint=joint, ridge=ridge)
        model, solution = algorithm.estimate(model, notes)
        if refined := refinement.refined(fine, model, solution) if fine else None:
            model = replace(model, refined=refined)
            solution = replace(solution, row_means=row_means(model, model.observed))
        outcome = OutcomeFit(
            treated=solution.treated[:, 0],
            counterfactual=solution.counterfactual[:, 0],
            sample=refined.sample if refined else counterfactual.bin_sample(model),
            common_support=model.common_support,
            row_means=solution.row_means[:, 0] if solution.row_means.size else None,
            mean_limits=None if model.plain_mean else model.mean_limits,
            refined=refined.cdf if refined else None,
            coefficients=coefficients.coefficient_process(model, solution.coefficients),
            parameters=model.shrinkage.coefficients,
        )
        return outcome, model, solution

    def refit(
        self, fit: RegressionFit, weights: Sequence[Weights], prior_draws: Floats
    ) -> list[Errors]:
        """See `Method`."""
        return refit_outcomes(fit, weights, prior_draws)[1]

    def linearise(self, fit: RegressionFit, directions: Directions) -> list[Errors]:
        """See `SmoothMethod`."""
        return linearise_outcomes(fit, score_sums_of(fit, directions), directions)[1]

    def check_refits(self, fit: RegressionFit, errors: Sequence[Errors]) -> None:
        """See `Method`."""
        for grid, each in zip(fit.grids, errors, strict=False):
            self.check_status(each.status, repr(grid.name), "draw", fit.notes)

    def check_status(self, status: Ints, name: str, stage: str, notes: Notes) -> None:
        """See `convergence.check_status`."""
        check_status(status, name, stage, self.specification, self.penalty_remedy, notes)

    def fitted_by_cluster(self, fit: RegressionFit, outcome: int, cell: int) -> Floats:
        """The sums of the rows' weighted, fitted probabilities."""
        model, solution = fit.models[outcome], fit.solutions[outcome]
        span, index = model.span_thresholds, model.index
        sums: Floats
        if cell in solution.residuals:
            sums = model.data.by_cell[cell].cluster_below[:, span] - solution.residuals[cell]
        else:
            rows = by_cluster(index.cells[cell])
            slopes = index.mapping.T @ index.loading(cell) @ solution.coefficients[:, span, 0]

            def probabilities(entries: slice) -> list[Floats]:
                return [model.link.cdf_of_product(rows.term_rows(entries), slopes)]

            sums = rows.sums(probabilities, slopes.shape[1], times_terms=False)[0][:, 0]
        return sums.take(model.place_in_span(np.arange(len(solution.treated))), axis=1)


def refit_outcomes(
    fit: RegressionFit, weights: Sequence[Weights], prior_draws: Floats
) -> tuple[list[Solution], list[Errors]]:
    """Each outcome's refits, and how far they lie from its estimate."""
    refits, errors = [], []
    for model, estimate in zip(fit.models, fit.solutions, strict=True):
        refits.append(drawn := algorithm.solve(model, weights, estimate, prior_draws))
        errors.append(
            Errors(
                treated=drawn.treated - estimate.treated,
                counterfactual=drawn.counterfactual - estimate.counterfactual,
                row_means=drawn.row_means - estimate.row_means,
                coefficients=coefficients.reported(
                    model, drawn.coefficients - estimate.coefficients
                ),
                status=drawn.status.astype(np.int8),
            )
        )
    return refits, errors


def score_sums_of(fit: RegressionFit, directions: Directions) -> list[ScoreSums]:
    """Those of each cell."""
    scale = float(fit.models[0].weights[0].scale[0])
    return [ScoreSums(directions.along, cell, scale) for cell in fit.comparison.cells]


def linearise_outcomes(
    fit: RegressionFit, score_sums: Sequence[ScoreSums], directions: Directions
) -> tuple[list[Linearised], list[Errors]]:
    """Each outcome's first-order changes, and the errors that they give."""
    changes, errors = [], []
    for model, estimate in zip(fit.models, fit.solutions, strict=True):
        changes.append(drawn := influence.linearise(model, estimate, score_sums, directions))
        fitted = drawn.coefficient_change[model.fitted_in_span]
        errors.append(
            Errors(
                treated=cdf_change(directions.along, model.data.target),
                counterfactual=drawn.counterfactual - estimate.counterfactual,
                linear_part=drawn.linear_part,
                row_means=drawn.row_means - estimate.row_means,
                coefficients=coefficients.in_own_units(
                    model.index, fitted, in_terms=bool(model.factor)
                ),
                second_order_term=second_order_term(
                    model, estimate.coefficients, drawn, directions
                ),
            )
        )
    return changes, errors
