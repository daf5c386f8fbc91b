"""Reduce a comparison's fits to what a result keeps."""

from dataclasses import dataclass

import numpy as np

from drdid.arrays import Bools, Floats
from drdid.inference.correction import effective_clusters
from drdid.inference.estimates import (
    Coefficients,
    ComparisonEstimate,
    Draws,
    OutcomeEstimate,
    PairEstimate,
)
from drdid.inference.influence import second_order_term
from drdid.inference.packing import Packed, Packer, coarse
from drdid.solver import counterfactual
from drdid.solver.comparison import Estimator, Fits, mixed
from drdid.solver.model import Model
from drdid.solver.shape import Spread
from drdid.solver.slabs import SLAB, slices
from drdid.solver.weights import cumulate, weigh
from drdid.study import (
    BLOCK_NAMES,
    CONTROL_BEFORE,
    EFFECT,
    FURTHER,
    TREATED_AFTER,
    TREATED_BEFORE,
    earlier_cells,
)

# A value is a mass point once its share exceeds this many times 1/√(rows of the smallest cell).
_MASS_POINT = 0.25
# The second-order term is packed in steps this many times those of the draws that it corrects.
_COARSER = 4


@dataclass(frozen=True)
class Keeper:
    """An estimator with its `draws`, if any. In a large study a `packer` packs them."""

    estimator: Estimator
    draws: Fits | None
    packer: Packer | None

    def keep(self) -> ComparisonEstimate:
        """The comparison's part of a result."""
        comparison, estimate = self.estimator.comparison, self.estimator.estimate
        return ComparisonEstimate(
            cohort=comparison.cohort,
            base=comparison.base,
            period=comparison.period,
            size=np.append(estimate.size, self.draws.size if self.draws else []),
            clusters=effective_clusters(comparison),
            outcomes=tuple(map(self._outcome, range(len(estimate.outcomes)))),
            pairs=tuple(map(self._pair, range(len(estimate.pairs)))),
            placebo=self.draws.placebo if self.draws else None,
            alone=None,
            subgroup=comparison.subgroup,
            stratum=comparison.stratum,
            covariates=comparison.covariates,
            treated_clusters=comparison.cells[TREATED_AFTER].n_clusters,
        )

    @property
    def _is_reference(self) -> bool:
        return self.estimator.comparison.base == self.estimator.comparison.period

    def _stored(self, kind: str, at: int, shape: list[int]) -> list[Floats | Packed]:
        """The treated and the counterfactual (1 + B, *shape) draws of an outcome or a pair."""
        fits = [getattr(own, kind)[at] for own in (self.estimator.estimate, self.draws) if own]
        sides = [fit.treated for fit in fits], [fit.counterfactual for fit in fits]
        if self._is_reference:
            sides = sides[0], sides[0]
        if self.packer:
            pack = self.packer.along if self.draws and self.draws.flat else self.packer
            return [pack(estimate.reshape(shape), draws) for estimate, draws in sides]
        return [np.ascontiguousarray(np.hstack(side).T).reshape(-1, *shape) for side in sides]

    def _outcome(self, at: int) -> OutcomeEstimate:
        model, changes = self.estimator.models[at], self.estimator.changes
        observed, thresholds = model.margin.observed, model.grid.thresholds
        values, _, weights = observed[TREATED_AFTER].distinct
        other_bound = None
        if self._is_reference:
            spread = Spread(thresholds, values, weights)
        elif changes is None:
            spread = counterfactual.spread(model)
        else:
            scaled = weigh(model.cells)
            spread = changes.spread(scaled)
            if changes.has_ties:
                cdf = changes.counterfactual(scaled, upper=True).T
                other_bound = Draws(cdf, changes.spread(scaled, upper=True))
        treated, untreated = self._stored("outcomes", at, [len(thresholds)])
        means = np.array([own.mean for own in observed])
        means[[CONTROL_BEFORE, TREATED_BEFORE]] = means[earlier_cells(len(means))].mean(axis=0)
        observed, means = observed[:FURTHER], means[:FURTHER]
        share = _MASS_POINT / np.sqrt(min(own.cell.size for own in observed))
        return OutcomeEstimate(
            treated=Draws(treated, Spread(thresholds, values, weights)),
            counterfactual=Draws(untreated, spread),
            second_order_term=self._second_order_term(at, untreated),
            counts=model.margin.counts,
            means=means,
            core=model.core,
            ties=any(own.most_tied > max(int(share * own.cell.size), 2) for own in observed),
            coefficients=None if changes else self._coefficients(model, at),
            other_bound=other_bound,
            parameters=model.shrinkage.coefficients,
            known=model.margin.known,
            mean_errors=self.draws.mean_errors[at]
            if self.draws and self.draws.mean_errors
            else None,
        )

    def _second_order_term(self, at: int, cdf: Floats | Packed) -> Floats | Packed | None:
        term = second_order_term(self.estimator, self.draws, at) if self.draws else None
        if term is None or self._is_reference:
            return None
        if self.packer and isinstance(cdf, Packed):
            return self.packer.unrelated(term, _COARSER * cdf.step)
        return np.pad(term.T, [(1, 0), (0, 0)])

    def _coefficients(self, model: Model, at: int) -> Coefficients:
        index, positions = model.margin.index.main, model.fitted
        main = slice(len(index.block))
        point = self.estimator.estimate.outcomes[at].coefficients[main, positions]
        estimate = index.to_units @ point[:, :, 0]
        if model.link.name != "identity":
            counts = model.margin.counts[TREATED_AFTER]
            one_sided = (counts[positions] == 0) | (counts[positions] == counts[-1])
            estimate[np.ix_(index.block == EFFECT, one_sided)] = np.nan
        spread: Floats = np.full(estimate.shape, np.nan)
        largest: Floats = np.zeros((len(estimate), len(self.draws.size) if self.draws else 0))
        if self.draws and not self.draws.placebo:
            moved = self.draws.outcomes[at].coefficients[main, positions[0] : positions[-1] + 1]
            spread, largest = _deviations(
                index.to_units,
                moved - point,
                self.draws,
                np.isnan(estimate),
                rough=bool(self.packer),
            )
        if self.packer:  # Only the quantiles of the largest deviations are used.
            spread, largest = coarse(spread, 15), coarse(np.sort(largest), 8)
        blocks = tuple(BLOCK_NAMES[block] for block in index.block)
        return Coefficients(blocks, index.terms, positions, estimate, spread, largest)

    def _pair(self, at: int) -> PairEstimate:
        model, counts = self.estimator.pair_models[at], []
        for cell, own in enumerate(model.cells[:FURTHER]):
            rows = np.ones(len(own.weights)) if own.frequency is None else own.frequency
            bins = [axis.bins[cell] for axis in model.axes]
            counts.append(cumulate(bins, model.shape, rows[:, None].astype(float)))
        treated, untreated = self._stored("pairs", at, [size - 1 for size in model.shape])
        return PairEstimate(treated, untreated, np.array(counts)[:, :-1, :-1, 0].astype(np.int64))


