"""Placebo errors of the mean, against the closed form of the plain difference in differences."""

import numpy as np
import pytest
from helpers import STATE_DESIGN, state_survey

from drdid import drdid


@pytest.mark.parametrize("firms", [3, 10, 100])
def test_lasting_differences_between_a_states_firms_are_no_noise(firms):
    errors = []
    for seed in range(5):
        data, rng = state_survey(40, 3, 2, 2, rows=firms, seed=seed, level=0, noise=0.1)
        data["y"] += 2 * rng.normal(size=40 * firms)[data.id]
        errors.append(drdid("y ~ 1", data, **STATE_DESIGN, id="id", draws=200).att().std_error[0])
    plain = 0.1 * np.sqrt(2 / firms * (1 / 3 + 1 / 37))
    assert 0.8 < np.median(errors) / plain < 1.7  # The logit's own spread is up to 1.3 times it.


def test_a_small_treated_state_among_larger_controls_has_its_own_noise():
    errors = []
    for seed in range(15):
        data, _ = state_survey(31, 1, 2, 2, rows=[4] + [20] * 30, seed=seed, level=0.3)
        errors.append(drdid("y ~ 1", data, **STATE_DESIGN, draws=200).att().std_error[0])
    assert np.median(errors) == pytest.approx(np.sqrt(2 / 4 + 2 / 600), rel=0.25)


def test_the_error_follows_the_treateds_spread_and_not_their_effect():
    data, _ = state_survey(30, 2, 2, 2, rows=15, level=0)
    alike, wider, moved = (
        drdid("y ~ 1", data.assign(y=y), **STATE_DESIGN, method="shift").att().std_error[0]
        for y in (data.y, data.y * np.where(data.g > 0, 3, 1), data.y + 5 * data.d)
    )
    assert wider > 2.4 * alike and moved == pytest.approx(alike, rel=0.1)
