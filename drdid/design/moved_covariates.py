"""Warn of a covariate that the policy may move: adjusting for it removes part of the effect."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import special

from drdid.core.cell_table import SIGNS, Side
from drdid.core.cells import Cell
from drdid.core.notes import Notes, listing
from drdid.core.study import Comparison
from drdid.design.cells import Terms
from drdid.numerics.arrays import Floats, Ints

# The usual bound, in standard deviations, for a difference that is too small to matter.
_LARGE_CHANGE = 0.1
# The chance of a warning where no covariate is moved.
_FALSE_ALARMS = 0.01


def check_moved_covariates(
    comparisons: Sequence[Comparison], names: Sequence[str], terms: Terms, notes: Notes
) -> None:
    """Judge the `change` of `balance()`, against its clustered standard error."""
    effects = [comparison for comparison in comparisons if comparison.is_effect]
    shares = np.array([comparison.target.total for comparison in effects])
    shares /= shares.sum()
    means, variances = np.tensordot(shares, [comparison.covariates for comparison in effects], 1)
    scale = np.sqrt((variances[Side.CONTROL_BEFORE] + variances[Side.TREATED_BEFORE]) / 2)
    scale = np.where(scale > 1e-12 * np.abs(means).max(axis=0), scale, np.inf)
    change = SIGNS[: len(means)] @ means
    if not (large := np.flatnonzero(np.abs(change) > _LARGE_CHANGE * scale)).size:
        return
    std_error = _std_error(effects, shares, np.array(terms.distinct)[large])
    treated = {c.treated_key: c.effective_clusters[1] for c in effects}
    clusters = min(max(c.effective_clusters[0] for c in effects), sum(treated.values()))
    critical = -special.stdtrit(max(clusters - 1, 1), _FALSE_ALARMS / 2 / len(names))
    if (moved := large[np.abs(change[large]) > critical * std_error]).size:
        sizes = [f"{names[term]!r} by {change[term] / scale[term]:+.2f}" for term in moved]
        notes.warn(
            f"Covariates changed in the treated group against the controls: "
            f"{listing(sizes, 3, quote=False)} standard deviations (see balance()). If the policy "
            "moves a covariate, adjusting for it removes part of the effect: use its value from "
            "before the policy, or leave it out."
        )


def _std_error(effects: Sequence[Comparison], shares: Floats, columns: Ints) -> Floats:
    """That of the average difference in differences of some terms' means.

    A row's influence is its weight times a × term - b, where a and b are its cell's.
    """
    factors: dict[Cell, Floats] = defaultdict(lambda: np.zeros((2, len(columns))))
    for comparison, share in zip(effects, shares, strict=True):
        for side, sign in zip(comparison.sides, SIGNS, strict=False):
            mean = side.summary[0, columns]
            for cell in side.cells:
                factors[cell] += sign * share / side.total * np.array([np.ones(len(mean)), mean])
    influence = np.zeros((max(cell.cluster.max() for cell in factors) + 1, len(columns)))
    for cell, (slope, intercept) in factors.items():
        values = cell.source[np.ix_(cell.examples, columns)]
        influence[cell.clusters[0]] += cell.table(cell.clusters[1], len(cell.clusters[0])) @ (
            slope * values - intercept
        )
    copies = effects[0].target.copies
    squares = influence**2 if copies is None else influence**2 / copies[: len(influence), None]
    return np.asarray(np.sqrt(squares.sum(axis=0)))
