"""Fit the weights of the donors and of the earlier periods, for the treated and for placebos.

A *profile* is what the weights match in one cluster and period: its mean if it has a single row,
and else its CDFs at some thresholds. Shapes use J for the donors, T for the earlier periods and
k for a profile's length.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import cached_property
from drdid.numerics.simplex import least_norm_on_simplex, ridge_on_simplex

# With so many, the placebos' variance is in doubt by only a seventh. More would cost time alone.
MOST_PLACEBOS = 100
# A smaller weight changes no estimate, and its rows would count toward the support as if it did.
_LEAST_WEIGHT = 1e-4


@dataclass(frozen=True)
class Profiles:
    """What one cohort's weights are fitted to.

    Attributes
    ----------
    donors, treated : (J, T, k), (T, k)
        The earlier profiles.
    later : (J, k)
        The donors' mean profile in the later periods.
    inverse_sizes : (J,)
        One over each donor's effective rows in a period.
    treated_sizes : (float, float)
        Σ π² and Σ π² / rows, for the treated clusters' shares π.
    treated_cells : int or None
        For single rows, the treated clusters times the later periods.
    units : (k,) or None
        What turns a profile back into CDFs, if a lasting gap is one in their log-odds.
    """

    donors: Floats
    treated: Floats
    later: Floats
    inverse_sizes: Floats
    treated_sizes: tuple[float, float]
    treated_cells: int | None
    units: Floats | None = None

    @cached_property
    def noise(self) -> tuple[Floats, float]:
        """The variance of each donor's profile in a period, and that of the treated's.

        It is half the squared change against the other donors', smoothed as A + B / rows.
        """
        changes = np.diff(self.donors, axis=1)
        squares = ((changes - changes.mean(axis=0)) ** 2).sum(axis=2).mean(axis=1) / 2
        least = max(1e-8 * self.donors.var(axis=(0, 1)).sum(), 1e-200)
        shock, sampling = _variance_components(np.maximum(squares, least), self.inverse_sizes)
        return shock + sampling * self.inverse_sizes, float(
            np.dot((shock, sampling), self.treated_sizes)
        )

    @cached_property
    def ridge(self) -> Floats:
        """(J,): T times each donor's noise or, for single rows, the published T ζ².

        There ζ = (treated cells)^¼ × the standard deviation of the donors' earlier changes.
        """
        n_donors, n_periods, _ = self.donors.shape
        if self.treated_cells is None:
            return np.asarray(n_periods * self.noise[0])
        variance = np.diff(self.donors, axis=1).var(axis=(0, 1), ddof=1).sum()
        variance = max(variance, self.noise[0].min())
        return np.full(n_donors, n_periods * np.sqrt(self.treated_cells) * variance)


def _variance_components(squares: Floats, inverse_sizes: Floats) -> tuple[float, float]:
    """A ≥ 0 and B ≥ 0 in A + B / rows, by the likelihood of `squares` that are multiples of χ²."""
    share = np.linspace(0, 1, 101)[:, None] * (np.ptp(inverse_sizes) > 1e-9 * inverse_sizes.mean())
    shapes = 1 - share + share * inverse_sizes / inverse_sizes.mean()
    scales = (squares / shapes).mean(axis=1)
    best = np.argmin(np.log(scales) + np.log(shapes).mean(axis=1))
    return scales[best] * (1 - share[best, 0]), scales[best] * share[best, 0] / inverse_sizes.mean()


def placebo_donors(inverse_sizes: Floats) -> Ints:
    """The donors to treat in turn: all of them, or as many as may be, spread over their sizes."""
    order = np.argsort(inverse_sizes, kind="stable")
    steps = (np.arange(MOST_PLACEBOS) + 0.5) / MOST_PLACEBOS
    return np.unique(order[(steps * len(order)).astype(int)])


def donor_weights(profiles: Profiles, placebos: Ints) -> tuple[Floats, Floats]:
    """The (1 + P, J) weights ω of the treated and of each placebo, and their (1 + P,) misfits.

    They minimise Σ (X_treated - c - Σ ω X)² + Σ ridge ω² over earlier periods and thresholds, with
    an intercept c for each threshold. Under a common trend a lasting gap in log-odds is a changing
    one in CDFs, so a misfit is the least that any weights leave of the log-odds.
    """
    everyone = np.concatenate([profiles.donors, profiles.treated[None]])
    (n_donors, n_periods, _), noise = profiles.donors.shape, np.append(*profiles.noise)
    paths, rows, misfits = _paths(everyone), [], []
    if profiles.units is not None:
        one_row = np.append(profiles.inverse_sizes, profiles.treated_sizes[1])[:, None, None]
        cdfs = (everyone * profiles.units + one_row / 2) / (1 + one_row)
        log_odds, variances = special.logit(cdfs), 1 / (cdfs * (1 - cdfs)).mean(axis=1)
    for treated in [n_donors, *placebos]:
        rows.append(row := _weights(paths, treated, profiles.ridge))
        own = paths
        if profiles.units is not None:
            variance = (variances[treated] + row**2 @ variances[:-1]) / (1 + row @ row)
            own = _paths(log_odds / np.sqrt(variance))
            row = _weights(own, treated, profiles.ridge)
        residuals = own[:, :-1] @ row - own[:, treated]
        expected = (n_periods - 1) * (noise[treated] + row**2 @ noise[:-1])
        misfits.append(residuals @ residuals / expected)
    return np.array(rows), np.array(misfits)


def _paths(profiles: Floats) -> Floats:
    """(any, clusters): columns with the products of the profiles less their means over time."""
    paths = (profiles - profiles.mean(axis=1, keepdims=True)).reshape(len(profiles), -1).T
    return np.asarray(np.linalg.qr(paths, mode="r")) if len(paths) > len(profiles) else paths


def _weights(paths: Floats, treated: int, ridge: Floats) -> Floats:
    others, weights = np.flatnonzero(np.arange(len(ridge)) != treated), np.zeros(len(ridge))
    weights[others] = ridge_on_simplex(paths[:, others], paths[:, treated], ridge[others])
    return _without_slivers(weights)


def period_weights(profiles: Profiles, placebos: Ints) -> Floats:
    """The (1 + P, T) weights λ: from all the donors, and without each placebo.

    They minimise Σ (X_later - c - Σ λ X)² / noise over donors and thresholds, with an intercept c
    for each threshold. Single rows count equally, as in the published rule.
    """
    gaps = profiles.donors - profiles.later[:, None]
    precision = profiles.noise[0].min() / profiles.noise[0]
    precision = precision if profiles.treated_cells is None else np.ones(len(gaps))
    gaps = gaps - np.average(gaps, axis=0, weights=precision)
    scaled = (
        (gaps * np.sqrt(precision)[:, None, None]).transpose(1, 0, 2).reshape(gaps.shape[1], -1)
    )
    products = scaled @ scaled.T
    # Leaving a donor out also moves the intercepts, by its leverage.
    removed = precision / (1 - precision / precision.sum())
    each = [products, *(products - removed[j] * gaps[j] @ gaps[j].T for j in placebos)]
    return np.array([_without_slivers(least_norm_on_simplex(matrix)) for matrix in each])


def _without_slivers(weights: Floats) -> Floats:
    kept = weights * (weights >= _LEAST_WEIGHT * weights.max())
    return np.asarray(kept / kept.sum())
