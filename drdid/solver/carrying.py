"""Beyond the core, carry the treated group's earlier outcomes along the controls' change in ranks.

A shift in log-odds cannot move a CDF that is 0 or 1, so it cannot move a sample's outermost rows,
nor a cohort of one unit at all. Where the group shift is constant over thresholds, the model is
the same as changes-in-changes, which can. Everything here takes (K, B) CDFs.
"""

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.solver.ranks import Ranks


def odds_shifted(cdf: Floats, origin: Floats, target: Floats) -> Floats:
    """`cdf` under the shift in log-odds that takes `origin` to `target`."""
    origin, target = (np.clip(share, 1e-12, 1 - 1e-12) for share in (origin, target))
    cdf = np.clip(cdf, 0.0, 1.0)
    below, above = cdf * target * (1 - origin), (1 - cdf) * (1 - target) * origin
    return np.asarray(below / (below + above))


def extended(modelled: Floats, observed: Floats, span: tuple[int, int]) -> Floats:
    """A cell's `modelled` CDF within the span, and beyond it its `observed` one, made to meet."""
    low, high = span
    return np.vstack(
        [
            odds_shifted(observed[:low], observed[low], modelled[low]),
            modelled[low : high + 1],
            odds_shifted(observed[high + 1 :], observed[high], modelled[high]),
        ]
    )


def between(cdf: Floats, places: Floats, draw: Ints) -> Floats:
    """A CDF at some `places` in each `draw`, on a scale where threshold k stands at k + 1."""
    size, n_draws = cdf.shape
    if n_draws == 1 or not cdf.strides[1]:  # One column serves every draw.
        at_edges = np.concatenate([[0.0], cdf[:, 0]])
        return np.asarray(np.interp(places, np.arange(size + 1.0), at_edges))
    places = places.clip(0, size)
    lower = np.minimum(places.astype(np.intp), size - 1)
    at, share = lower * n_draws + draw, places - lower
    return np.asarray(cdf.take(at - n_draws) * ((1 - share) * (lower > 0)) + cdf.take(at) * share)


def carry(treated: Floats, filled: Ints, before: Ranks, ranks: Floats) -> Floats:
    """(m, B): the `treated` CDF where the controls of its period have these `ranks`.

    Distances are counted in thresholds, so that a transformation of the outcome changes nothing.
    Only ranks among the treated rows, in the `filled` bins, need be looked up.
    """
    is_past = ranks >= before.at_edges[filled[-1] + 1]
    cdf: Floats = is_past.astype(float)
    (among,) = ((ranks > before.at_edges[filled[0]]) & ~is_past).ravel().nonzero()
    draw = among % ranks.shape[1]
    cdf.put(among, between(treated, before.places(ranks.take(among), draw), draw))
    return cdf
