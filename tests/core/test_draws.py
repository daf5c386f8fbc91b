"""Stored draws give what the draws themselves would."""

import pickle

import numpy as np
import pytest
from helpers import PANEL, STATES, assert_same, lasting_differences, smooth_panel, states

from drdid import datasets, drdid
from drdid.core.draws import Draws, LinearPart, Normals, Remainder, ShiftedBins
from drdid.inference import averaging


def both_ways(monkeypatch, errors):
    """Some standard `errors`, as they are and with every draw kept whole in double precision."""

    def whole(cls, estimate, changes, normals=None, **_):
        if normals is not None and changes.shape[1] == len(normals.used):
            changes = changes @ normals.rows
        positions = np.arange(len(changes))
        return cls(
            estimate, len(changes.T), None, Remainder(positions, 1 + 0.0 * positions, changes)
        )

    stored = errors()
    monkeypatch.setattr(Draws, "of", classmethod(whole))
    return stored, errors()


@pytest.mark.parametrize(
    "options",
    [
        {"inference": "multiplier"},
        {"inference": "placebo"},
        {"cluster": None},
        {"inference": "bayesian", "draws": 30},
    ],
)
@pytest.mark.parametrize("formula", ["y ~ d", "y + z ~ 1"])
def test_storage_changes_no_standard_error(formula, options, monkeypatch):
    def errors():
        design = STATES | {"weights": "w", "draws": 120, "thresholds": 10} | options
        return drdid(formula, states(4000, 33, cohorts=(4,)).round(1), **design).tidy().std_error

    np.testing.assert_allclose(*both_ways(monkeypatch, errors), rtol=0.01)


@pytest.mark.parametrize(
    ("people", "effect", "options"),
    [
        (20_000, 0.0, {}),
        (20_000, 0.7, {}),
        (2_000, 0.0, {"inference": "bayesian"}),
        (4_000, 0.7, {"link": "identity", "rearrange": False}),
    ],
)
def test_nor_one_far_below_the_two_cdfs_own(people, effect, options, monkeypatch):
    def errors():
        fit = drdid("y ~ 1", data, **STATES | {"thresholds": 50} | options)
        return fit.tidy(by="event").std_error

    data = lasting_differences(people, noise=0.02, effect=effect)
    np.testing.assert_allclose(*both_ways(monkeypatch, errors), rtol=0.02)


