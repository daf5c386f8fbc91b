"""Bias and coverage when a dose rises and falls, and its effect grows with the quantile.

    python benchmarks/switchers.py

Units begin at one of three doses, each with a trend of its own. Six in ten switch, and a third of
those switch again. Those who switch differ in level from those who stay. The truth is that of a
population of a million units.
"""

import functools
import warnings

import numpy as np
import pandas as pd
from scipy import special
from simulation import arguments, band_covers, best, covers, replicate, show

from drdid import drdid

PERIODS, LEVELS = 4, np.array([0.1, 0.25, 0.5, 0.75, 0.9])
PANEL = {"treatment": "dose", "time": "t", "id": "place"}
STATES = {"treatment": "dose", "time": "t", "cluster": "place"}


def sample(rng, places, people=1, stay=0.4, shock=0.0):
    """With the outcome `y`, and the outcome `stayed` under the first dose."""
    first = rng.integers(3, size=places)
    start = np.where(rng.random(places) < stay, PERIODS, rng.integers(1, PERIODS, places))
    way = np.where(first == 1, rng.choice([1, -1], places), np.where(first == 0, 1, -1))
    again = rng.choice([0, 1, -1], places, p=[2 / 3, 1 / 6, 1 / 6])
    place, t = np.divmod(np.arange(places * PERIODS).repeat(people), PERIODS)
    change = way[place] * ((t >= start[place]) + again[place] * (t > start[place]))
    lasting = rng.normal(size=places)[place] if people == 1 else rng.normal(size=len(t))
    normal = 0.7 * lasting + 0.51**0.5 * rng.normal(size=len(t))
    rank, x = (
        special.ndtr(normal),
        rng.normal(size=places * people)[place * people + np.arange(len(t)) % people],
    )
    level = 0.3 * first + 0.25 * way * (start < PERIODS)
    stayed = level[place] + t * (0.1 + 0.15 * first[place]) + 0.4 * x + special.logit(rank)
    stayed += shock * rng.normal(size=(places, PERIODS))[place, t]
    columns = {"place": place, "t": t, "dose": 1 + first[place] + change, "x": x, "stayed": stayed}
    columns |= {"y": stayed + change * rank, "way": way[place] * (t >= start[place])}
    return pd.DataFrame(columns)


@functools.cache
def truth():
    rows = sample(np.random.default_rng(1), 1_000_000).query("way != 0")
    higher, lower = (np.where(rows.way == sign, rows.y, rows.stayed) for sign in (1, -1))
    return np.append(
        (higher - lower).mean(), np.subtract(*np.quantile([higher, lower], LEVELS, axis=1).T)
    )


DESIGNS = {
    "Panel of 3,000": ({"places": 3000}, "1", PANEL),
    "Panel of 3,000, with a covariate": ({"places": 3000}, "x", PANEL),
    "Panel of 3,000, changes-in-changes": ({"places": 3000}, "1", PANEL | {"method": "cic"}),
    "Panel of 3,000, mean shift": ({"places": 3000}, "1", PANEL | {"method": "shift"}),
    "Panel of 3,000, quantile DiD": ({"places": 3000}, "1", PANEL | {"method": "qdid"}),
    "Panel of 400": ({"places": 400}, "1", PANEL),
    "Panel of 60, with placebo inference": ({"places": 60, "stay": 0.8}, "1", PANEL),
    "Cross-sections in 50 states": ({"places": 50, "people": 60, "shock": 0.1}, "1", STATES),
}


def measure(seed, name, truth):
    shape, right, design = DESIGNS[name]
    data = sample(np.random.default_rng([seed, 5]), **shape)
    fit = drdid(f"y ~ {right}", data, **design, switchers="both", seed=seed, n_jobs=1)
    effects = fit.tidy(LEVELS)
    hits = covers(effects, truth, "conf")
    return {
        "Band": band_covers(fit.qte(LEVELS), truth[1:]),
        "Power": effects.conf_low[0] > 0,
        "Pre-trend test rejects": fit.test("pretrend").p_value[0] < 0.05,
        **{f"hit {at}": each for at, each in enumerate(hits)},
        **{f"bias {at}": each for at, each in enumerate(effects.estimate - truth)},
        **{f"error {at}": each for at, each in enumerate(effects.std_error)},
    }


def span(values, form):
    return f"{values.min():{form}}-{values.max():{form}}"


def costs():
    """Against control="not_yet" on the same rows, as a subgroup for each first dose."""
    data = sample(np.random.default_rng(0), 100_000)
    data["first"] = data.groupby("place").dose.transform("first")
    data["cohort"] = data.t.where(data.way != 0).groupby(data.place).transform("min")
    dated = {"cohort": "cohort", "time": "t", "id": "place", "control": "not_yet"}
    for right in ("1", "x"):
        fit = functools.partial(drdid, f"y ~ {right}", data)
        calls = {
            "switchers": functools.partial(fit, **PANEL, switchers="both"),
            "not_yet": functools.partial(fit, **dated, subgroup="first"),
        }
        yield {"Covariates": right} | {
            name: round(1e3 * best(call, 3) / len(call()._record.comparisons))
            for name, call in calls.items()
        }


def main():
    warnings.simplefilter("ignore")
    args, table = arguments(__doc__, 300), []
    for name in (name for name in DESIGNS if args.only in name):
        found = replicate(measure, args, name=name, truth=truth())
        errors, hits = found.filter(like="bias"), 100 * found.filter(like="hit").mean()
        widths = found.filter(like="error").median().to_numpy() / errors.std()
        row = {"Design": name, "Bias": f"{(errors.mean() / errors.std()).abs().max():.2f}"}
        row |= {"Mean": f"{hits.iloc[0]:.0f}", "Quantiles": span(hits.iloc[1:], ".0f")}
        row |= (100 * found.iloc[:, :3].mean()).round().astype(int).to_dict()
        table.append(row | {"Width": span(widths, ".2f")})
    show("The largest bias in standard deviations; coverage and power in %", table)
    if args.only in "costs":
        show("Milliseconds a comparison, with 100,000 units in four periods", list(costs()))


if __name__ == "__main__":
    main()
