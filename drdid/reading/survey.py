"""Read a survey's strata or replicate weights. The design is that of all rows, used or not."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from drdid.core.notes import Notes, count, listing
from drdid.core.options import Roles
from drdid.core.survey import Replicates, Strata
from drdid.errors import DrdidError
from drdid.numerics.arrays import Bools, Floats, Ints
from drdid.numerics.slabs import slices
from drdid.reading.columns import as_numbers, plain, split_units
from drdid.reading.frame import Column
from drdid.reading.labels import without_blanks

_CLUSTER_THERE = "To cluster at the policy's level, such as the state, leave strata= out."
# Replicates are read so many rows at a time, and so many rows show their rank and their scale.
_ROWS = 16_384
# R's `survey` takes a direction this much smaller than the largest for rounding.
_RANK_TOLERANCE = 1e-5


def numbered_apart(
    columns: dict[str, Column], roles: Roles, others: Sequence[str]
) -> dict[str, Column]:
    """The columns, with a label of its own for each sampling unit, unless `others` use theirs."""
    name = roles.cluster
    if (
        roles.strata is None
        or name is None
        or name in (*others, roles.assignment, roles.subgroup, roles.id, roles.strata)
    ):
        return columns
    (stratum, strata), (unit, units) = (
        pd.factorize(without_blanks(columns[each], each), sort=True)
        for each in (roles.strata, name)
    )
    keys = np.where((stratum < 0) | (unit < 0), np.nan, stratum * len(units) + unit)
    codes, found = pd.factorize(keys, sort=True)
    if len(found) == len(units):
        return columns
    labels = [
        f"{units[u]} in {strata[s]}"
        for s, u in zip(*np.divmod(found.astype(int), len(units)), strict=True)
    ]
    return columns | {name: pd.Series(pd.Categorical.from_codes(codes, pd.Index(labels)))}


def read_strata(
    given: dict[str, Column], used: Ints, start: Ints, roles: Roles, notes: Notes
) -> tuple[Strata, Ints]:
    """The design, and the cluster of each of the `used` rows, whose cohorts are `start`."""
    assert roles.strata is not None
    name = roles.cluster or roles.id
    strata, labels = pd.factorize(without_blanks(given[roles.strata], roles.strata), sort=True)
    codes = np.arange(len(strata))
    if name is not None:
        codes = pd.factorize(without_blanks(given[name], name), sort=True)[0]
    width = int(codes.max()) + 1
    keys = strata * width + codes
    units = np.unique(keys[(strata >= 0) & (codes >= 0)])
    sizes = np.bincount(units // width, minlength=len(labels))
    if (single := sizes == 1).any():
        raise DrdidError(
            f"{roles.strata} = {listing(labels[single])} has only one sampling unit"
            f"{f' of {name!r}' if name else ''}, and so no variance. Merge it with a similar "
            f"stratum, and pass the whole survey, with subgroup= for a part. {_CLUSTER_THERE}"
        )
    if roles.id is not None:
        ids, names = pd.factorize(given[roles.id].iloc[used])
        if (split := split_units(ids, keys[used])).size:
            raise DrdidError(
                f"The stratum {roles.strata!r} changes within {count(split.size, 'id')} of "
                f"{roles.id!r}: {listing(names[split])}. Use the one that each was sampled in."
            )
    if roles.cluster and len(units) > width and not split_units(codes[used], start).size:
        message = (
            f"The clusters of {name!r} span the strata of {roles.strata!r}, and each is wholly "
            "treated or not. With strata=, cluster= is the sampling unit, numbered within strata, "
            f"so they would be cut in independent pieces. {_CLUSTER_THERE}"
        )
        if width > sizes.max():  # Otherwise they may be numbers that begin anew in each stratum.
            raise DrdidError(message)
        notes.warn(message)
    present, cluster = np.unique(units.searchsorted(keys[used]), return_inverse=True)
    return Strata(np.unique(units // width, return_inverse=True)[1], present), cluster


def read_replicates(
    given: dict[str, Column], used: Ints, cell: Ints, weights: Floats, roles: Roles
) -> Replicates:
    """For the `used` rows, with their `cell` and their `weights` times any frequency."""
    assert roles.weights is not None and roles.replicate_scale is not None
    is_used = np.zeros(len(given[roles.weights]), dtype=bool)
    is_used[used] = True
    main, *columns = (_numbers(given[n], n, is_used) for n in (roles.weights, *roles.replicates))

    some = np.flatnonzero(main > 0)
    some = np.random.default_rng(0).choice(some, min(len(some), _ROWS), replace=False)
    examples = np.array([column[some] for column in columns], np.float64).T
    _check_are_weights(examples, main[some], roles)
    rank = np.linalg.eigvalsh((ratios := examples / main[some, None]).T @ ratios)
    if (df := int((rank > _RANK_TOLERANCE**2 * rank[-1]).sum()) - 1) < 1:
        raise DrdidError(
            f"The replicates {listing(roles.replicates)} are all the same, so they show no "
            "variance. Pass the survey's replicate weights."
        )

    return Replicates(_changes(columns, used, main[used], cell, weights, roles.replicate_scale), df)


def _changes(
    columns: Sequence[Floats],
    used: Ints,
    main: Floats,
    cell: Ints,
    weights: Floats,
    scale: float | Sequence[float],
) -> Floats:
    """(rows, R): the replicates, as relative changes of the size of a sample's own error.

    Dividing by its cell's growth makes a linear change in a cell's mean the replicate's exact one.
    A rotation keeps all covariances, and gives a jackknife the large steps that quantiles need.
    """
    size, cell = len(columns), np.unique(cell, return_inverse=True)[1]
    shares = weights / np.bincount(cell, weights)[cell] / main
    in_cells = sparse.csc_array((shares, (cell, used)), (cell.max() + 1, len(columns[0])))
    growth = np.array([in_cells @ column for column in columns]) - 1
    factor = 1 / np.where(growth > 1e-6 - 1, 1 + growth, 1.0)  # A replicate may empty a cell.
    offset = growth * (1 - factor) - factor
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]
    rotation = (np.sqrt(size * np.reshape(scale, (-1, 1))) * rotation).astype(np.float32)
    changes = np.empty((len(used), size), np.float32)
    for part in slices(len(used), _ROWS):
        rows, own = part if len(used) == len(columns[0]) else used[part], cell[part]
        block = np.empty((size, len(own)), np.float32)
        for at, column in enumerate(columns):
            block[at] = column[rows] / main[part] * factor[at].take(own) + offset[at].take(own)
        np.matmul(block.T, rotation, out=changes[part])
    return changes


def _numbers(column: Column, name: str, is_used: Bools) -> Floats:
    """With zero for a blank in a row that is not used."""
    if column.dtype.kind in "fiu" and np.isfinite(values := column.to_numpy(na_value=np.nan)).all():
        return np.asarray(values)
    column = without_blanks(column, name)
    if (blanks := int((column.isna().to_numpy() & is_used).sum())) > 0:
        raise DrdidError(
            f"The replicate weight {name!r} is missing in {count(blanks, 'row')}. If those rows "
            "are not in that replicate, fill it with 0."
        )
    values, is_there = np.zeros(len(column)), column.notna().to_numpy()
    values[is_there] = as_numbers(plain(column[is_there]), name, "replicate weight")
    return np.asarray(values)


def _check_are_weights(replicates: Floats, weights: Floats, roles: Roles) -> None:
    """Over the replicates, a row's weight averages about its main one, and a multiplier one."""
    means = replicates.mean(axis=1)
    ratio = means.sum() / weights.sum()
    is_flat = np.abs(means - 1).sum() < 0.5 * np.abs(means - weights).sum()
    if is_flat or not 0.7 < ratio < 1.4:
        raise DrdidError(
            f"The replicates {listing(roles.replicates, 3)} do not follow the weight "
            f"{roles.weights!r}: they average {means.mean():.3g}, and it {weights.mean():.3g}. If "
            "they are multipliers, multiply each by the weight. Otherwise put them on its scale."
        )
