"""Shared totals, sparse sums and few directions are shortcuts, and change no result."""

import numpy as np
import pandas as pd
import pytest
from helpers import STATES, assert_same, states

from drdid import drdid
from drdid.numerics.algebra import pseudo_inverse
from drdid.schemes.placebo import units
from drdid.schemes.placebo.variances import fit_variances

DATA = states()
OPTIONS = STATES | {"weights": "w", "inference": "multiplier", "thresholds": 20, "draws": 120}


def test_few_directions_give_the_draws_that_joint_outcomes_compute_in_full():
    alone, joint = (drdid(f"{y} ~ d", DATA, **OPTIONS) for y in ("y", "y + z"))
    assert_same(alone, joint["y"], 1e-5)
    pd.testing.assert_frame_equal(alone.coef(), joint["y"].coef(), atol=1e-5)


def test_a_comparison_is_the_two_by_two_of_its_rows():
    options = OPTIONS | {"thresholds": np.linspace(-3, 5, 9), "draws": 0}
    data = states(years=7)
    whole = drdid("y ~ d + x", data, **options).cdf(by="cell").query("cohort == 4 and period == 6")
    part = drdid("y ~ d + x", data.query("cohort in (0, 4) and year in (3, 6)"), **options).cdf()
    np.testing.assert_allclose(whole.estimate, part.estimate, atol=1e-8)


def moved_by(value, before, after, weights):
    """Whole weights stand for repeated units, which pair off in order."""
    earlier, later = (np.sort(np.repeat(values, weights)) for values in (before, after))
    changes = pd.Series(later - earlier).groupby(earlier).mean()
    return value + np.interp(value, changes.index, changes)


@pytest.mark.parametrize("size", [3, 4, 11, 30, 450])
@pytest.mark.parametrize("decimals", [0, 1, 8])
def test_moving_each_unit_by_the_others_is_a_loop_that_leaves_one_out(size, decimals):
    rng = np.random.default_rng(size)
    before, after = rng.normal(size=(2, size)).round(decimals)
    weights = rng.integers(1, 4, size)
    expected = [
        moved_by(before[unit], *(np.delete(part, unit) for part in (before, after, weights)))
        for unit in range(size)
    ]
    moved = units.moved_by_the_others(units.Units(before, weights), units.Units(after, weights))
    np.testing.assert_allclose(moved, expected, atol=1e-10)


def test_equal_sizes_give_the_variances_that_nearly_equal_ones_do():
    squares, shares = np.random.default_rng(0).chisquare(1, 12), np.array([0.3, 0.7])
    equal, near = (
        fit_variances(squares, 1.0, np.ones(12), np.full(2, size), shares) for size in (1, 1 + 1e-9)
    )
    np.testing.assert_allclose(np.hstack(equal), np.hstack(near), rtol=1e-5)


@pytest.mark.parametrize("size", [3, 13, 40])
@pytest.mark.parametrize("lost", [0, 2])
def test_pseudo_inverses_are_numpys(size, lost):
    roots = np.random.default_rng(size).normal(size=(4, size, 3 * size))
    roots[:, :lost] = roots[:, -1:]
    matrices = roots @ roots.transpose(0, 2, 1)
    expected = np.linalg.pinv(matrices, 1e-12, hermitian=True)
    np.testing.assert_allclose(pseudo_inverse(matrices, 1e-12), expected, atol=1e-10)


def test_threads_share_comparisons_without_changing_a_digit():
    assert_same(*(drdid("y ~ d + x", DATA, **OPTIONS, n_jobs=n) for n in (1, 2)), 0)


@pytest.mark.parametrize("link", ["logit", "probit", "identity"])
@pytest.mark.parametrize("others", ["", " + x | x | 1"])
def test_sparse_dummies_give_what_dense_ones_do(others, link):
    data = DATA.query("year in (2, 3) and cohort in (0, 3)").assign(job=lambda d: d.index % 16)
    formulas = (f"y ~ C(job{contrast}){others}" for contrast in ("", ", contr.poly"))
    assert_same(*(drdid(formula, data, **OPTIONS, link=link) for formula in formulas), 1e-5)
