"""Check the panel's units, and number the clusters and the subgroups."""

import numpy as np
import pandas as pd

from drdid.core.notes import Label, Notes, count, listing
from drdid.core.options import Roles
from drdid.errors import DrdidError
from drdid.numerics.arrays import Bools, Floats, Ints
from drdid.reading.columns import as_codes, as_label, split_units
from drdid.reading.frame import Column
from drdid.reading.timing import Timing

# More levels than this are a continuous column or an id, given by mistake.
_MOST_SUBGROUPS = 100


def number_units(columns: dict[str, Column], roles: Roles, timing: Timing) -> Ints | None:
    """Each row's unit. No id may be in two groups or clusters, or twice in one period."""
    if roles.id is None:
        return None
    unit, ids = pd.factorize(columns[roles.id])
    if (split := split_units(unit, timing.start)).size:
        what = "both groups of" if roles.group is not None else "several cohorts of"
        raise DrdidError(
            f"Column {roles.id!r} has {count(split.size, 'id')} in {what} {roles.assignment!r}: "
            f"{listing(ids[split])}. The column must be the same in all of a unit's periods, and "
            "different units need different ids. Pass a treatment dummy as treatment=."
        )
    visits = np.sort(unit * len(timing.periods) + timing.period)
    if (twice := np.unique(visits[1:][np.diff(visits) == 0] // len(timing.periods))).size:
        raise DrdidError(
            f"Column {roles.id!r} has {count(twice.size, 'id')} more than once in a period of "
            f"{roles.time!r}: {listing(ids[twice])}. Remove the duplicates or, if the column "
            f"marks sets of rows, pass it as cluster={roles.id!r} in place of id=."
        )
    if roles.cluster not in (None, roles.id):
        cluster = pd.factorize(columns[str(roles.cluster)])[0]
        if (split := split_units(unit, cluster)).size:
            raise DrdidError(
                f"Column {roles.id!r} has {count(split.size, 'id')} in several clusters of "
                f"{roles.cluster!r}: {listing(ids[split])}. A unit's rows are resampled together, "
                "so give each unit one cluster, such as its first."
            )
    return unit


def number_clusters(
    columns: dict[str, Column], roles: Roles, frequency: Ints | None
) -> tuple[Ints, Floats | None]:
    """Each row's cluster (`cluster`, else `id`, else the row), and how many each stands for."""
    name = roles.id if roles.cluster is None else roles.cluster
    cluster = np.arange(len(columns[roles.time])) if name is None else as_codes(columns[name])
    if frequency is None:
        return cluster, None
    if roles.id is not None:
        unit, ids = pd.factorize(columns[roles.id])
        if (split := split_units(unit, frequency)).size:
            raise DrdidError(
                f"The frequency {roles.frequency!r} changes within {count(split.size, 'id')} of "
                f"{roles.id!r}: {listing(ids[split])}. With id= it counts units that have the same "
                f"history. If the rows count people within {roles.id!r}, pass that as cluster=."
            )
    copies = np.empty(cluster.max() + 1)
    copies[cluster] = frequency
    return cluster, copies if roles.cluster is None else None


def number_composition(columns: dict[str, Column], roles: Roles, cluster: Ints) -> Ints | None:
    """Each row's level, among those whose shares are held. Synthetic weights hold the clusters'."""
    if roles.composition is None:
        return cluster if roles.control == "synthetic" else None
    levels = as_codes(columns[roles.composition])
    if roles.control == "synthetic":
        return np.unique(cluster * (int(levels.max()) + 1) + levels, return_inverse=True)[1]
    return levels


def label_clusters(columns: dict[str, Column], roles: Roles, cluster: Ints) -> tuple[Label, ...]:
    """The value of each numbered cluster."""
    examples = np.empty(cluster.max() + 1, dtype=np.intp)
    examples[cluster] = np.arange(len(cluster))
    return tuple(map(as_label, columns[str(roles.cluster or roles.id)].iloc[examples]))


def number_subgroups(
    columns: dict[str, Column], roles: Roles, shared: Bools | None, notes: Notes
) -> tuple[Ints | None, tuple[Label, ...]]:
    """Each row's subgroup, and their labels in order. `shared` controls count in the first."""
    if roles.subgroup is None:
        return None, ()
    column = columns[roles.subgroup]
    if shared is None:
        codes, levels = pd.factorize(column, sort=True)
    else:
        codes = np.zeros(len(column), dtype=np.intp)
        codes[~shared], levels = pd.factorize(column[~shared], sort=True)
    if not 1 < len(levels) <= _MOST_SUBGROUPS:
        raise DrdidError(
            f"subgroup={roles.subgroup!r} has {count(len(levels), 'value')} "
            f"({listing(levels)}), and needs 2 to {_MOST_SUBGROUPS}. "
            "Check the column, or cut it into a few classes."
        )
    if roles.id is not None:
        unit, ids = pd.factorize(columns[roles.id])
        if (split := split_units(unit, codes)).size:
            notes.warn(
                f"The subgroup {roles.subgroup!r} changes within {split.size:,} of "
                f"{count(len(ids), 'unit')} of {roles.id!r}. Each row counts in its own period's "
                "subgroup, so if the policy moves units between subgroups the effects are biased. "
                "Use each unit's value from before the policy, unless it is made from the outcome.",
                for_readers=True,
            )
    return codes, tuple(level if isinstance(level, bool) else as_label(level) for level in levels)
