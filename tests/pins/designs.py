"""A small study of every design and method, whose results `results.csv` records.

    python tests/pins/designs.py [name ...]

records them again. Do so only for a change that is meant to move them, and say why in its commit.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from drdid import datasets, drdid

RESULTS = Path(__file__).with_name("results.csv")
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
STORES = {"group": "nj", "time": "post", "id": "store"}
PANEL = {"group": "group", "time": "post", "id": "id"}
UNITS = {"cohort": "cohort", "time": "period", "id": "id"}
STATES = {"cohort": "cohort", "time": "year", "cluster": "state"}


def stores(formula="fte ~ franchise + owned", **options):
    return lambda: drdid(formula, datasets.card_krueger(), **STORES | options)


def staggered(formula="y ~ owned", **options):
    def fit():
        data = datasets.simulate_staggered(units=700, periods=4, cohorts=(3, 4))
        return drdid(formula, data[data.index % 17 > 0], **UNITS | options)

    return fit


def states(formula="y ~ skill", treated=12, people=60, periods=4, **options):
    def fit():
        data = datasets.simulate_states(
            treated=treated,
            controls=20,
            periods=periods,
            cohorts=[periods - 1, periods][:treated],
            people=people,
            eligible="eligible" in options,
        )
        rng = np.random.default_rng(0)
        data["x"], data["w"] = rng.normal(size=len(data)), rng.lognormal(0, 0.4, len(data))
        data["z"] = 0.5 * data.y + rng.normal(size=len(data))
        data["half"], data["n"] = rng.integers(2, size=len(data)), rng.integers(1, 4, len(data))
        data["dose"] = (data.state % 2).where(data.cohort > 0)
        return drdid(formula, data, **STATES | options)

    return fit


def single_rows(treated, **options):
    def fit():
        rng, (state, year) = np.random.default_rng(0), np.indices((40, 8)).reshape(2, -1)
        y = rng.normal(size=40)[state] + 0.1 * year + 0.3 * rng.normal(size=len(state))
        cohort = np.where(state < treated, 6 + state % 2, 0)
        data = {"state": state, "year": year, "cohort": cohort, "y": y}
        return drdid("y ~ 1", data, **STATES | options)

    return fit


def joint(formula="y + z ~ owned", **options):
    data = datasets.simulate_joint(controls=400, treated=400)
    return lambda: drdid(formula, data, **PANEL | options)


DESIGNS = {
    "two by two": stores(),
    "no covariates": stores("fte ~ 1"),
    "three bases": stores("fte ~ franchise + owned | owned | 1"),
    "probit": stores(link="probit"),
    "cloglog, pooled": stores(link="cloglog", method="pooled"),
    "identity": stores(link="identity"),
    "plain means": stores(link="identity", rearrange=False),
    "linear tails": stores(tails="linear", penalty=2),
    "paper": stores("fte ~ owned", method="paper", thresholds=np.arange(8, 30.0), draws=100),
    "changes-in-changes": stores("fte ~ 1", method="cic"),
    "bayesian": stores(inference="bayesian", draws=100),
    "empirical": stores(inference="empirical", draws=100),
    "rows as clusters": stores(id=None),
    "staggered": staggered(),
    "not yet treated": staggered(control="not_yet"),
    "not yet, no covariates": staggered("y ~ 1", control="not_yet"),
    "fixed base": staggered(base="fixed", anticipation=1),
    "all bases": staggered(base="all", attrition="drop"),
    "staggered changes": staggered("y ~ 1", method="cic", draws=100),
    "conditional changes": stores(method="cic"),
    "quantile DiD": stores("fte ~ 1", method="qdid"),
    "mean shift": stores(method="shift"),
    "triple changes": states("y ~ 1", eligible="eligible", people=120, method="cic"),
    "survey": states("y ~ skill + x", weights="w"),
    "large survey": states("y ~ C(skill) + x", people=1200, periods=5, weights="w"),
    "counted rows": states("y ~ skill", frequency="n"),
    "few clusters": states(treated=4, inference="multiplier"),
    "few treated": states(treated=3),
    "one treated": states("y ~ 1", treated=1, link="identity"),
    "subgroups": states(subgroup="half"),
    "arms": states("y ~ 1", subgroup="dose"),
    "triple": states(eligible="eligible", people=120),
    "triple, few treated": states(eligible="eligible", people=120, treated=2),
    "synthetic": states(control="synthetic", treated=2, periods=7),
    "single rows": single_rows(4),
    "single rows, many treated": single_rows(14),
    "synthetic means": single_rows(2, control="synthetic"),
    "joint": joint(),
    "joint, refitted": joint("y + z ~ 1", inference="bayesian", draws=40),
    "joint, staggered": states("y + z ~ 1", thresholds=12),
    "joint, few treated": states("y + z ~ x", treated=2, people=40, periods=3, thresholds=12),
}


def results(name):
    """The effects on the mean and on three quantiles, overall and at the first event times."""
    fit, quantiles = DESIGNS[name](), [0.15, 0.5, 0.85]
    by_event = fit.tidy(quantiles, by="event").query("-1 <= event <= 0")
    frame = pd.concat([fit.tidy(quantiles), by_event] if fit.cells.shape[0] > 4 else [by_event])
    return frame[["term", *COLUMNS]].assign(design=name).reset_index(drop=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    known = dict(list(pd.read_csv(RESULTS).groupby("design"))) if sys.argv[1:] else {}
    known |= {name: results(name) for name in sys.argv[1:] or DESIGNS}
    table = pd.concat([known[name] for name in DESIGNS])[["design", "term", *COLUMNS]]
    table.to_csv(RESULTS, index=False, float_format="%.7g")
