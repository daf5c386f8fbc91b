"""The Hessian of a model that has a factor of many levels, such as industry dummies.

On whitened columns it is dense. On the terms themselves two levels never share a row, so it is an
`Arrow`. The ridge is one too but for a few outer products, since a ridge on whitened slopes is one
on the variance of the index: the terms' mean products, less the outer product of their means.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from drdid.core.index import Index
from drdid.methods.regression.shrinkage import Shrinkage
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.arrow import Arrow, Factorised
from drdid.numerics.caching import cached_property
from drdid.numerics.newton import Inverse

# With fewer levels the whole Hessian is solved as quickly.
FEWEST_LEVELS = 16


@dataclass(frozen=True, eq=False)
class Factor:
    """The coefficients of the `levels` in an `index`: a row for each, and a column for each block.

    It takes the place of a `CoefficientMap`, for sums that are `by_pairs` of terms.
    """

    index: Index
    shrinkage: Shrinkage
    levels: Ints
    by_pairs = True

    @classmethod
    def of(cls, index: Index, shrinkage: Shrinkage) -> "Factor | None":
        """The largest set of one basis's terms that never occur together, if most are in it."""
        cells = [index.cells[cell] for cell in {*index.fitted, *index.table.untreated}]
        if index.n_columns <= FEWEST_LEVELS or any(cell.nonzeros is None for cell in cells):
            return None
        meet = np.zeros((index.mapping.shape[1],) * 2, dtype=bool)
        for first, second in (cell.term_products[0] for cell in cells):
            meet[first, second] = meet[second, first] = True
        bases: dict[bytes, list[int]] = {}
        for span in index.spans:
            bases.setdefault(index.places[span].tobytes(), []).append(span.start)
        key = max(bases, key=lambda key: len(key) * len(bases[key]))
        places, apart = np.frombuffer(key, index.places.dtype), []
        meet, is_free = meet[np.ix_(places, places)], places > 0
        for term in np.argsort(meet.sum(axis=1), kind="stable").tolist():
            if is_free[term]:
                apart.append(term)
                is_free &= ~meet[term]
        levels = np.sort(apart).astype(int)[:, None] + np.array(bases[key])
        is_large = len(levels) >= FEWEST_LEVELS and 2 * levels.size > index.n_coefficients
        return cls(index, shrinkage, levels) if is_large else None

    @property
    def width(self) -> int:
        """The columns whose sums it needs."""
        return self.index.n_columns

    @cached_property
    def _from_terms(self) -> list[Floats]:
        """For each block: turns its terms' coefficients into its own."""
        index = self.index
        spans = {index.column[span].tobytes(): span for span in index.spans}
        inverses = {key: np.linalg.inv(index.to_terms(span)) for key, span in spans.items()}
        return [inverses[index.column[span].tobytes()] for span in index.spans]

    def from_terms(self, coefficients: Floats) -> Floats:
        """(p, m): the whitened coefficients, from those of the terms."""
        both = zip(self._from_terms, self.index.spans, strict=True)
        return np.vstack([matrix @ coefficients[span] for matrix, span in both])

    def in_terms(self, gradient: Floats) -> Floats:
        """(p, m): a gradient in the terms' coefficients, from that in the whitened ones."""
        both = zip(self._from_terms, self.index.spans, strict=True)
        return np.vstack([matrix.T @ gradient[span] for matrix, span in both])

    @cached_property
    def _arrow(self) -> Arrow:
        """Each block has three auxiliary unknowns: its means, what is spared, and its anchor."""
        everything = np.arange(self.index.n_coefficients + 3 * len(self.index.spans))
        return Arrow(np.setdiff1d(everything, self.levels), self.levels)

    @cached_property
    def _entries(self) -> tuple[Ints, Ints]:
        return self._arrow.entries

    @property
    def n_entries(self) -> int:
        """The numbers in which a Hessian is held."""
        return len(self._entries[0])

    @cached_property
    def _penalty(self) -> Floats:
        """(entries,): those of the ridge, with an anchor of one on each intercept."""
        spared, size = self.shrinkage.spared, self.index.n_coefficients
        ridges = self.shrinkage.penalty.diagonal() + spared**2
        whole = np.diag(np.append(np.zeros(size), np.tile([1, 1, -1], len(self.index.spans))))
        for at, (matrix, span) in enumerate(zip(self._from_terms, self.index.spans, strict=True)):
            ridge, means = ridges[span][-1], np.append(0.0, matrix[0, 1:])
            whole[span, span] = ridge * (matrix[1:].T @ matrix[1:] + np.outer(means, means))
            extra = slice(size + 3 * at, size + 3 * at + 3)
            whole[extra, span] = np.sqrt(ridge) * means, spared[span] @ matrix, matrix[0]
            whole[span, extra] = whole[extra, span].T
        return np.asarray(whole[self._entries])

    @cached_property
    def _to_entries(self) -> sparse.csr_array:
        """(entries, the fitted cells' pairs of terms)."""
        index, size, parts = self.index, self.index.n_coefficients, []
        (real,) = (np.maximum(*self._entries) < size).nonzero()
        rows, columns = (each[real] for each in self._entries)
        for cell in index.fitted:
            (first, second), enters = index.cells[cell].term_products[0], index.enters[cell]
            pair = np.full((index.mapping.shape[1],) * 2, -1)
            pair[first, second] = pair[second, first] = np.arange(len(first))
            source = pair[index.places[rows], index.places[columns]]
            kept = enters[rows] & enters[columns] & (source >= 0)
            ones = np.ones(np.count_nonzero(kept)), (real[kept], source[kept])
            parts.append(sparse.coo_array(ones, shape=(self.n_entries, len(first))))
        return sparse.csr_array(sparse.hstack(parts))

    def __call__(self, sums: Sequence[Sequence[Floats]]) -> tuple[Floats, Floats]:
        """The (p, m) gradient and the (entries, m) curvature, from the fitted cells' sums."""
        index, gradient = self.index, np.zeros((self.index.n_coefficients, sums[0][0].shape[1]))
        for cell, (scores, _) in zip(index.fitted, sums, strict=True):
            gradient[index.enters[cell]] += scores[index.column[index.enters[cell]]]
        return gradient, self._to_entries @ np.vstack([curvature for _, curvature in sums])

    def factorise(self, curvature: Floats, anchor_ridge: Floats) -> Factorised:
        """That on the terms, with the penalty and a (p, m) ridge on the intercepts."""
        curvature += self._penalty[:, None]
        rows, columns = self._entries
        for at, ridge in enumerate(anchor_ridge[self.index.is_intercept]):
            anchor = self.index.n_coefficients + 3 * at + 2
            curvature[(rows == anchor) != (columns == anchor)] *= np.sqrt(ridge)
        with np.errstate(all="ignore"):
            return self._arrow.factorise(curvature)

    def inverse(self, curvature: Floats, anchor_ridge: Floats) -> Inverse:
        """The same for Newton's method, on the whitened coefficients."""
        factorised = self.factorise(curvature, anchor_ridge)

        def step(gradient: Floats) -> Floats:
            right = np.ascontiguousarray(self.in_terms(gradient).T)[:, :, None]
            return self.from_terms(factorised.solve_in_place(right)[:, :, 0].T)

        return step
