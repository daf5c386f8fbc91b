"""Each cell's log-likelihood, expanded to second order once for all the comparisons that use it.

The penalty ties a comparison's cells together, so their fits cannot be shared. Their expansions
can, and give each logit a first Newton step that reads no row. Most then need one pass more.
"""

import numpy as np

from drdid.arrays import Floats
from drdid.caching import cached_property
from drdid.cell_table import Block
from drdid.cells import CellOutcome
from drdid.parallel.slabs import sum_slabs
from drdid.solver.assembly import anchored, penalise, row_sums, turning, unpacked
from drdid.solver.model import Model
from drdid.solver.newton import ascent
from drdid.solver.separation import Separation

# Slopes that give the index a standard deviation over 3 may be separated, and suit no other fit.
_MOST_INDEX_VARIANCE = 9.0
# A cell's expansion grows with the square of the columns, and its turning with the fourth power.
_MOST_COLUMNS = 32


class Expansions:
    """Those around the level slopes among the (p, K) `coefficients` of a typical `model`."""

    def __init__(self, model: Model, coefficients: Floats) -> None:
        index = model.index
        level = index.untreated_loading(model.table.target) * index.of_kind(Block.LEVEL)
        self._mapping, self._slopes, self._link = index.mapping, level @ coefficients, model.link
        self._variance = (self._slopes[1:] ** 2).sum(axis=0)
        self._by_cell: dict[CellOutcome, tuple[Floats, Floats]] = {}

    @staticmethod
    def suit(link: str, n_columns: int) -> bool:
        """Whether a model with that link and so many columns can use them."""
        return link == "logit" and 1 < n_columns <= _MOST_COLUMNS

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.pinv(self._mapping.T)

    def first_step(self, coefficients: Floats, separation: Separation, scale: float) -> None:
        """Replace (p, K, 1) `coefficients` where it can, for a model whose weights have `scale`."""
        model = separation.model
        index, at = model.index, model.fitted[~separation.unbounded[model.fitted, 0]]
        if not self.suit(model.link.name, index.n_columns) or not at.size:
            return
        # Each comparison whitens its columns on its own rows, which turns them.
        turn = self._inverse @ index.mapping.T
        spanned = np.allclose(turn.T @ self._mapping, index.mapping, rtol=1e-6, atol=1e-9)
        if self._variance.max() > _MOST_INDEX_VARIANCE or not spanned:
            return
        sums, turn_pairs = [], turning(turn).astype(np.float32)
        for cell in index.fitted:
            linear, curvature = self._of(model.data.by_cell[cell])
            weight = np.float32(scale) * ~separation.cell_dropped[cell, at, 0]
            sums.append([turn.T @ linear[:, at] * weight, turn_pairs @ curvature[:, at] * weight])
        gradient, total = model.assembly(sums)
        assert total is not None
        penalise(gradient, total, model.penalty, 0 * gradient)
        anchored(gradient, total, separation.anchor_ridge(at, 0 * at), -coefficients[:, at, 0])
        coefficients[:, at, 0] = ascent(total, gradient, model.diagonal)

    def _of(self, outcome: CellOutcome) -> tuple[Floats, Floats]:
        """The b and the packed H for which the log-likelihood is near b'c - c'Hc/2."""
        if outcome not in self._by_cell:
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
            self._by_cell[outcome] = linear, curvature
        return self._by_cell[outcome]
