"""The band over bins, the test of equal effects, and the sensitivity intervals.

python benchmarks/follow_ups.py
"""

import numpy as np
import pandas as pd
from simulation import (
    PANEL,
    SMALL,
    arguments,
    band_covers,
    covers,
    percent,
    replicate,
    show,
    truth,
    width,
)

from drdid import datasets, drdid

EDGES = np.array([-np.inf, *range(4, 29, 3), np.inf])
STATES = {"cohort": "cohort", "time": "year", "cluster": "state"}


def bins(seed, **design):
    data = datasets.simulate(seed=seed, **design)
    cluster = "cluster" if "clusters" in design else None
    options = PANEL | {
        "cluster": cluster,
        "thresholds": EDGES[1:-1],
        "seed": seed + 10**6,
        "n_jobs": 1,
    }
    frame = drdid("y ~ franchise + owned", data, **options).bins(EDGES)
    true = np.diff(
        np.subtract(*truth("mild", outcome="continuous").cdf(EDGES[1:-1])), prepend=0, append=0
    )
    return {
        "band": band_covers(frame, true),
        "band width": width(frame, "band"),
        "pointwise": covers(frame, true, "conf")[4],
        "pointwise width": width(frame[4:5], "conf"),
    }


def people(rng, years, rows):
    """Forty states, half of them treated in the last two years, with a shock to each every year."""
    state, year = np.divmod(np.arange(40 * years * rows) // rows, years)
    shocks = rng.normal(0, 0.15, (40, years))[state, year]
    data = pd.DataFrame(
        {"state": state, "year": year + 1, "cohort": max(years - 1, 2) * (state % 2)}
    )
    return data.assign(y=0.1 * year + shocks + rng.logistic(size=len(data)))


def subgroups(seed, levels, gap):
    rng = np.random.default_rng([seed, 15])
    data = people(rng, 2, 120)
    data["kind"] = rng.integers(levels, size=len(data))
    data["y"] += 0.5 * data.kind + (data.year == data.cohort) * (0.5 + gap * (data.kind == 0))
    fit = drdid(
        "y ~ 1", data, **STATES, subgroup="kind", thresholds=50, seed=seed + 10**6, n_jobs=1
    )
    row = {
        kind: fit.test("equal_effects", kind=kind).p_value.item() <= 0.05
        for kind in ("max", "integral")
    }
    return row | {"compare": covers(fit.compare(0, 1, [0.5]), gap, "conf")[0]}


def violated(seed, m, base):
    """The earlier steps are 0.1 and -0.3, and both later ones m times 0.3. The effect is zero."""
    data = people(np.random.default_rng([seed, 16]), 5, 30)
    data["y"] += np.cumsum([0, 0.1, -0.3, 0.3 * m, 0.3 * m])[data.year - 1] * (data.cohort > 0)
    fit = drdid("y ~ 1", data, **STATES, base=base, thresholds=50, seed=seed + 10**6, n_jobs=1)
    frame = fit.sensitivity(m, [0.1, 0.5]).set_index("term")
    row = dict(zip(frame.index, covers(frame, 0.0, "conf"), strict=True))
    return row | (frame.conf_high - frame.conf_low).add_suffix(" width").to_dict()


def with_widths(own, names):
    return {name: f"{percent(own[name])} ({own[f'{name} width'].median():.3g})" for name in names}


def main():
    args = arguments(__doc__, 500)
    designs = {"large": {}, "large, 40 clusters": {"clusters": 40}, "small": SMALL}
    show(
        "Ten bins: coverage, % (median width)",
        [
            {"Design": name} | with_widths(replicate(bins, args, **own), ["band", "pointwise"])
            for name, own in designs.items()
        ],
    )
    rows = []
    for levels, gap in ((2, 0.0), (3, 0.0), (2, 0.4)):
        own = replicate(subgroups, args, levels=levels, gap=gap)
        rates = {f"{kind} rejects": percent(own[kind]) for kind in ("max", "integral")}
        rows.append(
            {"Subgroups": levels, "True gap": gap}
            | rates
            | {"compare covers": percent(own["compare"])}
        )
    show('"equal_effects" at 5%, and the interval for the difference in means, %', rows)
    show(
        "Sensitivity intervals at the true m: coverage, % (median width)",
        [
            {"m": m, "base": base}
            | with_widths(replicate(violated, args, m=m, base=base), ["mean", "q0.1", "q0.5"])
            for m, base in ((0.5, "previous"), (2, "fixed"), (1, "all"))
        ],
    )


if __name__ == "__main__":
    main()
