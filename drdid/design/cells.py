"""Cut the sample into cells, each once, with rows collapsed to their distinct covariate values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat

import numpy as np
import pandas as pd

from drdid.core.cells import Cell, CellOutcome
from drdid.core.memory import check_terms
from drdid.core.pools import Pool
from drdid.core.synthetic_control import SyntheticControl
from drdid.design.spec import AS_SAMPLED, ComparisonSpec, Reweighting, SyntheticRows
from drdid.numerics.arrays import Floats, Ints
from drdid.reading.sample import Sample
from drdid.reading.terms import GLANCE, Basis

# A refit tabulates patterns by thresholds by draws, which past this many outgrows the rows.
_MOST_PATTERNS = 32_768
# Rows are collapsed if each pattern has so many on average.
_REPEATS = 4


@dataclass(frozen=True)
class Terms:
    """Every basis of a study side by side, after a constant.

    Attributes
    ----------
    source : (patterns or rows, Q)
        The values less the (Q,) `origin`, which is near their middle.
    pattern : (rows,) or None
        Each row's place in `source`, if the observations share few covariate rows.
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
        n_rows, frequency = len(sample.weights), sample.frequency
        observations = n_rows if frequency is None else int(frequency.sum())
        most = min(_MOST_PATTERNS, observations // _REPEATS)
        pattern, examples = _patterns(bases, n_rows, most)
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
        if not self.distinct:
            return np.empty((2, len(sides), 0))
        both = np.array([side.summary for side in sides]).transpose(1, 0, 2)
        both[0] += self.origin
        return both[:, :, self.distinct]


def _patterns(bases: Sequence[Basis], n_rows: int, most: int) -> tuple[Ints | None, Ints | slice]:
    """Number the distinct rows of some `bases`, with an example of each, if at `most` so many."""
    if not bases:
        return np.zeros(n_rows, dtype=np.int32), slice(1)
    if len(bases) == 1 and (pattern := bases[0].pattern) is not None:
        return _with_examples(pattern, bases[0].values.shape[1], most)
    keys = [b.values if b.pattern is None else b.pattern[None].astype(float) for b in bases]
    return _equal_rows(keys, n_rows, most)


def _with_examples(pattern: Ints, n_patterns: int, most: int) -> tuple[Ints | None, Ints | slice]:
    if n_patterns > most:
        return None, slice(None)
    examples = np.empty(n_patterns, dtype=np.intp)
    examples[pattern] = np.arange(len(pattern))
    return pattern.astype(np.int32), examples


def _equal_rows(
    bases: Sequence[Floats], n_rows: int, most: int
) -> tuple[Ints | None, Ints | slice]:
    """The same for (terms, rows) values, by way of a random combination of them."""
    if any(len(pd.unique(term)) > most for basis in bases for term in basis[:, : 2 * most]):
        return None, slice(None)
    rng, key = np.random.default_rng(0), np.zeros(n_rows)
    parts = [slice(start, start + GLANCE) for start in range(0, n_rows, GLANCE)]
    for basis in bases:
        sizes = np.abs(basis[:, :GLANCE]).max(axis=1)
        factors = rng.uniform(1, 2, len(basis)) / np.where(sizes > 0, sizes, 1.0)
        for part in parts:  # BLAS might round equal rows differently.
            key[part] += np.multiply(basis[:, part], factors[:, None], order="C").sum(axis=0)
    codes, distinct = pd.factorize(key, use_na_sentinel=False)
    pattern, examples = _with_examples(codes, len(distinct), most)
    for basis in bases if pattern is not None else ():
        rows = np.ascontiguousarray(basis.T[examples])
        if not all(np.array_equal(rows.take(codes[p], axis=0), basis.T[p]) for p in parts):
            return None, slice(None)  # Two different rows had one key.
    return pattern, examples


class CellMaker:
    """Makes the cell of some rows, and gives the same one to all who ask with the same arrays."""

    def __init__(self, sample: Sample, thresholds: Sequence[Floats]) -> None:
        self.terms, self._sample, self._thresholds = Terms.of(sample), sample, thresholds
        self._made: dict[object, tuple[object, tuple[CellOutcome, ...]]] = {}
        self._controls: dict[SyntheticRows, SyntheticControl] = {}

    def __call__(
        self, rows: Ints, reweighting: Reweighting = AS_SAMPLED
    ) -> tuple[CellOutcome, ...]:
        """Each outcome in those rows."""
        (factors, scale, by_level), sample = reweighting, self._sample
        if (key := (id(rows), id(factors), scale, id(by_level))) not in self._made:
            if scale != 1:
                unscaled = self(rows, reweighting._replace(scale=1.0))
                cell = replace(unscaled[0].cell, weights=scale * unscaled[0].cell.weights)
                outcomes = [replace(outcome, cell=cell) for outcome in unscaled]
            else:
                if factors is None and by_level is None:
                    cell, values = self._cell(rows), [y.values[rows] for y in sample.outcomes]
                else:
                    cell, values = _reweighted(self(rows), reweighting.of_rows(sample, rows))
                outcomes = list(map(partial(CellOutcome.of, cell), values, self._thresholds))
            self._made[key] = (rows, reweighting), tuple(outcomes)  # Their ids stay theirs.
        return self._made[key][1]

    def of_spec(self, spec: ComparisonSpec) -> list[tuple[CellOutcome, ...]]:
        """Each outcome in each of a comparison's cells."""
        return list(map(self, spec.rows, spec.reweighting or repeat(AS_SAMPLED)))

    def synthetic_control(self, rows: SyntheticRows) -> SyntheticControl:
        """The same with cells in place of rows."""
        if rows not in self._controls:
            donors, treated = (
                {period: self(at) for period, at in group.items()}
                for group in (rows.donors, rows.treated)
            )
            self._controls[rows] = SyntheticControl(rows.weights, donors, treated)
        return self._controls[rows]

    def _cell(self, rows: Ints) -> Cell:
        sample, terms = self._sample, self.terms
        pattern: Ints | None = None
        examples = rows
        if len(terms.source) == 1:
            pattern, examples = np.zeros(len(rows), dtype=np.int8), np.zeros(1, dtype=np.intp)
        elif terms.pattern is not None and _REPEATS * len(terms.source) > len(terms.pattern):
            examples = terms.pattern[rows]  # Only their frequencies repeat them.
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
            has_repeats=terms.pattern is not None,
        )


def _reweighted(outcomes: Sequence[CellOutcome], by_row: Floats) -> tuple[Cell, list[Floats]]:
    """A cell whose weights are times a factor `by_row`, and its outcomes' values."""
    cell = outcomes[0].cell
    kept = np.flatnonzero(by_row > 0)
    pattern, examples = None if cell.pattern is None else cell.pattern[kept], cell.examples
    if pattern is None:
        examples = examples[kept]
    elif cell.n_patterns > 1:
        pattern, used = pd.factorize(pattern)
        examples = examples[used]
    reweighted = replace(
        cell,
        weights=(cell.weights * by_row)[kept],
        frequency=None if cell.frequency is None else cell.frequency[kept],
        cluster=cell.cluster[kept],
        pattern=pattern,
        examples=examples,
    )
    return reweighted, [outcome.values[kept] for outcome in outcomes]
