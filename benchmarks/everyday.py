"""Seconds for a fit with the defaults and for its summary, on studies that users bring.

python benchmarks/everyday.py
"""

import pickle
import time
import warnings

import numpy as np
import pandas as pd
from national import DESIGN, DISCRETE, national
from simulation import show

from drdid import datasets, drdid


def state_panel(states=50, months=120, cohorts=25):
    """One row for each state and month, and a cohort for each treated state."""
    rng = np.random.default_rng(0)
    first = np.zeros(states, dtype=int)
    first[:cohorts] = np.linspace(12, months - 6, cohorts)
    state, month = np.indices((states, months)).reshape(2, -1)
    treated = (first[state] > 0) & (month >= first[state])
    y = rng.normal(size=states)[state] + 0.5 * treated + rng.normal(size=len(state))
    return pd.DataFrame({"y": y, "state": state, "month": month, "cohort": first[state]})


def studies():
    """Each one's name, formula, data and options."""
    stores = {"group": "nj", "time": "post", "id": "store"}
    yield "Card and Krueger", "fte ~ franchise + owned", datasets.card_krueger(), stores
    survey = national()
    yield "National survey", "y ~ 1", survey, DESIGN
    yield "with four discrete covariates", f"y ~ {DISCRETE}", survey, DESIGN
    yield "and a continuous one", f"y ~ {DISCRETE} + x", survey, DESIGN
    yield "in five subgroups", "y ~ 1", survey, DESIGN | {"subgroup": "education"}
    monthly = national(cohorts=24, years=120)
    yield "120 periods and 24 cohorts", "y ~ 1", monthly, DESIGN
    yield "with `events=(-6, 6)`", "y ~ 1", monthly, DESIGN | {"events": (-6, 6)}
    panel = {"cohort": "cohort", "time": "month", "id": "state"}
    yield "A panel of 50 states, 120 months and 25 cohorts", "y ~ 1", state_panel(), panel


def timed(name, formula, data, options):
    row = {"Study": name}

    def step(column, work):
        start = time.perf_counter()
        result = work()
        row[f"{column}, s"] = f"{time.perf_counter() - start:.1f}"
        return result

    fit = step("Fit", lambda: drdid(formula, data, **options))
    step("Summary", lambda: str(fit.summary()))
    saved = step("Save", lambda: pickle.dumps(fit))
    step("Load", lambda: pickle.loads(saved))
    return row | {"Saved, MB": f"{len(saved) / 1e6:.0f}"}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    timed(*next(studies()))  # The first fit also pays for imports.
    show("Everyday studies", [timed(*study) for study in studies()])
