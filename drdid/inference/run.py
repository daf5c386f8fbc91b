"""Estimate every comparison, draw, and keep what results need."""

from collections.abc import Iterator, Sequence

import numpy as np

from drdid.arrays import Floats
from drdid.inference import diagnostics
from drdid.inference.correction import effective_clusters
from drdid.inference.draws import Bootstrap, linearised, refitted, ridge_draws
from drdid.inference.estimates import (
    Coefficients,
    ComparisonEstimate,
    Draws,
    OutcomeEstimate,
    PairEstimate,
)
from drdid.inference.influence import second_order_term
from drdid.inference.multipliers import Multipliers
from drdid.inference.plan import Plan
from drdid.inference.workers import Workers
from drdid.notes import Notes
from drdid.options import Options
from drdid.solver import counterfactual
from drdid.solver.comparison import Estimator, Fits, estimate
from drdid.solver.dependence import PairFit
from drdid.solver.marginal import Fit
from drdid.solver.model import Model
from drdid.solver.pair_model import PairModel
from drdid.solver.shape import Shape
from drdid.solver.slabs import slices
from drdid.solver.tally import cumulate, scale_weights
from drdid.study import BLOCK_NAMES, EFFECT, TREATED_AFTER, Grid, Study

# A value is a mass point once its share exceeds this many times 1/√(rows of the smallest cell).
_MASS_POINT = 0.25


def run(
    study: Study, options: Options, plan: Plan, entropy: int, workers: Workers, notes: Notes
) -> tuple[ComparisonEstimate, ...]:
    """Point estimates and draws of all comparisons, under one set of weights or multipliers."""
    refits = plan.inference in ("bayesian", "empirical")
    with workers.running(len(study.comparisons) * (1 + (options.draws if refits else 1))):
        estimators = []
        for comparison in study.comparisons:
            estimators.append(
                estimate(comparison, study.grids, options, notes.within(comparison.place))
            )
            workers.advance(1)
        if refits:
            multinomial = plan.inference == "empirical"
            bootstrap = Bootstrap(tuple(estimators), study.n_clusters, multinomial, entropy)
            draws: Iterator[Fits | None] = refitted(bootstrap, options.draws, plan, workers)
        elif options.draws:
            multipliers = Multipliers.draw(study.n_clusters, options.draws, entropy)
            normal = ridge_draws(estimators, options.draws, entropy)
            draws = (linearised(estimator, multipliers, normal) for estimator in estimators)
        else:
            draws = (None for _ in estimators)
        kept = []
        for estimator, drawn in zip(estimators, draws, strict=True):
            local = notes.within(estimator.comparison.place)
            diagnostics.check_fits(estimator, drawn, study.grids, options, local)
            fits = [estimator.estimate, *filter(None, [drawn])]
            kept.append(_keep(estimator, fits, study.grids, linear=plan.inference == "multiplier"))
            workers.advance(not refits)
    diagnostics.check_average(estimators, study.grids, options, notes)
    return tuple(kept)


def _keep(
    estimator: Estimator, fits: Sequence[Fits], grids: Sequence[Grid], *, linear: bool
) -> ComparisonEstimate:
    comparison = estimator.comparison
    return ComparisonEstimate(
        cohort=comparison.cohort,
        base=comparison.base,
        period=comparison.period,
        size=np.concatenate([part.size for part in fits]),
        clusters=effective_clusters(comparison),
        outcomes=tuple(
            _keep_outcome(
                estimator, model, [part.outcomes[i] for part in fits], grids[i].thresholds, linear
            )
            for i, model in enumerate(estimator.models)
        ),
        pairs=tuple(
            _keep_pair(model, [part.pairs[i] for part in fits])
            for i, model in enumerate(estimator.pair_models)
        ),
    )


def _stack(parts: Sequence[Floats]) -> Floats:
    return np.ascontiguousarray(np.hstack(parts).T)


def _keep_outcome(
    estimator: Estimator, model: Model, fits: Sequence[Fit], thresholds: Floats, linear: bool
) -> OutcomeEstimate:
    values, weights = model.margin.values, [cell.weights for cell in model.cells]
    treated = Shape.of(thresholds, values[TREATED_AFTER], weights[TREATED_AFTER])
    shape, other_bound = counterfactual.spread(model), None
    if (changes := estimator.changes) is not None:
        scaled = scale_weights(model.cells)
        shape = changes.shape(scaled)
        if changes.has_ties:
            cdf = changes.counterfactual(scaled, upper=True).T
            other_bound = Draws(cdf, changes.shape(scaled, upper=True))
    return OutcomeEstimate(
        treated=Draws(_stack([fit.treated for fit in fits]), treated),
        counterfactual=Draws(_stack([fit.counterfactual for fit in fits]), shape),
        bend=np.pad(second_order_term(model, *fits).T, [(1, 0), (0, 0)]).astype(np.float32)
        if linear
        else None,
        counts=model.margin.counts,
        means=np.array([np.average(v, weights=w) for v, w in zip(values, weights, strict=True)]),
        core=model.core,
        ties=_has_ties(model),
        coefficients=None if changes else _keep_coefficients(model, fits),
        other_bound=other_bound,
        parameters=model.shrinkage.coefficients,
        known=model.margin.known,
    )


def _has_ties(model: Model) -> bool:
    """Whether some cell has a mass point that is not small beside the CDFs' sampling error."""
    values = model.margin.values
    share = _MASS_POINT / np.sqrt(min(map(len, values)))
    for cell in values:
        ordered, run = np.sort(cell), max(int(share * len(cell)), 2)
        if (ordered[run:] == ordered[: max(len(cell) - run, 0)]).any():
            return True
    return False


def _keep_coefficients(model: Model, fits: Sequence[Fit]) -> Coefficients:
    index, positions = model.margin.index, model.fitted
    point = fits[0].coefficients[:, positions]
    estimate = index.to_units @ point[:, :, 0]
    if model.link.name != "identity":
        counts = model.margin.counts[TREATED_AFTER]
        one_sided = (counts[positions] == 0) | (counts[positions] == counts[-1])
        estimate[np.ix_(index.block == EFFECT, one_sided)] = np.nan
    n_draws = sum(fit.status.shape[1] for fit in fits[1:])
    spread, largest = np.full(estimate.shape, np.nan), np.zeros((len(estimate), n_draws))
    for part in slices(len(positions) if n_draws else 0, 8):
        deviations = np.tensordot(
            index.to_units, fits[1].coefficients[:, positions[part]] - point[:, part], 1
        )
        spread[:, part] = np.sqrt(np.einsum("pkb,pkb->pk", deviations, deviations) / n_draws)
        spread[:, part][np.isnan(estimate[:, part])] = np.nan
        deviations *= np.nan_to_num(1 / np.maximum(spread[:, part, None], 1e-300))
        largest = np.maximum(largest, np.abs(deviations, out=deviations).max(axis=1))
    blocks = tuple(BLOCK_NAMES[block] for block in index.block)
    return Coefficients(blocks, index.terms, positions, estimate, spread, largest)


def _keep_pair(model: PairModel, fits: Sequence[PairFit]) -> PairEstimate:
    interior = [size - 1 for size in model.shape]
    counts = [
        cumulate(
            [axis.bins[cell] for axis in model.axes], model.shape, np.ones((len(own.weights), 1))
        )
        for cell, own in enumerate(model.cells)
    ]
    return PairEstimate(
        _stack([fit.treated for fit in fits]).reshape(-1, *interior),
        _stack([fit.counterfactual for fit in fits]).reshape(-1, *interior),
        np.array(counts)[:, :-1, :-1, 0].astype(np.int64),
    )
