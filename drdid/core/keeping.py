"""Reduce a comparison's fits to what a result keeps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from drdid.core.cell_table import Side, Trend
from drdid.core.draws import Packed, Packer, Stored, coarse, uncancelled_share
from drdid.core.estimates import ComparisonEstimate, Draws, OutcomeEstimate, PairEstimate, RowMeans
from drdid.core.jumps import Jumps
from drdid.core.mass_points import may_hold_a_quantile
from drdid.core.study import Comparison, OutcomeData
from drdid.core.within_bins import BinSample
from drdid.methods.comparison import Estimator
from drdid.methods.regression.algorithm import Fit
from drdid.methods.regression.coefficients import coefficient_process
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property
from drdid.numerics.tally import cumulate
from drdid.schemes.fits import DrawnFits, FittedComparison, mixed


def store_estimate(
    fitted: FittedComparison, *, packed: bool, step_share: float
) -> ComparisonEstimate:
    """The comparison's part of a result. In a large study its draws are `packed`; see `Plan`."""
    stored = _Store(fitted.estimator, fitted.draws, packed, step_share).comparison()
    if fitted.placebo_fallback is None:
        return stored
    fallback = _Store(fitted.estimator, fitted.placebo_fallback, packed, step_share).with_own_draws(
        stored
    )
    return replace(stored, placebo_fallback=fallback)


@dataclass(frozen=True)
class _Store:
    estimator: Estimator
    draws: DrawnFits | None
    packed: bool
    step_share: float

    def comparison(self) -> ComparisonEstimate:
        comparison, estimate = self.estimator.comparison, self.estimator.estimate
        return ComparisonEstimate(
            cohort=comparison.cohort,
            base=comparison.base,
            period=comparison.period,
            size=coarse(self._size, of_weight=True) if self.packed else self._size,
            clusters=comparison.effective_clusters,
            outcomes=tuple(map(self._outcome, range(len(estimate.outcomes)))),
            pairs=tuple(map(self._pair, range(len(estimate.pairs)))),
            placebo=self.draws.placebo if self.draws else None,
            placebo_fallback=None,
            subgroup=comparison.subgroup,
            cluster_set=comparison.cluster_set,
            arm=comparison.arm,
            shared_clusters=comparison.shared_clusters,
            covariates=comparison.covariates,
            treated_clusters=comparison.sides[Side.TREATED_AFTER].n_clusters,
            cohorts_used=comparison.cohorts_used,
            periods_used=comparison.periods_used,
        )

    def with_own_draws(self, stored: ComparisonEstimate) -> ComparisonEstimate:
        """The same comparison under these placebo draws, sharing all that is not drawn."""
        assert self.draws
        outcomes = []
        for at, outcome in enumerate(stored.outcomes):
            treated, untreated = self._stored("outcomes", at, [outcome.counts.shape[1]])
            drawn = replace(
                outcome,
                treated=replace(outcome.treated, stored=treated),
                counterfactual=replace(outcome.counterfactual, stored=untreated),
                second_order_term=None,
                coefficients=None,
                mean_errors=self._mean_errors(at),
                row_means=self._row_means(at),
            )
            outcomes.append(drawn)
        return replace(
            stored,
            size=self._size,
            outcomes=tuple(outcomes),
            pairs=tuple(map(self._pair, range(len(stored.pairs)))),
            placebo=self.draws.placebo,
        )

    @property
    def _size(self) -> Floats:
        return np.concatenate([self.estimator.estimate.size, self.draws.size if self.draws else []])

    @cached_property
    def _packer(self) -> Packer | None:
        if not self.packed or self.draws is None:
            return None
        return Packer(self.draws.directions, len(self.draws.size), self._own_step_share)

    @cached_property
    def _own_step_share(self) -> float:
        """The study's `step_share`, or any outcome's `uncancelled_share` if that is less."""
        if (
            self.draws is None
            or self._is_reference
            or not self.draws.outcomes[0].treated.strides[1]
        ):
            return self.step_share
        n_draws, to_draws = len(self.draws.size), self.draws.to_draws

        def errors(estimate: Floats, drawn: Floats, at: Ints) -> Floats:
            return mixed(drawn[at] - estimate[at], to_draws if drawn.shape[1] < n_draws else None)

        def share(estimate: Fit, drawn: Fit) -> float:
            sides = (
                (estimate.treated, drawn.treated),
                (estimate.counterfactual, drawn.counterfactual),
            )
            return uncancelled_share(
                [cdf[:, 0] for cdf, _ in sides], [partial(errors, *s) for s in sides]
            )

        return min(
            self.step_share, *map(share, self.estimator.estimate.outcomes, self.draws.outcomes)
        )

    @property
    def _is_reference(self) -> bool:
        return self.estimator.comparison.base == self.estimator.comparison.period

    def _stored(self, kind: str, at: int, shape: list[int]) -> list[Stored]:
        """The treated and the counterfactual (1 + B, *shape) draws of an outcome or a pair."""
        fits = [getattr(each, kind)[at] for each in (self.estimator.estimate, self.draws) if each]
        sides = [fit.treated for fit in fits], [fit.counterfactual for fit in fits]
        if self._is_reference:
            sides = sides[0], sides[0]
        elif kind == "outcomes" and self.draws and self.draws.shifted_bins:
            shifted_bins, estimate = self.draws.shifted_bins[at], fits[0].counterfactual
            if self._suits_jumps(shape) and (jumps := Jumps.of_rows(estimate[:, 0], shifted_bins)):
                return [self._side(sides[0], shape), jumps]
            sides[1][1] = shifted_bins.around(estimate)
        return [self._side(side, shape) for side in sides]

    def _suits_jumps(self, shape: list[int]) -> bool:
        n_rows = self.estimator.comparison.target.size
        return self.packed and len(shape) == 1 and 20 * n_rows < shape[0]

    def _side(self, columns: list[Floats], shape: list[int]) -> Stored:
        """From the estimate's column, and any draws'."""
        if not (self._packer and self.draws):
            return np.ascontiguousarray(np.hstack(columns).T).reshape(-1, *shape)
        estimate, draws = columns[0].reshape(shape), columns[1]
        if not draws.strides[1]:  # One column, repeated: a distribution that is taken as it is.
            return self._packer.fixed(estimate)
        if draws.shape[1] < len(self.draws.size):  # There is a column for each direction.
            return self._packer.along(estimate, draws)
        jumps = Jumps.of(estimate, draws) if self._suits_jumps(shape) else None
        return jumps or self._packer(estimate, draws)

    def _coarse(self, draws: Floats) -> Floats:
        return coarse(draws, self._own_step_share) if self.packed else draws

    def _mean_errors(self, at: int) -> Floats | None:
        errors = self.draws.mean_errors if self.draws else ()
        return self._coarse(np.concatenate([[0.0], errors[at]]))[1:] if errors else None

    def _outcome(self, at: int) -> OutcomeEstimate:
        model, changes, draws = self.estimator.models[at], self.estimator.changes, self.draws
        data, thresholds = model.data, model.grid.thresholds
        values, _, weights = data.target.distinct
        treated_sample, other_bound = BinSample(thresholds, values, weights), None
        sample = treated_sample if self._is_reference else self.estimator.bin_samples[at]
        refined = None if self._is_reference else self.estimator.refined[at]
        if changes is not None and changes.has_ties and not self._is_reference:
            scaled = model.weights
            cdf = changes.counterfactual(scaled, upper=True).T
            other_bound = Draws(cdf, changes.bin_sample(scaled, upper=True))
        treated, untreated = self._stored("outcomes", at, [len(thresholds)])
        return OutcomeEstimate(
            treated=Draws(treated, treated_sample),
            counterfactual=Draws(untreated, sample),
            second_order_term=self._second_order_term(at, untreated),
            counts=data.counts,
            means=_side_means(self.estimator.comparison, at),
            common_support=model.common_support,
            ties=_has_ties(data),
            coefficients=None
            if changes
            else coefficient_process(self.estimator, at, draws, coarse=self.packed),
            other_bound=other_bound,
            parameters=model.shrinkage.coefficients,
            identified_range=data.identified_range,
            mean_errors=self._mean_errors(at),
            refined=refined.cdf if refined else None,
            row_means=self._row_means(at),
        )

    def _row_means(self, at: int) -> RowMeans | None:
        model, means = self.estimator.models[at], self.estimator.estimate.outcomes[at].row_means
        if not means.size:
            return None
        if self.draws and not self.draws.placebo:
            drawn = self.draws.outcomes[at].row_means
            means = np.concatenate([means, drawn], axis=1)
        treated, untreated = map(self._coarse, means[[0, 0]] if self._is_reference else means)
        return RowMeans(treated, untreated, None if model.plain_mean else model.mean_limits)

    def _second_order_term(self, at: int, cdf: Stored) -> Stored | None:
        terms = self.draws.second_order_terms if self.draws else ()
        if not terms or (term := terms[at]) is None or self._is_reference:
            return None
        if self._packer and isinstance(cdf, Packed):
            return self._packer.unrelated(term, cdf.step)
        return np.pad(term.T, [(1, 0), (0, 0)])

    def _pair(self, at: int) -> PairEstimate:
        model = self.estimator.pair_models[at]
        counts = np.zeros((len(model.index.table.all_sides), *model.shape), np.int64)
        for cell, side in enumerate(model.index.table.sides):
            if side is not None:
                frequency, bins = model.cells[cell].frequency, [a.bins[cell] for a in model.axes]
                rows = np.ones(len(bins[0])) if frequency is None else frequency.astype(float)
                counts[side] += cumulate(bins, model.shape, rows[:, None])[..., 0].astype(np.int64)
        treated, untreated = self._stored("pairs", at, [size - 1 for size in model.shape])
        return PairEstimate(treated, untreated, counts[:, :-1, :-1].copy())


