"""Seconds for a fit with the defaults and for its summary, on studies that users bring.

python benchmarks/everyday.py
"""

import pickle
import time
import warnings

from national import DESIGN, DISCRETE, national
from simulation import show

from drdid import datasets, drdid


def studies():
    """Each one's name, formula, data and options."""
    stores = {"group": "nj", "time": "post", "id": "store"}
    yield "Card and Krueger", "fte ~ franchise + owned", datasets.card_krueger(), stores
    survey = national()
    yield "National survey", "y ~ 1", survey, DESIGN
    yield "with four discrete covariates", f"y ~ {DISCRETE}", survey, DESIGN
    yield "and a continuous one", f"y ~ {DISCRETE} + x", survey, DESIGN
    yield "in five subgroups", "y ~ 1", survey, DESIGN | {"subgroup": "education"}
    monthly = national(cohorts=24, years=60)
    yield "60 periods and 24 cohorts", "y ~ 1", monthly, DESIGN
    yield "with `events=(-6, 6)`", "y ~ 1", monthly, DESIGN | {"events": (-6, 6)}


def timed(name, formula, data, options):
    start = time.perf_counter()
    fit = drdid(formula, data, **options)
    fitted = time.perf_counter()
    str(fit.summary())
    return {
        "Study": name,
        "Fit, s": f"{fitted - start:.1f}",
        "Summary, s": f"{time.perf_counter() - fitted:.1f}",
        "Saved, MB": f"{len(pickle.dumps(fit)) / 1e6:.0f}",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    timed(*next(studies()))  # The first fit also pays for imports.
    show("Everyday studies", [timed(*study) for study in studies()])
