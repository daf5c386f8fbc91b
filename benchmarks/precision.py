"""How far single precision, sampled rows and rounded draws move a fit from the exact one.

python benchmarks/precision.py
"""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from national import DESIGN, national
from simulation import show

from drdid import drdid
from drdid.draws import plan
from drdid.estimates import packing
from drdid.solver import precision

# The tolerances were chosen on others.
SEEDS = range(51, 55)
FORMULAS = {
    "Ordinary": "y ~ age + sex + education + x",
    "Strong": "strong ~ x + sex",
    "Heavy-tailed": "skewed ~ heavy + x",
    "Rare": "lifted ~ rare + x",
    "Unlike between states, with a growing slope": "drifting ~ unlike + race",
    "Ordinary, with states far apart": "apart ~ x + sex",
    "Ordinary, with states unlike in spread": "spread ~ x + sex",
    "Discrete": "y ~ age + I(age**2) + sex + education + race",
}


def survey(seed):
    data, rng = national(400_000, cohorts=3, years=6, seed=seed), np.random.default_rng(seed)
    of_state = rng.normal(size=50)[data.state]
    return data.assign(
        heavy=rng.lognormal(0, 1.5, len(data)),
        rare=1 * (rng.random(len(data)) < 0.002),
        unlike=data.x * (1 + 0.3 * np.abs(of_state)) + of_state + 0.7 * (data.cohort > 0),
        apart=data.y + 0.5 * of_state,
        spread=(data.y - data.y.mean()) * np.exp(0.5 * of_state),
        strong=data.y + 0.8 * data.x,
        skewed=lambda d: d.y + 0.1 * d.heavy,
        lifted=lambda d: d.y + 0.9 * d.rare,
        drifting=lambda d: d.y + (0.15 + 0.04 * d.year) * d.unlike,
    )


@mock.patch.object(precision, "_MOST_EXACT_WORK", 0)
@mock.patch.object(plan, "_MOST_UNPACKED", 0)
def largest_errors(formula, data):
    fast = drdid(formula, data, **DESIGN)
    with (
        mock.patch.object(precision, "_MOST_EXACT_WORK", np.inf),
        mock.patch.object(packing, "STEPS", 64 * packing.STEPS),
    ):
        exact = drdid(formula, data, **DESIGN)
    tables = {
        "tidy": lambda fit: fit.tidy(by="event"),
        "dte": lambda fit: fit.dte(by="cell"),
        "coef": lambda fit: fit.coef(),
    }
    row = {}
    for name, table in tables.items():
        ours, theirs = table(fast), table(exact)
        moved = (ours.estimate - theirs.estimate).abs() / theirs.std_error
        ratio = (ours.std_error / theirs.std_error - 1).abs()
        row[f"{name}: estimate, s.e."] = moved.max()
        row[f"{name}: s.e., %"] = 100 * ratio.max()
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for name, formula in FORMULAS.items():
        errors = pd.DataFrame([largest_errors(formula, survey(seed)) for seed in SEEDS]).max()
        rows.append({"Covariates": name} | errors.map("{:.3f}".format).to_dict())
    show(f"The largest difference from the exact fit, in {len(SEEDS)} surveys", rows)
