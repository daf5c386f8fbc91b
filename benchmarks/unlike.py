"""Two groups that differ in level, spread and slopes, under a logit model that holds exactly."""

import numpy as np
import pandas as pd
from scipy import stats

COLUMNS = {"group": "group", "time": "post"}


def cells(rng, rows, gap=0.0, trend=0.0, group_scale=0.0, time_scale=0.0, **slopes):
    """Cross-sections with P(Y ≤ y) = Λ(scale × y - location - x'b).

    The scale, the location and b each have a level, a group shift and a time shift. `slopes` may
    hold the `level`, `group` and `time` parts of b, and the treated group's mean `x`.
    """
    group, post = np.divmod(np.repeat(np.arange(4), rows), 2)
    x = rng.normal(size=(4 * rows, len(slopes.get("level", ()))))
    x += group[:, None] * np.array(slopes.get("x", 0.0))
    b = np.array(slopes.get("level", ())) + group[:, None] * np.array(slopes.get("group", 0.0))
    b = b + post[:, None] * np.array(slopes.get("time", 0.0))
    location = gap * group + trend * post + (x * b).sum(axis=1)
    y = (location + rng.logistic(size=4 * rows)) / (1 + group_scale * group + time_scale * post)
    return pd.DataFrame(x).add_prefix("x").assign(y=y, group=group, post=post)


def one_huge_unit(rng, units=550, treated=150):
    """Lognormal sizes that move by 2% a period, of which the largest is six times the next."""
    sizes = np.exp(7.5 + 0.9 * stats.norm.ppf((np.arange(units) + 0.5) / units).clip(max=2.9))
    sizes[-1] = 6 * sizes[-2]
    return _panel(rng, sizes[:, None] * np.exp(rng.normal(0, 0.02, (units, 2))), treated)


def lognormal_panel(rng, units=600):
    """Log outcomes with a standard deviation of 1.5, and a correlation over time of 0.999."""
    scores = rng.multivariate_normal([0, 0], [[1, 0.999], [0.999, 1]], units)
    return _panel(rng, np.exp(1.5 * scores), units // 2)


def _panel(rng, outcomes, treated):
    unit, post = np.divmod(np.arange(outcomes.size), 2)
    cohort = 2 * (rng.permutation(len(outcomes)) < treated)[unit]
    return pd.DataFrame({"y": outcomes.ravel(), "id": unit, "time": post + 1, "cohort": cohort})
