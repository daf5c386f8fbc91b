"""Triple differences, and treated arms that share their controls.

    python benchmarks/triple.py

The data are `datasets.simulate_states`, in which places have trends of their own and eligible
people a national one, so that either difference in differences is biased. The truth is the effect
on the treated rows themselves. *Width* is the median interval over 3.92 standard deviations.
"""

import numpy as np
from simulation import arguments, band_covers, covers, replicate, show

from drdid import datasets, drdid

COLUMNS = {"cohort": "cohort", "time": "year", "cluster": "state", "n_jobs": 1}
TWO_YEARS = {"periods": 2, "cohorts": [2], "controls": 25}
DESIGNS = {
    **{f"{n} treated places": TWO_YEARS | {"treated": n} for n in (1, 3, 15)},
    "two cohorts, not yet treated": {
        "periods": 3,
        "cohorts": [2, 3],
        "treated": 26,
        "controls": 14,
    },
    "one of three arms": TWO_YEARS | {"treated": 45, "people": 200},
}
LEVELS, TERMS = np.arange(10, 91) / 100, ["mean", "q0.1", "q0.5", "q0.9"]


def measure(seed, is_arm, **design):
    data = datasets.simulate_states(**design, eligible=not is_arm, seed=seed)
    hit, options = data[data.y != data.y_untreated], COLUMNS | {"seed": seed + 10**6}
    if is_arm:
        data["arm"] = (data.cohort > 0) * (1 + data.state % 3)
        fit, hit = drdid("y ~ skill", data, **options, subgroup="arm"), hit[hit.state % 3 == 0]
        tidy = fit.tidy([0.1, 0.5, 0.9], by="subgroup").query("subgroup == 1")
        band = fit.qte(LEVELS, by="subgroup").query("subgroup == 1")
    else:
        fit = drdid(
            "y ~ skill", data, **options, eligible="eligible", control="not_yet", events=(0, 1)
        )
        tidy, band = fit.tidy([0.1, 0.5, 0.9]), fit.qte(LEVELS)
    quantiles = np.quantile(hit.y, LEVELS) - np.quantile(hit.y_untreated, LEVELS)
    truth = np.append((hit.y - hit.y_untreated).mean(), quantiles[[0, 40, 80]])
    row = {"band": band_covers(band, quantiles)}
    for effect, true, covered in zip(
        tidy.itertuples(), truth, covers(tidy, truth, "conf"), strict=True
    ):
        row[effect.term], row[f"{effect.term} covers"] = effect.estimate - true, covered
        row[f"{effect.term} width"] = effect.conf_high - effect.conf_low
    return row


def main():
    args, rows = arguments(__doc__, 200), []
    for name, design in DESIGNS.items():
        if args.only in name:
            runs, row = replicate(measure, args, is_arm="arm" in name, **design), {"Design": name}
            for term in TERMS:
                spread = runs[term].std()
                width = runs[f"{term} width"].median() / (3.92 * spread)
                coverage = 100 * runs[f"{term} covers"].mean()
                row[term] = f"{runs[term].mean() / spread:.2f}; {coverage:.1f} ({width:.2f})"
            rows.append(row | {"Band": f"{100 * runs.band.mean():.1f}"})
    show("Bias in standard deviations; coverage, % (width)", rows)


if __name__ == "__main__":
    main()
