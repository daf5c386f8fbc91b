"""Warn of a covariate that the policy may move: adjusting for it removes part of the effect."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from drdid.core.cell_table import SIGNS, Side, in_treated_places
from drdid.core.cells import Cell
from drdid.core.notes import Notes, listing
from drdid.core.pools import Pool, pool_of
from drdid.core.study import MOST_TREATED, Comparison, Study
from drdid.design.spec import subgroup_name
from drdid.numerics.arrays import Floats, Ints
from drdid.reading.sample import Sample

# The usual bound, in standard deviations, for a difference that is too small to matter.
_LARGE_CHANGE = 0.1
# The chance of a warning where no covariate is moved.
_FALSE_ALARMS = 0.02

# What multiplies each pool's mean in a difference in differences: the controls', and the treated's.
_Signs = tuple[dict[Pool, float], dict[Pool, float]]


def check_moved_covariates(sample: Sample, study: Study, notes: Notes) -> None:
    """Judge each term's own difference in differences, in each subgroup and direction."""
    every = [term for basis in sample.bases.values() for term in basis.terms]
    names = sample.terms
    columns = np.array([1 + every.index(name) for name in names])
    groups: dict[tuple[int, int], list[Comparison]] = {}
    for comparison in (c for c in study.comparisons if c.is_effect):
        groups.setdefault((comparison.subgroup, comparison.direction), []).append(comparison)
    for (subgroup, direction), effects in groups.items():
        if sizes := _moved(effects, columns, _FALSE_ALARMS / len(names) / len(groups)):
            where = f" of {name}" if (name := subgroup_name(sample, subgroup)) else ""
            where += " whose treatment fell" * (direction < 0)
            found = [f"{names[term]!r} by {size:+.2f}" for term, size in sizes.items()]
            notes.warn(
                f"Covariates changed in the treated group{where} against the controls: "
                f"{listing(found, 3, quote=False)} standard deviations (see balance()). If the "
                "policy moves a covariate, adjusting for it removes part of the effect. Leave it "
                "out or, unless it is made from the outcome, use its value from before the policy."
            )


def _moved(effects: Sequence[Comparison], columns: Ints, chance: float) -> dict[int, float]:
    """The large and significant changes, in standard deviations, by their place among `columns`."""
    shares = np.array([comparison.target.total for comparison in effects])
    signs = _signs(effects, shares / shares.sum())
    pools = [(pool, sign) for group in signs for pool, sign in group.items()]
    change = sum(sign * pool.summary[0, columns] for pool, sign in pools)
    both = zip(signs, (1, -1), strict=True)
    earlier = [pool for group, way in both for pool, sign in group.items() if way * sign > 0]
    scale = np.sqrt(np.mean([pool.summary[1, columns] for pool in earlier], axis=0))
    size = np.max([np.abs(pool.extremes[:, columns]) for pool, _ in pools], axis=(0, 1))
    change = change / np.where(scale > 1e-12 * size, scale, np.inf)
    if not (large := np.flatnonzero(np.abs(change) > _LARGE_CHANGE)).size:
        return {}
    controls, treated = (_influence(group, columns[large]) for group in signs)
    variance = _variance(pd.concat([controls, treated]), effects[0].target)
    n_controls = max(pool.effective_clusters for pool in signs[0])
    n_treated = sum({c.treated_key: c.effective_clusters[1] for c in effects}.values())
    df = min(n_controls, n_treated) - 1
    if n_treated <= MOST_TREATED:  # The controls' own noise stands for that of so few.
        rows = [max(pool.size for pool in group) for group in signs]
        times = 1 + max(n_controls / n_treated, rows[0] / rows[1])
        variance, df = (
            np.maximum(variance, times * _variance(controls, effects[0].target)),
            n_controls - 1,
        )
    critical = -special.stdtrit(max(df, 1), chance / 2)
    moved = large[np.abs(change * scale)[large] > critical * np.sqrt(variance)]
    return {term: change[term] for term in moved.tolist()}


def _signs(effects: Sequence[Comparison], shares: Floats) -> _Signs:
    """Those of the average. Synthetic weights follow the outcome, so all rows count there."""
    signs: _Signs = defaultdict(float), defaultdict(float)
    for comparison, share in zip(effects, shares, strict=True):
        if control := comparison.synthetic:
            for group, cells, sign in zip(
                signs, (control.donors, control.treated), (-1, 1), strict=True
            ):
                group[pool_of((cells[comparison.period][0].cell,))] += sign * share
                for period in (earlier := control.weights.earlier):
                    group[pool_of((cells[period][0].cell,))] -= sign * share / len(earlier)
        else:
            for side, pool in zip(Side, comparison.sides, strict=False):
                signs[in_treated_places(side)][pool] += SIGNS[side] * share
    return signs


def _influence(signs: dict[Pool, float], columns: Ints) -> pd.DataFrame:
    """By cluster: its weights times its terms' distances from their pools' means."""
    parts = []
    for pool, sign in signs.items():
        for cell in pool.cells:
            distances = cell.source[np.ix_(cell.examples, columns)] - pool.summary[0, columns]
            sums = cell.table(cell.clusters[1], len(cell.clusters[0])) @ distances
            parts.append(pd.DataFrame(sums * sign / pool.total, cell.clusters[0]))
    return pd.concat(parts)


def _variance(influence: pd.DataFrame, cell: Cell) -> Floats:
    sums = influence.groupby(level=0).sum()
    copies = 1.0 if cell.copies is None else cell.copies[sums.index, None]
    return np.asarray((sums.to_numpy() ** 2 / copies).sum(axis=0))
