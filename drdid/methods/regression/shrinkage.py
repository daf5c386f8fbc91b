"""The ridge on the slopes: a number given by the caller, or one chosen from the data."""

from dataclasses import dataclass, replace

import numpy as np

from drdid.core.cell_table import Block
from drdid.core.cells import CellOutcome
from drdid.core.index import Index
from drdid.core.study import OutcomeData
from drdid.core.weights import weigh
from drdid.methods.regression.pilot import Pilot, PilotModel, inverse
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import shared
from drdid.numerics.links import Link

# Every cell pins the level slopes, and they are seldom near zero, so they need less of a ridge.
LEVEL_PENALTY_SHARE = 0.1
# The ranks at which slopes are weighed against their noise: apart, and well inside the common
# support.
_PILOT_RANKS = np.array([0.2, 0.5, 0.8])
# Along the imbalance the prior's standard deviation is ten times the slopes' size: all but flat.
_SPARED_VARIANCE = 100.0
# Shrinking real slopes narrows the counterfactual, and at the ridge that best predicts single rows
# outer quantiles are biased. So slopes that stand out from their noise count at twice their size.
_SIGNAL_WEIGHT = 4.0


@dataclass(frozen=True)
class Shrinkage:
    """A ridge on the coefficients.

    Attributes
    ----------
    penalty : (p, p)
    prior_spread : (p, at most the reported coefficients)
        How far the true slopes are thought to lie from zero. Each draw shrinks toward a random
        point that far off, so that intervals allow for the bias of shrinking toward zero.
    coefficients : (float, float)
        The effective numbers of time and of group coefficients.
    has_ridge
        Whether the slopes are penalised at all.
    spared : (p,)
        With a ridge, each block of the penalty is a multiple of the identity less its part of this
        vector's outer product.
    """

    penalty: Floats
    prior_spread: Floats
    coefficients: tuple[float, float]
    has_ridge: bool
    spared: Floats

    def prior_mean(self, prior_draws: Floats) -> Floats:
        """(p, B): the points that draws shrink toward, from enough rows of standard normals."""
        return self.prior_spread @ prior_draws[: self.prior_spread.shape[1]]


def fixed(index: Index, penalty: float) -> Shrinkage:
    """A given ridge. Without one, directions that the data cannot see are pinned at zero."""
    if not index.has_covariates:
        return Shrinkage(
            index.unidentified, index.null[:, :0], (1.0, 1.0), penalty > 0, 0 * index.origin
        )
    ridge = np.where(index.of_kind(Block.LEVEL), LEVEL_PENALTY_SHARE, 1.0) * ~index.is_intercept
    time, group = (float(max(index.basis_size(kind), 1)) for kind in (Block.TIME, Block.GROUP))
    matrix = np.diag(penalty * ridge) if penalty else index.unidentified
    return Shrinkage(matrix, np.zeros((len(matrix), 0)), (time, group), penalty > 0, 0 * ridge)


def automatic(data: OutcomeData, link: Link) -> Shrinkage:
    """Empirical Bayes: each block's ridge is one over the variance of its true slopes.

    One direction in each block is spared: that in which the treated cell's covariates differ from
    the others'. To first order no other reaches the counterfactual, so shrinking the rest removes
    noise without bringing back the confounding that the covariates are there to remove.
    """
    index, table, light = data.index, data.table, fixed(data.index, 1.0)
    if not index.has_covariates:
        return light
    target = weigh(index.cells, table.untreated)[table.target]
    piloted = np.flatnonzero(index.enters[[*index.compared, table.target]].any(axis=0))
    model = PilotModel(data, link, index.compared, piloted, float(target.scale[0]))
    target_mean = index.mapping @ index.cells[table.target].summary[0]
    target_row = target_mean @ index.untreated_loading(table.target)[:, piloted]
    imbalance = inverse(model.grams.sum(axis=0)) @ target_row
    pilot = trend_pilot = model.at(_central(data))
    # Where the groups share slopes, a gap between them would pass for a trend in the controls.
    shares_slopes = len(set(index.column[index.of_kind(Block.GROUP)].tolist())) < index.n_columns
    if shares_slopes and not data.moved_by_rank:
        controls = replace(model, cells=table.cells_on(*table.control_sides))
        trend_pilot = controls.at(_central(data))

    penalty, sizes = light.penalty.copy(), {Block.TIME: 1.0, Block.GROUP: 1.0}
    spared = light.spared.copy()
    prior_spread, fingerprint = np.zeros((len(penalty), len(index.reported))), _fingerprint(data)
    has_slope = ~index.is_intercept & ~index.of_kind(Block.EFFECT)
    for block in dict.fromkeys(index.block[piloted][has_slope[piloted]].tolist()):
        kind, (slopes,) = table.blocks[block], ((index.block == block) & has_slope).nonzero()
        among_piloted, square = _run(piloted.searchsorted(slopes)), (_run(slopes),) * 2
        prior = _Prior.of(trend_pilot if kind is Block.TIME else pilot, among_piloted)
        if prior is None:
            continue  # The data cannot see these slopes, so they keep the light ridge.
        direction = imbalance[among_piloted]
        direction = direction / max(np.linalg.norm(direction), 1e-9 * imbalance.max())
        elsewhere, along = prior.ridges(least=penalty[slopes[0], slopes[0]])
        spared[slopes] = own = np.sqrt(elsewhere - along) * direction
        penalty[square] = elsewhere * np.eye(len(slopes)) - np.outer(own, own)
        if table.in_counterfactual[block]:
            left, _, right = np.linalg.svd(fingerprint[index.column[slopes], : len(slopes)])
            rotated = np.sqrt(prior.signal + prior.signal_std_error) * left @ right
            prior_spread[slopes, _run(index.reported.searchsorted(slopes))] = rotated
            shrunk = np.linalg.solve(prior.information + penalty[square], prior.information)
            sizes[kind] = 1 + float(np.trace(shrunk))

    # A block that enters no compared cell takes the ridge of the target's block of its kind.
    for block in set(index.block.tolist()) - set(index.block[piloted].tolist()):
        copy, like = (
            index.block == block,
            index.of_kind(table.blocks[block]) & index.in_counterfactual,
        )
        if like.any():
            penalty[np.ix_(copy, copy)] = penalty[np.ix_(like, like)]
            spared[copy] = spared[like]
    return Shrinkage(penalty, prior_spread, (sizes[Block.TIME], sizes[Block.GROUP]), True, spared)


