"""Tell treated arms, which share their controls, from subgroups, which each have their own."""

import numpy as np
import pandas as pd

from drdid.core.options import Roles
from drdid.reading.frame import Column
from drdid.reading.timing import Timing


def are_arms(column: Column, timing: Timing, roles: Roles) -> bool:
    """Whether no level has both treated and control rows. Some rows may have no level."""
    level, is_never = pd.factorize(column)[0], timing.start == len(timing.periods)
    treated = np.unique(level[~is_never & (level >= 0)])
    if is_never.any():
        return bool(treated.size) and not np.isin(level[is_never], treated).any()
    # Without the never treated, a level's later cohorts are its controls.
    cohorts = pd.Series(timing.start[level >= 0]).groupby(level[level >= 0]).nunique()
    return roles.control == "not_yet" and bool(cohorts.max() == 1)
