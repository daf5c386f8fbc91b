"""Least squares over weights that are not negative and sum to one."""

import numpy as np

from drdid.numerics.arrays import Floats

# Each step changes which weights are positive. Ten steps are usual, and a weak ridge takes tens.
_MOST_STEPS = 300
# The error that may be left in the fit and in the weights' sum, with the features scaled to one.
_TOLERANCE = 1e-10


def ridge_on_simplex(features: Floats, target: Floats, ridge: Floats) -> Floats:
    """The (J,) weights w that minimise ‖`features` w - `target`‖² + Σ `ridge` w².

    By the first-order conditions, w = max(0, features'r + μ) / ridge, for the residual r and the
    multiplier μ of the sum. Newton's method finds those on the concave dual, so that the work is
    linear in J. Non-negative least squares would be cubic in it.
    """
    gaps = features - target[:, None]
    scale = np.sqrt(np.mean(gaps**2) * len(gaps) + ridge.mean())
    stacked, ridge = np.vstack([gaps / scale, np.ones(len(ridge))]), ridge / scale**2
    is_residual = np.append(np.ones(len(gaps)), 0.0)

    def at(point: Floats) -> tuple[Floats, float]:
        weights = np.maximum(point @ stacked, 0.0) / ridge
        return weights, point[-1] - (point**2 @ is_residual + weights**2 @ ridge) / 2

    point = (1 - is_residual) / np.sum(1 / ridge)
    weights, dual = at(point)
    for _ in range(_MOST_STEPS):
        gradient = 1 - is_residual - is_residual * point - stacked @ weights
        if np.abs(gradient).max() < _TOLERANCE:
            break
        positive = stacked[:, weights > 0]
        curvature = positive / ridge[weights > 0] @ positive.T + np.diag(is_residual)
        step, slack = np.linalg.solve(curvature, gradient), 1e-14 * abs(dual)
        while (trial := at(point + step))[1] < dual - slack or not trial[0].any():
            step /= 2
        point, (weights, dual) = point + step, trial
    return np.asarray(weights / weights.sum())


def least_norm_on_simplex(products: Floats) -> Floats:
    """The (T,) weights w that minimise w' `products` w. Where that leaves a choice, they are even.

    The non-negative v that minimises v'Pv + (1 - Σ v)² is a multiple of w.
    """
    from scipy.optimize import nnls  # Slow to import, and seldom needed.

    size = len(products)
    scaled = products / max(np.trace(products) / size, 1e-300) + 1e-9 * np.eye(size)
    root = np.linalg.cholesky(scaled).T
    weights = nnls(
        np.vstack([root, np.ones(size)]), np.append(np.zeros(size), 1.0), maxiter=30 * size
    )[0]
    return np.asarray(weights / weights.sum())
