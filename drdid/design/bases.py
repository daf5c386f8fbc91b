"""Centre and whiten the bases on the untreated rows, and lay out the linear index."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from drdid.arrays import Bools, Floats
from drdid.notes import Notes, listing
from drdid.reading.terms import Basis
from drdid.study import ENTERS, TREATED_AFTER, UNTREATED, Index

# A column whose part outside the span of the earlier ones is smaller than this, in its own
# standard deviations, is collinear with them.
COLLINEAR = 1e-7
_QR_ROWS = 20_000


@dataclass(frozen=True)
class Whitened:
    """A basis with mean zero and identity covariance on the untreated rows.

    Attributes
    ----------
    columns : four of (k, R)
    to_units : (k + 1, k + 1)
        From the coefficients of (1, columns) to those of (1, terms).
    stray : (R,) of the treated cell
        Rows that break a collinearity which holds on the untreated rows.
    """

    terms: tuple[str, ...]
    columns: tuple[Floats, ...]
    to_units: Floats
    stray: Bools


def whiten(
    basis: Basis, values: Sequence[Floats], weights: Sequence[Floats], notes: Notes
) -> Whitened:
    """Whiten one basis, given its (terms, R) `values` and (R,) `weights` in each cell."""
    total = sum(weights[cell].sum() for cell in UNTREATED)
    origin = values[0][:, :1]  # Subtracted first, so that a constant column is exactly zero.
    centred = [cell - origin for cell in values]
    shift = np.sum([centred[cell] @ weights[cell] for cell in UNTREATED], axis=0) / total
    for cell in centred:
        cell -= shift[:, None]
    mean = origin[:, 0] + shift
    root = _covariance_root(
        [centred[c] for c in UNTREATED], [weights[c] / total for c in UNTREATED]
    )
    spread = np.linalg.norm(root, axis=0)
    kept = _independent(root, spread, spread > 1e-13 * np.abs(mean))
    dropped = [term for term in range(len(mean)) if term not in kept]
    if dropped:
        notes.add(
            f"Left out {listing(basis.terms[term] for term in dropped)}: constant, or collinear "
            "with earlier terms, on the untreated rows."
        )
    rotation, triangle = np.linalg.qr(root[:, kept]) if kept else (root[:, :0], np.eye(0))
    whitener = solve_triangular(triangle, np.eye(len(kept))) if kept else triangle
    columns = tuple(whitener.T @ (cell[kept] if dropped else cell) for cell in centred)
    explained = (rotation.T @ root[:, dropped]).T @ columns[TREATED_AFTER]
    slack = 1e-4 * spread[dropped] + 1e-10 * np.abs(mean[dropped])
    stray = (np.abs(centred[TREATED_AFTER][dropped] - explained) > slack[:, None]).any(axis=0)
    to_units = block_diag(1.0, whitener)
    to_units[0, 1:] = -mean[kept] @ whitener
    return Whitened(tuple(basis.terms[term] for term in kept), columns, to_units, np.asarray(stray))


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


def _covariance_root(centred: Sequence[Floats], shares: Sequence[Floats]) -> Floats:
    """The R of a QR decomposition, which keeps digits that forming the covariance would lose."""
    root: Floats = np.zeros((1, len(centred[0])))
    for values, share in zip(centred, shares, strict=True):
        for start in range(0, len(share) if len(values) else 0, _QR_ROWS):
            rows = slice(start, start + _QR_ROWS)
            scaled = values[:, rows] * np.sqrt(share[rows])
            root = np.asarray(np.linalg.qr(np.hstack([root.T, scaled]).T, mode="r"))
    return root


def make_index(blocks: Sequence[Whitened]) -> Index:
    """The index with these level and time bases, and any group and effect bases."""
    distinct = list({id(basis): basis for basis in blocks}.values())
    starts = np.cumsum([1, *(len(basis.terms) for basis in distinct)])
    first = {id(basis): start for basis, start in zip(distinct, starts, strict=False)}
    columns = tuple(
        np.vstack([np.ones(own.shape[1]), *(basis.columns[cell] for basis in distinct)])
        for cell, own in enumerate(blocks[0].columns)
    )
    column = np.concatenate([np.r_[0, first[id(b)] + np.arange(len(b.terms))] for b in blocks])
    block = np.repeat(np.arange(len(blocks)), [len(basis.terms) + 1 for basis in blocks])
    fitted = range(len(blocks))  # Each block is pinned by one more cell.
    gram = np.zeros((len(block), len(block)))
    for cell in fitted:
        products = columns[cell] @ columns[cell].T / columns[cell].shape[1]
        enters = ENTERS[cell, block]
        gram += products[np.ix_(column, column)] * np.outer(enters, enters)
    size, directions = np.linalg.eigh(gram)
    null = directions[:, size < 1e-11 * size[-1]]
    reach = np.max([np.maximum(columns[c].max(1), -columns[c].min(1)) for c in fitted], axis=0)
    return Index(
        columns=columns,
        column=column,
        block=block,
        reach=reach[column],
        unidentified=null @ null.T,
        to_units=block_diag(*(basis.to_units for basis in blocks)),
        terms=tuple(term for basis in blocks for term in ("Intercept", *basis.terms)),
    )
