"""A treated and a counterfactual distribution, from one comparison or a mixture of several."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drdid.arrays import Bools, Floats, Ints
from drdid.design.options import Options
from drdid.design.structure import (
    BLOCK_NAMES,
    CONTROL_AFTER,
    GROUP,
    TIME,
    TREATED_AFTER,
    TREATED_BEFORE,
)
from drdid.inference.bands import Curve
from drdid.inference.correction import Correction
from drdid.inference.estimates import ComparisonEstimate, Draws
from drdid.solver.shape import Shape

# A CDF's draws are trusted where each cell behind it has enough rows on each side: a tenth of
# those at its median, within these limits.
BAND_ROWS = (5, 20)
_BAND_SHARE = 0.1


@dataclass(frozen=True)
class Distribution:
    """One distribution with its draws.

    Attributes
    ----------
    raw, cdf : (1 + B, K)
        As drawn, and as reported: with the multiplier's bend, and rearranged.
    regular : (K,)
        Where the draws describe the sampling error; bands are extended from there.
    scale : str
        How bands treat the draws; see `Curve.of`.
    rows : float or None
        For a sample's own CDF, its effective number of independent rows.
    """

    raw: Floats
    cdf: Floats
    shape: Shape
    regular: Bools
    scale: str
    rows: float | None = None

    @cached_property
    def curve(self) -> Curve:
        """The CDF at the thresholds, ready for bands."""
        return Curve.of(self.raw, self.cdf[0], self.regular, self.scale, self.rows)

    def at(self, points: Floats) -> tuple[Floats, Floats, Bools]:
        """The raw draws, the estimate and where it is regular, at any increasing points."""
        position = self.shape.locate(points)
        regular = np.append(False, self.regular)
        inside = regular[np.floor(position).astype(int)] & regular[np.ceil(position).astype(int)]
        return self.shape.cdf(self.raw, points), self.shape.cdf(self.cdf[:1], points)[0], inside


@dataclass(frozen=True)
class Contrast:
    """Two distributions under the same draws. Without a `correction` there is no inference."""

    treated: Distribution
    counterfactual: Distribution
    correction: Correction | None
    ties: bool

    @property
    def sides(self) -> tuple[Distribution, Distribution]:
        """The treated distribution and the counterfactual."""
        return self.treated, self.counterfactual


@dataclass(frozen=True)
class Mixture:
    """Comparisons to be averaged, each weighted by its treated size in every draw."""

    comparisons: tuple[ComparisonEstimate, ...]
    options: Options

    @cached_property
    def shares(self) -> Floats:
        """(comparisons, 1 + B)."""
        sizes = np.array([comparison.size for comparison in self.comparisons])
        return np.asarray(sizes / sizes.sum(axis=0))

    def average(self, parts: Sequence[Floats | Ints], *, draws: bool = True) -> Floats:
        """The weighted mean of one array per comparison: (1 + B, ...) `draws`, or fixed values."""
        if len(parts) == 1:
            return np.asarray(parts[0], dtype=float)
        total = np.zeros(parts[0].shape)
        for part, share in zip(parts, self.shares, strict=True):
            total += (part.T * share).T if draws else part * share[0]
        total[np.abs(total - 1) < 1e-14] = 1.0
        return total

    @cached_property
    def clusters(self) -> tuple[float, float]:
        """The effective numbers of control and of treated clusters; cohorts share none."""
        cohorts = np.array([comparison.cohort for comparison in self.comparisons])
        control, treated = np.array([comparison.clusters for comparison in self.comparisons]).T
        shares = self.shares[:, 0]
        concentration = np.bincount(cohorts, shares / np.sqrt(treated)) ** 2
        return float(1 / (shares @ (1 / control))), float(1 / concentration.sum())

    @cached_property
    def correction(self) -> Correction | None:
        """None if there are no draws, or a group is a single cluster."""
        if not self.options.draws or min(self.clusters) < 1 + 1e-9:
            return None
        fitted = self.average([_fitted(own) for own in self.comparisons], draws=False)
        return Correction.of(np.array(self.clusters), fitted, self.options.inference)

    @property
    def scales(self) -> tuple[str, str]:
        """How bands treat the treated and the counterfactual draws."""
        own = "delta" if self.options.inference == "multiplier" else "log_odds"
        linear = self.options.link == "identity" and self.options.method != "cic"
        return own, "linear" if linear else own

    def regular(self, counts: Sequence[Ints], totals: Sequence[Ints]) -> tuple[Bools, Bools]:
        """Where the treated cell, and where all untreated cells, have enough rows a side."""
        sides = [np.minimum(c, (total - c.T).T) for c, total in zip(counts, totals, strict=True)]
        treated = self.average([side[TREATED_AFTER] for side in sides], draws=False)
        untreated = self.average([side[:TREATED_AFTER].min(axis=0) for side in sides], draws=False)
        own, other = (rows >= _enough(rows.max()) - 1e-9 for rows in (treated, untreated))
        return own, other

    def shape(self, parts: Sequence[Draws], cdfs: Sequence[Floats]) -> Shape:
        """The spread of the mixture between thresholds, given each part's CDF."""
        weighted = np.array([cdf[0] for cdf in cdfs]) * self.shares[:, :1]
        return Shape.mixture([part.shape for part in parts], weighted)

    def contrast(self, outcome: int) -> Contrast:
        """Mix one outcome's CDFs. Quantiles are taken only afterwards."""
        parts = [comparison.outcomes[outcome] for comparison in self.comparisons]
        regular = self.regular([p.counts for p in parts], [p.counts[:, -1] for p in parts])
        sides = []
        for side, own in enumerate(([p.treated for p in parts], [p.counterfactual for p in parts])):
            raw = [part.cdf for part in own]
            cdfs = [
                cdf + p.bend if side and p.bend is not None else cdf
                for cdf, p in zip(raw, parts, strict=True)
            ]
            if self.options.rearrange or not side:
                cdfs = [rearranged(cdf) for cdf in cdfs]
            rows = None if side else self.clusters[1]
            shape, scale = self.shape(own, cdfs), self.scales[side]
            sides.append(
                Distribution(
                    self.average(raw), self.average(cdfs), shape, regular[side], scale, rows
                )
            )
        return Contrast(sides[0], sides[1], self.correction, any(part.ties for part in parts))


def _enough(most: float) -> float:
    """The rows a side that a band asks for, where the best threshold has `most`."""
    return float(np.clip(most, 1, np.clip(most * _BAND_SHARE, *BAND_ROWS)))


def _fitted(comparison: ComparisonEstimate) -> Floats:
    """(rows - coefficients) / (rows - 1) in the cells that pin the time and the group shift."""
    rows = comparison.outcomes[0].counts[[CONTROL_AFTER, TREATED_BEFORE], -1]
    blocks = [own.coefficients.blocks if own.coefficients else () for own in comparison.outcomes]
    sizes = [max(1, *(own.count(BLOCK_NAMES[shift]) for own in blocks)) for shift in (TIME, GROUP)]
    return np.asarray(np.maximum((rows - sizes) / (rows - 1), 0.5))


def rearranged(cdf: Floats) -> Floats:
    """Draws of a CDF, or of a joint CDF, clipped to [0, 1] and sorted along each outcome."""
    cdf = np.clip(cdf, 0.0, 1.0)
    for axis in range(1, cdf.ndim):
        cdf.sort(axis=axis)
    return cdf
