"""Synthetic weights against the default and base="all", where states drift apart and where not.

    python benchmarks/synthetic.py

The data are `datasets.simulate_states` with 40 donors. The truth is the effect on the treated rows
themselves. With the reference data, fake policies on Dube's (2019) incomes follow. *Width* is the
median interval over 3.92 standard deviations of the error.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from simulation import arguments, band_covers, covers, replicate, show

from drdid import datasets, drdid

COLUMNS = {"cohort": "cohort", "time": "year", "cluster": "state", "n_jobs": 1}
DESIGNS = {
    **{f"drift, {n} treated": {"treated": n, "drift": 0.012} for n in (1, 3, 10, 20)},
    **{f"parallel, {n} treated": {"treated": n} for n in (1, 10)},
    "drift, 3 treated, 4 earlier years": {"drift": 0.012, "periods": 7, "cohorts": [5]},
}
LEVELS, TERMS = np.arange(10, 91) / 100, ["mean", "q0.1", "q0.5", "q0.9"]


def plain_errors(data, truth, **options):
    others = {"default": {}, "all": {"base": "all"}}
    fits = {
        name: drdid("y ~ 1", data, **COLUMNS, **options, **base, draws=0, events=(0, 9))
        for name, base in others.items()
    }
    return {name: fit.att().estimate.item() - truth for name, fit in fits.items()}


def measure(seed, **design):
    data = datasets.simulate_states(**design, people=600, seed=seed)
    hit = data[(data.cohort > 0) & (data.year >= data.cohort)]
    quantiles = np.quantile(hit.y, LEVELS) - np.quantile(hit.y_untreated, LEVELS)
    truth = np.append((hit.y - hit.y_untreated).mean(), quantiles[[0, 40, 80]])
    fit = drdid("y ~ 1", data, **COLUMNS, control="synthetic", events=(0, 9), seed=seed + 10**6)
    tidy = fit.tidy([0.1, 0.5, 0.9])
    row = plain_errors(data, truth[0]) | {"band": band_covers(fit.qte(LEVELS), quantiles)}
    for effect, true, covered in zip(
        tidy.itertuples(), truth, covers(tidy, truth, "conf"), strict=True
    ):
        row[effect.term], row[f"{effect.term} covers"] = effect.estimate - true, covered
        row[f"{effect.term} width"] = effect.conf_high - effect.conf_low
    row["warns"] = any("donors' range" in note for note in fit.notes)
    return row | {"pretrend": fit.test("pretrend").p_value.item() <= 0.05}


def fake_policy(seed, incomes, treated):
    rng = np.random.default_rng(seed)
    chosen = rng.choice(incomes.state.unique(), treated, replace=False)
    data = incomes.assign(cohort=2003 * incomes.state.isin(chosen))
    options = {"frequency": "n", "control": "synthetic", "events": (0, 1), "seed": seed + 10**6}
    fit = drdid("y ~ 1", data, **COLUMNS, **options)
    effect = fit.att()
    return plain_errors(data, 0.0, frequency="n") | {
        "mean": effect.estimate.item(),
        "covers": covers(effect, 0, "conf")[0],
    }


def ratios(runs):
    rmse = np.sqrt((runs[["mean", "default", "all"]] ** 2).mean())
    return {
        "RMSE over the default's": f"{rmse['mean'] / rmse['default']:.2f}",
        'over `base="all"`\'s': f"{rmse['mean'] / rmse['all']:.2f}",
    }


def main():
    args, rows = arguments(__doc__, 200), []
    for name, design in DESIGNS.items():
        if args.only in name:
            runs = replicate(measure, args, **design)
            row = {"Design": name} | ratios(runs)
            for term in TERMS:
                width = runs[f"{term} width"].median() / (3.92 * runs[term].std())
                row[term] = f"{100 * runs[f'{term} covers'].mean():.0f} ({width:.2f})"
            rows.append(
                row | {n: f"{100 * runs[n].mean():.0f}" for n in ("band", "pretrend", "warns")}
            )
    show("Coverage, % (width); the pre-trend test's rejections and the range's warnings, %", rows)
    path = Path(os.environ.get("DRDID_REFERENCE_DATA", "."), "dube_income.csv")
    if path.exists() and args.only in "incomes":
        incomes, rows = pd.read_csv(path).query("state != 2").rename(columns={"income": "y"}), []
        for treated in (1, 3, 10):
            runs = replicate(fake_policy, args, incomes=incomes, treated=treated)
            rows.append(
                {"Treated": treated}
                | ratios(runs)
                | {"Covers, %": f"{100 * runs.covers.mean():.0f}"}
            )
        show("Fake policies on incomes", rows)


if __name__ == "__main__":
    main()
