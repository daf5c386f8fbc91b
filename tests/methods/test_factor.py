"""Partialling a factor out gives what the whole Hessian gives."""

import numpy as np
import pytest
from helpers import STATES, states

from drdid import drdid
from drdid.core import cells
from drdid.methods.regression import factor
from drdid.numerics.arrow import Arrow

BY_ROW = {"cohort": "cohort", "time": "year"}


@pytest.fixture(scope="module")
def jobs():
    data, rng = states(rows=7000, n_states=36, years=3, cohorts=(2, 3)), np.random.default_rng(1)
    job = rng.choice(30, len(data), p=np.arange(1, 31) / 465)
    shift = rng.normal(size=30)[job] * (0.5 + 0.1 * data.year) + 3.0 * (data.cohort == 3)
    return data.assign(
        job=job, y=data.y + shift, x=1e4 * data.x + 2e6, young=rng.integers(2, size=len(data))
    )


@pytest.mark.parametrize(
    ("formula", "more"),
    [
        ("y ~ C(job)", STATES | {"weights": "w"}),
        ("y ~ x + C(job) + C(d)", BY_ROW),
        ("y ~ x + C(job) | x | 1", STATES | {"link": "probit"}),
        ("y ~ C(job)", STATES | {"control": "not_yet", "base": "all"}),
        ("y ~ C(job) | 1 | 1", STATES | {"link": "identity"}),
        ("y ~ C(job)", STATES | {"penalty": 1e6, "method": "pooled"}),
        ("y ~ C(job)", STATES | {"eligible": "young"}),
        ("y ~ C(job)", BY_ROW | {"inference": "empirical", "draws": 4}),
        ("y + z ~ C(job)", STATES | {"dependence": "1", "thresholds": 6}),
    ],
)
def test_no_number_depends_on_it(jobs, formula, more, monkeypatch):
    def fitted():
        fit = drdid(formula, jobs, **({"draws": 60, "thresholds": 12, "events": (0, 0)} | more))
        return fit.tidy(), (fit["y"] if "z" in formula else fit).coef()

    used, factorise = [], Arrow.factorise
    monkeypatch.setattr(Arrow, "factorise", lambda *given: used.append(1) or factorise(*given))
    quick = fitted()
    assert used
    monkeypatch.setattr(factor, "FEWEST_LEVELS", 1000)
    monkeypatch.setattr(cells, "_MOST_NONZERO", 0.0)
    for ours, whole in zip(quick, fitted(), strict=True):
        assert ours.std_error.isna().equals(whole.std_error.isna())
        for column in ("estimate", "std_error"):
            assert ((ours[column] - whole[column]).abs() / whole.std_error).max() < 1e-3


def test_an_arrow_is_solved_as_the_whole_matrix_is():
    rng = np.random.default_rng(0)
    arrow = Arrow(np.array([0, 5, 10]), np.array([[1, 6], [2, 7], [3, 8], [4, 9]]))
    (rows, columns), whole = arrow.entries, np.zeros((11, 11))
    whole[rows, columns] = rng.normal(size=len(rows))
    whole = whole + whole.T + 20 * np.eye(11)
    whole[10, 10], right = 1.0, rng.normal(size=(10, 3))
    expected = np.linalg.solve(whole[:10, :10] - np.outer(whole[10, :10], whole[10, :10]), right)
    found = arrow.factorise(whole[rows, columns, None]).solve_in_place(right[None].copy())
    np.testing.assert_allclose(found[0], expected)
