"""The first Newton step of every comparison in a long study, from what each cell computes once.

The penalty ties a comparison's cells together, so their fits cannot be shared. The quadratic
expansion of a cell's log-likelihood around slopes that suit the whole study can be.
"""

import numpy as np

from drdid.arrays import Floats
from drdid.cells import Observed
from drdid.solver.assembly import packed, penalise, row_sums, unpacked
from drdid.solver.model import Model
from drdid.solver.newton import ascent
from drdid.solver.slabs import sum_slabs
from drdid.study import CONTROL_BEFORE

# Slopes that give the index more variance than this may be separated, and are no start for others.
_SAFE = 9.0


class Starts:
    """Starts for one outcome's logits, given the (p, K) `coefficients` of a typical `model`."""

    def __init__(self, model: Model, coefficients: Floats) -> None:
        index = model.margin.index
        self._mapping, self._slopes = index.mapping, index.loading(CONTROL_BEFORE) @ coefficients
        self._inverse, self._link = np.linalg.pinv(index.mapping.T), model.link
        self._variance = (self._slopes[1:] ** 2).sum(axis=0)
        self._expansions: dict[Observed, tuple[Floats, Floats]] = {}

    def __call__(self, model: Model, scale: float) -> Floats | None:
        """(p, fitted thresholds): a start for a model whose weights have this `scale`, if any."""
        index, at = model.margin.index, model.fitted
        turn = self._inverse @ index.mapping.T
        spanned = np.allclose(turn.T @ self._mapping, index.mapping, rtol=1e-6, atol=1e-9)
        if self._link.name != "logit" or self._variance.max() > _SAFE or not spanned:
            return None
        sums, turned = [], turn.astype(np.float32)
        for cell in index.fitted:
            linear, curvature = self._expansion(model.margin.observed[cell])
            own = turned.T @ unpacked(curvature[:, at]) @ (scale * turned)
            sums.append([scale * turn.T @ linear[:, at], packed(own)])
        gradient, total = model.assembly(sums)
        gradient, total = penalise(gradient, total, model.penalty, 0 * gradient)
        assert total is not None
        return ascent(total, gradient)

    def _expansion(self, observed: Observed) -> tuple[Floats, Floats]:
        """B and the distinct entries of H, for which the log-likelihood is near b'c - c'Hc/2."""
        if observed not in self._expansions:
            cell, slopes = observed.cell, self._slopes.copy()
            columns = (self._mapping @ cell.terms.T).astype(np.float32)
            share = (observed.below / observed.below[-1]).clip(
                0.25 / cell.size, 1 - 0.25 / cell.size
            )
            # The cell's own intercepts, by Zeger, Liang and Albert's (1988) stretch.
            slopes[0] = self._link.inverse(share) * np.sqrt(1 + 0.35 * self._variance)
            slopes[0] -= self._mapping[1:] @ cell.summary[0] @ slopes[1:]
            rough, weights = slopes.astype(np.float32), cell.totals.astype(np.float32)[:, None]

            def slab(rows: slice) -> list[Floats]:
                probability = self._link.cdf_of_product(columns[:, rows].T, rough)
                weighted = probability * weights[rows]
                return row_sums(columns[:, rows], weighted, weighted * (1 - probability))

            fitted, curvature = sum_slabs(slab, cell.n_patterns, slopes.shape[1])
            linear = self._mapping @ observed.moments.T - fitted
            linear += np.einsum("kij,jk->ik", unpacked(curvature), slopes)
            self._expansions[observed] = linear, curvature
        return self._expansions[observed]
