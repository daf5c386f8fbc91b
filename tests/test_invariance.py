"""What must change no number, under random options and on both sides of each rule of size."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import STATES, random_options, states

from drdid import drdid

QUANTILES = [0.1, 0.5, 0.9]
# Each gives the rows, the states, and the formula's terms.
SIZES = {
    "few distinct covariate rows": (2_000, 33, "d"),
    "at every value": (900, 33, "x + I(x**2)"),
    "at the thresholds": (9_000, 33, "d + x + I(x**2)"),
    "more values than are fitted": (26_000, 33, "1"),
    "more clusters than half the draws": (3_000, 150, "x"),
    "more clusters than buckets": (12_000, 2_400, "d"),
}


def study(size, seed):
    rows, n_states, terms = SIZES[size]
    data, rng = states(rows, n_states, 3, (2, 3), seed), np.random.default_rng([seed, rows])
    data["n"], data["half"] = rng.integers(1, 3, rows), rng.integers(2, size=rows)
    options = random_options(rng, has_covariates=terms != "1", refits=rows < 2_500)
    return f"y ~ {terms}", data, STATES | {"thresholds": 20, "draws": 100} | options


def assert_invariant(first, second, of_errors=0.02):
    ours, theirs = (fit.tidy(QUANTILES, by="event") for fit in (first, second))
    scale = theirs.std_error.fillna(theirs.std_error.median())
    assert scale.max() > 0 and ((ours.estimate - theirs.estimate).abs() <= 0.001 * scale).all()
    np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=of_errors)


def test_the_sizes_lie_on_both_sides_of_the_fit_at_every_value():
    for size, shown in [
        ("at every value", "at every value"),
        ("at the thresholds", "at the thresholds"),
        ("more values than are fitted", "at up to about 12,000 values"),
    ]:
        formula, data, _ = study(size, 0)
        summary = drdid(formula, data, **STATES, draws=0).summary()
        assert f"estimates {shown}" in " ".join(str(summary).split())


@pytest.mark.parametrize(("seed", "size"), list(enumerate(SIZES)))
def test_units_order_counts_workers_and_saving(size, seed):
    formula, data, options = study(size, seed)
    repeated = data.loc[data.index.repeat(data.n)]
    fit = drdid(formula, repeated, **options, n_jobs=1)

    unit = 10.0 ** (18 if seed % 3 else -9)
    other = repeated.assign(x=unit * data.x, d=data.d / unit).sample(frac=1, random_state=seed)
    assert_invariant(drdid(formula, other, **options, n_jobs=2), fit)
    assert_invariant(drdid(formula, data, **options, frequency="n"), fit)
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(fit)).tidy(), fit.tidy(), check_exact=True
    )


@pytest.mark.parametrize("treated", [2, 6, 10])
@pytest.mark.parametrize("people", [1, 12])
def test_events_are_a_window_of_the_whole_fit(treated, people):
    rng = np.random.default_rng([treated, people])
    state, year, _ = np.indices((34, 14, people)).reshape(3, -1)
    y = rng.normal(size=34)[state] + rng.normal(0, 0.4, (34, 14))[state, year]
    data = pd.DataFrame({"state": state, "year": year, "y": y + rng.normal(size=len(y))})
    data = data.assign(cohort=np.where(state < treated, 6 + 3 * (state % 2), 0), half=state % 2)
    options = random_options(rng, has_covariates=False, refits=False)
    options = (
        STATES | {"thresholds": 30} | {k: options[k] for k in options.keys() & {"base", "link"}}
    )
    whole, part = (drdid("y ~ 1", data, **options, events=events) for events in (None, (-1, 2)))
    assert_invariant(part, whole.window(-1, 2), of_errors=0.05)


def test_a_step_functions_errors_do_not_depend_on_the_studys_length():
    """Ten single rows have a CDF that reaches 0.1 and 0.9 exactly."""
    rng, (state, year) = np.random.default_rng(4), np.indices((50, 40)).reshape(2, -1)
    data = {"state": state, "year": year, "cohort": 25 * (state < 10)}
    data["y"] = rng.normal(size=50)[state] + rng.normal(size=2000)
    whole, part = (drdid("y ~ 1", data, **STATES, events=events) for events in (None, (0, 3)))
    assert_invariant(part, whole.window(0, 3), of_errors=1e-6)


def test_an_outlying_row_counts_the_same_wherever_it_stands():
    data, rng = states(3000, years=2, cohorts=(2,)), np.random.default_rng(0)
    data["h"], data["w"] = rng.lognormal(0, 2, (2, 3000))
    data["y"] += 0.2 * np.log(data.h)
    first, *others = (
        drdid(
            "y ~ x + h", data.sample(frac=1, random_state=s), **STATES, weights="w", thresholds=30
        )
        for s in range(4)
    )
    for other in others:
        assert_invariant(other, first, of_errors=1e-4)
