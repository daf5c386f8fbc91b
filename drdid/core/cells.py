"""The cell: one group in one period. It is read once, and every comparison shares its totals.

Shapes use n for a cell's rows, R for its distinct covariate rows, G for its clusters, Q for the
study's terms with their constant, and K for the thresholds. Nothing here knows of pandas.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from drdid.numerics.arrays import Floats, Ints, Precision, increments
from drdid.numerics.caching import cached_property, shared
from drdid.numerics.slabs import SLAB, slices

# A sparse product costs about as much as 25 dense ones, so it pays below a fifth of the terms.
_MOST_NONZERO = 0.2
# If each term has this share of its square to itself, forming their products loses four digits.
_FEW_DIGITS_LOST = 1e-4


class Nonzeros(NamedTuple):
    """The (R, k) `positions` of each row's nonzero terms, in order, and their `values`.

    A row with fewer than k is padded with zeros, at the position of the constant.
    """

    positions: Ints
    values: Floats


@dataclass(frozen=True, eq=False)
class Cell:
    """The rows of one group in one period.

    Attributes
    ----------
    weights : (n,)
        Sampling weights times frequencies, all positive.
    frequency : (n,) or None
        How many observations each row stands for.
    cluster : (n,)
        Each row's cluster, numbered over the whole study.
    copies : (clusters of the study,) or None
        How many independent, equal clusters each stands for.
    pattern : (n,) or None
        Which of the R distinct covariate rows each row has; None if rows are not collapsed.
    source, examples : (any, Q), (R,)
        The study's terms, measured from a typical value, and this cell's rows among them.
    has_repeats
        Whether the study's observations share few covariate rows, which `source` then holds once.
    """

    weights: Floats
    frequency: Ints | None
    cluster: Ints
    copies: Floats | None
    pattern: Ints | None
    source: Floats
    examples: Ints
    has_repeats: bool

    @property
    def n_patterns(self) -> int:
        """R, which is n if rows are not collapsed."""
        return len(self.examples)

    @property
    def terms(self) -> Floats:
        """(R, Q): gathered anew, since copies for every cell would double the memory."""
        return self.source.take(self.examples, axis=0)

    @cached_property
    def size(self) -> int:
        """The number of observations."""
        return len(self.weights) if self.frequency is None else int(self.frequency.sum())

    @cached_property
    def covariate_rows(self) -> int:
        """Its distinct covariate rows if the study `has_repeats`, and else its observations."""
        return len(np.unique(self.examples)) if self.has_repeats else self.size

    @cached_property
    def total(self) -> float:
        """The total weight."""
        return float(self.weights.sum())

    @cached_property
    def totals(self) -> Floats:
        """(R,): the weight of each pattern."""
        if self.pattern is None:
            return self.weights
        return np.bincount(self.pattern, self.weights, self.n_patterns).astype(float, copy=False)

    def table(
        self, category: Ints, n_categories: int, weights: Floats | None = None
    ) -> sparse.coo_array:
        """(categories, R): its own or other `weights`, by pattern and by each row's `category`."""
        pattern = np.arange(len(self.weights)) if self.pattern is None else self.pattern
        shape = n_categories, self.n_patterns
        return sparse.coo_array(
            (self.weights if weights is None else weights, (category, pattern)), shape=shape
        )

    @cached_property
    def nonzeros(self) -> Nonzeros | None:
        """The terms in sparse form, if they are mostly zero, as many dummies are."""
        if self.source.shape[1] * _MOST_NONZERO < 2:
            return None
        parts, size = [], self.source.shape[1]
        for patterns in slices(self.n_patterns, SLAB // size):
            terms = self.source.take(self.examples[patterns], axis=0)
            (places,) = (terms != 0).ravel().nonzero()
            if len(places) > _MOST_NONZERO * terms.size:
                return None
            parts.append((places + patterns.start * size, terms.take(places)))
        places, values = map(np.concatenate, zip(*parts, strict=True))
        rows, columns = np.divmod(places, size)
        counts = np.bincount(rows)
        if counts.max() > _MOST_NONZERO * size:
            return None
        place, shape = (
            np.arange(len(rows)) - (counts.cumsum() - counts)[rows],
            (len(counts), counts.max()),
        )
        found = Nonzeros(np.zeros(shape, np.int32), np.zeros(shape))
        found.positions[rows, place], found.values[rows, place] = columns, values
        return found

    def term_rows(
        self, patterns: slice | Ints = slice(None), precision: Precision = np.float64
    ) -> Any:
        """(some, Q): the terms, as a sparse array if there are `nonzeros`."""
        if self.nonzeros is None:
            return self.source.take(self.examples[patterns], axis=0).astype(precision, copy=False)
        positions, values = (each[patterns] for each in self.nonzeros)
        starts = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
        flat = values.ravel().astype(precision, copy=False), positions.ravel(), starts
        return sparse.csr_array(flat, shape=(len(values), self.source.shape[1]))

    def term_sums(self, category: Ints, n_categories: int, weights: Floats | None = None) -> Floats:
        """(categories, Q): the weighted sums of the terms, by a `category` of the rows."""
        sums = self.table(category, n_categories, weights) @ self.term_rows()
        return np.asarray(sums if self.nonzeros is None else sums.toarray())

    @cached_property
    def term_products(self) -> tuple[Ints, sparse.csr_array]:
        """From `nonzeros`: the (2, pairs) terms that occur together, and (R, pairs) products."""
        assert self.nonzeros is not None
        (positions, values), size = self.nonzeros, self.source.shape[1]
        first, second = np.triu_indices(positions.shape[1])
        both = positions[:, first], positions[:, second]
        codes = np.minimum(*both).astype(np.intp) * size + np.maximum(*both)
        is_present = np.bincount(codes.ravel()) > 0
        pairs, pair = np.flatnonzero(is_present), (is_present.cumsum() - 1)[codes]
        starts = np.arange(len(values) + 1) * len(first)
        products = (values[:, first] * values[:, second]).ravel(), pair.ravel(), starts
        return np.array(np.divmod(pairs, size)), sparse.csr_array(products)

    @cached_property
    def _extreme_patterns(self) -> Ints:
        """(2, Q): a pattern with the least, and one with the most, of each term."""
        size, candidates = self.source.shape[1], []
        for patterns in slices(self.n_patterns, 4 * SLAB // size):
            terms = self.source.take(self.examples[patterns], axis=0).T.copy()
            candidates.append(
                patterns.start + np.array([terms.argmin(axis=1), terms.argmax(axis=1)])
            )
        among = np.array(candidates)
        values = self.source[self.examples[among], np.arange(size)] * np.array([[-1], [1]])
        return np.asarray(np.take_along_axis(among, values.argmax(axis=0)[None], 0)[0])

    @cached_property
    def extremes(self) -> Floats:
        """(2, Q): the least and the most of each term."""
        rows = self.examples[self._extreme_patterns]
        return np.asarray(self.source[rows, np.arange(self.source.shape[1])])

    @property
    def outlying_terms(self) -> Floats:
        """(2 Q, Q): the terms of the patterns that are extreme in some term."""
        return self.source.take(self.examples[self._extreme_patterns.ravel()], axis=0)

    @cached_property
    def root(self) -> Floats:
        """(Q, Q): R'R is the terms' weighted products, with digits that forming them would lose."""
        if self.nonzeros is not None:
            terms = self.term_rows()
            products = (terms.T @ terms.multiply(self.totals[:, None])).toarray()
            with suppress(np.linalg.LinAlgError):
                lower = np.linalg.cholesky(products)
                if (lower.diagonal() ** 2 > _FEW_DIGITS_LOST * products.diagonal()).all():
                    return np.asarray(lower.T)
        root: Floats = np.zeros((self.source.shape[1],) * 2)
        for rows in slices(self.n_patterns, max(SLAB // len(root), 8 * len(root))):
            scaled = self.source.take(self.examples[rows], axis=0) * np.sqrt(
                self.totals[rows, None]
            )
            root = np.asarray(np.linalg.qr(np.vstack([root, scaled]), mode="r"))
        return root

    @cached_property
    def summary(self) -> Floats:
        """(2, Q): the weighted means and variances of the terms."""
        if self.source.shape[1] == 1:
            return np.array([[1.0], [0.0]])
        root = self.root
        return np.array([root[0] / root[0, 0], (root[1:] ** 2).sum(axis=0) / self.total])

    @cached_property
    def clusters(self) -> tuple[Ints, Ints]:
        """The (G,) clusters present, and each row's position among them."""
        if (self.cluster == self.cluster[0]).all():
            return self.cluster[:1].astype(np.intp), np.zeros(len(self.cluster), np.int32)
        if self.cluster.max() > 4 * len(self.cluster):
            clusters, position = np.unique(self.cluster, return_inverse=True)
            return clusters, position
        present = np.bincount(self.cluster) > 0
        return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[self.cluster]

    @property
    def is_one_cluster(self) -> bool:
        """Whether it is, so that no draw changes its distribution."""
        return len(self.clusters[0]) == 1

    @cached_property
    def cluster_totals(self) -> Floats:
        """(G,): the weight of each cluster."""
        return np.bincount(self.clusters[1], self.weights).astype(float, copy=False)

    @cached_property
    def cluster_squares(self) -> Floats:
        """(G,): the sum of the squared weights of each cluster's observations."""
        squares = self.weights**2 / (1 if self.frequency is None else self.frequency)
        return np.bincount(self.clusters[1], squares).astype(float, copy=False)


class Distinct(NamedTuple):
    """A sample's distinct `values` in order, with their numbers of `rows` and their `weights`."""

    values: Floats
    rows: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class CellOutcome:
    """One outcome in one cell: its (n,) `values`, and the first threshold at or above each."""

    cell: Cell
    values: Floats
    bins: Ints
    n_bins: int
    distinct: Distinct

    @classmethod
    def of(cls, cell: Cell, values: Floats, thresholds: Floats) -> "CellOutcome":
        """Sort the cell's values once, for both their bins and their distinct ones."""
        order = slice(None) if (values[1:] >= values[:-1]).all() else np.argsort(values)
        bins = np.empty(len(values), np.int32)
        ascending = values[order]
        in_bins = increments(ascending.searchsorted(thresholds, "right"))
        bins[order] = np.arange(len(thresholds), dtype=np.int32).repeat(in_bins)
        (edges,) = np.concatenate([[True], ascending[1:] != ascending[:-1], [True]]).nonzero()
        starts = edges[:-1]

        def summed(weights: Floats | Ints) -> Floats:
            ordered = weights[order].astype(float, copy=False)
            return ordered if len(starts) == len(ordered) else np.add.reduceat(ordered, starts)

        rows = (edges[1:] - starts).astype(float)
        equal = cell.frequency is None and cell.weights.min() == cell.weights.max()
        rows = rows if cell.frequency is None else summed(cell.frequency)
        distinct = Distinct(ascending[starts], rows, rows if equal else summed(cell.weights))
        return cls(cell, values, bins, len(thresholds), distinct)

    @cached_property
    def bin_counts(self) -> Ints:
        """(K,): the observations in each bin."""
        return np.bincount(self.bins, self.cell.frequency, self.n_bins).astype(np.int64)

    @cached_property
    def filled(self) -> Ints:
        """The bins that have any."""
        return self.bin_counts.nonzero()[0]

    @cached_property
    def counts(self) -> Ints:
        """(K,): the observations at or below each threshold."""
        return self.bin_counts.cumsum()

    @cached_property
    def below(self) -> Floats:
        """(K,): the weight at or below each threshold."""
        return np.bincount(self.bins, self.cell.weights, self.n_bins).cumsum(dtype=float)

    @cached_property
    def cdf(self) -> Floats:
        """(K, 1): the same as a share."""
        return np.asarray(self.below[:, None] / self.below[-1])

    @cached_property
    def is_unweighted(self) -> bool:
        """Whether its counts give its CDF."""
        return bool(np.abs(self.cdf[:, 0] - self.counts / self.cell.size).max() < 1e-12)

    @cached_property
    def mean(self) -> float:
        """The weighted mean."""
        return float(self.values @ self.cell.weights / self.cell.total)

    @property
    @shared
    def cluster_residuals(self) -> Floats:
        """(G,): each cluster's weighted sum of the outcome less its `mean`."""
        residuals = self.cell.weights * (self.values - self.mean)
        return np.bincount(self.cell.clusters[1], residuals).astype(float, copy=False)

    @cached_property
    def distinct_total(self) -> float:
        """The sum of the `distinct` values' weights, which have a scale of their own."""
        return float(self.distinct.weights.sum())

    @cached_property
    def most_tied(self) -> int:
        """The most observations on one value."""
        return int(self.distinct.rows.max())

    @cached_property
    def moments(self) -> Floats:
        """(K, Q): the weighted sums of the terms at or below each threshold."""
        if self.cell.source.shape[1] == 1:
            return self.below[:, None]
        return np.cumsum(self.cell.term_sums(self.bins, self.n_bins), axis=0)

    @property
    @shared
    def cluster_below(self) -> Floats:
        """(G, K): each cluster's weight at or below each threshold."""
        clusters, position = self.cell.clusters
        masses = np.bincount(
            position * self.n_bins + self.bins, self.cell.weights, len(clusters) * self.n_bins
        )
        return masses.reshape(len(clusters), -1).cumsum(axis=1, dtype=float)
