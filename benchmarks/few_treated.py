"""One state's law, or a few, among 50 states; and what pooling earlier periods gains.

    python benchmarks/few_treated.py

States differ in size and level, and have shocks by year that persist. The law does nothing.
*Width* is the median interval over 3.92 standard deviations of the estimate. For a band it is the
median band over the narrowest of its shape that would have covered 95%.
"""

import numpy as np
import pandas as pd
from scipy import stats
from simulation import arguments, band_covers, covers, percent, replicate, show

from drdid import drdid

YEARS, FIRST = 4, 3
# People a year, from 61 to 2,600.
SIZES = np.round(400 * np.exp(0.8 * stats.norm.ppf((np.arange(50) + 0.5) / 50))).astype(int)
DESIGNS = {
    "1, the largest": {"treated": [49]},
    "1, the smallest": {"treated": [0]},
    "1, of median size": {"treated": [25]},
    "2": {"treated": [0, 49]},
    "3": {"treated": [10, 25, 40]},
    "5": {"treated": [0, 12, 25, 37, 49]},
    "10": {"treated": [0, 5, 11, 16, 22, 27, 33, 38, 44, 49]},
    "1, a row a year": {"treated": [25], "rates": True},
    "5, a row a year": {"treated": [0, 12, 25, 37, 49], "rates": True},
    "1, twice the shocks": {"treated": [25], "louder": 2},
    "5, twice the shocks": {"treated": [0, 12, 25, 37, 49], "louder": 2},
}
TERMS = ["mean", "q0.1", "q0.5", "q0.9"]
FINE = np.arange(10, 91) / 100


def people(seed, treated, louder=1, rates=False):
    rng, law = np.random.default_rng([seed, 50]), np.isin(np.arange(50), treated)
    shocks = rng.normal(0, 0.1, (50, YEARS)) * np.where(law, louder, 1)[:, None]
    for year in range(1, YEARS):
        shocks[:, year] = 0.7 * shocks[:, year - 1] + np.sqrt(1 - 0.7**2) * shocks[:, year]
    state, year = np.divmod(np.repeat(np.arange(50 * YEARS), np.repeat(SIZES, YEARS)), YEARS)
    y = rng.normal(0, 0.4, 50)[state] + 0.1 * year + shocks[state, year]
    data = pd.DataFrame({"state": state, "year": year + 1, "cohort": FIRST * law[state]})
    data["y"] = y + rng.logistic(size=len(y))
    if rates:
        return data.groupby(["state", "year", "cohort"], as_index=False).agg(
            y=("y", "mean"), n=("y", "size")
        )
    return data


def measured(fit):
    row, tidy = {}, fit.tidy([0.1, 0.5, 0.9])
    for effect, covered in zip(tidy.itertuples(), covers(tidy, 0.0, "conf"), strict=True):
        row[effect.term], row[f"{effect.term} estimate"] = covered, effect.estimate
        row[f"{effect.term} width"] = effect.conf_high - effect.conf_low
    return row


def measure(seed, **design):
    weights = "n" if design.get("rates") else None
    columns = {"cohort": "cohort", "time": "year", "cluster": "state", "weights": weights}
    fit = drdid("y ~ 1", people(seed, **design), **columns, seed=seed + 10**6, n_jobs=1)
    row = measured(fit)
    for name, frame in (
        ("QTE", fit.qte(FINE)),
        ("DTE", fit.dte()),
        ("Events", fit.att(by="event")),
    ):
        row[name] = band_covers(frame, 0.0)
        frame = frame[frame.band_low * frame.band_high != 0]
        room = np.where(
            frame.estimate > 0, frame.estimate - frame.band_low, frame.band_high - frame.estimate
        )
        row[f"{name} used"] = (frame.estimate.abs() / np.maximum(room, 1e-9)).max()
    return row | {"pretrend": fit.test("pretrend").p_value.item() <= 0.05}


def cell(own, name):
    if f"{name} used" in own:
        width = 1 / own[f"{name} used"].quantile(0.95)
    else:
        width = own[f"{name} width"].median() / (3.92 * own[f"{name} estimate"].std())
    return f"{percent(own[name])} ({width:.2f})"


def pooled(seed, later):
    """Cross-sections of 500 rows a cell, with four earlier periods."""
    rng, years = np.random.default_rng([seed, 4]), 4 + later
    group, year = np.divmod(np.arange(1000 * years) // 500, years)
    data = pd.DataFrame(
        {"cohort": 5 * group, "year": year + 1, "d": rng.integers(2, size=len(year))}
    )
    data["y"] = 0.2 * year + 0.5 * group + 0.5 * data.d + rng.logistic(size=len(data))
    options = {"cohort": "cohort", "time": "year", "thresholds": 50, "n_jobs": 1}
    default = drdid("y ~ d", data, **options, draws=0).tidy([0.1, 0.5, 0.9])
    fit = drdid("y ~ d", data, **options, base="all", seed=seed + 10**6)
    return measured(fit) | dict(zip("default " + default.term, default.estimate, strict=True))


def main():
    args, rows = arguments(__doc__, 500), []
    for name, design in DESIGNS.items():
        if args.only in name:
            own = replicate(measure, args, **design)
            cells = {column: cell(own, column) for column in [*TERMS, "QTE", "DTE", "Events"]}
            rows.append(
                {"Treated states": name} | cells | {"pretrend rejects": percent(own["pretrend"])}
            )
    show("Coverage, % (width)", rows)
    rows = []
    for later in (1, 3) if args.only in "pooled" else ():
        own = replicate(pooled, args, later=later)
        ratios = {
            term: own[f"{term} estimate"].std() / own[f"default {term}"].std() for term in TERMS
        }
        rows.append(
            {"Treated periods": later} | {t: f"{ratios[t]:.2f}; {cell(own, t)}" for t in TERMS}
        )
    show('base="all": standard deviation over the default\'s; coverage, % (width)', rows)


if __name__ == "__main__":
    main()
