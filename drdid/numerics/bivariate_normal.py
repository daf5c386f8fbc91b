"""The bivariate normal distribution, parametrised by u = atanh(ρ).

By Plackett's identity Φ₂(h, k; ρ) is Φ(h)Φ(k) plus the integral of the density over the
correlation. In u the integrand is smooth right up to ρ = ±1, so one Gauss-Legendre rule serves
every correlation, with more nodes as |u| grows. scipy's routines are several times slower.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from drdid.numerics.arrays import Floats

# Beyond this, ρ is within 5e-9 of ±1 and is held there.
LARGEST_U = 10.0
# The largest |u| that each number of nodes integrates to 5e-12.
_NODES = {2: 0.025, 3: 0.12, 4: 0.25, 6: 0.6, 8: 0.95, 12: 1.55, 20: 2.75, 32: 4.5, 64: LARGEST_U}
_COUNTS, _LIMITS = np.array(list(_NODES)), np.array(list(_NODES.values()))


@cache
def _rule(tier: int) -> list[tuple[float, float]]:
    """The nodes from -1 up to 0, each of which stands for its mirror image too, with weights."""
    nodes, weights = np.polynomial.legendre.leggauss(list(_NODES)[tier])
    both = zip(nodes.round(15).tolist(), weights.tolist(), strict=True)
    return [(node, weight) for node, weight in both if node <= 0]


def bivariate_cdf(h: ArrayLike, k: ArrayLike, rho: ArrayLike) -> Floats:
    """P(X ≤ h, Y ≤ k) for standard normal X and Y with correlation `rho`, elementwise."""
    first, second, correlation = np.broadcast_arrays(np.clip(h, -40, 40), np.clip(k, -40, 40), rho)
    with np.errstate(divide="ignore"):
        u = np.clip(np.arctanh(correlation), -LARGEST_U, LARGEST_U)
    terms = DensityTerms.of(first.reshape(1, -1), second.reshape(1, -1), u.reshape(1, -1))
    extra = dependence_term(terms).reshape(u.shape)
    return np.asarray(np.clip(special.ndtr(first) * special.ndtr(second) + extra, 0.0, 1.0))


class DensityTerms(NamedTuple):
    """(rows, m) arrays of which the density is made: -(h + k)²/8, -(h - k)²/8, u and exp(u)."""

    along: Floats
    across: Floats
    u: Floats
    exp_u: Floats

    @classmethod
    def of(cls, h: Floats, k: Floats, u: Floats) -> "DensityTerms":
        """For Φ₂(h, k; tanh u)."""
        along, across = h + k, h - k
        for term in (along, across):
            term *= term
            term *= -0.125
        return cls(along, across, u, np.exp(u))

    def density(self, root: Floats) -> Floats:
        """π times the derivative of Φ₂ in u, at the u whose exponential is `root`.

        It is exp((1 + g)(along / g + across)) × root / (1 + g), for g = root².
        """
        growth = root * root
        value = self.along / growth
        value += self.across
        growth += 1.0
        value *= growth
        np.exp(value, out=value)
        value *= root
        value /= growth
        return value


def dependence_term(terms: DensityTerms) -> Floats:
    """Φ₂ less the product of its margins. A column shares one rule."""
    u = terms.u
    tiers = np.searchsorted(_LIMITS[:-1], np.maximum(u.max(axis=0), -u.min(axis=0)))
    if u.dtype == np.float32:
        tiers = np.maximum(tiers - 2, 0)  # Newton's early steps need no last digits.
    # Sorting the columns by their rule costs as much as one more node for them all.
    if tiers.size and _COUNTS[tiers.max()] <= _COUNTS[tiers].mean() + 1:
        return _integrate(terms, int(tiers.max()))
    result = np.empty_like(u)
    for tier in np.unique(tiers):
        in_tier = np.flatnonzero(tiers == tier)
        some = DensityTerms(*(array.take(in_tier, axis=1) for array in terms))
        result[:, in_tier] = _integrate(some, int(tier))
    return result


def _integrate(terms: DensityTerms, tier: int) -> Floats:
    total = np.zeros_like(terms.u)
    for node, weight in _rule(tier):
        if node:
            root = np.exp(terms.u * ((1 + node) / 2))
            value = terms.density(root)
            value += terms.density(np.divide(terms.exp_u, root, out=root))
        else:
            value = terms.density(np.sqrt(terms.exp_u))
        value *= weight / (2 * np.pi)
        total += value
    total *= terms.u
    return total


def slope(terms: DensityTerms) -> tuple[Floats, Floats]:
    """The derivative of Φ₂ in u, and the derivative of the logarithm of that."""
    growth = terms.exp_u**2
    log_slope = 2 * (1 / (1 + growth) - terms.along / growth + terms.across * growth) - 1
    return terms.density(terms.exp_u) / np.pi, log_slope


def implied_correlation(joint: Floats, first: Floats, second: Floats) -> Floats:
    """The ρ at which Φ₂ gives the probability `joint` from these marginal probabilities."""
    h, k = (special.ndtri(np.clip(p, 1e-12, 1 - 1e-12)) for p in (first, second))
    target = (joint - first * second).reshape(1, -1)
    u = np.zeros_like(target)
    terms = DensityTerms.of(h.reshape(1, -1), k.reshape(1, -1), u)
    for halving in range(22):
        u += (
            np.sign(target - dependence_term(terms._replace(u=u, exp_u=np.exp(u))))
            * 2.0
            / 2**halving
        )
    return np.asarray(np.tanh(u).reshape(joint.shape))
