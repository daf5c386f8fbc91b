"""Packed draws are smaller, and all but the same."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import STATES, lasting_differences, states

from drdid import datasets, drdid
from drdid.core.draws import STEPS, Packer, coarse, unpacked
from drdid.core.jumps import Jumps, StackedJumps
from drdid.core.multipliers import Directions
from drdid.results.loading import result_of
from drdid.schemes import choice
from drdid.schemes.fits import ShiftedBins

DATA = states()
OPTIONS = STATES | {"weights": "w", "inference": "multiplier", "draws": 120}


@pytest.mark.parametrize(
    "options", [{}, {"cluster": None}, {"inference": "bayesian", "draws": 30, "thresholds": 8}]
)
@pytest.mark.parametrize("formula", ["y ~ d", "y + z ~ 1"])
def test_packed_draws_are_smaller_and_all_but_the_same(formula, options, monkeypatch):
    data, options = DATA.round(1), OPTIONS | {"thresholds": 10} | options
    whole = drdid(formula, data, **options)
    monkeypatch.setattr(choice, "_MOST_UNPACKED", 0)
    packed = drdid(formula, data, **options)
    first, second = (own.tidy([0.5], by="event").query("term != 'q0.5'") for own in (packed, whole))
    np.testing.assert_array_equal(first.estimate, second.estimate)
    np.testing.assert_allclose(first.std_error, second.std_error, rtol=0.01)
    saved = pickle.dumps(packed)
    assert len(saved) < len(pickle.dumps(whole)) or options["draws"] < 100
    pd.testing.assert_frame_equal(pickle.loads(saved).tidy(), packed.tidy(), check_exact=True)


@pytest.mark.parametrize("seed", range(5))
def test_packing_errs_by_half_a_step_at_most(seed):
    rng = np.random.default_rng(seed)
    directions, estimate = rng.normal(size=(9, 200)).astype(np.float32), rng.random(6)
    deviations = rng.normal(size=(6, 4)) @ directions[:4] * 10.0 ** rng.integers(-6, 3, (6, 1))
    deviations[0], deviations[1] = 0.0, deviations[1].clip(0)
    packed = Packer(Directions(directions, np.arange(4)), 200)(
        estimate, estimate[:, None] + deviations
    )
    error = np.abs(unpacked(packed)[1:] - estimate - deviations.T).max(axis=0)
    assert packed.uneven.tolist() == [1] and (unpacked(packed)[0] == estimate).all()
    assert (error <= np.abs(deviations).max(axis=1) / STEPS / 2).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_cdf_of_a_few_rows_keeps_its_flat_parts_and_its_jumps(seed):
    rng, grid = np.random.default_rng(seed), np.linspace(-3, 3, 100)
    cdfs = (rng.normal(size=(51, 1, 3)) <= grid[:, None]).mean(axis=2)
    restored = unpacked(Jumps.of(cdfs[0], cdfs[1:].T))
    np.testing.assert_allclose(restored, cdfs, atol=2.0**-15)
    assert (restored[0] == cdfs[0]).all() and (
        restored[cdfs == cdfs[0]] == cdfs[cdfs == cdfs[0]]
    ).all()
    assert Jumps.of(cdfs[0], rng.random((100, 50))) is None


@pytest.mark.parametrize("seed", range(6))
def test_landed_rows_give_the_jumps_of_their_cdfs(seed):
    rng, grid = np.random.default_rng(seed), np.arange(100)
    bins, weights = rng.integers(20, 30, (1 + seed % 3, 40)), rng.uniform(1, 3, 1 + seed % 3)
    centre, estimate = ((grid >= rng.integers(20, 30, (2, 1))).mean(axis=0) for _ in range(2))
    landed = ShiftedBins(bins, weights, centre)
    expected = np.average(bins[:, :, None] <= grid, 0, weights) + (estimate - centre)
    np.testing.assert_allclose(landed.around(estimate[:, None]).T, expected, atol=1e-11)
    np.testing.assert_allclose(unpacked(Jumps.of_rows(estimate, landed))[1:], expected, atol=2**-15)


def test_packing_leaves_the_errors_of_cohorts_of_one_unit_alone(monkeypatch):
    data = datasets.simulate_staggered(units=200, periods=5, cohorts=(3, 4))
    first_of_cohort = data.id == data.groupby("cohort").id.transform("min")
    data = data[first_of_cohort | (data.cohort == 0)]
    options = {"cohort": "cohort", "time": "period", "id": "id", "draws": 200}
    whole = drdid("y ~ 1", data, **options).tidy(by="cell")
    monkeypatch.setattr(choice, "_MOST_UNPACKED", 0)
    packed = drdid("y ~ 1", data, **options).tidy(by="cell")
    np.testing.assert_allclose(packed.std_error, whole.std_error, rtol=0.02)


@pytest.mark.parametrize(
    ("people", "effect", "options"),
    [
        (20_000, 0.0, {}),
        (20_000, 0.7, {}),
        (2_000, 0.0, {"inference": "bayesian"}),
        (4_000, 0.7, {"link": "identity", "rearrange": False}),
    ],
)
def test_packing_keeps_an_error_far_below_the_two_cdfs_own(people, effect, options, monkeypatch):
    def errors(most_unpacked):
        monkeypatch.setattr(choice, "_MOST_UNPACKED", most_unpacked)
        fit = drdid("y ~ 1", data, **STATES | {"draws": 500, "thresholds": 50} | options)
        return fit.tidy(by="event").std_error

    data = lasting_differences(people, noise=0.02, effect=effect)
    np.testing.assert_allclose(errors(0), errors(np.inf), rtol=0.02)


def test_packing_keeps_the_error_of_a_difference_between_subgroups(monkeypatch):
    def error(most_unpacked):
        monkeypatch.setattr(choice, "_MOST_UNPACKED", most_unpacked)
        options = {"draws": 500, "thresholds": 50, "inference": "placebo", "subgroup": "half"}
        return drdid("y ~ 1", data, **STATES | options).compare(1, 0, by="event").std_error

    data = lasting_differences(40_000, noise=0.1)
    shocks = np.random.default_rng(0).normal(0, 0.5, (24, 5))[data.state, data.year]
    data = data.assign(y=data.y + shocks, half=data.index // 4 % 2)
    np.testing.assert_allclose(error(0), error(np.inf), rtol=0.02)


@pytest.mark.parametrize("share", [1.0, 0.01, 2.0**-10])
def test_finer_steps_take_longer_integers(share):
    rng = np.random.default_rng(0)
    directions = Directions(rng.normal(size=(4, 200)).astype(np.float32), np.arange(4))
    draws = rng.normal(size=(6, 4)) @ directions.to_draws + 0.3 * rng.normal(size=(6, 200))
    packed = Packer(directions, 200, share)(np.zeros(6), draws)
    error = np.abs(unpacked(packed)[1:] - draws.T).max(axis=0)
    assert (error <= share * draws.std(axis=1) / STEPS).all()


@pytest.mark.parametrize("seed", range(20))
def test_the_drawn_weight_of_a_single_cluster_is_never_rounded_to_zero(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.lognormal() * np.append(1.0, np.maximum(1 + rng.normal(size=200), 0.01))
    packed = coarse(sizes, of_weight=True)
    assert packed[0] == sizes[0] and len(set(packed)) < len(set(sizes))
    np.testing.assert_allclose(packed, sizes, rtol=1 / STEPS)


@pytest.mark.parametrize("seed", range(4))
def test_stacked_jumps_sum_as_their_arrays_do(seed):
    rng, grid = np.random.default_rng(seed), np.append(np.linspace(-3, 3, 99), np.inf)
    cdfs = (rng.normal(size=(5, 31, 1, 2)) <= grid[:, None]).mean(axis=3)
    cdfs[3, 7, 80], cdfs[4, 9, -1] = 0.25, 0.5  # One draw falls, and one does not end at one.
    cdfs[3, 7, 79] = 1.0
    layouts = (np.ascontiguousarray, np.asfortranarray)
    parts = [Jumps.of(cdf[0], layouts[at % 2](cdf[1:].T)) for at, cdf in enumerate(cdfs)]
    stacked = StackedJumps.of(parts)
    assert stacked.are_cdfs().tolist() == [True, True, True, False, False]
    shares, values = rng.random((5, 30)) * stacked.are_cdfs()[:, None], rng.normal(size=(5, 100))
    errors, means = stacked.errors(shares, values)
    whole = (cdfs[:, 1:] - cdfs[:, :1]) * shares[:, :, None]
    np.testing.assert_allclose(errors, whole.sum(axis=0), atol=1e-10)
    np.testing.assert_allclose(
        means, np.einsum("pbk,pk->b", np.diff(whole, prepend=0), values), atol=1e-9
    )
    assert not errors[:, -1].any()


def test_rounding_a_jump_does_not_make_a_cdf_fall():
    estimate, draws = np.repeat([0.0, 1 / 3, 1.0], [50, 1, 49]), np.zeros((100, 30))
    draws[60:] = 1.0
    stacked = StackedJumps.of([Jumps.of(estimate, draws), Jumps.of(estimate, 1.001 * draws)])
    assert stacked.are_cdfs(slack=1).tolist() == [True, False]
    assert not stacked.are_cdfs().any()


def test_summing_jumps_changes_no_table(monkeypatch):
    data = datasets.simulate_staggered(units=80, periods=4, cohorts=(3, 4))
    data = data[
        (data.groupby(["cohort", "period"]).cumcount() < data.cohort - 1) | (data.cohort == 0)
    ]
    monkeypatch.setattr(choice, "_MOST_UNPACKED", 0)
    options = {"cohort": "cohort", "time": "period", "id": "id", "inference": "multiplier"}
    fit = drdid("y ~ 1", data, **options, draws=100)
    record = fit._record
    assert any(isinstance(c.outcomes[0].counterfactual.stored, Jumps) for c in record.comparisons)
    unpacking = result_of(replace(record, options=replace(record.options, sum_jumps=False)))
    pd.testing.assert_frame_equal(fit.tidy(by="event"), unpacking.tidy(by="event"), rtol=1e-4)
