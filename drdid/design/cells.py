"""Cut the sample into cells, each once, with rows collapsed to their distinct covariate values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drdid.arrays import Floats, Ints
from drdid.cells import Cell, CellOutcome
from drdid.memory import check_terms
from drdid.pools import Pool
from drdid.reading.sample import Sample
from drdid.reading.terms import GLANCE
from drdid.study import Grid

# A refit tabulates patterns by thresholds by draws, which past this many outgrows the rows.
_MOST_PATTERNS = 32_768


@dataclass(frozen=True)
class Terms:
    """Every basis of a study side by side, after a constant.

    Attributes
    ----------
    source : (patterns or rows, Q)
        The values less the (Q,) `origin`, which is near their middle.
    pattern : (rows,) or None
        Each row's place in `source`, if rows are collapsed.
    places
        The positions of each part of the formula among the Q.
    distinct
        The position of each term's first occurrence.
    """

    source: Floats
    origin: Floats
    pattern: Ints | None
    places: dict[str, Ints]
    distinct: list[int]

    @classmethod
    def of(cls, sample: Sample) -> "Terms":
        """Those of a sample."""
        bases = [basis for basis in sample.bases.values() if basis.terms]
        keys = [b.values if b.pattern is None else b.pattern[None].astype(float) for b in bases]
        pattern, examples = _patterns(keys, len(sample.weights))
        shape = len(sample.weights[examples]), 1 + sum(len(basis.terms) for basis in bases)
        check_terms(*shape)
        source = np.ones(shape)
        origin, start = np.zeros(source.shape[1]), 1
        places: dict[str, Ints] = {}
        for part, basis in sample.bases.items():
            columns, start = slice(start, start + len(basis.terms)), start + len(basis.terms)
            places[part] = np.arange(columns.start, columns.stop)
            glance = basis.at(slice(None, None, max(len(sample.weights) // GLANCE, 1)))
            origin[columns] = np.sort(glance)[:, glance.shape[1] // 2]
            np.subtract(basis.at(examples).T, origin[columns], out=source[:, columns])
        names = [term for basis in sample.bases.values() for term in basis.terms]
        return cls(
            source, origin, pattern, places, [1 + names.index(term) for term in sample.terms]
        )

    def summaries(self, sides: Sequence[Pool]) -> Floats:
        """(2, sides, distinct terms): their means in their own units, and their variances."""
        both = np.stack([side.summary for side in sides], axis=1)
        both[0] += self.origin
        return both[:, :, self.distinct]


def _patterns(bases: Sequence[Floats], n_rows: int) -> tuple[Ints | None, Ints | slice]:
    """Number the distinct rows of (terms, rows) `bases`, with an example of each, if worth it."""
    if not bases:
        return np.zeros(n_rows, dtype=np.int32), slice(1)
    if any(len(pd.unique(term)) > 0.95 * GLANCE for basis in bases for term in basis[:, :GLANCE]):
        return None, slice(None)
    rng, key = np.random.default_rng(0), np.zeros(n_rows)
    parts = [slice(start, start + GLANCE) for start in range(0, n_rows, GLANCE)]
    for basis in bases:
        sizes = np.abs(basis[:, :GLANCE]).max(axis=1)
        factors = rng.uniform(1, 2, len(basis)) / np.where(sizes > 0, sizes, 1.0)
        for part in parts:  # BLAS might round equal rows differently.
            key[part] += np.multiply(basis[:, part], factors[:, None], order="C").sum(axis=0)
    pattern, distinct = pd.factorize(key, use_na_sentinel=False)
    if len(distinct) > min(_MOST_PATTERNS, n_rows // 4):
        return None, slice(None)
    examples = np.empty(len(distinct), dtype=np.intp)
    examples[pattern] = np.arange(n_rows)
    for basis in bases:
        rows = np.ascontiguousarray(basis.T[examples])
        if not all(np.array_equal(rows.take(pattern[p], axis=0), basis.T[p]) for p in parts):
            return None, slice(None)  # Two different rows had one key.
    return pattern.astype(np.int32), examples


class CellMaker:
    """Makes the cell of some rows, and gives the same one to all who ask with that array."""

    def __init__(self, sample: Sample, grids: Sequence[Grid]) -> None:
        self.terms, self._sample, self._grids = Terms.of(sample), sample, grids
        self._made: dict[int, tuple[Ints, tuple[CellOutcome, ...]]] = {}

    def __call__(self, rows: Ints) -> tuple[CellOutcome, ...]:
        """Each outcome in those rows."""
        if id(rows) not in self._made:
            cell, both = self._cell(rows), zip(self._sample.outcomes, self._grids, strict=True)
            outcomes = (CellOutcome.of(cell, y.values[rows], grid.thresholds) for y, grid in both)
            self._made[id(rows)] = rows, tuple(outcomes)
        return self._made[id(rows)][1]

    def _cell(self, rows: Ints) -> Cell:
        sample, terms = self._sample, self.terms
        pattern: Ints | None = None
        examples = rows
        if len(terms.source) == 1:
            pattern, examples = np.zeros(len(rows), dtype=np.int8), np.zeros(1, dtype=np.intp)
        elif terms.pattern is not None:
            pattern, examples = pd.factorize(terms.pattern[rows])
        frequency = None if sample.frequency is None else sample.frequency[rows]
        return Cell(
            weights=sample.weights[rows],
            frequency=frequency,
            cluster=sample.cluster[rows],
            copies=sample.copies,
            pattern=pattern,
            source=terms.source,
            examples=examples,
        )