def _side_means(comparison: Comparison, outcome: int) -> Floats:
    """(sides,): each side's mean. All earlier periods count equally, and donors by their size."""
    data = comparison.outcomes[outcome]
    if control := comparison.synthetic:
        periods = control.weights.earlier, [comparison.period]
        groups = control.donors, control.treated
        return np.array(
            [np.mean([g[t][outcome].mean for t in of]) for g in groups for of in periods]
        )

    def mean(cells: tuple[int, ...]) -> float:
        if len(outcomes := data.in_cells(cells)) == 1:
            return outcomes[0].mean
        return sum(y.mean * y.cell.total for y in outcomes) / sum(y.cell.total for y in outcomes)

    rank_maps = data.table.rank_maps

    def before_and_after(trends: Sequence[Trend]) -> list[float]:
        return [sum(mean(trend.before) for trend in trends) / len(rank_maps), mean(trends[0].after)]

    controls, *ineligible_changes = zip(*(rank_map.trends for rank_map in rank_maps), strict=True)
    treated = [Trend(1, (rank_map.treated,), (data.table.target,)) for rank_map in rank_maps]
    by_group = map(before_and_after, (controls, treated, *ineligible_changes))
    return np.array(list(chain.from_iterable(by_group)))


def _has_ties(data: OutcomeData) -> bool:
    outcomes = data.in_cells(data.table.cells_on(*data.table.all_sides))
    fewest = min(data.counts[:, -1].tolist())
    return any(may_hold_a_quantile(y.most_tied, y.cell.size, fewest) for y in outcomes)
