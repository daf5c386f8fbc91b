"""What the bins of a joint grid do to rank correlations.

A bin ties its rows, and Kendall's τ-b then counts only the pairs that lie further apart, which
agree more often. The grid is the same for both distributions, so one that a policy has moved into a
few wide bins would seem the more dependent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from drdid.core.estimates import DrawnDistribution
from drdid.core.within_bins import WithinBins
from drdid.inference.aggregate import Aggregate
from drdid.inference.joint import rank_correlations
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.bivariate_normal import bivariate_cdf, implied_correlation

# Even bins of rank, so many that what they tie is small, and the same in both distributions.
_LEVELS = np.arange(1, 101) / 100
# A local correlation is read where both outcomes have so much mass on each side.
_LEAST_SHARE = 0.03


class _Surface(NamedTuple):
    """A `local` correlation at the crossings of each outcome's `knots`, which are normal scores."""

    knots: Sequence[Floats]
    local: Floats

    @classmethod
    def of(cls, cdf: Floats) -> "_Surface | None":
        margins = cdf[:, -1], cdf[-1]
        inside = [np.flatnonzero(np.minimum(m, 1 - m) >= _LEAST_SHARE) for m in margins]
        if not all(map(len, inside)):
            return None
        ranks = [margin[at] for margin, at in zip(margins, inside, strict=True)]
        local = implied_correlation(cdf[np.ix_(*inside)], *np.meshgrid(*ranks, indexing="ij"))
        return cls([special.ndtri(np.sort(each)) for each in ranks], local)

    def at(self, scores: Sequence[Floats]) -> Floats:
        first, second = (
            np.array([np.interp(wanted, known, unit) for unit in np.eye(len(known))])
            for wanted, known in zip(scores, self.knots, strict=True)
        )
        return np.asarray(first.T @ self.local @ second)

    def correlations(self, ranks: Sequence[Floats], other: "_Surface") -> Floats:
        """(2,): those of bins that end at some `ranks`. Between knots it follows the `other`."""
        scores = [special.ndtri(each.clip(1e-12, 1 - 1e-12)) for each in ranks]
        gap = self._replace(local=self.local - other.at(self.knots))
        local = (other.at(scores) + gap.at(scores)).clip(-0.999, 0.999)
        cdf = bivariate_cdf(scores[0][:, None], scores[1][None], local)
        return np.asarray(rank_correlations(cdf[None])[0])


def missed_by_bins(aggregate: Aggregate, outcomes: Sequence[int], cdfs: Sequence[Floats]) -> Floats:
    """(2, 2): τ and ρ on fine bins less those on the grid, for each of the (J, J') joint `cdfs`.

    Both are those of the copula whose local correlation is interpolated between the thresholds. An
    outcome's own ties stay, so nothing is missed if the grid has all its values.
    """
    missed, surfaces = np.zeros((2, 2)), list(map(_Surface.of, cdfs))
    for side in (0, 1):
        if (own := surfaces[side]) is not None:
            each = (
                _ranks(
                    aggregate.sided(
                        [c.outcomes[at].distributions for c in aggregate.comparisons], side
                    ),
                    aggregate.shares[:, 0],
                    aggregate.grids[at].joint,
                )
                for at in outcomes
            )
            other = surfaces[1 - side] or own
            coarse, fine = (own.correlations(ranks, other) for ranks in zip(*each, strict=True))
            missed[side] = fine - coarse
    return missed


def _ranks(
    parts: Sequence[DrawnDistribution], shares: Floats, joint: Ints
) -> tuple[Floats, Floats]:
    """The ranks at which an average's bins end: those of the `joint` grid, and finer ones."""
    cdfs = np.sort(np.array([part.cdf.estimate for part in parts]).clip(0, 1)) * shares[:, None]
    within, cdf = WithinBins.mixture([part.within_bins for part in parts], cdfs), cdfs.sum(axis=0)
    fine = within.cdf(cdf[None], within.quantiles(cdf[None], _LEVELS[:-1])[0])[0]
    return cdf[joint], np.sort(np.append(fine, cdf[joint]))
