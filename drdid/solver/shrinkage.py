"""The ridge on the slopes: a number given by the caller, or one chosen from the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.cells import Cell, Observed
from drdid.solver.assembly import pseudo_inverse
from drdid.solver.links import Link
from drdid.solver.weights import Weights, sum_by, weigh
from drdid.study import EFFECT, FURTHER, GROUP, LEVEL, TIME, TREATED_AFTER, Index, Margin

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
    prior_spread : (p, at most p)
        How far the true slopes are thought to lie from zero. Each draw shrinks toward a random
        point that far off, so that intervals allow for the bias of shrinking toward zero.
    coefficients : (float, float)
        The effective numbers of time and of group coefficients.
    is_firm
        Whether the ridge keeps the curvature far from singular.
    """

    penalty: Floats
    prior_spread: Floats
    coefficients: tuple[float, float]
    is_firm: bool

    def targets(self, normal: Floats) -> Floats:
        """(p, B): the points that draws shrink toward, from enough rows of `normal` draws."""
        return self.prior_spread @ normal[: self.prior_spread.shape[1]]


def fixed(index: Index, penalty: float) -> Shrinkage:
    """A given ridge. Without one, directions that the data cannot see are pinned at zero."""
    ridge = np.where(index.block == LEVEL, LEVEL_PENALTY_SHARE, 1.0) * (index.column > 0)
    time, group = (max(1.0, float(np.sum(index.block == block))) for block in (TIME, GROUP))
    matrix = np.diag(penalty * ridge) if penalty else index.unidentified
    return Shrinkage(matrix, np.zeros((len(matrix), 0)), (time, group), penalty >= 1)


def automatic(margin: Margin, link: Link) -> Shrinkage:
    """Empirical Bayes: each block's ridge is one over the variance of its true slopes.

    That variance is the slopes' mean square less their noise, plus its own standard error. One
    direction in each block is spared: that in which the treated cell's covariates differ from the
    others'. To first order no other reaches the counterfactual, so shrinking the rest removes
    noise without bringing back the confounding that the covariates are there to remove.
    """
    whole, light = margin.index, fixed(margin.index, 1.0)
    if not whole.column.any():
        return light
    index, weights, grams = whole.main, weigh(whole.cells), []
    margin = replace(margin, index=index)
    for cell in index.untreated:
        root = index.cells[cell].root @ index.mapping.T @ index.loading(cell)
        grams.append(root.T @ root * weights[cell].scale)
    treated = whole.columns[TREATED_AFTER] @ weights[TREATED_AFTER].shares[:, 0]
    imbalance = _inverse(np.sum(grams, axis=0)) @ (treated @ index.untreated_loading(TREATED_AFTER))
    common = _common_clusters(index.cells[: len(grams)])
    pilots = [_pilot(weights, margin, link, grams, common, at) for at in _central(margin)]
    # Where the groups share slopes, a gap between them would pass for a trend in the controls.
    shared = not np.isin(index.column, index.column[index.block == GROUP]).all()
    trends = pilots
    if shared and not margin.carried:
        trends = [_pilot(weights, margin, link, grams[:2], common, at) for at in _central(margin)]

    penalty, coefficients = light.penalty.copy(), {TIME: 1.0, GROUP: 1.0}
    prior_spread, fingerprint = np.zeros((len(penalty), len(index.block))), _fingerprint(margin)
    for block in np.unique(index.block[(index.column > 0) & (index.block != EFFECT)]):
        own = np.flatnonzero((index.block == block) & (index.column > 0))
        square, evidence = np.ix_(own, own), trends if block == TIME else pilots
        precisions = np.array([_profiled(pilot.information, own) for pilot in evidence])
        scale = np.einsum("kii", precisions).sum()
        if scale < 1e-9 * np.trace(evidence[0].information):
            continue  # The data cannot see these slopes, so they keep the light ridge.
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
    trend = np.ix_(*[whole.block == TIME] * 2)
    for block in range(FURTHER, whole.block.max() + 1):
        penalty[np.ix_(*[whole.block == block] * 2)] = penalty[trend]
    return Shrinkage(
        penalty, prior_spread, (float(coefficients[TIME]), float(coefficients[GROUP])), True
    )


