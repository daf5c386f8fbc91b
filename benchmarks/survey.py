"""Coverage in a stratified survey, and the time and memory of 160 replicate weights.

    python benchmarks/survey.py

Each stratum has effects on every cell, which sum to zero over the strata, so that ignoring the
strata gives intervals that are too wide. The treated's outcomes rise by 0.3.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from national import national
from scipy.linalg import hadamard
from simulation import arguments, band_covers, best, covers, peak_gigabytes, replicate, show

from drdid import drdid

EFFECT, N_STRATA = 0.3, 31
CELLS = {"group": "young", "time": "post", "weights": "weight", "n_jobs": 1}


def survey(rng, per_stratum, people):
    unit = np.repeat(np.arange(N_STRATA * per_stratum), people)
    stratum, psu = np.divmod(unit, per_stratum)
    young, post = rng.integers(2, size=(2, len(unit)))
    fixed = 0.4 * np.cos(2 * np.pi * stratum / N_STRATA + np.pi / 2 * (2 * young + post))
    shocks = 0.15 * rng.normal(size=(unit.max() + 1, 2, 2))[unit, young, post]
    x = rng.normal(size=len(unit))
    y = 0.2 * post + 0.3 * x + fixed + shocks + rng.normal(size=len(unit)) + EFFECT * young * post
    columns = {"y": y, "x": x, "young": young, "post": post, "stratum": stratum, "psu": psu}
    return pd.DataFrame(columns | {"unit": unit, "weight": rng.lognormal(3, 0.4, len(unit))})


def with_replicates(data, factors, scale):
    names = [f"replicate{r}" for r in range(factors.shape[1])]
    weights = pd.DataFrame(factors * data.weight.to_numpy()[:, None], data.index, names)
    return data.join(weights), {"replicates": names, "replicate_scale": scale}


def half_samples(data):
    signs = hadamard(32)[1 + data.stratum] * (2 * data.psu.to_numpy()[:, None] - 1)
    return with_replicates(data, 1.0 + signs, 1 / 32)


def jackknife(data):
    is_own = data.stratum.to_numpy()[:, None] == np.arange(N_STRATA)
    return with_replicates(data, np.where(is_own, 2.0 * data.psu.to_numpy()[:, None], 1), 1.0)


def by_strata(data):
    return data, {"strata": "stratum", "cluster": "psu"}


DESIGNS = {
    "Clusters, without the strata": (lambda data: (data, {"cluster": "unit"}), "1", {}),
    "Strata": (by_strata, "1", {}),
    "Strata, with a covariate": (by_strata, "x", {}),
    "Strata, changes-in-changes": (by_strata, "1", {"method": "cic"}),
    "Strata of 80 units": (by_strata, "1", {}),
    "32 half-samples": (half_samples, "1", {}),
    "31 jackknife replicates": (jackknife, "1", {}),
    "31 jackknife replicates, with a covariate": (jackknife, "x", {}),
    "31 jackknife replicates, quantile DiD": (jackknife, "1", {"method": "qdid"}),
}


def measure(seed, name):
    make, right, options = DESIGNS[name]
    shape = (80, 2) if "80" in name else (2, 60)
    data, design = make(survey(np.random.default_rng([seed, 9]), *shape))
    fit = drdid(f"y ~ {right}", data, **CELLS, **design, **options, seed=seed)
    effects = fit.tidy()
    hits = covers(effects, EFFECT, "conf")
    return {
        "Mean": hits[0],
        "Quantiles": hits[1:].mean(),
        "Band": band_covers(fit.qte(np.arange(10, 91) / 100), EFFECT),
        "Power": effects.conf_low[0] > 0,
        **{f"estimate {at}": each for at, each in enumerate(effects.estimate)},
        **{f"error {at}": each for at, each in enumerate(effects.std_error)},
    }


def costs():
    data, rng = national(cohorts=1, years=3), np.random.default_rng(0)
    data = data.assign(year=lambda d: 2 + (d.year > 2))
    data, design = with_replicates(data, rng.choice([0.3, 1, 1.7], (len(data), 160)), 4 / 160)
    for right in ("1", "x + sex + education"):
        fit = partial(drdid, f"y ~ {right}", data, cohort="cohort", time="year", weights="weight")
        ours, theirs = partial(fit, **design), partial(fit, cluster="state")
        yield {
            "Covariates": right,
            "Replicates, s": round(best(ours, 1), 1),
            "Clustered, s": round(best(theirs, 1), 1),
            "Peak GB, beside 1.28 of replicates": round(peak_gigabytes(ours), 2),
        }


def main():
    warnings.simplefilter("ignore")
    args, table = arguments(__doc__, 300), []
    for name in (name for name in DESIGNS if args.only in name):
        found = replicate(measure, args, name=name)
        widths = (
            found.filter(like="error").median().to_numpy() / found.filter(like="estimate").std()
        )
        row = (100 * found.iloc[:, :4].mean()).round(1).to_dict()
        table.append({"Design": name, **row, "Width": f"{widths.min():.2f}-{widths.max():.2f}"})
    show("Coverage and power in %; width is the standard error over the estimates' spread", table)
    if args.only in "costs":
        show("A million rows in two periods, with 160 replicates", list(costs()))


if __name__ == "__main__":
    main()
