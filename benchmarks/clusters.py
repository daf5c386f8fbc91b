"""Clusters whose shares move, small clusters, few clusters, and false alarms on sound surveys.

    python benchmarks/clusters.py

The effect is 0.3 for everyone. States differ in level, and people within them.
"""

import warnings

import numpy as np
import pandas as pd
from simulation import arguments, covers, replicate, show

from drdid import drdid

EFFECT = 0.3
STATES = {"cohort": "cohort", "time": "period", "cluster": "state", "draws": 300, "n_jobs": 1}
CHECKS = "shares of the|another scale|times any other|are repeated|is made from|Covariates changed"


def survey(rng, sizes, treated, periods=2, start=2, level=1.0, shock=0.0, noise=1.0):
    """States with these `sizes`, of which the first are `treated` from `start`."""
    state = np.repeat(np.arange(len(sizes)), sizes)
    period, person = np.divmod(np.arange(periods * len(state)), len(state))
    data = pd.DataFrame({"person": person, "state": state[person], "period": period + 1})
    data["cohort"] = start * (data.state < treated)
    data["level"] = level * rng.normal(size=len(sizes))[data.state]
    data["effect"] = EFFECT * ((data.cohort > 0) & (data.period >= start))
    shocks = shock * rng.normal(size=(len(sizes), periods))[data.state, period]
    data["y"] = data.level + 0.1 * period + shocks + noise * rng.normal(size=len(data))
    return data


def thinner_second_wave(rng):
    data = survey(rng, [100] * 80, 40)
    is_poor = (data.period == 2) & (data.cohort > 0) & (data.level < -0.5)
    return data[~is_poor | (rng.random(len(data)) < 1 / 3)], {}


def unequal_eligible_shares(rng):
    data = survey(rng, [200] * 80, 40, level=0)
    is_urban = data.state % 2
    data["eligible"] = rng.random(len(data)) < np.where(is_urban, 0.7, 0.25)
    data["y"] += is_urban * (data.effect > 0)
    return data.assign(effect=data.effect * data.eligible), {"eligible": "eligible"}


def drifting_populations(rng):
    data = survey(rng, [1] * 30, 4, periods=12, start=10, level=2, noise=0.1)
    data["population"] = np.exp(0.1 * rng.normal(size=(12, 30)).cumsum(axis=0)).ravel()
    return data, {"control": "synthetic", "weights": "population"}


def firms(rng, each):
    data = survey(rng, [each] * 40, 3, level=0, noise=0.1)
    return data.assign(y=data.y + 2 * rng.normal(size=40 * each)[data.person]), {"id": "person"}


def few(rng, control, treated, spread=0.0):
    sizes = np.ceil(40 * np.exp(spread * rng.normal(size=control + treated))).astype(int) + 4
    data = survey(rng, sizes, treated, level=0.3, shock=0.15)
    return data, {"inference": "multiplier"}


HELD = {"composition": "state"}
DESIGNS = {
    "Poor treated states sampled less": (thinner_second_wave, {}),
    "The same, shares held": (thinner_second_wave, HELD),
    "Eligible shares differ by place": (unequal_eligible_shares, {}),
    "The same, with shares held": (unequal_eligible_shares, HELD),
    "Synthetic weights, drifting populations": (drifting_populations, {}),
    **{f"Placebo, {n} firms a state": (lambda r, n=n: firms(r, n), {}) for n in (3, 5, 10, 100)},
    "Placebo, 4 rows against 20": (lambda r: (survey(r, [4] + [20] * 30, 1, level=0.3), {}), {}),
    **{
        f"Few: {n} and {n} clusters, sizes {sizes}": (lambda r, n=n, s=s: few(r, n, n, s), {})
        for n in (3, 5, 10, 25)
        for sizes, s in (("equal", 0.0), ("unequal", 1.0))
    },
}


def measure(seed, make, options):
    data, design = make(np.random.default_rng([seed, 7]))
    fit = drdid("y ~ 1", data.assign(y=data.y + data.effect), **STATES, **design, **options)
    effects = fit.tidy()
    median = effects.iloc[len(effects) // 2]
    return {
        "mean": effects.estimate[0],
        "mean's error": effects.std_error[0],
        "median": median.estimate,
        "median's error": median.std_error,
        "Mean covers": covers(effects, EFFECT, "conf")[0],
        "All cover": covers(effects, EFFECT, "conf").mean(),
        "Power": effects.conf_low[0] > 0,
        "Warned": any("shares of the" in note or "Very few" in note for note in fit.notes),
    }


def false_alarm(seed):
    """A sound survey: each wave is a new sample, with weights, a rounded outcome and covariates."""
    rng = np.random.default_rng([seed, 8])
    n_states, periods = rng.integers(12, 60), rng.integers(2, 6)
    sizes = np.ceil(60 * np.exp(0.7 * rng.normal(size=n_states))).astype(int) + 10
    treated = rng.integers(1, n_states // 2 + 1) if n_states > 24 else n_states // 2
    data = survey(rng, sizes, treated, periods, periods, level=0.4, shock=0.05)
    data = data[rng.random(len(data)) < rng.uniform(0.6, 1, (n_states, 6))[data.state, data.period]]
    data = data.assign(
        weight=np.exp(rng.normal(size=len(data))),
        age=rng.integers(20, 65, len(data)),
        female=rng.integers(0, 2, len(data)),
        y=(data.y + data.effect).round(rng.integers(0, 4)),
    )
    design = STATES | {"draws": 100, "cluster": "state" if seed % 4 else None}
    fit = drdid("y ~ age + female", data, **design, weights="weight", thresholds=20)
    return {"Warned": pd.Series(fit.notes, dtype=str).str.contains(CHECKS).any()}


def main():
    warnings.simplefilter("ignore")
    args, table = arguments(__doc__, 300), []
    for name, (make, options) in DESIGNS.items():
        if args.only in name:
            found = replicate(measure, args, make=make, options=options)
            row = {"Design": name, "Bias": round(found["mean"].mean() - EFFECT, 3)}
            for each in ("mean", "median"):
                row[f"Width, {each}"] = round(
                    found[f"{each}'s error"].median() / found[each].std(), 2
                )
            table.append(row | (100 * found.iloc[:, 4:].mean()).round(1).to_dict())
    show("Width is the standard error over the estimates' spread; the rest is in %", table)
    if args.only in "sound surveys":
        print(f"Sound surveys with a warning: {replicate(false_alarm, args).Warned.mean():.1%}")


if __name__ == "__main__":
    main()
