"""The clusters of a comparison, and how the controls' errors are rescaled to the treated ones.

An error's variance is A + B / size: a shock to the cluster, and the noise of its sample (Ferman
and Pinto 2019).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from drdid.arrays import Floats, Ints
from drdid.cells import Cell
from drdid.inference.multipliers import Multipliers
from drdid.solver.weights import sum_by
from drdid.study import CONTROL_AFTER, CONTROL_BEFORE, TREATED_AFTER, Comparison, earlier_cells

# The shares of a typical cluster's variance that may be due to its size, all equally likely.
_SHARES = special.expit(np.linspace(-6, 6, 19))[:, None]
# Doubt about an extrapolated variance is common to a band's points, so Student's t would widen the
# band about three times too much. This share costs degrees of freedom, and the rest widens the
# variance as Student's t would a 95% interval.
_IN_FREEDOM = 1 / 3


def control_clusters(comparison: Comparison) -> Ints:
    """The control clusters that are seen in both periods."""
    before, after = (comparison.cells[at].clusters[0] for at in (CONTROL_BEFORE, CONTROL_AFTER))
    return np.intersect1d(before, after, assume_unique=True)


def among(cell: Cell, clusters: Ints) -> tuple[Ints, Floats]:
    """The positions of some clusters among a cell's, and 1 for each that is there."""
    own = cell.clusters[0]
    at = np.minimum(own.searchsorted(clusters), len(own) - 1)
    return at, 1.0 * (own[at] == clusters)


@dataclass(frozen=True)
class Errors:
    """The controls' errors, rescaled.

    Attributes
    ----------
    draws : (m, B)
        Normal draws with the errors' correlation, and a squared norm of one on average.
    treated, control
        The variance of each treated cluster's error, and of the controls' average.
    freedom, kurtosis
        The degrees of freedom of those variances, and the errors' excess kurtosis.
    """

    draws: Floats
    treated: Floats
    control: float
    freedom: float
    kurtosis: float


@dataclass(frozen=True)
class Clusters:
    """Those of one comparison, with the study's `multipliers`."""

    comparison: Comparison
    multipliers: Multipliers
    entropy: int

    @cached_property
    def controls(self) -> Ints:
        """(G,)."""
        return control_clusters(self.comparison)

    @property
    def treated(self) -> Ints:
        """Those of the treated cell."""
        return self.comparison.cells[TREATED_AFTER].clusters[0]

    @cached_property
    def shares(self) -> tuple[Floats, Floats]:
        """Each control and each treated cluster's share of its cell."""
        after, treated = (self.comparison.cells[at] for at in (CONTROL_AFTER, TREATED_AFTER))
        controls = after.cluster_totals[among(after, self.controls)[0]]
        return controls / controls.sum(), treated.cluster_totals / treated.total

    @cached_property
    def _inverse_sizes(self) -> tuple[Floats, Floats]:
        """By effective rows or, where all clusters have about as many, by weight."""
        cells = self.comparison.cells
        rows = cells[CONTROL_AFTER].cluster_rows
        by_rows = rows.std() > 0.1 * rows.mean()
        earlier, inverses = np.array(earlier_cells(len(cells))).T, []
        for side, clusters in enumerate((self.controls, self.treated)):
            sizes = []
            for cell in (
                cells[at] for at in ((CONTROL_AFTER, TREATED_AFTER)[side], *earlier[side])
            ):
                at, there = among(cell, clusters)
                sizes.append((cell.cluster_rows if by_rows else cell.cluster_totals)[at] * there)
            before = np.sum(sizes[1:], axis=0)
            inverses.append(1 / sizes[0] + 1 / np.where(before > 0, before, sizes[0]))
        return inverses[0] / inverses[0].mean(), inverses[1] / inverses[0].mean()

    def rescale(self, errors: Floats, norms: Floats, freedom: float = 1.0) -> Errors:
        """From the controls' (G, m) `errors` and (G,) squared `norms`, each with this `freedom`."""
        (shares, treated_shares), (own, treated) = self.shares, self._inverse_sizes
        # A cluster pulls the controls' average toward itself.
        kept = 1 - 2 * shares + shares @ shares
        squares = np.maximum(norms / kept, 1e-200)
        shapes = [1 - _SHARES + _SHARES * inverse for inverse in (own, treated)]
        scale = (squares / shapes[0]).mean(axis=1, keepdims=True)
        fit = -0.5 * freedom * np.log(scale * shapes[0]).sum(axis=1)
        belief = special.softmax(fit)
        variance, of_treated = (np.exp(belief @ np.log(scale * shape)) for shape in shapes)
        logs = np.log(scale[:, 0] * (shapes[1] @ treated_shares**2))
        doubt = belief @ (logs - belief @ logs) ** 2
        widening = 2 / max((1 - _IN_FREEDOM) * doubt, 1e-6)
        of_treated *= (special.stdtrit(widening, 0.975) / special.ndtri(0.975)) ** 2
        standard = squares / variance
        errors = errors * (1 / np.sqrt(kept * variance * standard.sum()))[:, None]
        bucket, normal = self.multipliers.bucket[self.controls], self.multipliers.normal
        used, position = np.unique(bucket, return_inverse=True)
        signed = sum_by(position, len(used), errors * self.multipliers.sign[self.controls, None])
        size = len(squares)
        return Errors(
            draws=signed.T @ normal[used],
            treated=of_treated,
            control=float(shares**2 @ variance),
            freedom=float(1 / (1 / (size - 1) + _IN_FREEDOM * doubt / 2)),
            kurtosis=float((size + 2) * (standard @ standard) / standard.sum() ** 2 - 3),
        )

    def shuffled(self, draws: Floats, *key: int) -> Floats:
        """The (m, B) draws in an order of the `key`'s own, and so as good as independent."""
        order = np.random.default_rng([self.entropy, 2, len(key), *key]).permutation(draws.shape[1])
        return draws.take(order, axis=1)

    def total(self, errors: Errors) -> Floats:
        """(m, B): the error of the whole treated cell, and that of the controls' average."""
        own = self.shuffled(errors.draws, self.comparison.stratum, self.comparison.cohort)
        treated = errors.treated @ self.shares[1] ** 2
        return np.asarray(np.sqrt(treated) * own + np.sqrt(errors.control) * errors.draws)