def _fingerprint(margin: Margin) -> Floats:
    """(q, q): the columns' sums under arbitrary, fixed weights on the rows.

    It turns with the whitened columns. Targets that are turned by it give the same draws whatever
    the reference levels and the order of the terms.
    """
    index, sums = margin.index, []
    size = len(index.mapping)
    n_classes = 2 * size + 61
    for own in (margin.observed[cell] for cell in index.untreated):
        if (moments := own.cluster_moments) is None:
            cluster, bins, by_row = own.cell.cluster, own.bins, own.cell.table
            sums.append(by_row((cluster + size * bins) % n_classes, n_classes) @ own.cell.terms)
        else:
            classes = (own.cell.clusters[0][:, None] + size * np.arange(own.n_bins)) % n_classes
            by_bin = np.diff(moments, axis=1, prepend=0.0).reshape(classes.size, -1)
            sums.append(sum_by(classes.ravel(), n_classes, by_bin))
    mixing = np.random.default_rng(0).standard_normal((len(sums) * n_classes, size))
    return np.asarray(index.mapping @ np.vstack(sums).T @ mixing)


@dataclass(frozen=True)
class _Pilot:
    """Unpenalised (p,) slopes at one threshold, their information and clustered covariance."""

    slopes: Floats
    information: Floats
    covariance: Floats


# For two cells, the positions of the clusters that they share among each one's own.
_Shared: TypeAlias = dict[tuple[int, int], tuple[Ints | slice, Ints | slice]]


def _common_clusters(cells: Sequence[Cell]) -> _Shared:
    shared: _Shared = {}
    for one, other in combinations_with_replacement(range(len(cells)), 2):
        first, second = cells[one].clusters[0], cells[other].clusters[0]
        if np.array_equal(first, second):
            shared[one, other] = slice(None), slice(None)
        else:
            at = np.minimum(second.searchsorted(first), len(second) - 1)
            shared[one, other] = np.flatnonzero(found := second[at] == first), at[found]
    return shared


def _central(margin: Margin) -> Ints:
    below = margin.counts[list(margin.index.untreated)].sum(axis=0)
    return np.unique(np.clip(np.searchsorted(below, _CENTRAL * below[-1]), *margin.core))


def _pilot(
    weights: Sequence[Weights],
    margin: Margin,
    link: Link,
    grams: Sequence[Floats],
    shared: _Shared,
    threshold: int,
) -> _Pilot:
    """One scoring step from the fit without covariates, which no separation can send off.

    It uses the first cells, as many as there are `grams`.
    """
    index, observed = margin.index, margin.observed[: len(grams)]
    loadings = [index.mapping.T @ index.loading(cell) for cell in range(len(grams))]
    shares = np.array([own.below[threshold] / own.below[-1] for own in observed]).clip(
        1e-6, 1 - 1e-6
    )
    densities = link.density(link.inverse(shares))
    precisions = densities**2 / (shares * (1 - shares))
    information = np.tensordot(precisions, np.array(grams), 1)
    inverse = _inverse(information)
    # A row's score is its terms times factor × (1 if below - share - density × its index).
    factors = precisions / densities * weights[0].scale
    gradients = [
        factor * (own.moments[threshold] - share * own.moments[-1]) @ loading
        for own, share, factor, loading in zip(observed, shares, factors, loadings, strict=True)
    ]
    slopes = inverse @ np.sum(gradients, axis=0)
    sums = []
    for cell, own in enumerate(observed):
        line = densities[cell] * loadings[cell] @ slopes
        line[0] += shares[cell]
        sums.append(_residual_sums(own, threshold, line))
        if own.cell.copies is not None:
            sums[cell] /= np.sqrt(own.cell.copies[own.cell.clusters[0], None])
    meat = np.zeros(information.shape)
    for (one, other), (first, second) in shared.items():
        if other < len(sums):
            part = loadings[one].T @ (sums[one][first].T @ sums[other][second]) @ loadings[other]
            meat += factors[one] * factors[other] * (part if one == other else part + part.T)
    rows = sum(own.cell.size for own in observed)
    covariance = inverse @ meat @ inverse * rows / max(rows - len(slopes), 1)
    return _Pilot(slopes, information, covariance)


def _residual_sums(observed: Observed, threshold: int, line: Floats) -> Floats:
    """(G, Q): each cluster's weighted terms times (1 if below the threshold - terms @ `line`)."""
    cell = observed.cell
    if observed.cluster_moments is not None:
        return np.asarray(observed.cluster_moments[:, threshold] - cell.cluster_products @ line)
    terms, table = cell.terms, cell.table(cell.clusters[1], len(cell.clusters[0]))
    table.data = table.data * ((observed.bins <= threshold) - (terms @ line)[table.col])
    return np.asarray(table @ terms)


def _profiled(information: Floats, own: Ints) -> Floats:
    """The information on some coefficients when all the others are free."""
    others = np.delete(np.arange(len(information)), own)
    cross = information[np.ix_(own, others)]
    rest = _inverse(information[np.ix_(others, others)])
    return np.asarray(information[np.ix_(own, own)] - cross @ rest @ cross.T)


def _inverse(matrix: Floats) -> Floats:
    return pseudo_inverse(matrix, 1e-10)
