"""Centre and whiten the bases on the untreated rows, and lay out the linear index."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from drdid.arrays import Bools, Floats, Ints
from drdid.cells import Cell
from drdid.notes import Notes, listing
from drdid.study import FURTHER, TIME, TREATED_AFTER, UNTREATED, Index, enters

# A column whose part outside the span of the earlier ones is smaller than this, in its own
# standard deviations, is collinear with them.
COLLINEAR = 1e-7


@dataclass(frozen=True)
class Whitened:
    """A basis with mean zero and identity covariance on the untreated rows.

    Attributes
    ----------
    mapping : (k, Q)
        Makes its columns from the study's terms.
    to_units : (k + 1, k + 1)
        From the coefficients of (1, columns) to those of (1, terms).
    stray : (R,) of the treated cell
        Rows that break a collinearity which holds on the untreated rows.
    """

    terms: tuple[str, ...]
    mapping: Floats
    to_units: Floats
    stray: Bools


def whiten(
    terms: Sequence[str], places: Ints, origin: Floats, cells: Sequence[Cell], notes: Notes
) -> Whitened:
    """Whiten the basis whose `terms` are at these `places` among the study's."""
    treated = cells[TREATED_AFTER]
    stray = np.zeros(treated.n_patterns, dtype=bool)
    if not terms:
        return Whitened((), np.empty((0, len(origin))), np.ones((1, 1)), stray)
    roots = np.vstack([cells[cell].root[:, [0, *places]] for cell in UNTREATED])
    roots = np.asarray(np.linalg.qr(roots, mode="r"))
    shift, root = roots[0, 1:] / roots[0, 0], roots[1:, 1:] / abs(roots[0, 0])
    mean, spread = origin[places] + shift, np.linalg.norm(root, axis=0)
    extremes = np.vstack([cells[cell].extremes[:, places] for cell in UNTREATED])
    kept = _independent(root, spread, (np.ptp(extremes, axis=0) > 0) & (spread > 1e-13 * abs(mean)))
    rotation, triangle = np.linalg.qr(root[:, kept]) if kept else (root[:, :0], np.eye(0))
    whitener = np.linalg.inv(triangle)
    mapping = np.zeros((len(kept), len(origin)))
    mapping[:, 0], mapping[:, places[kept]] = -shift[kept] @ whitener, whitener.T
    if dropped := [term for term in range(len(terms)) if term not in kept]:
        notes.add(
            f"Left out {listing(terms[term] for term in dropped)}: constant, or collinear "
            "with earlier terms, on the untreated rows.",
            "collinear",
        )
        values = treated.terms
        explained = shift[dropped] + values @ (mapping.T @ rotation.T @ root[:, dropped])
        slack = 1e-4 * spread[dropped] + 1e-10 * (np.abs(mean) + np.abs(shift))[dropped]
        stray = np.asarray((np.abs(values[:, places[dropped]] - explained) > slack).any(axis=1))
    to_units = np.eye(len(kept) + 1)
    to_units[0, 1:], to_units[1:, 1:] = -mean[kept] @ whitener, whitener
    return Whitened(tuple(terms[term] for term in kept), mapping, to_units, stray)


def _independent(root: Floats, spread: Floats, varies: Bools) -> list[int]:
    """The columns that add something to those before them, by Gram-Schmidt."""
    kept: list[int] = []
    span = np.empty(root.shape[::-1])
    for term in map(int, np.flatnonzero(varies)):
        rest, earlier = root[:, term] / spread[term], span[: len(kept)]
        for _ in range(2):  # The second pass removes what rounding left of the first.
            rest = rest - (earlier @ rest) @ earlier
        if (size := np.linalg.norm(rest)) > COLLINEAR:
            span[len(kept)] = rest / size
            kept.append(term)
    return kept


def make_index(blocks: Sequence[Whitened], cells: tuple[Cell, ...]) -> Index:
    """The index with these level and time bases, and any group and effect bases."""
    numbers = [*range(len(blocks)), *range(FURTHER, FURTHER + (len(cells) - FURTHER) // 2)]
    blocks = [*blocks, *[blocks[TIME]] * (len(numbers) - len(blocks))]
    distinct = list({id(basis): basis for basis in blocks}.values())
    starts = np.cumsum([1, *(len(basis.terms) for basis in distinct)])
    first = {id(basis): start for basis, start in zip(distinct, starts, strict=False)}
    mapping = np.vstack([np.eye(1, cells[0].source.shape[1]), *(b.mapping for b in distinct)])
    column = np.concatenate(
        [[0, *range(first[id(b)], first[id(b)] + len(b.terms))] for b in blocks]
    )
    block = np.repeat(numbers, [len(basis.terms) + 1 for basis in blocks])
    terms = tuple(term for basis in blocks for term in ("Intercept", *basis.terms))
    index = Index(
        cells, mapping, column, block, np.zeros((len(block),) * 2), np.eye(len(block)), terms
    )
    if len(mapping) == 1:
        return index
    products, table = np.zeros((len(block), len(block))), enters(len(cells))[:, block]
    for cell in index.fitted:
        root = (cells[cell].root @ mapping.T)[:, column[table[cell]]]
        products[np.ix_(table[cell], table[cell])] += root.T @ root / cells[cell].total
    size, directions = np.linalg.eigh(products)
    null, to_units = directions[:, size < 1e-11 * size[-1]], [basis.to_units for basis in blocks]
    return replace(index, unidentified=null @ null.T, to_units=block_diag(*to_units))
