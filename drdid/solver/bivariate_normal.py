"""The bivariate normal distribution, parametrised by u = atanh(ρ).

By Plackett's identity Φ₂(h, k; ρ) is Φ(h)Φ(k) plus the integral of the density over the
correlation. In u the integrand is smooth right up to ρ = ±1, so one Gauss-Legendre rule serves
every correlation, with more nodes as |u| grows. scipy's routines are several times slower.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from drdid.arrays import Floats
from drdid.solver.links import Logit

# Beyond this, ρ is within 5e-9 of ±1 and is held there.
LARGEST_U = 10.0
# The largest |u| that each number of nodes integrates to 5e-12.
_NODES = {2: 0.025, 3: 0.12, 4: 0.25, 6: 0.6, 8: 0.95, 12: 1.55, 20: 2.75, 32: 4.5, 64: LARGEST_U}
_COUNTS, _LIMITS = np.array(list(_NODES)), np.array(list(_NODES.values()))


@cache
def _rule(tier: int) -> list[tuple[float, float]]:
    nodes, weights = np.polynomial.legendre.leggauss(list(_NODES)[tier])
    return list(zip(((nodes + 1) / 2).tolist(), weights.tolist(), strict=True))


def bivariate_cdf(h: ArrayLike, k: ArrayLike, rho: ArrayLike) -> Floats:
    """P(X ≤ h, Y ≤ k) for standard normal X and Y with correlation `rho`, elementwise."""
    first, second, correlation = np.broadcast_arrays(np.clip(h, -40, 40), np.clip(k, -40, 40), rho)
    with np.errstate(divide="ignore"):
        u = np.clip(np.arctanh(correlation), -LARGEST_U, LARGEST_U)
    along, across = exponents(first.reshape(1, -1), second.reshape(1, -1))
    extra = excess(along, across, u.reshape(1, -1)).reshape(u.shape)
    return np.asarray(np.clip(special.ndtr(first) * special.ndtr(second) + extra, 0.0, 1.0))


def normal_cdf(values: Floats) -> Floats:
    """Φ. In single precision it is Page's (1977) logistic, which is faster and within 0.0002."""
    if values.dtype != np.float32:
        return np.asarray(special.ndtr(values))
    return Logit.survival(values * (-1.5976 - 0.070566 * values * values))


def exponents(h: Floats, k: Floats) -> tuple[Floats, Floats]:
    """-(h + k)²/8 and -(h - k)²/8, through which h and k enter the density."""
    along, across = h + k, h - k
    for term in (along, across):
        term *= term
        term *= -0.125
    return along, across


def excess(along: Floats, across: Floats, u: Floats) -> Floats:
    """Φ₂ less the product of its margins, for (rows, m) arrays. A column shares one rule."""
    tiers = np.searchsorted(_LIMITS[:-1], np.maximum(u.max(axis=0), -u.min(axis=0)))
    if u.dtype == np.float32:
        tiers = np.maximum(tiers - 2, 0)  # Single precision has no use for the last digits.
    # Sorting the columns by their rule costs as much as one more node for them all.
    if tiers.size and _COUNTS[tiers.max()] <= _COUNTS[tiers].mean() + 1:
        return _integrate(along, across, u, int(tiers.max()))
    result = np.empty_like(u)
    for tier in np.unique(tiers):
        in_tier = np.flatnonzero(tiers == tier)
        first, second, third = (array.take(in_tier, axis=1) for array in (along, across, u))
        result[:, in_tier] = _integrate(first, second, third, int(tier))
    return result


def _integrate(along: Floats, across: Floats, u: Floats, tier: int) -> Floats:
    total = np.zeros_like(u)
    growth, term, spare = np.empty_like(u), np.empty_like(u), np.empty_like(u)
    for node, weight in _rule(tier):
        np.multiply(u, node, out=term)
        np.exp(np.add(term, term, out=growth), out=growth)
        term += np.divide(along, growth, out=spare)
        term += np.multiply(across, growth, out=spare)
        np.exp(term, out=term)
        growth += 1.0
        term *= weight
        total += np.divide(term, growth, out=term)
    total *= np.exp(along + across)
    total *= u
    total *= 0.5 / np.pi
    return total


def slope(along: Floats, across: Floats, u: Floats) -> tuple[Floats, Floats]:
    """The derivative of Φ₂ in u, and the derivative of the logarithm of that."""
    growth = np.exp(2 * u)
    falling, rising = along / growth, across * growth
    growth += 1.0
    value = np.exp(u + along + across + falling + rising) / growth
    return value / np.pi, 2 * (1 / growth - falling + rising) - 1


def implied_correlation(joint: Floats, first: Floats, second: Floats) -> Floats:
    """The ρ at which Φ₂ gives the probability `joint` from these marginal probabilities."""
    h, k = (special.ndtri(np.clip(p, 1e-12, 1 - 1e-12)) for p in (first, second))
    along, across = exponents(h.reshape(1, -1), k.reshape(1, -1))
    target = (joint - first * second).reshape(1, -1)
    u = np.zeros_like(target)
    for halving in range(22):
        u += np.sign(target - excess(along, across, u)) * 2.0 / 2**halving
    return np.asarray(np.tanh(u).reshape(joint.shape))
