"""Event-time quantile effects, their band, and the pre-trend test under staggered adoption.

    python benchmarks/staggered.py

4,000 units, six periods, cohorts 3, 4 and 5, and a quantile effect of e + 1 at event time e.
"""

import numpy as np
from scipy import stats
from simulation import arguments, average, band_covers, covers, percent, replicate, show

from drdid import datasets, drdid

SPREAD_TREND = 0.15


def fit_panel(seed, **design):
    data = datasets.simulate_staggered(units=4000, seed=seed, **design)
    columns = {"cohort": "cohort", "time": "period", "id": "id"}
    return data, drdid("y ~ franchise + owned", data, **columns, seed=seed + 10**6, n_jobs=1)


def means_reject(data):
    """A Wald test that the cohorts' mean changes before treatment equal the never treated's."""
    changes = data.pivot(index=["cohort", "id"], columns="period", values="y").diff(axis=1)
    cohort = changes.index.get_level_values("cohort").to_numpy()
    gaps, influence = [], []
    for own, period in ((c, t) for c in (3, 4, 5) for t in range(2, c)):
        change, weights = (
            changes[period].to_numpy(),
            (cohort == own) / np.sum(cohort == own) - (cohort == 0) / np.sum(cohort == 0),
        )
        gaps.append(weights @ change)
        influence.append(
            weights
            * (
                change
                - np.where(cohort == 0, change[cohort == 0].mean(), change[cohort == own].mean())
            )
        )
    covariance = np.array(influence) @ np.array(influence).T
    return stats.chi2.sf(gaps @ np.linalg.solve(covariance, gaps), len(gaps)) <= 0.05


def measure(seed):
    data, fit = fit_panel(seed)
    effects, means = fit.qte(np.arange(10, 91) / 100, by="event"), fit.att(by="event")
    true = np.maximum(effects.event + 1, 0).to_numpy()
    row = {
        "quantile band": band_covers(effects, true),
        "mean band": band_covers(means, np.maximum(means.event + 1, 0).to_numpy()),
        "rejects": fit.test("pretrend").p_value.item() <= 0.05,
        "means reject": means_reject(data),
    }
    effects["covers"] = covers(effects, true, "conf")
    for cell in effects[effects["quantile"].isin([0.1, 0.5, 0.9])].itertuples():
        row |= {
            f"{cell.event} {cell.quantile}": cell.estimate,
            f"{cell.event} {cell.quantile} covers": cell.covers,
        }
    return row


def power(seed):
    data, fit = fit_panel(seed, spread_trend=SPREAD_TREND)
    return {
        "rejects": fit.test("pretrend").p_value.item() <= 0.05,
        "means reject": means_reject(data),
    }


def main():
    args = arguments(__doc__, 300)
    own = replicate(measure, args)
    show(
        "Mean estimate (pointwise coverage, %)",
        [
            {"Event": event, "Truth": max(event + 1, 0)}
            | {
                f"q{q}": f"{average(own[f'{event} {q}'], 2)} "
                f"({100 * own[f'{event} {q} covers'].mean():.0f})"
                for q in (0.1, 0.5, 0.9)
            }
            for event in range(-3, 4)
        ],
    )
    show(
        "Coverage of the uniform bands, %",
        [{name: percent(own[name]) for name in ("quantile band", "mean band")}],
    )

    designs = {"parallel trends": own, "pre-trend in spread alone": replicate(power, args, 100)}
    show(
        "Rejections at 5%",
        [
            {
                "Design": name,
                "test('pretrend')": percent(frame["rejects"]),
                "Wald test of means": percent(frame["means reject"]),
            }
            for name, frame in designs.items()
        ],
    )


if __name__ == "__main__":
    main()
