"""The estimator as the paper states it, slowly: dense rows, and one threshold at a time.

It shares no code with the package. Influence functions are numerical derivatives in each cluster's
weights. Data have the columns `group`, `post`, `cluster` and `w`, and may have `eligible`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

LINKS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
}
# A level slope has a tenth of the penalty of the others (docs/method.md).
LEVEL_SHARE = 0.1


def standardised(data, terms, rows):
    """The constant, and the terms with mean 0 and covariance I on some rows."""
    values, w = data[list(terms)].to_numpy(float), data.w.to_numpy() * rows
    centred = values - np.average(values, axis=0, weights=w)
    root = np.linalg.cholesky((centred.T * w) @ centred / w.sum())
    return np.column_stack([np.ones(len(data)), np.linalg.solve(root, centred.T).T])


def solve(gradient, start):
    """The root of a gradient, by Newton's method with numerical second derivatives."""
    point, steps = start.copy(), 1e-6 * np.eye(len(start))
    for _ in range(100):
        hessian = np.array([gradient(point + h) - gradient(point - h) for h in steps]) / 2e-6
        step = np.linalg.solve(hessian, -gradient(point))
        point += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-7:
            return point
    raise ArithmeticError("no convergence")


@dataclass
class Regression:
    """Distribution regression of one outcome, with a basis for the level, time and the group."""

    data: object
    outcome: str = "y"
    bases: tuple = ((), (), ())
    link: str = "logit"
    penalty: float = 0.0
    pooled: bool = False

    def __post_init__(self):
        data = self.data
        g, t = data.group.to_numpy(), data.post.to_numpy()
        e = data.eligible.to_numpy() if "eligible" in data else np.ones(len(data))
        self.treated = g * t * e == 1
        self.fitted = np.ones(len(data), bool) if self.pooled else ~self.treated
        level, time, group = (standardised(data, terms, ~self.treated) for terms in self.bases)
        blocks = [(level, 1, LEVEL_SHARE), (time, t * e, 1), (group, g * e, 1)]
        if "eligible" in data:  # The others' own shifts, and the treated places' trend.
            blocks += [(group, 1 - e, 1), (time, t * (1 - e), 1), (group, g * (1 - e), 1)]
            blocks += [(time, g * t, 1)]
        self.untreated = np.hstack([basis * np.reshape(on, (-1, 1)) for basis, on, _ in blocks])
        ridge = [share * (np.arange(basis.shape[1]) > 0) for basis, _, share in blocks]
        self.design, self.ridge = self.untreated, self.penalty * np.concatenate(ridge)
        if self.pooled:  # The paper's effect, with the basis 1.
            self.design = np.column_stack([self.untreated, self.treated])
            self.ridge = np.append(self.ridge, 0.0)
        self.weights = data.w.to_numpy() / data.w[~self.treated].mean()
        self.starts = {}

    def below(self, threshold):
        return (self.data[self.outcome] <= threshold).to_numpy(float)

    def coefficients(self, threshold, weights):
        """Step 1: maximise the weighted, penalised likelihood of 1(Y ≤ y)."""
        x, w, below = (a[self.fitted] for a in (self.design, weights, self.below(threshold)))
        if self.link == "identity":
            return np.linalg.solve((x.T * w) @ x, (x.T * w) @ below)
        link = LINKS[self.link]

        def gradient(b):
            index = x @ b
            scores = link._pdf(index) * np.where(below, 1 / link._cdf(index), -1 / link._sf(index))
            return x.T @ (w * scores) - self.ridge * b

        found = solve(gradient, self.starts.get(threshold, np.zeros(x.shape[1])))
        self.starts.setdefault(threshold, found)
        return found

    def probabilities(self, threshold, weights):
        """Each row's P(Y ≤ y) without the treatment."""
        index = self.untreated @ self.coefficients(threshold, weights)[: self.untreated.shape[1]]
        return index if self.link == "identity" else LINKS[self.link].cdf(index)

    def cdfs(self, thresholds, weights=None):
        """Step 2: the treated rows' own CDF, and the mean of their untreated probabilities."""
        weights = self.weights if weights is None else weights
        shares = weights * self.treated / (weights @ self.treated)
        return np.array(
            [[shares @ self.below(y), shares @ self.probabilities(y, weights)] for y in thresholds]
        ).T


