"""Derivatives of the distribution-regression log-likelihood, at many thresholds and draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from drdid.arrays import Bools, Floats, Ints
from drdid.solver.assembly import Assembly, products, row_sums
from drdid.solver.links import Link, Logit
from drdid.solver.newton import Need
from drdid.solver.slabs import sum_slabs
from drdid.solver.tally import Tally
from drdid.solver.weights import Weights, of_draws
from drdid.study import TREATED_AFTER, Margin, earlier_cells

MANY_PATTERNS = 4096
_MOST_KEPT = 8_000_000


class Likelihood:
    """Σ w [I log Λ(index) + (1 - I) log(1 - Λ(index))], with I = 1(y ≤ threshold).

    A *problem* is one threshold under one draw of the weights. If the fit is `ridged`, a large
    cell's curvature is always summed in single precision, which cannot move the solution. If it
    is `rough`, so are the slabs of its last gradient, whose rounding errors all but cancel.

    Attributes
    ----------
    one_sided : (cells, K, B)
        Where all of a cell's weight lies on one side, and the link makes its index infinite.
    idle : (cells, K, B)
        Where a cell drops out, because a block of its own goes to infinity to fit it.
    """

    def __init__(
        self,
        margin: Margin,
        link: Link,
        weights: Sequence[Weights],
        *,
        ridged: bool = False,
        rough: bool = False,
    ) -> None:
        self._ridged, self._rough = ridged, rough
        self._link, self._columns = link, margin.index.columns
        self._loadings = [margin.index.loading(cell) for cell in range(len(weights))]
        self._kept: dict[object, tuple[Floats, ...]] = {}
        self._tallies: dict[int, Tally] = {}
        self._moments: dict[int, Floats] = {}
        width = None if isinstance(link, Logit) else 1
        shares = np.full((len(weights), margin.counts.shape[1], weights[0].n_draws), 0.5)
        for cell in margin.index.fitted:
            own, observed = weights[cell], margin.observed[cell]
            self._tallies[cell] = Tally(own, [observed.bins], [observed.n_bins])
            self._moments[cell] = moments = (
                (margin.index.mapping[:width] @ observed.moments.T)[:, :, None] * own.scale
                if own.drawn is None
                else self._tallies[cell].moments(self._columns[cell][:width])
            )
            shares[cell] = moments[0] / moments[0, -1]
        self.one_sided: Bools = is_one_sided(shares) & (link.name != "identity")
        self.idle = self.one_sided.copy()
        self.idle[:TREATED_AFTER] = False
        for control, treated in earlier_cells(len(weights))[1:]:
            if treated in margin.index.fitted:
                self.idle[control] &= np.abs(shares[control] - shares[treated]) < 1e-12
            self.idle[treated] = self.idle[control]

    def derivatives(
        self,
        assembly: Assembly,
        coefficients: Floats,
        threshold: Ints,
        draw: Ints,
        *,
        cells: Sequence[int],
        need: Need = Need.EXACT,
    ) -> tuple[Floats, Floats | None]:
        """Gradient and minus the Hessian in the directions of `assembly`, from some `cells`."""
        cell_sums = self._logit_sums if isinstance(self._link, Logit) else self._sums
        sums = []
        for cell in cells:
            slopes = self._loadings[cell] @ coefficients
            sums.append(cell_sums(cell, slopes, assembly.width, threshold, draw, need))
            for total in sums[-1] if cell >= TREATED_AFTER else ():
                total[:, self.idle[cell, threshold, draw]] = 0.0
        return assembly(sums)

    def _sums(
        self, cell: int, slopes: Floats, width: int, threshold: Ints, draw: Ints, need: Need
    ) -> list[Floats]:
        columns, tally = self._columns[cell], self._tallies[cell]

        def slab(rows: slice) -> list[Floats]:
            index = columns[:, rows].T @ slopes
            score, curvature = np.zeros_like(index), np.zeros_like(index)
            for (below,), weight in tally.sides(rows, [threshold], draw):
                own = self._link.score(index, below)
                score += weight * own
                curvature += weight * self._link.curvature(index, below, own)
            return row_sums(columns[:width, rows], score, curvature)

        return sum_slabs(slab, columns.shape[1], len(draw))

    def _logit_sums(
        self, cell: int, slopes: Floats, width: int, threshold: Ints, draw: Ints, need: Need
    ) -> list[Floats]:
        """The same sums in few passes over each slab.

        The logit's score is (data) - (model), and the data side is a cumulative sum.
        """
        columns, total = self._columns[cell], self._tallies[cell].total
        large, wanted = len(total) > MANY_PATTERNS, need is not Need.GRADIENT
        single = self._ridged and need is Need.EXACT and large
        precision = np.float32 if self._rough and large and not wanted else need.precision
        negated = (-slopes).astype(precision, copy=False)

        def slab(rows: slice) -> list[Floats]:
            if total.shape[1] == 1:
                own, weighted, both = self._weighted(
                    cell, rows, width, precision, pairs=wanted and not single
                )
            else:
                own = columns[:, rows].astype(precision, copy=False)
            probability = Logit.survival(own.T @ negated)
            if total.shape[1] > 1:
                scaled = of_draws(total[rows].astype(precision, copy=False), draw) * probability
                if wanted:
                    np.subtract(1.0, probability, out=probability)
                    probability *= scaled
                return row_sums(own[:width], scaled, probability if wanted else None)
            sums = row_sums(weighted, probability, None)
            if wanted:
                probability *= 1.0 - probability
                if single:
                    both = self._weighted(cell, rows, width, np.float32, pairs=True)[2]
                sums.append(both @ probability.astype(both.dtype, copy=False))
            return sums

        model, *curvature = sum_slabs(
            slab, columns.shape[1], max(len(draw), width**2 // 2) * negated.itemsize // 8
        )
        moments = self._moments[cell][:width]
        data = moments.reshape(width, -1).take(threshold * moments.shape[2] + draw, axis=1)
        data -= model
        return [data, *curvature]

    def _weighted(
        self, cell: int, rows: slice, width: int, precision: type[np.floating[Any]], *, pairs: bool
    ) -> tuple[Floats, ...]:
        """For one draw, the few columns are weighed and not the problems.

        Gives the columns, those times the weights, and if asked the products of `pairs`. Unless
        the cell is large, the steps in single precision share them.
        """
        columns, key = self._columns[cell], (cell, width, precision)
        if (parts := self._kept.get(key)) is None:
            small = columns.size * len(columns) < _MOST_KEPT and precision is np.float32
            taken = slice(None) if small else rows
            own = columns[:, taken].astype(precision, copy=False)
            weighted = own[:width] * self._tallies[cell].total[taken, 0].astype(precision)
            parts = own, weighted, products(own[:width], weighted) if small or pairs else own
            if not small:
                return parts
            self._kept[key] = parts
        return tuple(part[:, rows] for part in parts)


def is_one_sided(share: Floats) -> Bools:
    """Whether a weighted share is 0 or 1, but for rounding."""
    return np.asarray((share < 1e-13) | (share > 1 - 1e-13))
