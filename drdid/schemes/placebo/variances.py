"""The variance of a cluster's error as A + B / size (Ferman and Pinto 2019).

A is a shock to the cluster, and B / size the noise of its sample. With sizes scaled so that the
controls' mean inverse is one, that is σ² (1 - λ + λ / size), for a share λ that is due to size.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from drdid.numerics.arrays import Floats

# The values of λ, from 0.2% to 99.8% and all equally likely beforehand.
_SIZE_SHARES = special.expit(np.linspace(-6, 6, 19))[:, None]
# Doubt about an extrapolated variance is common to a band's points, so Student's t would widen the
# band about three times too much. This share costs degrees of freedom, and the rest widens the
# variance as Student's t would a 95% interval.
_SHARE_IN_DF = 1 / 3
# The values of κ in `level_factors`, out to three of its prior standard deviations.
_SLOPES = np.linspace(-3, 3, 13)


class Variances(NamedTuple):
    """Those of the `controls` and of the `treated` clusters, and their degrees of freedom."""

    controls: Floats
    treated: Floats
    df: float


def fit_variances(
    squares: Floats,
    df: float,
    control_inverse_sizes: Floats,
    treated_inverse_sizes: Floats,
    treated_shares: Floats,
) -> Variances:
    """From the controls' squared errors, each with `df` degrees of freedom, averaging over λ."""
    inverse_sizes = np.concatenate([control_inverse_sizes, treated_inverse_sizes])
    if np.abs(inverse_sizes - 1).max() < 1e-12:  # As in a balanced panel: λ makes no difference.
        equal = 0 * inverse_sizes + squares.sum() / len(squares)
        return Variances(equal[: len(squares)], equal[len(squares) :], len(squares) - 1.0)
    control_shape = 1 - _SIZE_SHARES + _SIZE_SHARES * control_inverse_sizes
    treated_shape = 1 - _SIZE_SHARES + _SIZE_SHARES * treated_inverse_sizes

    # Given λ, σ² = mean(error² / shape), and the normal log-likelihood is -df/2 Σ log(σ² shape).
    sigma_squared = (squares / control_shape).sum(axis=1, keepdims=True) / len(squares)
    log_controls = np.log(sigma_squared * control_shape)
    posterior = special.softmax(-0.5 * df * log_controls.sum(axis=1))
    controls = np.exp(posterior @ log_controls)
    treated = np.exp(posterior @ np.log(sigma_squared * treated_shape))

    # The doubt is the posterior variance of log V, for the variance V of the treated average.
    # A variance with ν degrees of freedom has Var log V ≈ 2 / ν.
    log_average = np.log(sigma_squared[:, 0] * (treated_shape @ treated_shares**2))
    doubt = posterior @ (log_average - posterior @ log_average) ** 2
    widening_df = 2 / max((1 - _SHARE_IN_DF) * doubt, 1e-6)
    treated *= (special.stdtrit(widening_df, 0.975) / special.ndtri(0.975)) ** 2
    return Variances(
        controls, treated, float(1 / (1 / (len(squares) - 1) + _SHARE_IN_DF * doubt / 2))
    )


def level_factors(squares: Floats, control_ranks: Floats, treated_ranks: Floats) -> Floats:
    """Each treated cluster's variance as exp(κ × rank), for ranks from -1 to 1.

    Low rates, or large counts, are often the noisier. κ is its posterior mean, given the controls'
    standardised squared errors and a standard normal prior.
    """
    log_shape = _SLOPES[:, None] * (control_ranks - control_ranks.sum() / len(squares))
    log_likelihood = -0.5 * len(squares) * np.log(np.exp(-log_shape) @ squares)
    return np.asarray(
        np.exp(special.softmax(log_likelihood - _SLOPES**2 / 2) @ _SLOPES * treated_ranks)
    )