def test_nor_that_of_a_difference_between_subgroups(monkeypatch):
    def errors():
        options = {"thresholds": 50, "inference": "placebo", "subgroup": "half"}
        return drdid("y ~ 1", data, **STATES | options).compare(1, 0, by="event").std_error

    data = lasting_differences(40_000, noise=0.1)
    shocks = np.random.default_rng(0).normal(0, 0.5, (24, 5))[data.state, data.year]
    data = data.assign(y=data.y + shocks, half=data.index // 4 % 2)
    np.testing.assert_allclose(*both_ways(monkeypatch, errors), rtol=0.02)


def test_nor_those_of_cohorts_of_one_unit(monkeypatch):
    def errors():
        options = {"cohort": "cohort", "time": "period", "id": "id", "draws": 200}
        return drdid("y ~ 1", data, **options).tidy(by="cell").std_error

    data = datasets.simulate_staggered(units=200, periods=5, cohorts=(3, 4))
    data = data[(data.id == data.groupby("cohort").id.transform("min")) | (data.cohort == 0)]
    np.testing.assert_allclose(*both_ways(monkeypatch, errors), rtol=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_linear_errors_are_kept_as_loadings_and_the_others_as_a_remainder(seed):
    rng = np.random.default_rng(seed)
    normals = Normals(rng.normal(size=(9, 200)).astype(np.float32), np.arange(2, 6))
    errors = rng.normal(size=(6, 4)) @ normals.rows * 10.0 ** rng.integers(-6, 0, (6, 1))
    errors[0], errors[1] = 0.0, errors[1].clip(0)
    draws = Draws.of(estimate := rng.random(6), errors, normals)
    assert draws.remainder.positions.tolist() == [1] and (draws.values[0] == estimate).all()
    lost = np.abs(draws.errors() - errors.T).max(axis=0)
    assert (lost <= np.abs(errors).max(axis=1) * [0, 2**-10, *[1e-6] * 4]).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_drawn_cdf_that_just_reaches_a_level_still_does(seed):
    rng, grid = np.random.default_rng(seed), np.linspace(-3, 3, 100)
    cdfs = (rng.normal(size=(51, 1, 10)) <= grid[:, None]).mean(axis=2)
    restored = Draws.of(cdfs[0], (cdfs[1:] - cdfs[0]).T).values
    assert (restored >= cdfs - 1e-12).all() and (restored <= cdfs + 2**-10).all()
    assert (restored[cdfs == cdfs[0]] == cdfs[cdfs == cdfs[0]]).all()


@pytest.mark.parametrize("seed", range(6))
def test_the_bins_of_a_few_rows_give_their_cdfs_and_means_exactly(seed):
    rng, grid = np.random.default_rng(seed), np.arange(100)
    bins, weights = rng.integers(20, 30, (1 + seed % 3, 40)), rng.uniform(1, 3, 1 + seed % 3)
    centre, estimate = ((grid >= rng.integers(20, 30, (2, 1))).mean(axis=0) for _ in range(2))
    rows = ShiftedBins(bins, weights[:, None] / weights.sum(), centre)
    expected = np.average(bins[:, :, None] <= grid, 0, weights) - centre
    np.testing.assert_allclose(Draws.of_rows(estimate, rows).errors(), expected, atol=1e-12)
    values = rng.normal(size=100)
    np.testing.assert_allclose(rows.mean_errors(values), np.diff(expected, prepend=0) @ values)


def test_a_nan_does_not_pass_for_no_error():
    assert np.isnan(Draws.of(np.zeros(2), np.full((2, 5), np.nan)).values[1:]).all()


@pytest.mark.parametrize("seed", range(3))
def test_known_loadings_are_those_that_a_regression_would_find(seed):
    rng = np.random.default_rng(seed)
    normals = Normals(rng.normal(size=(9, 200)).astype(np.float32), np.arange(2, 6))
    loadings = rng.normal(size=(8, 4)) * (np.arange(8) != 3)[:, None]
    errors = loadings @ normals.rows
    errors[[0, 7]] = np.abs(errors[[0, 7]])
    known = LinearPart(np.arange(1, 6), loadings[1:6])
    told, found = (Draws.of(np.zeros(8), errors, normals, known=k) for k in (known, None))
    np.testing.assert_allclose(told.errors(), found.errors(), atol=1e-6)
    np.testing.assert_allclose(told.errors().T, errors, atol=1e-2)
    assert told.remainder.positions.tolist() == [0, 7] and not told.errors()[:, 3].any()


@pytest.mark.parametrize(("formula", "link"), [("y ~ x", "logit"), ("y ~ 1", "identity")])
def test_an_average_is_the_same_in_batches_of_any_size(formula, link, monkeypatch):
    data = states(3000)
    data = data[(data.cohort != 5) | (data.index % 40 == 0)]  # A cohort that is not sorted alone.
    fit = drdid(formula, data, **STATES, link=link, thresholds=30, draws=60)
    alone = pickle.loads(pickle.dumps(fit))
    fit.cdf()  # Its contrast is kept.
    monkeypatch.setattr(averaging, "_BATCH", 1)
    assert_same(fit, alone, 1e-10)


def test_a_coefficient_that_moves_only_by_rounding_changes_no_band():
    data = smooth_panel()
    options = PANEL | {"link": "identity", "thresholds": np.linspace(-6, 6, 25)}
    one, other = (
        drdid("y ~ x", data.assign(x=unit * data.x), **options).coef().query("term == 'Intercept'")
        for unit in (1, 3)
    )
    assert (one.std_error < 1e-12).any()
    np.testing.assert_allclose(one.band_high, other.band_high, atol=1e-10)