@dataclass(frozen=True)
class _Prior:
    """What a pilot says of one block's k slopes.

    Attributes
    ----------
    mean_square
        That of the estimated slopes.
    signal, signal_std_error
        The part of it that is not noise, and its standard error. The true slopes' variance is
        taken as their sum, so that it is never zero.
    information : (k, k)
        The data's, at a typical threshold.
    """

    mean_square: float
    signal: float
    signal_std_error: float
    information: Floats

    @classmethod
    def of(cls, pilot: Pilot, wanted: slice) -> "_Prior | None":
        """By the method of moments, with the precisions H as weights.

        mean square = Σ b'Hb / Σ tr H, and noise = Σ tr(H Var b) / Σ tr H. The signal is their
        difference, and has a standard error of √(2/k) × noise.
        """
        precisions = pilot.profiled(wanted)
        total = np.einsum("kii", precisions).sum()
        if total < 1e-9 * np.trace(pilot.information[0]):
            return None
        slopes, covariances = pilot.slopes[:, wanted], pilot.covariance[:, wanted, wanted]
        mean_square = np.einsum("ki,kij,kj", slopes, precisions, slopes) / total
        noise = np.sum(precisions * covariances) / total
        signal, signal_std_error = (
            max(mean_square - noise, 0.0),
            np.sqrt(2 / len(slopes.T)) * abs(noise),
        )
        return cls(mean_square, signal, signal_std_error, precisions.mean(axis=0))

    def ridges(self, least: float) -> tuple[float, float]:
        """One over the variance; and the far smaller ridge of the direction that is spared."""
        allowed = _SIGNAL_WEIGHT * self.signal + self.signal_std_error
        variances = allowed, max(_SPARED_VARIANCE * self.mean_square, allowed)
        elsewhere, along = (max(1 / max(variance, 1e-13), least) for variance in variances)
        return elsewhere, along


def _run(positions: Ints) -> slice:
    """Some consecutive positions, such as those of a block's slopes."""
    return slice(positions[0], positions[-1] + 1)


def _central(data: OutcomeData) -> Ints:
    below = np.sum([data.by_cell[cell].counts for cell in data.index.compared], axis=0)
    return np.unique(
        np.clip(np.searchsorted(below, _PILOT_RANKS * below[-1]), *data.common_support)
    )


def _fingerprint(data: OutcomeData) -> Floats:
    """(q, q): the columns' sums under arbitrary, fixed weights on the rows.

    It turns with the whitened columns. Prior means that are turned by it give the same draws
    whatever the reference levels and the order of the terms.
    """
    index = data.index
    sums = np.vstack([_class_sums(y, index.n_columns) for y in data.in_cells(index.compared)])
    return np.asarray(index.mapping @ sums.T @ _mixing(len(sums), index.n_columns))


@shared
def _class_sums(outcome: CellOutcome, size: int) -> Floats:
    """(classes, Q): the terms' sums within arbitrary classes of a cell's rows."""
    cell, n_classes = outcome.cell, 2 * size + 61
    classes = (cell.cluster + size * outcome.bins) % n_classes
    return cell.term_sums(classes, n_classes)


@shared
def _mixing(n_sums: int, size: int) -> Floats:
    return np.random.default_rng(0).standard_normal((n_sums, size))
