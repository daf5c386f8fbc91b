"""Where Newton's method starts."""

from collections.abc import Sequence

import numpy as np

from drdid.arrays import Floats
from drdid.cell_table import Block
from drdid.cells import CellOutcome
from drdid.parallel.slabs import sum_slabs
from drdid.solver.assembly import anchored, packed, penalise, row_sums, unpacked
from drdid.solver.model import Model
from drdid.solver.newton import ascent
from drdid.solver.separation import Separation, is_one_sided

# Slopes that give the index a standard deviation over 3 may be separated, and suit no other fit.
_MOST_INDEX_VARIANCE = 9.0


def from_shares(model: Model, cdfs: Sequence[Floats]) -> Floats:
    """(p, K, B): the intercepts b that solve `enters` b = Λ⁻¹(F) over the fitted cells.

    With as many cells as blocks, that is the fit without covariates. With more it is solved by
    Berkson's weighted least squares. An empty side counts as a quarter of a row.
    """
    index, fitted = model.index, list(model.index.fitted)
    shares = np.array([cdfs[cell] for cell in fitted])
    rows = np.array([index.cells[cell].size for cell in fitted])[:, None, None]
    if model.link.name != "identity":
        shares = np.where(is_one_sided(shares), shares.clip(0.25 / rows, 1 - 0.25 / rows), shares)
    indexes, design = model.link.inverse(shares), 1.0 * index.enters[fitted][:, index.is_intercept]
    coefficients = np.zeros((index.n_coefficients, *shares.shape[1:]))
    if design.shape[0] == design.shape[1]:
        coefficients[index.is_intercept] = np.tensordot(np.linalg.inv(design), indexes, 1)
        return coefficients
    totals = np.array([index.cells[cell].total for cell in fitted])[:, None, None]
    weighted = design.T * (totals * model.link.density(indexes)).T[:, :, None]
    solution = np.linalg.solve(weighted @ design, weighted @ indexes.T[..., None])
    coefficients[index.is_intercept] = solution[..., 0].T
    return coefficients


class Starts:
    """The first Newton step of every logit in a long study, from what each cell computes once.

    The penalty ties a comparison's cells together, so their fits cannot be shared. The quadratic
    expansion of a cell's log-likelihood can be, around the slopes among the (p, K) `coefficients`
    of a typical `model`.
    """

    def __init__(self, model: Model, coefficients: Floats) -> None:
        index = model.index
        level = index.untreated_loading(model.table.target) * index.of_kind(Block.LEVEL)
        self._mapping, self._slopes = index.mapping, level @ coefficients
        self._inverse, self._link = np.linalg.pinv(index.mapping.T), model.link
        self._variance = (self._slopes[1:] ** 2).sum(axis=0)
        self._expansions: dict[CellOutcome, tuple[Floats, Floats]] = {}

    def improve(self, coefficients: Floats, separation: Separation, scale: float) -> None:
        """Replace (p, K, 1) `coefficients` where it can, for a model whose weights have `scale`."""
        model = separation.model
        index, at = model.index, model.fitted[~separation.unbounded[model.fitted, 0]]
        if self._link.name != "logit" or not index.has_covariates or not at.size:
            return
        turn = self._inverse @ index.mapping.T
        spanned = np.allclose(turn.T @ self._mapping, index.mapping, rtol=1e-6, atol=1e-9)
        if self._variance.max() > _MOST_INDEX_VARIANCE or not spanned:
            return
        sums, float32_turn = [], turn.astype(np.float32)
        for cell in index.fitted:
            linear, curvature = self._expansion(model.data.by_cell[cell])
            turned = packed(float32_turn.T @ unpacked(curvature[:, at]) @ float32_turn)
            weight = np.float32(scale) * ~separation.cell_dropped[cell, at, 0]
            sums.append([turn.T @ linear[:, at] * weight, turned * weight])
        gradient, total = model.assembly(sums)
        assert total is not None
        penalise(gradient, total, model.penalty, 0 * gradient)
        anchored(gradient, total, separation.anchor_ridge(at, 0 * at), -coefficients[:, at, 0])
        coefficients[:, at, 0] = ascent(total, gradient, model.diagonal)

    def _expansion(self, outcome: CellOutcome) -> tuple[Floats, Floats]:
        """The b and the packed H for which the log-likelihood is near b'c - c'Hc/2."""
        if outcome not in self._expansions:
            cell, slopes = outcome.cell, self._slopes.copy()
            columns = (self._mapping @ cell.terms.T).astype(np.float32)
            share = (outcome.below / outcome.below[-1]).clip(0.25 / cell.size, 1 - 0.25 / cell.size)
            # The cell's own intercepts, by Zeger, Liang and Albert's (1988) stretch.
            slopes[0] = self._link.inverse(share) * np.sqrt(1 + 0.35 * self._variance)
            slopes[0] -= self._mapping[1:] @ cell.summary[0] @ slopes[1:]
            float32_slopes, weights = (
                slopes.astype(np.float32),
                cell.totals.astype(np.float32)[:, None],
            )

            def slab(rows: slice) -> list[Floats]:
                probability = self._link.cdf_of_product(columns[:, rows].T, float32_slopes)
                weighted = probability * weights[rows]
                return row_sums(columns[:, rows], weighted, weighted * (1 - probability))

            fitted, curvature = sum_slabs(slab, cell.n_patterns, slopes.shape[1])
            linear = self._mapping @ outcome.moments.T - fitted
            linear += np.einsum("kij,jk->ik", unpacked(curvature), slopes)
            self._expansions[outcome] = linear, curvature
        return self._expansions[outcome]
