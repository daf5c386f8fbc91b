"""Where the groups' tails do not overlap, each number should be right or marked as extrapolated.

    python benchmarks/tails.py

A cell gives the share of samples in which a number is unmarked and yet missed by its 95% interval,
then the share in which it is marked. The policy adds 0.5; the tests' size is taken without it.
"""

import numpy as np
import unlike
from simulation import arguments, covers, replicate, show

from drdid import drdid

EFFECT, TERMS = 0.5, ["mean", "q0.1", "q0.25", "q0.5", "q0.75", "q0.9"]
TESTS = ["no_effect", "max", "integral", "constant_effect", "increase", "decrease", "band", "power"]
DESIGNS = {
    "spreads differ": {"group_scale": -0.4, "time_scale": -0.25},
    "gap 1, spreads differ": {"gap": 1, "trend": 0.5, "group_scale": -0.3, "time_scale": -0.2},
    "gap 2, spreads differ": {"gap": 2, "trend": 1, "group_scale": -0.3, "time_scale": -0.2},
    "gap 1, spread narrows": {"gap": 1, "trend": 1, "group_scale": -0.4, "time_scale": 0.5},
    "gap 3, trend 2": {"gap": 3, "trend": 2},
}
RUNS = [(name, rows) for name in DESIGNS for rows in (300, 5000)]
RUNS += [("spreads differ", 80), ("gap and trend 0.5", 1000)]
DESIGNS["gap and trend 0.5"] = {"gap": 0.5, "trend": 0.5}


def measure(seed, name, rows):
    data = unlike.cells(np.random.default_rng([seed, 20]), rows, **DESIGNS[name])
    null, fit = (
        drdid(
            "y ~ 1",
            data.assign(y=data.y + effect * data.group * data.post),
            **unlike.COLUMNS,
            seed=seed + 10**6,
            n_jobs=1,
        )
        for effect in (0, EFFECT)
    )
    effects, band = fit.tidy(), fit.qte(np.arange(10, 91) / 100)
    missed = (covers(effects, EFFECT, "conf") == 0) & ~effects.extrapolated
    row = dict(zip(TERMS, missed, strict=True)) | {
        "band": (covers(band, EFFECT, "band") == 0).any()
    }
    row |= {f"{term} marked": mark for term, mark in zip(TERMS, effects.extrapolated, strict=True)}
    row |= {"median": effects.estimate[3], "width": effects.conf_high[3] - effects.conf_low[3]}
    row |= {test: p <= 0.05 for test, _, p in null.test().to_numpy()}
    for kind in ("max", "integral"):
        row[kind] = null.test("no_effect", kind=kind).p_value.item() <= 0.05
    row["power"] = fit.test("no_effect").p_value.item() <= 0.05
    return row


def main():
    args, numbers, tests = arguments(__doc__, 400), [], []
    for name, rows in RUNS:
        if args.only in f"{name} {rows}":
            results = replicate(measure, args, name=name, rows=rows)
            rates, key = 100 * results.mean(), {"Design": name, "Rows": f"{rows:,}"}
            width = results["width"].median() / (3.92 * results["median"].std())
            cells = {term: f"{rates[term]:.1f} / {rates[f'{term} marked']:.0f}" for term in TERMS}
            numbers.append(key | cells | {"Median's width": f"{width:.2f}"})
            tests.append(key | {column: f"{rates[column]:.1f}" for column in TESTS})
    show("Unmarked and missed / marked, %", numbers)
    show("False rejections, misses of the quantile band, and power, %", tests)


if __name__ == "__main__":
    main()