def _deviations(
    to_units: Floats, changes: Floats, draws: Fits, infinite: Bools, *, rough: bool
) -> tuple[Floats, Floats]:
    """The `spread` and `largest` of `Coefficients`, from (p, m, B or D) whitened `changes`."""
    kind, to_draws = np.float32 if rough else np.float64, draws.to_draws
    units = np.abs(to_units).max(axis=1, keepdims=True)  # Single precision has a short range.
    changes = np.tensordot((to_units / units).astype(kind), changes.astype(kind, copy=False), 1)
    if to_draws is None:
        squares = np.einsum("pkb,pkb->pk", changes, changes)
    else:
        to_draws = to_draws.astype(kind)
        squares = np.einsum("pkd,pkd->pk", mixed(changes, to_draws @ to_draws.T), changes)
    spread = np.where(infinite, np.nan, np.sqrt(squares / len(draws.size)))
    changes *= 1 / np.where(spread > 0, spread, np.inf)[:, :, None]
    largest = np.empty((len(changes), len(draws.size)))
    for part in slices(len(changes), 4 * SLAB // largest.shape[1] // changes.shape[1]):
        deviations = mixed(changes[part], to_draws)
        largest[part] = np.abs(deviations, out=deviations).max(axis=1)
    return spread * units, largest
