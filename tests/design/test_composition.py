"""Holding a column's shares, against the changes within states and a known effect."""

import numpy as np
import pytest
from helpers import STATE_DESIGN, state_survey

from drdid import drdid, load

PLAIN = {"link": "identity", "rearrange": False, "draws": 0}


@pytest.fixture(scope="module")
def thinned():
    """No effect, but the poor treated states' later samples are a third as large."""
    data, rng = state_survey(60, 30, 3, 3, rows=60)
    is_poor = (data.d == 1) & (data.a < 0)
    data = data.assign(x=rng.normal(size=len(data)), e=rng.integers(0, 2, len(data)))
    return data[~is_poor | (rng.random(len(data)) < 1 / 3)]


def test_moving_shares_are_warned_of_with_the_number_that_holding_them_gives(thinned, tmp_path):
    moved = drdid("y ~ 1", thinned, **STATE_DESIGN, draws=200)
    held = drdid("y ~ 1", thinned, **STATE_DESIGN, draws=200, composition="state")
    (note,) = (note for note in moved.notes if "composition='state'" in note)
    promised = float(note.split("about ")[1].split(". Pass")[0])
    assert moved.att().conf_low.item() > 0 and not any("shares of the" in n for n in held.notes)
    assert promised == pytest.approx(held.att().estimate.item(), abs=0.03)
    assert held.att().conf_low.item() < 0 < held.att().conf_high.item()
    held.save(tmp_path / "fit")
    assert str(load(tmp_path / "fit").summary()) == str(held.summary())


def test_the_plain_mean_averages_the_changes_within_states(thinned):
    fit = drdid("y ~ 1", thinned, **STATE_DESIGN, **PLAIN, composition="state")
    means = thinned.groupby(["state", "t"]).y.mean().unstack()
    change, later = means[3] - means[2], thinned[thinned.t == 3].groupby("state").size()
    expected = np.average(change[:30], weights=later[:30]) - change[30:].mean()
    assert fit.att().estimate.item() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ x"},
        {"formula": "y + x ~ 1"},
        {"method": "pooled"},
        {"method": "cic"},
        {"method": "qdid"},
        {"method": "shift"},
        {"base": "all", "control": "not_yet"},
        {"eligible": "e"},
        {"subgroup": "e"},
    ],
    ids=str,
)
def test_the_weight_of_a_state_in_an_earlier_period_changes_nothing(thinned, options):
    options = {"formula": "y ~ 1", "thresholds": 20, "draws": 0} | options
    options |= {"weights": "w", "composition": "state"} | STATE_DESIGN
    tilt = np.where((thinned.g > 0) & (thinned.t == 2), np.exp(thinned.a), 1.0)
    tilt /= thinned.assign(w=tilt).groupby(["g", "t", "e"]).w.transform("mean")
    even, tilted = (drdid(data=thinned.assign(w=w), **options).tidy().estimate for w in (1.0, tilt))
    assert tilted.to_numpy() == pytest.approx(even.to_numpy(), abs=0.01)


def test_a_state_that_lacks_a_wave_is_left_out_and_named(thinned):
    gappy = thinned[(thinned.state != 4) | (thinned.t != 3)]
    fit, without = (
        drdid("y ~ 1", data, **STATE_DESIGN, **PLAIN, composition="state")
        for data in (gappy, thinned[thinned.state != 4])
    )
    assert any("1 level of 'state' (4)" in note for note in fit.notes)
    assert fit.att().estimate.item() == pytest.approx(without.att().estimate.item())


def test_places_trends_cancel_in_a_triple_difference_with_unequal_eligible_shares():
    data, rng = state_survey(40, 20, 2, 2, rows=400, level=0, noise=0.3)
    data["e"] = rng.random(len(data)) < np.where(data.state % 2, 0.7, 0.25)
    data["y"] += data.d * (data.state % 2)
    moved, held = (
        drdid("y ~ 1", data, **STATE_DESIGN, **PLAIN, eligible="e", composition=column)
        for column in (None, "state")
    )
    assert moved.att().estimate.item() > 0.35 and abs(held.att().estimate.item()) < 0.04


def test_synthetic_weights_hold_the_shares_unasked():
    data, rng = state_survey(30, 4, 12, 10, level=2, noise=0.02)
    data["w"] = np.exp(0.2 * rng.normal(size=(12, 30)).cumsum(axis=0)).ravel()
    data["y"] += data.d + 5 * (data.state == 0)
    for rows in (data, data[(data.state > 0) | (data.t < 11)]):
        fit = drdid("y ~ 1", rows, **STATE_DESIGN, control="synthetic", weights="w", draws=0)
        assert fit.att().estimate.item() == pytest.approx(1, abs=0.04)


def test_a_path_that_is_net_of_covariates_says_so():
    data, rng = state_survey(30, 1, 12, 10)
    data["x"] = rng.normal(size=len(data))
    ax = np.ravel(drdid("y ~ x", data, **STATE_DESIGN, control="synthetic").plot("paths"))[0]
    assert "net of covariates" in ax.get_ylabel()
