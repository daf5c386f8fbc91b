"""From the coefficient process and the cells' own CDFs to the counterfactual distribution."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from drdid.arrays import Floats, Ints
from drdid.solver import carrying
from drdid.solver.likelihood import is_one_sided
from drdid.solver.model import Model
from drdid.solver.newton import ESTIMATE_TOLERANCE, Need, maximise, problems
from drdid.solver.shape import POINTS_PER_BIN, ROUNDING, Shape, Spread
from drdid.solver.slabs import sum_slabs
from drdid.solver.weights import Weights, of_draws, weighted_sum
from drdid.study import CONTROL_AFTER, CONTROLS, TREATED_AFTER, TREATED_BEFORE, earlier_cells

# An index at which every link gives exactly 0 or 1.
CERTAIN = 1e6


def predict(model: Model, coefficients: Floats, weights: Sequence[Weights]) -> dict[int, Floats]:
    """(K, B) for each of the model's `predictions`: the treated rows' mean fitted probability."""
    index, (low, high) = model.margin.index, model.span
    within = coefficients[:, low : high + 1].reshape(len(coefficients), -1)
    _, draw = problems(np.arange(low, high + 1), coefficients.shape[2])

    def average(cell: int, over: int) -> Floats:
        columns, slopes = index.columns[over], index.untreated_loading(cell) @ within
        total = weights[over].patterns

        def slab(rows: slice) -> list[Floats]:
            probability = model.link.cdf_of_product(columns[:, rows].T, slopes)
            return [weighted_sum(of_draws(total[rows], draw), probability)]

        cdf = np.ones(coefficients.shape[1:])
        sums = sum_slabs(slab, len(total), len(draw))[0]
        cdf[low : high + 1] = sums.reshape(-1, coefficients.shape[2]) / total.sum(axis=0)
        return np.where(np.abs(cdf - 1) < 1e-13, 1.0, cdf)

    return {cell: average(cell, over) for cell, over in model.predictions.items()}


def combine(model: Model, observed: Sequence[Floats], predicted: Mapping[int, Floats]) -> Floats:
    """(K, B): the counterfactual CDF, given each cell's own CDF and the `predict`ed ones.

    The controls' CDFs are taken at the treated rows' covariates before those rows are carried.
    With several earlier periods, the rows of each are carried from their own.
    """
    earlier, cdf = observed[TREATED_BEFORE], predicted.get(TREATED_AFTER)
    periods = earlier_cells(len(observed))
    shares = np.array([model.cells[treated].total for _, treated in periods])
    shares /= shares.sum()
    if cdf is not None and model.calibrated:
        fitted, seen = (
            np.tensordot(shares, [own[t] for _, t in periods], 1) for own in (predicted, observed)
        )
        cdf = carrying.odds_shifted(cdf, fitted, seen)

    if cdf is None or model.carries:
        # The tails are not rescaled to meet the core. The gap is mostly a row or two that
        # crossed the edge, and spreading it over a whole tail would add noise to the mean.
        tails = np.arange(len(earlier) - 1)
        if cdf is not None:
            tails = tails[(tails < model.span[0]) | (tails > model.span[1])]
        cdf = np.ones(earlier.shape) if cdf is None else cdf.copy()
        cdf[tails] = sum(map(np.multiply, shares, _carried(model, observed, predicted, tails)))
    cdf = np.where(np.abs(cdf - earlier) < ROUNDING, earlier, cdf)
    cdf[-1] = 1.0
    return cdf


def _carried(
    model: Model, observed: Sequence[Floats], predicted: Mapping[int, Floats], tails: Ints
) -> Iterator[Floats]:
    """(m, B) for each earlier period: the CDF of its treated rows, carried, at the `tails`."""

    def controls(cell: int) -> tuple[Floats, Ints]:
        cdf = observed[cell]
        if cell in predicted:
            cdf = carrying.extended(predicted[cell], cdf, model.span)
        return cdf, model.margin.observed[cell].counts

    later = controls(CONTROL_AFTER)
    ranks = carrying.Ranks(*later).at(tails + 1.0)
    for at, (control, treated) in enumerate(earlier_cells(len(observed))):
        earlier, own = controls(control), observed[treated]
        carried = carrying.carry(own, carrying.Ranks(*earlier), ranks)
        if model.outskirts:
            positions, cdf = model.outskirts[at].positions, model.outskirts[at].cdf(own)
        else:
            positions, cdf = carrying.beyond_controls(own, (earlier, later), model.span)
        wanted = np.isin(positions, tails, kind="table")
        carried[tails.searchsorted(positions[wanted])] = cdf[wanted]
        yield carried


def offsets(model: Model, coefficients: Floats, cdf: Floats, weights: Weights) -> Floats:
    """(K, B): the shifts of the treated rows' index at which their mean probability is the `cdf`.

    They are zero but at the model's `aligned` thresholds.
    """
    index, result = model.margin.index, np.zeros(cdf.shape)
    threshold, draw = problems(model.aligned, cdf.shape[1])
    certain = is_one_sided(cdf[threshold, draw])
    result[threshold, draw] = CERTAIN * certain * np.sign(cdf[threshold, draw] - 0.5)
    threshold, draw = threshold[~certain], draw[~certain]
    if not threshold.size:
        return result
    columns = index.columns[TREATED_AFTER]
    slopes = index.untreated_loading(TREATED_AFTER) @ coefficients[:, threshold, draw]
    shares = weights.shares
    target = cdf[threshold, draw]

    def derivatives(point: Floats, which: Ints, need: Need) -> tuple[Floats, Floats | None]:
        def slab(rows: slice) -> list[Floats]:
            own, share = columns[:, rows].T @ slopes[:, which] + point, shares[rows]
            return [
                weighted_sum(of_draws(share, draw[which]), function(own))
                for function in (model.link.cdf, model.link.density)
            ]

        mean, slope = sum_slabs(slab, len(shares), len(which))
        scale = (target * (1 - target))[which]  # So that a far tail is solved as exactly.
        return ((target[which] - mean) / scale)[None], (slope / scale)[None, None]

    start = np.zeros((1, len(draw)))
    solution, _ = maximise(derivatives, start, np.ones(1), ESTIMATE_TOLERANCE, rough=False)
    result[threshold, draw] = solution[0]
    return result


def spread(model: Model) -> Spread:
    """How mass lies within each bin: as the treated rows did, else as the controls do or did."""
    margin, thresholds = model.margin, model.grid.thresholds
    own_values, _, own_weights = margin.observed[TREATED_BEFORE].distinct
    filled = np.diff(margin.counts[TREATED_BEFORE], prepend=0) > 0
    added = [(own_values[:0], own_weights[:0]), *(rule.moved for rule in model.outskirts)]
    if model.outskirts:  # Rows that move by a known distance count where they land.
        own_values, own_weights = (
            own[~model.outskirts[0].outside] for own in (own_values, own_weights)
        )
        landed = np.concatenate([own_values, *(values for values, _ in added)])
        filled = np.bincount(thresholds.searchsorted(landed), None, len(thresholds)) > 0
    for cell in CONTROLS[::-1]:
        values, _, weights = margin.observed[cell].distinct
        ends = np.append(0, values.searchsorted(thresholds, "right"))
        for at in np.flatnonzero(~filled & (ends[1:] > ends[:-1])):
            own = slice(ends[at], ends[at + 1])
            shape = Shape(thresholds[at : at + 1], values[own], weights[own])
            shape = shape.thinned() if own.stop - own.start > POINTS_PER_BIN else shape
            added.append((shape.values, shape.weights))
            filled[at] = True
    return Spread(
        thresholds, own_values, own_weights, *map(np.concatenate, zip(*added, strict=True))
    )
