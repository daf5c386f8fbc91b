"""Read who is eligible for a policy that reaches only some rows of a treated place."""

import numpy as np
import pandas as pd

from drdid.core.notes import Notes, count, listing
from drdid.core.options import Roles
from drdid.errors import DrdidError
from drdid.numerics.arrays import Bools, Ints
from drdid.reading.columns import refuse_dummy_as_text, split_units, uncategorised
from drdid.reading.frame import Column


def as_eligible(column: Column, name: str) -> Bools:
    """A complete column of 0 and 1, as booleans."""
    column = uncategorised(column)
    if not set(values := column.unique()) <= {0, 1}:
        refuse_dummy_as_text(values, name)
        raise DrdidError(
            f"eligible= takes a 0/1 column, and {name!r} has {listing(sorted(values, key=str))}. "
            "Recode it to 1 for the rows that the policy can reach, and 0 for the others."
        )
    return column.to_numpy(dtype=bool)


def read_eligible(columns: dict[str, Column], roles: Roles) -> Bools | None:
    """Each row's eligibility, which may not change within an id."""
    if (name := roles.eligible) is None:
        return None
    eligible = as_eligible(columns[name], name)
    if eligible.all() or not eligible.any():
        raise DrdidError(
            f"Column {name!r} is {int(eligible[0])} in every row used, so half of the cells of a "
            "triple difference are empty. It needs both eligible rows and others."
        )
    if roles.id is not None:
        unit, ids = pd.factorize(columns[roles.id])
        if (split := split_units(unit, eligible.astype(np.intp))).size:
            raise DrdidError(
                f"Eligibility {name!r} changes within {count(split.size, 'id')} of {roles.id!r}: "
                f"{listing(ids[split])}. If the policy moves it, the groups are not comparable: "
                "use each unit's value from before the policy. If the column marks places, pass "
                f"it as cluster={roles.id!r} in place of id=."
            )
    return eligible


def check_places(
    eligible: Bools, is_treated: Bools, cluster: Ints, roles: Roles, emptied: str, notes: Notes
) -> None:
    """Treated places need both kinds of rows, and clusters should hold both."""
    if eligible[is_treated].all():
        raise DrdidError(
            f"No treated row of {roles.assignment!r} has {roles.eligible} = 0, so those cells are "
            f"empty. With eligible=, {roles.assignment!r} must mark the whole treated place, "
            f"including its rows that are not eligible.{emptied}"
        )
    if not is_treated.all() and not eligible[~is_treated].any():
        raise DrdidError(
            f"No control row has {roles.eligible} = 1. The column must also mark those who would "
            f"be eligible in the control places, had the policy come there.{emptied}"
        )
    if (
        roles.cluster not in (None, roles.id)
        and not split_units(cluster, eligible.astype(np.intp)).size
    ):
        notes.warn(
            f"No cluster of {roles.cluster!r} has both values of {roles.eligible!r}: the clusters "
            "split each place by eligibility. Shocks to a whole place, which the triple difference "
            "removes, then widen the intervals. Cluster by place."
        )
