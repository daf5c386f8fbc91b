"""Clusters of many rows: each control's whole CDF, less its own counterfactual, is an error."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from drdid.arrays import Floats, Ints
from drdid.inference.placebo.clusters import Clusters, Errors, among
from drdid.solver.carrying import odds_shifted
from drdid.solver.marginal import Fit
from drdid.solver.model import Model
from drdid.solver.pair_model import PairModel
from drdid.solver.weights import cumulate
from drdid.study import CONTROL_AFTER, CONTROLS, earlier_cells

# What is left of a curve after its shift varies about as much as this many independent numbers.
_REST_FREEDOM = 4.0
_EDGE = 1e-6


def curve_errors(clusters: Clusters, model: Model, estimate: Fit) -> tuple[Floats, Errors]:
    """(K, B) errors of the counterfactual, and the rescaling of their leading part.

    A shock mostly shifts a distribution, while the noise of a sample is rough. So the shift and
    the rest of each curve are rescaled apart.
    """
    seen, expected = _own_counterfactuals(clusters, model, estimate)
    ranks = np.sort(estimate.counterfactual[:, 0] + estimate.treated[:, 0]).clip(0, 2) / 2
    errors = _at_ranks(seen - expected, (seen + expected) / 2, ranks)
    masses, variance = np.diff(ranks, prepend=0.0), ranks * (1 - ranks)
    shift = errors @ masses / max(variance @ masses, 1e-300)
    rest = errors - shift[:, None] * variance
    leading = clusters.rescale(shift[:, None], shift**2)
    others = clusters.rescale(rest, rest**2 @ (masses / np.maximum(variance, _EDGE)), _REST_FREEDOM)
    return variance[:, None] * clusters.total(leading) + clusters.total(others), leading


def _own_counterfactuals(clusters: Clusters, model: Model, estimate: Fit) -> tuple[Floats, Floats]:
    """(G, K): each control's later CDF, and its earlier ones moved as all controls' were."""
    seen, target, _ = _in_cell(clusters, model, estimate, CONTROL_AFTER)
    moved, weights = [], []
    for control, _ in earlier_cells(len(model.cells)):
        cdf, origin, weight = _in_cell(clusters, model, estimate, control)
        linear = model.link.name == "identity"
        moved.append(cdf + target - origin if linear else odds_shifted(cdf, origin, target))
        weights.append(np.broadcast_to(weight[:, None], cdf.shape))
    return seen, np.average(moved, axis=0, weights=weights)


def _in_cell(clusters: Clusters, model: Model, estimate: Fit, cell: int) -> tuple[Floats, ...]:
    """Each cluster's CDF, the whole cell's at that cluster's covariates, and its weight."""
    observed, index = model.margin.observed[cell], model.margin.index
    own, pooled = observed.cell, observed.below / observed.below[-1]
    if len(index.mapping) > 1:
        slopes = index.loading(cell) @ estimate.coefficients[:, :, 0]
        sums = own.by_cluster @ model.link.cdf(index.columns[cell].T @ slopes)
        fitted, mean = sums / own.cluster_totals[:, None], sums.sum(axis=0) / own.total
        linear = model.link.name == "identity"
        pooled = pooled + fitted - mean if linear else odds_shifted(pooled, mean, fitted)
    at, there = among(own, clusters.controls)
    cdfs = observed.cluster_cdfs
    return cdfs[at], np.broadcast_to(pooled, cdfs.shape)[at], own.cluster_totals[at] * there


def _at_ranks(errors: Floats, own: Floats, ranks: Floats) -> Floats:
    """Each cluster's error where its `own` CDF is nearest each of the treated cell's `ranks`."""
    wanted = special.logit(ranks.clip(_EDGE, 1 - _EDGE))
    result = np.zeros(errors.shape)
    for cluster, cdf in enumerate(np.maximum.accumulate(own, axis=1)):
        if (inside := np.flatnonzero((cdf > _EDGE) & (cdf < 1 - _EDGE))).size:
            odds = special.logit(cdf[inside])
            at = inside[np.searchsorted((odds[1:] + odds[:-1]) / 2, wanted)]
            result[cluster] = errors[cluster, at] / np.sqrt(cdf[at] * (1 - cdf[at]))
    return np.asarray(result * np.sqrt(ranks * (1 - ranks)))


def pair_errors(
    clusters: Clusters, model: PairModel, joint: Floats, margins: Sequence[Floats]
) -> Floats:
    """(interior pairs, B) errors of a counterfactual `joint` CDF, given its marginals' draws.

    They are what the marginals' errors bring with them, and each control's change in dependence.
    """
    changes = []
    tables = [_joint_cdfs(clusters, model, cell) for cell in CONTROLS]
    for table in tables:
        pooled = np.tensordot(clusters.shares[0], table, 1)
        first, second = _slopes(pooled[:-1, :-1], pooled[:-1, -1], pooled[-1, :-1])
        own = table - pooled
        changes.append(own[:, :-1, :-1] - first * own[:, :-1, -1:] - second * own[:, -1:, :-1])
    errors = (changes[1] - changes[0]).reshape(len(tables[0]), -1)
    drawn = clusters.total(clusters.rescale(errors, (errors**2).mean(axis=1), _REST_FREEDOM))
    one, other = (own[axis.positions[:-1]] for own, axis in zip(margins, model.axes, strict=True))
    first, second = _slopes(joint.reshape(len(one), -1), one[:, 0], other[:, 0])
    brought = first[:, :, None] * (one[:, 1:] - one[:, :1])[:, None]
    brought += second[:, :, None] * (other[:, 1:] - other[:, :1])
    return np.asarray(drawn + brought.reshape(drawn.shape))


def _joint_cdfs(clusters: Clusters, model: PairModel, cell: int) -> Floats:
    """(G, J, J')."""
    own = model.cells[cell]
    bins: list[Ints] = [own.clusters[1], *(axis.bins[cell] for axis in model.axes)]
    table = cumulate(bins, (len(own.clusters[0]), *model.shape), own.weights[:, None])[..., 0]
    table = np.diff(table, axis=0, prepend=0.0)[among(own, clusters.controls)[0]]
    return np.asarray(table / table[:, -1:, -1:])


def _slopes(joint: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The joint CDF's derivatives in each marginal, at a constant odds ratio."""
    one, other = first[:, None], second[None]
    cells = [joint, one - joint, other - joint, 1 - one - other + joint]
    both, only_first, only_second, neither = (1 / np.maximum(own, _EDGE) for own in cells)
    total = both + only_first + only_second + neither
    return (only_first + neither) / total, (only_second + neither) / total
