"""Find the cells that lie wholly on one side of a threshold, where a curved link is infinite.

If some block can absorb such cells, it goes to infinity by itself and they drop out of the fit,
as groups without variation do in a fixed-effects logit. The other coefficients do not notice.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drdid.core.cell_table import Block
from drdid.methods.regression.model import Model
from drdid.numerics.arrays import Bools, Floats, Ints

# A multinomial draw can leave a cell that nothing absorbs on one side of a fitted threshold. This
# ridge toward the estimate, the most that p(1 - p) can be, then acts like half a row on the other.
HALF_ROW_RIDGE = 0.25


def is_one_sided(share: Floats) -> Bools:
    """Whether a weighted share is 0 or 1, but for rounding."""
    return np.asarray((share < 1e-13) | (share > 1 - 1e-13))


@dataclass(frozen=True)
class Separation:
    """The one-sided cells of one outcome, at K thresholds under B draws.

    Attributes
    ----------
    cell_dropped : (cells, K, B)
        Where a cell drops out of the fit.
    block_dropped : (blocks, K, B)
        Where a block has absorbed its cells, and so has no finite value.
    unbounded : (K, B)
        Where the counterfactual's own index would be infinite or, with further trends, any
        other cell's might be.
    """

    model: Model
    cell_dropped: Bools
    block_dropped: Bools
    unbounded: Bools

    @classmethod
    def of(cls, model: Model, cdfs: Sequence[Floats]) -> "Separation":
        """From each cell's (K, B) CDF."""
        index, table, shares = model.index, model.table, np.array(cdfs)
        one_sided = is_one_sided(shares) & model.link.is_bounded
        cells = range(len(shares))
        absorbs = table.absorbs & np.array([cell in index.fitted for cell in cells])
        cell_dropped = np.zeros(shares.shape, dtype=bool)
        block_dropped = np.zeros((len(absorbs), *shares.shape[1:]), dtype=bool)
        at = model.fitted[one_sided[absorbs.any(axis=0)].any(axis=(0, 2))[model.fitted]]
        if at.size:
            both = _dropped(absorbs, one_sided[:, at], shares[:, at] > 0.5)
            cell_dropped[:, at], block_dropped[:, at] = both
        # A linear tail is fitted on the compared cells that the common support's edge was fitted
        # on.
        compared = np.array([cell in index.compared for cell in cells])[:, None, None]
        for tail in model.tails:
            cell_dropped[:, tail.positions] = cell_dropped[:, [tail.edge]] | ~compared

        rank_map = table.base_map
        unbounded = (one_sided[list(rank_map.before)] | one_sided[list(rank_map.after)]).all(axis=0)
        if not model.data.moved_by_rank:
            unbounded |= one_sided[rank_map.treated]
        if rank_map.further_trends:
            unbounded |= one_sided[[cell for cell in index.fitted if cell != table.target]].any(
                axis=0
            )
        return cls(model, cell_dropped, block_dropped, np.asarray(unbounded))

    def anchor_ridge(self, threshold: Ints, draw: Ints) -> Floats:
        """(p, m): the ridge that holds at their start the coefficients that would be infinite."""
        index = self.model.index
        at_risk = index.in_counterfactual | bool(self.model.table.base_map.further_trends)
        half_row = np.outer(index.is_intercept & at_risk, self.unbounded[threshold, draw])
        # Slopes that a ridge decides need no holding. The level serves the other groups too, which
        # take over its intercept and any slopes that they have themselves.
        held = index.is_intercept
        if not self.model.shrinkage.has_ridge:
            taken_over = np.isin(index.column, index.column[index.of_kind(Block.GROUP)])
            held = ~index.of_kind(Block.LEVEL) | taken_over
        dropped = self.block_dropped[:, threshold, draw][index.block] & held[:, None]
        return np.asarray(HALF_ROW_RIDGE * half_row + dropped)


def _dropped(absorbs: Bools, one_sided: Bools, is_below: Bools) -> tuple[Bools, Bools]:
    """The cells and the blocks that drop out.

    A block drops if its remaining cells all lie on the same side. That can leave another block's
    cells so, and is repeated until nothing changes.
    """
    cell_dropped = np.zeros(one_sided.shape, dtype=bool)
    block_dropped = np.zeros((len(absorbs), *one_sided.shape[1:]), dtype=bool)
    able = np.flatnonzero(absorbs.any(axis=1))
    members = absorbs[able].astype(np.float32)
    while True:
        for side in (is_below, ~is_below):
            holding = ~(cell_dropped | (one_sided & side))
            block_dropped[able] |= np.tensordot(members, holding, 1) == 0
        absorbed = np.tensordot(members.T, block_dropped[able], 1) > 0
        if (absorbed == cell_dropped).all():
            break
        cell_dropped = absorbed
    return cell_dropped, block_dropped
