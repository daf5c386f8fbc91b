"""The small-sample correction for a limited number of clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from drdid.arrays import Floats
from drdid.design.structure import Cell, Comparison

FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Correction:
    """Scales the draws' spread by `inflation`, and reads Student's t in place of the normal.

    Both fade as clusters grow many, so one rule serves every sample. `refitted` says that the draws
    are no linear approximation, so that their skewness means something.
    """

    inflation: float
    freedom: float
    refitted: bool

    @classmethod
    def of(cls, clusters: Floats, fitted: Floats, inference: str) -> "Correction":
        """The correction for the control and the treated group.

        `clusters` holds their effective numbers, which must exceed one, and `fitted` the factor
        (rows - coefficients) / (rows - 1) by which covariates shrink their residuals.
        """
        variance = 1 / (clusters - 1)
        # The variance that the draws give, over the unbiased one. Exponential weights lose twice.
        drawn = (clusters - 1) / clusters * fitted
        if inference == "bayesian":
            drawn *= clusters / (clusters + 1) * fitted
        inflation = np.sqrt(variance.sum() / (variance * drawn).sum())
        satterthwaite = variance.sum() ** 2 / (variance**3).sum()
        return cls(float(inflation), float(max(satterthwaite, 1.0)), inference != "multiplier")

    def within(self, clusters: float | None) -> "Correction":
        """The correction for a statistic of one group alone, which has only its own `clusters`."""
        freedom = self.freedom if clusters is None else min(self.freedom, max(clusters - 1, 1.0))
        return replace(self, freedom=freedom)

    def widen(self, critical: ArrayLike) -> Floats:
        """The multiple of the draws' spread that stands for a normal critical value."""
        tail = special.ndtr(-np.minimum(critical, 30.0))
        return np.asarray(-self.inflation * special.stdtrit(self.freedom, tail))

    def narrow(self, statistic: ArrayLike) -> Floats:
        """The inverse of `widen`."""
        tail = special.stdtr(self.freedom, -np.divide(statistic, self.inflation))
        return np.asarray(-special.ndtri(np.maximum(tail, 1e-300)))


def effective_clusters(comparison: Comparison) -> tuple[float, float]:
    """Kish's effective number of control and treated clusters, each in its thinner period."""
    return _fewest(comparison.cells[:2]), _fewest(comparison.cells[2:])


def _fewest(cells: Sequence[Cell]) -> float:
    totals = [np.bincount(cell.cluster, cell.weights) for cell in cells]
    return float(min(total.sum() ** 2 / (total @ total) for total in totals))
