"""How multipliers move a cell's own weight, CDF and means, which no model or comparison affects.

Weights are shares of the cell here.
"""

import numpy as np
from scipy import sparse

from drdid.core.cells import Cell, CellOutcome
from drdid.core.multipliers import Multipliers
from drdid.methods.observed import RowMean
from drdid.methods.ranks import Ranks
from drdid.numerics.arrays import Floats, Ints, accumulate, repeated
from drdid.numerics.caching import shared
from drdid.numerics.links import Link
from drdid.numerics.slabs import SLAB

# A dense table is the faster until it has this many entries for each row that goes into it.
_DENSE_ENTRIES = 20


def in_buckets(multipliers: Multipliers, cell: Cell) -> tuple[Ints, Floats, Floats]:
    """Each row's position among the cell's buckets, its signed share, and those buckets' draws."""
    bucket, normal = multipliers.bucket[cell.cluster], multipliers.normal
    present = np.bincount(bucket, minlength=len(normal)) > 0
    signed = cell.weights / cell.total * multipliers.sign[cell.cluster]
    position = (np.cumsum(present) - 1).astype(np.int32)[bucket]
    return position, signed, normal if present.all() else normal[present]


@shared
def drawn_mean(multipliers: Multipliers, wanted: RowMean) -> Floats:
    """(B,): a mean of rows."""
    cell, rows = wanted.cell, wanted.rows
    if cell.is_one_cluster:
        return np.full(multipliers.normal.shape[1], wanted.estimate)
    change = multipliers.change_in_sum(cell.cluster[rows], cell.weights[rows] * wanted.values)
    return change / cell.total + wanted.estimate * (1 - multipliers.growth(cell))


def table_change(multipliers: Multipliers, cell: Cell, category: Ints, n_categories: int) -> Floats:
    """(categories, B): the change in the weight of the rows in each."""
    if multipliers.is_by_row:  # Their multipliers are too many to copy.
        entries = (cell.weights / cell.total).astype(np.float32), (category, cell.cluster)
        table = sparse.csr_array(entries, (n_categories, multipliers.n_buckets))
        return np.asarray(table @ multipliers.normal, float)
    bucket, signed, normal = in_buckets(multipliers, cell)
    if n_categories * len(normal) > _DENSE_ENTRIES * max(len(bucket), 1000):
        shape = n_categories, len(normal)
        return np.asarray(sparse.coo_array((signed, (category, bucket)), shape) @ normal)
    position = category.astype(np.intp) * len(normal) + bucket
    masses = np.bincount(position, signed, n_categories * len(normal)).reshape(n_categories, -1)
    return np.asarray(masses @ normal)


def cdf_change(multipliers: Multipliers, outcome: CellOutcome) -> Floats:
    """(K, B): the change in the cell's own CDF."""
    clusters = outcome.cell.clusters[0]
    if outcome.cell.is_one_cluster:
        return repeated(0 * outcome.cdf, multipliers.normal.shape[1])
    if len(clusters) * outcome.n_bins <= SLAB:  # The same sums, in an order that others can share.
        normal = multipliers.normal[multipliers.bucket[clusters]]
        return _influence(outcome) @ (normal * multipliers.sign[clusters, None])
    below = accumulate(table_change(multipliers, outcome.cell, outcome.bins, outcome.n_bins), [0])
    return np.asarray(below - outcome.cdf * below[-1])


# For a cell that other comparisons fit too.
shared_cdf_change = shared(cdf_change)


@shared
def _influence(outcome: CellOutcome) -> Floats:
    """(K, G): the change in the CDF as each cluster's weights grow."""
    below = outcome.cluster_below.T / outcome.cell.total
    return np.asarray(below - outcome.cdf * below[-1])


@shared
def drawn_cdf(multipliers: Multipliers, outcome: CellOutcome) -> Floats:
    """(K, B): the cell's own CDF. That of a single cluster is one column, repeated."""
    if outcome.cell.is_one_cluster:
        return repeated(outcome.cdf, multipliers.normal.shape[1])
    return outcome.cdf + cdf_change(multipliers, outcome)


@shared
def drawn_ranks(multipliers: Multipliers, outcome: CellOutcome) -> Ranks:
    """The ranks in the `drawn_cdf`."""
    return Ranks(drawn_cdf(multipliers, outcome), (outcome,))


@shared
def index_change(multipliers: Multipliers, outcome: CellOutcome, link: Link) -> Floats:
    """(K, B): the change in Λ⁻¹ of the cell's own CDF, which is dF / Λ'."""
    slopes = link.density(link.inverse(outcome.cdf.clip(1e-13, 1 - 1e-13)))
    return np.asarray(cdf_change(multipliers, outcome) / slopes)
