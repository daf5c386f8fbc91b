"""Symmetric systems in which the coefficients of a factor's levels never meet each other.

With the d other coefficients first, such a matrix is [A C'; C D], where D has a small block for
each of L levels. Those are partialled out as fixed effects are, in a time that is linear in L.
"""

from dataclasses import dataclass

import numpy as np

from drdid.numerics.algebra import pseudo_inverse, sweep
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.slabs import SLAB, slices


@dataclass(frozen=True)
class Arrow:
    """The (d,) positions of the `corner`, and the (L, k) ones of each level's k coefficients.

    The corner may end with positions beyond those of the unknowns. They hold auxiliary unknowns: a
    column u with ±1 on the diagonal adds ∓uu' to the matrix.
    """

    corner: Ints
    levels: Ints

    @property
    def entries(self) -> tuple[Ints, Ints]:
        """The row and the column of each entry of A, of C and of D."""
        corner, levels = self.corner, self.levels[:, :, None]
        parts = (corner[:, None], corner), (levels, corner), (levels, self.levels[:, None])
        rows, columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        return np.concatenate(rows, axis=None), np.concatenate(columns, axis=None)

    def factorise(self, entries: Floats) -> "Factorised":
        """The matrices of m problems, from their (entries, m) values."""
        (n_levels, k), d, m = self.levels.shape, len(self.corner), entries.shape[1]
        corner, border, blocks = np.split(entries, [d * d, d * (d + n_levels * k)])
        inverse = sweep(blocks.reshape(n_levels, k, k, m).transpose(1, 2, 3, 0).copy())
        inverse = np.ascontiguousarray(inverse.transpose(2, 3, 0, 1))
        border = np.ascontiguousarray(border.T).reshape(m, n_levels, k, d)
        partial = (inverse @ border).reshape(m, -1, d)
        schur = corner.T.reshape(m, d, d) - border.reshape(m, -1, d).swapaxes(1, 2) @ partial
        schur = np.nan_to_num(schur, posinf=0.0, neginf=0.0)
        scale = np.maximum(np.abs(np.einsum("mii->mi", schur)), 1e-150) ** -0.5
        scale = scale[:, :, None] * scale[:, None]
        return Factorised(self, inverse, partial, pseudo_inverse(schur * scale) * scale)


@dataclass(frozen=True)
class Factorised:
    """For m problems: the blocks of D⁻¹, then D⁻¹C, and the inverse of A - C'D⁻¹C."""

    arrow: Arrow
    inverse: Floats
    partial: Floats
    schur_inverse: Floats

    def solve_in_place(self, right: Floats) -> Floats:
        """(m, p, r): x = (A - C'D⁻¹C)⁻¹ (a - C'D⁻¹b), and then y = D⁻¹b - D⁻¹C x."""
        corner, levels = self.arrow.corner, self.arrow.levels
        corner = corner[corner < right.shape[1]]
        for part in slices(len(right), SLAB // right[0].size):
            own, partial = right[part], self.partial[part]
            of_levels = own.take(levels, axis=1)
            reduced = -partial.swapaxes(1, 2) @ of_levels.reshape(len(own), levels.size, -1)
            reduced[:, : len(corner)] += own[:, corner]
            first = self.schur_inverse[part] @ reduced
            of_levels = self.inverse[part] @ of_levels
            of_levels -= (partial @ first).reshape(of_levels.shape)
            own[:, corner], own[:, levels] = first[:, : len(corner)], of_levels
        return right
