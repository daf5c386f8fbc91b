"""Bias and coverage of the effect on rank correlations, and the choice of the shrinkage.

python benchmarks/dependence.py
"""

import functools

import numpy as np
from scipy import stats
from simulation import (
    PANEL,
    SMALL,
    arguments,
    average,
    band_covers,
    covers,
    percent,
    replicate,
    show,
)

from drdid import datasets, drdid
from drdid.methods.dependence import model as pair_model

FORMULA = "y + z ~ franchise + owned"
CHANGE = {"correlation": (-0.5, -0.5, -0.5, -0.1)}
TRENDING = {
    "correlation": (-0.3, -0.5, -0.5, float(np.tanh(2 * np.arctanh(-0.5) + np.arctanh(0.3))))
}
COUNT = {"outcome": "count"}
DESIGNS = {
    "large, no effect": {},
    "large, no effect, counts": COUNT,
    "large, marginals shift": {"effect": 0.5},
    "large, dependence changes": CHANGE,
    "large, no effect, trending dependence": TRENDING,
    "small, no effect": SMALL,
    "small, no effect, counts": SMALL | COUNT,
}
DEFAULT = dict(pair_model.RIDGES)
RIDGES = [(0.1, 0.1), (1, 1), (4, 32), (16, 8), (16, 32), (64, 128)]


def true_values(design):
    """The true effects and the counterfactual Spearman's ρ, from two million treated units."""
    data = datasets.simulate_joint(
        **(design | {"controls": 0, "treated": 2_000_000, "seed": 10**7})
    )
    data = data[data.post == 1]
    treated, untreated = (
        np.array(
            [
                f(data[f"y{kind}"], data[f"z{kind}"]).statistic
                for f in (stats.kendalltau, stats.spearmanr)
            ]
        )
        for kind in ("", "_untreated")
    )
    return treated - untreated, untreated[1]


def measure(seed, true, design, draws=500, ridges=None):
    pair_model.RIDGES.update(DEFAULT | (ridges or {}))
    data = datasets.simulate_joint(seed=seed, **design)
    fit = drdid(FORMULA, data, **PANEL, draws=draws, seed=seed + 10**6, n_jobs=1)
    effects = fit.dependence().query("distribution == 'difference'")
    row = dict(zip(("τ", "ρ"), effects.estimate, strict=True))
    if draws:
        row |= dict(zip(("τ covers", "ρ covers"), covers(effects, true, "conf"), strict=True))
        row["rejects"] = not band_covers(fit.joint_cdf().query("distribution == 'difference'"), 0.0)
    return row


def main():
    args = arguments(__doc__, 300)
    truths = functools.cache(lambda name: true_values(DESIGNS[name]))
    rows = []
    for name in (name for name in DESIGNS if args.only in name):
        true, level = truths(name)
        draws = 500 if name.startswith("large") else 0
        own = replicate(measure, args, true=true, design=DESIGNS[name], draws=draws)
        row = {"Design": name, "Untreated ρ": f"{level:.2f}"}
        for measure_name, value in zip("τρ", true, strict=True):
            row[f"True Δ{measure_name}"] = f"{value:.3f}"
            row[f"Mean Δ{measure_name}"] = average(own[measure_name])
        for column in ("τ covers", "ρ covers", "rejects") if draws else ():
            row[f"{column}, %"] = percent(own[column])
        rows.append(row)
    show("The effect on dependence", rows)
    if args.only not in "shrinkage":
        return

    designs = {"small": SMALL, "small, trending": SMALL | TRENDING, "large, trending": TRENDING}
    rows = []
    for shifts, slopes in RIDGES:
        row = {"Ridge on shifts, slopes": f"{shifts}, {slopes}"}
        for name, design in designs.items():
            ridges = {"shifts": shifts, "slopes": slopes}
            errors = replicate(
                measure, args, 100, true=None, design=design, draws=0, ridges=ridges
            )["ρ"]
            row[name] = f"{errors.mean():.3f} / {np.sqrt((errors**2).mean()):.3f}"
        rows.append(row)
    show("Bias / RMSE of the effect on Spearman's ρ, which is truly zero", rows)


if __name__ == "__main__":
    main()