def quantile(thresholds, cdf, level):
    """Step 3: sort the CDF, and take the least threshold at which it reaches the level."""
    return thresholds[np.sort(cdf).searchsorted(level - 1e-11)]


def changes_in_changes(data, thresholds):
    """Section 2.3: F₁₀(Q₀₀(F₀₁(y))), as the share of earlier treated rows that land below y."""

    def cell(group, post):
        rows = data[(data.group == group) & (data.post == post)].sort_values("y")
        return rows.y.to_numpy(), rows.w.to_numpy() / rows.w.sum()

    (before, w_before), (after, w_after), (treated, shares) = cell(0, 0), cell(0, 1), cell(1, 0)
    ranks = np.array([w_before[before <= y].sum() for y in treated])
    landed = after[np.minimum(w_after.cumsum().searchsorted(ranks - 1e-11), len(after) - 1)]
    return np.array([shares[landed <= y].sum() for y in thresholds])


def bivariate_normal(h, k, rho):
    """Φ₂ by Owen's (1956) formula."""
    root = np.sqrt(1 - rho**2)
    owen = special.owens_t(h, (k - rho * h) / (h * root))
    owen += special.owens_t(k, (h - rho * k) / (k * root))
    return (special.ndtr(h) + special.ndtr(k)) / 2 - owen - (h * k < 0) / 2


def joint_counterfactual(first, second, point, weights):
    """Algorithm 2 at one pair of thresholds, with a correlation on the first outcome's bases."""
    p, q = (each.probabilities(y, weights) for each, y in zip((first, second), point, strict=True))
    one, other, rows = first.below(point[0]), second.below(point[1]), ~first.treated

    def joint(b):
        return bivariate_normal(special.ndtri(p), special.ndtri(q), np.tanh(first.untreated @ b))

    def minus_log_likelihood(b):
        both = joint(b)
        quadrants = [[1 - p - q + both, q - both], [p - both, both]]
        seen = np.array(quadrants)[one.astype(int), other.astype(int), np.arange(len(p))]
        return -weights[rows] @ np.log(np.maximum(seen[rows], 1e-300)) / rows.sum()

    start = np.zeros(first.untreated.shape[1])
    found = optimize.minimize(minus_log_likelihood, start, jac="3-point", tol=1e-9)
    return np.average(joint(found.x), weights=weights * first.treated)


def influence(statistic, data, weights, step=1e-4):
    """(clusters, m): the derivative of a statistic of the weights in each cluster's."""
    members = (step * (data.cluster == each).to_numpy() for each in data.cluster.unique())
    changes = [statistic(weights * (1 + e)) - statistic(weights * (1 - e)) for e in members]
    return np.array(changes) / (2 * step)


def small_sample(data, n_time, n_group, draws):
    """The factor on the sandwich, and Satterthwaite's degrees of freedom (docs/inference.md).

    Each group counts by Kish's effective number of its clusters, in its thinnest cell.
    """
    keys = ["group", "post", *(["eligible"] * ("eligible" in data))]
    totals = data.groupby([*keys, "cluster"]).w.sum()
    effective = totals.groupby(keys).sum() ** 2 / (totals**2).groupby(keys).sum()
    clusters = effective.groupby("group").min().to_numpy()
    rows = (data[data.eligible == 1] if "eligible" in data else data).groupby(keys[:2]).size()
    residual = np.array([rows[0, 1] - n_time, rows[1, 0] - n_group]) / (
        np.array([rows[0, 1], rows[1, 0]]) - 1
    )
    variances = 1 / (clusters - 1)
    factor = np.sqrt(variances.sum() / (residual / clusters).sum())
    df = variances.sum() ** 2 / (variances**2 / (clusters - 1)).sum()
    return factor, 1 / (1 / df + 1 / draws)
