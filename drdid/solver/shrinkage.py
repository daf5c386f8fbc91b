"""The ridge on the slopes: a number given by the caller, or one chosen from the data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from drdid.arrays import Floats, Ints
from drdid.solver.links import Link
from drdid.solver.slabs import SLAB, slices
from drdid.solver.tally import pattern_weights
from drdid.study import EFFECT, GROUP, LEVEL, TIME, TREATED_AFTER, Cell, Index, Margin

LEVEL_PENALTY_SHARE = 0.1
# The thresholds at which slopes are weighed against their noise, as shares of the fitted rows.
_CENTRAL = np.array([0.2, 0.5, 0.8])
# Along the imbalance, the prior variance is this many times the slopes' mean square.
_SPARED = 100.0
_LARGEST_RIDGE = 1e13


@dataclass(frozen=True)
class Shrinkage:
    """A ridge on the coefficients.

    Attributes
    ----------
    penalty : (p, p)
    prior_spread : (p, p)
        How far the true slopes are thought to lie from zero. Each draw shrinks toward a random
        point that far off, so that intervals allow for the bias of shrinking toward zero.
    coefficients : (float, float)
        The effective numbers of time and of group coefficients.
    """

    penalty: Floats
    prior_spread: Floats
    coefficients: tuple[float, float]

    def targets(self, normal: Floats) -> Floats:
        """(p, B): the points that draws shrink toward, from at least p rows of `normal` draws."""
        return self.prior_spread @ normal[: len(self.prior_spread)]


def fixed(index: Index, penalty: float) -> Shrinkage:
    """A given ridge. Without one, directions that the data cannot see are pinned at zero."""
    ridge = np.where(index.block == LEVEL, LEVEL_PENALTY_SHARE, 1.0) * (index.column > 0)
    time, group = (max(1.0, float(np.sum(index.block == block))) for block in (TIME, GROUP))
    matrix = np.diag(penalty * ridge) if penalty else index.unidentified
    return Shrinkage(matrix, np.zeros(matrix.shape), (time, group))


def automatic(
    cells: Sequence[Cell], weights: Sequence[Floats], margin: Margin, link: Link
) -> Shrinkage:
    """Empirical Bayes: each block's ridge is one over the variance of its true slopes.

    That variance is the slopes' mean square less their noise, plus its own standard error. One
    direction in each block is spared: that in which the treated cell's covariates differ from the
    others'. To first order no other reaches the counterfactual, so shrinking the rest removes
    noise without bringing back the confounding that the covariates are there to remove.
    """
    index, light = margin.index, fixed(margin.index, 1.0)
    if not index.column.any():
        return light
    totals = [pattern_weights(*pair)[:, 0] for pair in zip(cells, weights, strict=True)]
    loadings = [index.loading(cell) for cell in index.untreated]
    grams = [
        loading.T @ ((columns * total) @ columns.T) @ loading
        for loading, columns, total in zip(loadings, index.columns, totals, strict=False)
    ]
    treated = index.columns[TREATED_AFTER] @ totals[TREATED_AFTER] / totals[TREATED_AFTER].sum()
    imbalance = _inverse(np.sum(grams, axis=0)) @ (treated @ index.untreated_loading(TREATED_AFTER))
    pilots = [_pilot(cells, weights, margin, link, grams, at) for at in _central(margin)]
    # Where the groups share slopes, a gap between them would pass for a trend in the controls.
    shared = not np.isin(index.column, index.column[index.block == GROUP]).all()
    trends = pilots
    if shared and not margin.carried:
        trends = [_pilot(cells, weights, margin, link, grams[:2], at) for at in _central(margin)]

    penalty, coefficients = light.penalty.copy(), {TIME: 1.0, GROUP: 1.0}
    prior_spread, fingerprint = np.zeros(penalty.shape), _fingerprint(cells, weights, margin)
    for block in np.unique(index.block[(index.column > 0) & (index.block != EFFECT)]):
        own = np.flatnonzero((index.block == block) & (index.column > 0))
        square, evidence = np.ix_(own, own), trends if block == TIME else pilots
        precisions = np.array([_profiled(pilot.information, own) for pilot in evidence])
        scale = max(np.einsum("kii", precisions).sum(), 1e-300)
        slopes = np.array([pilot.slopes[own] for pilot in evidence])
        observed = np.einsum("ki,kij,kj", slopes, precisions, slopes) / scale
        noise = np.sum(precisions * [pilot.covariance[square] for pilot in evidence]) / scale
        variance = max(observed - noise, 0.0) + np.sqrt(2 / len(own)) * abs(noise)
        rest, spared = (
            max(1 / max(prior, 1 / _LARGEST_RIDGE), penalty[own[0], own[0]])
            for prior in (variance, max(_SPARED * observed, variance))
        )
        direction = imbalance[own] / max(np.linalg.norm(imbalance[own]), 1e-9 * imbalance.max())
        penalty[square] = rest * np.eye(len(own)) + (spared - rest) * np.outer(direction, direction)
        left, _, right = np.linalg.svd(fingerprint[index.column[own], : len(own)])
        prior_spread[square] = np.sqrt(variance) * left @ right
        typical = precisions.mean(axis=0)
        coefficients[block] = 1 + np.trace(np.linalg.solve(typical + penalty[square], typical))
    return Shrinkage(penalty, prior_spread, (float(coefficients[TIME]), float(coefficients[GROUP])))


def _fingerprint(cells: Sequence[Cell], weights: Sequence[Floats], margin: Margin) -> Floats:
    """(q, q): the columns' sums under arbitrary, fixed weights on the rows.

    It turns with the whitened columns. Targets that are turned by it give the same draws whatever
    the reference levels and the order of the terms.
    """
    size = len(margin.index.columns[0])
    n_classes, sums = 2 * size + 61, []
    for cell in margin.index.untreated:
        own, rows = cells[cell], len(weights[cell])
        classes = (own.cluster + size * margin.bins[cell]) % n_classes
        pattern = np.arange(rows) if own.pattern is None else own.pattern
        table = sparse.coo_array(
            (weights[cell][:, 0], (classes, pattern)), (n_classes, own.n_patterns)
        )
        sums.append(table @ margin.index.columns[cell].T)
    mixing = np.random.default_rng(0).standard_normal((len(sums) * n_classes, size))
    return np.asarray(np.vstack(sums).T @ mixing)


@dataclass(frozen=True)
class _Pilot:
    """Unpenalised (p,) slopes at one threshold, their information and clustered covariance."""

    slopes: Floats
    information: Floats
    covariance: Floats


def _central(margin: Margin) -> Ints:
    below = margin.counts[list(margin.index.untreated)].sum(axis=0)
    return np.unique(np.clip(np.searchsorted(below, _CENTRAL * below[-1]), *margin.core))


def _pilot(
    cells: Sequence[Cell],
    weights: Sequence[Floats],
    margin: Margin,
    link: Link,
    grams: Sequence[Floats],
    threshold: int,
) -> _Pilot:
    """One scoring step from the fit without covariates, which no separation can send off.

    It uses the first cells, as many as there are `grams`.
    """
    index = margin.index
    n_clusters = max(int(cell.cluster.max()) for cell in cells) + 1
    information, gradient = np.zeros(grams[0].shape), np.zeros(len(grams[0]))
    parts = []
    for cell in range(len(grams)):
        own, below = weights[cell][:, 0], margin.bins[cell] <= threshold
        share = np.clip(own @ below / own.sum(), 1e-6, 1 - 1e-6)
        density = link.density(link.inverse(share))
        precision = density**2 / (share * (1 - share))
        response = (below - share) / density
        sums = pattern_weights(cells[cell], (precision * own * response)[:, None])[:, 0]
        gradient += index.columns[cell] @ sums @ index.loading(cell)
        information += precision * grams[cell]
        parts.append((precision * own, response))
    inverse = _inverse(information)
    slopes = inverse @ gradient

    scores = []
    for cell, (own, response) in enumerate(parts):
        pattern = np.arange(len(own)) if cells[cell].pattern is None else cells[cell].pattern
        residuals = response - (index.loading(cell) @ slopes @ index.columns[cell])[pattern]
        by_cluster = sparse.csr_array(
            (own * residuals, (cells[cell].cluster, pattern)),
            shape=(n_clusters, cells[cell].n_patterns),
        )
        scores.append(
            (by_cluster, np.ascontiguousarray(index.columns[cell].T), index.loading(cell))
        )
    meat = np.zeros(information.shape)
    for part in slices(n_clusters, 16 * SLAB // len(slopes)):
        totals = np.sum([own[part] @ columns @ loading for own, columns, loading in scores], axis=0)
        meat += totals.T @ totals
    rows = sum(len(own) for own, _ in parts)
    return _Pilot(slopes, information, inverse @ meat @ inverse * rows / max(rows - len(slopes), 1))


def _profiled(information: Floats, own: Ints) -> Floats:
    """The information on some coefficients when all the others are free."""
    others = np.setdiff1d(np.arange(len(information)), own)
    cross = information[np.ix_(own, others)]
    rest = _inverse(information[np.ix_(others, others)])
    return np.asarray(information[np.ix_(own, own)] - cross @ rest @ cross.T)


def _inverse(matrix: Floats) -> Floats:
    return np.linalg.pinv(matrix, 1e-10, hermitian=True)
