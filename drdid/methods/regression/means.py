"""The part of the two means that is taken from the rows, because a grid would blur it.

A draw on the grid reweights whole bins. That serves where a bin's values are close together, but
not in a heavy tail, and the identity link promises the usual difference of means on any grid.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from drdid.core.within_bins import BinSample, WithinBins
from drdid.methods.observed import Observed, RowMean, group_shares
from drdid.methods.regression.model import Model
from drdid.methods.tail_shift import mean_excess
from drdid.numerics.algebra import scaled_inverse
from drdid.numerics.arrays import Floats
from drdid.numerics.coefficient_map import row_sums
from drdid.numerics.slabs import sum_slabs


def row_means(model: Model, observed: Observed) -> Floats:
    """(2, B) for the treated and the counterfactual; or (0, B) if the grid gives all.

    It is the whole mean under `plain_mean`, and else what lies beyond the model's `mean_limits`.
    """
    if model.plain_mean:
        return _LeastSquares.of(model).draws(observed)
    if model.mean_limits is None:
        return np.empty((0, observed.totals.shape[1]))
    data, means = model.data, np.zeros((2, observed.totals.shape[1]))
    for tails, limit in zip(model.tail_shifts, model.mean_limits, strict=True):
        sign = tails[0].sign
        outermost = data.target.distinct.values[-1 if sign > 0 else 0]
        if sign * outermost > sign * limit:
            means[0] += sign * observed.mean(mean_excess(data.target, sign * limit, sign))
        for tail, share in zip(tails, model.map_shares, strict=True):
            # The rows that land beyond the limit, by their weights and by the error in their shift.
            if not tail.rows.size or tail.shifted_values[-1] <= sign * limit:
                continue
            shifted = tail.shifted_values
            beyond = shifted > sign * limit
            rows, cell = tail.rows[beyond], data.by_cell[tail.rank_map.treated].cell
            distance = RowMean.of(cell, rows, shifted[beyond] - sign * limit)
            mass = cell.weights[rows].sum() / cell.total
            means[1] += (
                sign * share * (observed.mean(distance) + mass * tail.shift_errors(observed))
            )
    for side, factor, residuals in _within_bins(model):
        means[side] += factor * (observed.mean(residuals) - residuals.estimate)
    return means


def _within_bins(model: Model) -> Iterator[tuple[int, float, RowMean]]:
    """What draws on the grid miss of an estimate at every value: the rows' places in their bins.

    In a persistent panel most units stay in their bin and a few jump a whole one, which is far more
    noise than their true changes have. A row's distance from its bin's mean enters the
    counterfactual mean times Λ'(counterfactual index) / Λ'(its cell's index).
    """
    if model.refined is None or model.mean_limits is None or model.data.moved_by_rank:
        return
    (cdf, sample), data, link = model.refined, model.data, model.link
    in_support = np.arange(len(cdf)).clip(*model.common_support)

    def slope(shares: Floats) -> Floats:
        return link.density(link.inverse(shares[in_support].clip(1e-9, 1 - 1e-9)))

    def residuals(cell: int, shape: WithinBins, ratio: Floats) -> RowMean:
        outcome, (low, high) = data.by_cell[cell], model.mean_limits or (-np.inf, np.inf)
        centres = np.bincount(shape.bins, shape.within * shape.values.clip(low, high))
        distances = outcome.values.clip(low, high) - centres[outcome.bins]
        return RowMean.of(outcome.cell, slice(None), ratio[outcome.bins] * distances)

    values, _, weights = data.target.distinct
    treated = BinSample(sample.thresholds, values, weights).within_bins
    yield 0, 1.0, residuals(model.table.target, treated, np.ones(len(cdf)))
    totals = np.array([[cell.total] for cell in data.index.cells])
    for rank_map, share in zip(model.table.rank_maps, model.map_shares, strict=True):
        terms: list[tuple[int, tuple[int, ...], Floats]] = [(1, (rank_map.treated,), np.ones(1))]
        for trend in rank_map.trends:
            parts = group_shares(rank_map, trend, totals)[:, 0]
            terms += [(trend.sign, trend.after, parts), (-trend.sign, trend.before, parts)]
        for sign, cells, parts in terms:
            cdfs = [data.by_cell[cell].cdf[:, 0] for cell in cells]
            ratio = slope(cdf) / (parts @ list(map(slope, cdfs)))
            for cell, part in zip(cells, parts, strict=True):
                yield 1, sign * share * part, residuals(cell, sample.within_bins, ratio)


@dataclass(frozen=True)
class _LeastSquares:
    """The regression of the outcome itself on the index, and its influence function.

    With Gram matrix H, the target's mean row x̄ and residuals e, the counterfactual mean x̄'b moves
    by Σ Δw x̄'H⁻¹x e over the fitted rows, and with the mean of x'b over the target's.
    """

    treated: RowMean
    predicted: RowMean
    influence: dict[int, RowMean]
    totals: Floats

    @classmethod
    def of(cls, model: Model) -> "_LeastSquares":
        index, data, target = model.index, model.data, model.table.target
        origin, totals = (
            data.by_cell[index.fitted[0]].mean,
            np.array([c.total for c in index.cells]),
        )
        scale = (
            sum(index.cells[cell].size for cell in index.fitted) / totals[list(index.fitted)].sum()
        )

        def by_row(cell: int, slopes: Floats) -> Floats:
            values, pattern = slopes @ index.matrices[cell].columns, index.cells[cell].pattern
            return values if pattern is None else values[pattern]

        def sums(cell: int) -> list[Floats]:
            rows, columns = index.cells[cell], index.matrices[cell].columns
            weighted = rows.weights * (data.by_cell[cell].values - origin)
            outcome = weighted if rows.pattern is None else np.bincount(rows.pattern, weighted)
            return sum_slabs(
                lambda at: row_sums(
                    columns[:, at], scale * outcome[at, None], scale * rows.totals[at, None]
                ),
                rows.n_patterns,
                len(columns) ** 2,
            )

        moments, gram = model.coefficient_map([sums(cell) for cell in index.fitted])
        inverse = scaled_inverse(np.asarray(gram)[:, :, 0] + model.penalty)
        coefficients, loading = inverse @ moments[:, 0], index.untreated_loading(target)
        target_row = (
            index.matrices[target].columns @ index.cells[target].totals / totals[target] @ loading
        )
        influence = {}
        for cell in index.fitted:
            residuals = (
                data.by_cell[cell].values
                - origin
                - by_row(cell, index.loading(cell) @ coefficients)
            )
            leverage = (
                by_row(cell, index.loading(cell) @ inverse @ target_row) * scale * totals[cell]
            )
            influence[cell] = RowMean.of(index.cells[cell], slice(None), leverage * residuals)
        return cls(
            RowMean.of(index.cells[target], slice(None), data.target.values),
            RowMean.of(
                index.cells[target], slice(None), origin + by_row(target, loading @ coefficients)
            ),
            influence,
            totals,
        )

    def draws(self, observed: Observed) -> Floats:
        """(2, B). The influence sums to zero in the estimate."""
        growth = observed.totals / self.totals[:, None]
        growth /= np.average(growth, axis=0, weights=self.totals)
        change = sum(
            observed.mean(part) + part.estimate * (growth[cell] - 1)
            for cell, part in self.influence.items()
        )
        return np.array([observed.mean(self.treated), observed.mean(self.predicted) + change])
