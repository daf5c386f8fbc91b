"""The model of two outcomes' dependence in one comparison: its grid and its shrinkage."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from drdid.core.cell_table import Block
from drdid.core.cells import Cell
from drdid.core.index import Index
from drdid.methods.regression.algorithm import Solution
from drdid.methods.regression.model import Model
from drdid.numerics.arrays import Floats, Ints, Precision
from drdid.numerics.caching import cached_property
from drdid.numerics.coefficient_map import CoefficientMap

# Ridges per unit of `penalty`, chosen in simulations: on the coefficients that all
# pairs of thresholds share, and on each pair's departure from them.
COMMON_RIDGES = {"level": 0.01, "shifts": 1.0, "slopes": 32.0}
RIDGES = {"level": 1.0, "shifts": 16.0, "slopes": 32.0}
# Nearby pairs say nearly the same, so a 6 × 6 grid of them serves for the common coefficients.
_COMMON_THRESHOLDS = 6


@dataclass(frozen=True)
class Axis:
    """One outcome on the joint grid."""

    model: Model

    @property
    def positions(self) -> Ints:
        """(J,): those of its joint thresholds among its own."""
        return self.model.grid.joint

    @cached_property
    def bins(self) -> list[Ints]:
        """Each row's bin on the joint grid, by cell."""
        return [self.model.grid.joint_bins[outcome.bins] for outcome in self.model.data.by_cell]

    @cached_property
    def common_support(self) -> Ints:
        """The joint thresholds that lie in the outcome's common support."""
        low, high = self.model.data.common_support
        return np.flatnonzero((self.positions >= low) & (self.positions <= high))

    def index(self, result: Solution, cell: int, rows: slice | Ints = slice(None)) -> Floats:
        """(rows, (J - 1) B): the untreated index of the marginal fit."""
        design = self.model.index
        coefficients = result.coefficients[:, self.positions[:-1]].reshape(len(design.block), -1)
        slopes = design.untreated_loading(cell) @ coefficients
        if cell == design.table.target:
            slopes[0] += result.offset[self.positions[:-1]].ravel()
        return np.asarray(design.matrices[cell].columns[:, rows].T @ slopes)

    def scores(self, index: Floats) -> tuple[Floats, Floats]:
        """The probability at an index, and its standard normal quantile."""
        probability = np.clip(self.model.link.cdf(index), 1e-14, 1 - 1e-14)
        return probability, special.ndtri(probability)

    def derivatives(self, index: Floats, score: Floats) -> tuple[Floats, Floats]:
        """Those of both `scores`, given the second; zero where the probability was clipped."""
        density = self.model.link.density(index) * (np.abs(score) <= 7.5)
        return density, density * (2 * np.pi) ** 0.5 * np.exp(0.5 * score**2)


@dataclass(frozen=True)
class PairModel:
    """The dependence of two outcomes in one comparison.

    Each pair of thresholds is shrunk by `penalty` toward common coefficients, which are shrunk
    toward zero by `common_penalty`. If that is None, there is no shrinkage.
    """

    axes: tuple[Axis, Axis]
    index: Index
    penalty: Floats
    common_penalty: Floats | None

    @property
    def cells(self) -> tuple[Cell, ...]:
        """The comparison's cells."""
        return self.index.cells

    @property
    def shape(self) -> tuple[int, int]:
        """The size of the joint grid."""
        return len(self.axes[0].positions), len(self.axes[1].positions)

    @cached_property
    def common_support(self) -> tuple[Ints, ...]:
        """The two joint thresholds of each pair that is fitted."""
        return tuple(
            at.ravel() for at in np.meshgrid(*(a.common_support for a in self.axes), indexing="ij")
        )

    @cached_property
    def central(self) -> tuple[Ints, ...]:
        """The thresholds of the few pairs, spread over the support, that fit the common part."""
        shares = (np.arange(_COMMON_THRESHOLDS) + 0.5) / _COMMON_THRESHOLDS
        chosen = [
            np.unique(a.common_support[(shares * len(a.common_support)).astype(int)])
            for a in self.axes
        ]
        return tuple(at.ravel() for at in np.meshgrid(*chosen, indexing="ij"))

    @cached_property
    def interior(self) -> tuple[Ints, ...]:
        """The two joint thresholds of each pair short of the last row and column."""
        return tuple(at.ravel() for at in np.indices([size - 1 for size in self.shape]))

    @cached_property
    def nearest(self) -> Ints:
        """For each interior pair, the fitted pair whose coefficients it takes."""
        offsets = [
            at - axis.common_support[0] for at, axis in zip(self.interior, self.axes, strict=True)
        ]
        shape = [len(axis.common_support) for axis in self.axes]
        return np.asarray(np.ravel_multi_index(offsets, shape, mode="clip"))

    @cached_property
    def coefficient_map(self) -> CoefficientMap:
        """Places cell sums among the coefficients."""
        return CoefficientMap(self.index.enters[list(self.index.fitted)], self.index.column)


def make_pair_model(axes: tuple[Axis, Axis], index: Index, penalty: float) -> PairModel:
    """Plan the fit of the dependence."""
    if not penalty:
        return PairModel(axes, index, index.unidentified, None)
    kinds = np.where(index.of_kind(Block.LEVEL), "level", "shifts")
    kinds = np.where(index.is_intercept, kinds, "slopes")
    local, common = (
        penalty * np.diag([ridges[kind] for kind in kinds]) for ridges in (RIDGES, COMMON_RIDGES)
    )
    return PairModel(axes, index, local, common)


def slab_width(n_pairs: int, precision: Precision = np.float64) -> int:
    """What a row counts for in a slab, which holds a dozen arrays at once."""
    return n_pairs * np.dtype(precision).itemsize // 8
