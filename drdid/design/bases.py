"""Centre and whiten the bases on the untreated rows, and lay out the linear index."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from drdid.core.cell_table import Block, CellTable
from drdid.core.cells import Cell
from drdid.core.index import Index
from drdid.core.notes import Notes, listing
from drdid.numerics.arrays import Bools, Floats, Ints
from drdid.numerics.caching import shared

# A column whose part outside the span of the earlier ones is smaller than this, in its own
# standard deviations, is collinear with them. It is the tolerance of R's lm().
COLLINEAR = 1e-7
# A direction with under this share of the largest variance has none.
_NULL = 1e-11


@dataclass(frozen=True)
class Whitened:
    """A basis with mean zero and identity covariance on the untreated rows.

    Attributes
    ----------
    mapping : (k, Q)
        Makes its columns from the study's terms.
    places, origin : (k + 1,)
        Those of the constant and of its terms, as in an `Index`.
    stray : (R,) of the target cell
        Rows that break a collinearity which holds on the untreated rows.
    """

    terms: tuple[str, ...]
    mapping: Floats
    places: Ints
    origin: Floats
    stray: Bools


def whiten(
    terms: Sequence[str],
    places: Ints,
    origin: Floats,
    untreated: Sequence[Cell],
    target: Cell,
    notes: Notes,
) -> Whitened:
    """Whiten the basis whose `terms` are at these `places` among the study's."""
    stray = np.zeros(target.n_patterns, dtype=bool)
    if not terms:
        return Whitened((), np.empty((0, len(origin))), np.zeros(1, int), np.zeros(1), stray)
    roots = np.vstack([cell.root[:, [0, *places]] for cell in untreated])
    roots = np.asarray(np.linalg.qr(roots, mode="r"))
    shift, root = roots[0, 1:] / roots[0, 0], roots[1:, 1:] / abs(roots[0, 0])
    mean, spread = origin[places] + shift, np.linalg.norm(root, axis=0)
    extremes = np.vstack([cell.extremes[:, places] for cell in untreated])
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
        values = target.terms
        explained = shift[dropped] + values @ (mapping.T @ rotation.T @ root[:, dropped])
        slack = 1e-4 * spread[dropped] + 1e-10 * (np.abs(mean) + np.abs(shift))[dropped]
        stray = np.asarray((np.abs(values[:, places[dropped]] - explained) > slack).any(axis=1))
    own = np.append(0, places[kept])
    return Whitened(tuple(terms[term] for term in kept), mapping, own, origin[own], stray)


def _independent(root: Floats, spread: Floats, varies: Bools) -> list[int]:
    """The columns that add something to those before them, by Gram-Schmidt."""
    # The root is triangular, so if none is left out its diagonal holds what each column adds.
    if varies.all() and (np.abs(root.diagonal()) > COLLINEAR * spread).all():
        return list(range(len(varies)))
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


def make_index(
    table: CellTable,
    cells: tuple[Cell, ...],
    fitted: tuple[int, ...],
    bases: Mapping[Block, Whitened],
) -> Index:
    """The index of the blocks that enter the `fitted` cells, each on the basis of its kind."""
    if (n_terms := cells[table.target].source.shape[1]) == 1:
        return replace(_of_intercepts(table, fitted), cells=cells)
    blocks = table.blocks_in(fitted)
    by_block = [bases[table.blocks[block]] for block in blocks]
    mapping: list[Floats] = [np.eye(1, n_terms)]
    columns_of = {}
    for basis in by_block:
        if id(basis) not in columns_of:
            first = sum(map(len, mapping))
            columns_of[id(basis)] = [0, *range(first, first + len(basis.terms))]
            mapping.append(basis.mapping)
    block = np.repeat(blocks, [len(basis.terms) + 1 for basis in by_block])
    index = Index(
        table=table,
        cells=cells,
        fitted=fitted,
        mapping=np.vstack(mapping),
        column=np.concatenate([columns_of[id(basis)] for basis in by_block]),
        block=block,
        null=np.zeros((len(block), 0)),
        places=np.concatenate([basis.places for basis in by_block]),
        origin=np.concatenate([basis.origin for basis in by_block]),
        terms=tuple(term for basis in by_block for term in ("Intercept", *basis.terms)),
    )
    return replace(index, null=_null(index)) if index.has_covariates else index


@shared
def _of_intercepts(table: CellTable, fitted: tuple[int, ...]) -> Index:
    """The index of a study without covariates, in which only the cells vary."""
    block = table.blocks_in(fitted)
    zeros, terms = np.zeros_like(block), ("Intercept",) * len(block)
    null = np.zeros((len(block), 0))
    return Index(table, (), fitted, np.ones((1, 1)), zeros, block, null, terms, zeros, 0.0 * zeros)


def _null(index: Index) -> Floats:
    """(p, any): the null space of X'WX, with every cell counting equally."""
    products = np.zeros((index.n_coefficients,) * 2)
    for at in index.fitted:
        cell, enters = index.cells[at], index.enters[at]
        root = cell.root @ index.mapping.T
        own = index.column[enters]
        products[np.ix_(enters, enters)] += (root.T @ root / cell.total)[np.ix_(own, own)]
    with suppress(np.linalg.LinAlgError):  # The usual case, in a fifth of the time.
        np.linalg.cholesky(products - _NULL * np.trace(products) * np.eye(len(products)))
        return products[:, :0].copy()
    sizes, directions = np.linalg.eigh(products)
    return np.asarray(directions[:, sizes < _NULL * sizes[-1]])
