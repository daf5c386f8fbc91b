"""Single precision is within 0.02 standard errors of the exact fit, and 2% of its errors."""

import numpy as np
import pytest
from helpers import STATES, states

from drdid import drdid
from drdid.solver import precision
from drdid.solver.expansions import Turned

OPTIONS = STATES | {"weights": "w", "inference": "multiplier", "thresholds": 30, "draws": 120}


def survey():
    data, rng = states(20_000), np.random.default_rng(1)
    data["heavy"] = rng.lognormal(0, 1.5, len(data))
    data["rare"] = (rng.random(len(data)) < 0.005).astype(int)
    data["far"] = 1e6 + data.x
    return data.assign(
        strong=data.y + 4 * data.x,
        skewed=data.y + 0.3 * data.heavy,
        lifted=data.y + 3 * data.rare,
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ d + x", {}),
        ("strong ~ x + d", {}),
        ("skewed ~ heavy + x", {}),
        ("lifted ~ rare + x", {}),
        ("y ~ far", {"cluster": None}),
        ("y ~ C(d) | x | 1", {"base": "all"}),
        ("y ~ x", {"control": "not_yet", "method": "pooled", "events": (0, 0)}),
        ("strong ~ x", {"link": "probit"}),
        ("skewed ~ heavy", {"link": "cloglog"}),
        ("y + z ~ d", {"thresholds": 8}),
    ],
)
def test_single_precision_moves_no_number_that_matters(formula, options, monkeypatch):
    def effects(most_exact_work):
        monkeypatch.setattr(precision, "_MOST_EXACT_WORK", most_exact_work)
        return drdid(formula, survey(), **(OPTIONS | options)).tidy(by="event")

    exact, fast = effects(np.inf), effects(0)
    assert not fast.estimate.equals(exact.estimate)
    assert (abs(fast.estimate - exact.estimate) / exact.std_error).max() < 0.02
    np.testing.assert_allclose(fast.std_error, exact.std_error, rtol=0.02)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ d + x", {}),
        ("y ~ C(d) | x | 1", {"base": "all"}),
        ("y ~ d", {"control": "not_yet", "method": "pooled"}),
    ],
)
def test_the_shared_first_step_changes_no_estimate(formula, options, monkeypatch):
    started, first_step = [], Turned.first_step

    def watched(self, coefficients, *arguments):
        before = coefficients.copy()
        first_step(self, coefficients, *arguments)
        started.append((coefficients != before).any())

    monkeypatch.setattr(precision, "_MOST_EXACT_WORK", 0)
    monkeypatch.setattr(Turned, "first_step", watched)
    shared = drdid(formula, survey(), **OPTIONS, **options).cdf(by="cell")
    monkeypatch.setattr(Turned, "first_step", lambda *_: None)
    alone = drdid(formula, survey(), **OPTIONS, **options).cdf(by="cell")
    assert any(started)
    assert (abs(shared.estimate - alone.estimate) / alone.std_error).max() < 0.02
