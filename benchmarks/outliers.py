"""The mean effect of a fake policy on an outcome in levels, in which a few units dwarf the rest.

    python benchmarks/outliers.py

A cell gives the mean's RMSE over that of the plain difference in differences with the same weights
and covariates, then the coverage of its 95% interval in %, and its width over the plain one's.
"""

import numpy as np
import real_data
import unlike
from simulation import arguments, covers, replicate, show, width

from drdid import drdid


def _real(load, last, first=None):
    def fake_policy(rng):
        data = real_data.Study(load).with_fake_policy(rng.integers(2**32))
        return data[data["time"].between(first or last - 1, last)]

    return fake_policy


DESIGNS = {
    "one huge unit": unlike.one_huge_unit,
    "lognormal panel": unlike.lognormal_panel,
    "mathpnl, enrolment": _real(real_data.mathpnl, 1997),
    "countymurders, population": _real(real_data.county_population, 1995),
    "gapminder, population (held out)": _real(real_data.gapminder, 2007, 2002),
    "airfare, passengers (held out)": _real(real_data.passengers, 2000),
}
VARIANTS = {"Alone": ("1", None), "Weights": ("1", "w"), "Covariate": ("x", None)}


def measure(seed, name):
    rng = np.random.default_rng([seed, 21])
    data = DESIGNS[name](rng)
    unit = data.groupby("id").ngroup().to_numpy()
    size = data["y"].rank(pct=True).groupby(data["id"]).transform("first")
    data = data.assign(
        w=rng.uniform(0.5, 3, unit.max() + 1)[unit],
        x=1 * (size + rng.normal(0, 0.5, unit.max() + 1)[unit] > 0.5),
    )
    columns, row = {"cohort": "cohort", "time": "time", "id": "id", "n_jobs": 1}, {}
    for variant, (covariates, weights) in VARIANTS.items():
        for kind, options in (("ours", {}), ("plain", {"link": "identity", "rearrange": False})):
            fit = drdid(f"y ~ {covariates}", data, **columns, weights=weights, seed=seed, **options)
            mean = fit.att()
            row[variant, kind, "estimate"] = mean["estimate"].item()
            row[variant, kind, "covers"] = covers(mean, 0, "conf").item()
            row[variant, kind, "width"] = width(mean, "conf")
    return row


def cell(results, variant):
    def ratio(column, summary):
        return summary(results[variant, "ours", column]) / summary(
            results[variant, "plain", column]
        )

    coverage = 100 * results[variant, "ours", "covers"].mean()
    return (
        f"{ratio('estimate', np.linalg.norm):.2f}; {coverage:.1f} ({ratio('width', np.median):.2f})"
    )


def main():
    args, rows = arguments(__doc__, 200), []
    for name in (name for name in DESIGNS if args.only in name):
        results = replicate(measure, args, name=name)
        rows.append({"Data": name} | {variant: cell(results, variant) for variant in VARIANTS})
    show("RMSE; coverage (width)", rows)


if __name__ == "__main__":
    main()
