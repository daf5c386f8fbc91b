"""Packed draws are smaller, and all but the same."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import STATES, states

from drdid import drdid
from drdid.draws import plan
from drdid.estimates.packing import STEPS, Packer

DATA = states()
OPTIONS = STATES | {"weights": "w", "inference": "multiplier", "draws": 120}


@pytest.mark.parametrize(
    "options", [{}, {"cluster": None}, {"inference": "bayesian", "draws": 30, "thresholds": 8}]
)
@pytest.mark.parametrize("formula", ["y ~ d", "y + z ~ 1"])
def test_packed_draws_are_smaller_and_all_but_the_same(formula, options, monkeypatch):
    data, options = DATA.round(1), OPTIONS | {"thresholds": 10} | options
    whole = drdid(formula, data, **options)
    monkeypatch.setattr(plan, "_MOST_UNPACKED", 0)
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
    packed = Packer(directions, np.arange(4))(estimate, estimate[:, None] + deviations)
    error = np.abs(packed.unpack()[1:] - estimate - deviations.T).max(axis=0)
    assert packed.uneven.tolist() == [1] and (packed.unpack()[0] == estimate).all()
    assert (error <= np.abs(deviations).max(axis=1) / STEPS / 2).all()
