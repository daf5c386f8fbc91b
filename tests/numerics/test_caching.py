"""Sharing work among comparisons changes no digit, and holds only so much."""

import gc
import pickle
import weakref
from contextlib import nullcontext

import numpy as np
import pytest
from helpers import STATES, assert_same, states

from drdid import datasets, drdid
from drdid.inference.contrast import Contrast
from drdid.numerics import caching
from drdid.numerics.caching import Memo, shared
from drdid.parallel.collector import no_collection
from drdid.parallel.parcels import Parcel


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 1", {"inference": "multiplier"}),
        ("y ~ d", {"inference": "placebo", "control": "not_yet"}),
        ("y ~ 1", {"cluster": None, "base": "all"}),
    ],
)
def test_a_fit_is_the_same_without_the_memo(formula, options, monkeypatch):
    def fit():
        data = states(1500, n_states=36, years=4, cohorts=(3, 4))
        return drdid(formula, data, **(STATES | {"thresholds": 12, "draws": 100} | options))

    remembering = fit()
    monkeypatch.setattr(Memo, "in_use", lambda _: nullcontext())
    assert_same(remembering, fit(), 0)


@pytest.mark.parametrize("inference", ["multiplier", "placebo", "bayesian"])
def test_cohorts_of_one_unit_are_the_same_without_the_memo(inference, monkeypatch):
    def fit():
        design = {"cohort": "cohort", "time": "period", "id": "id", "inference": inference}
        return drdid("y ~ 1", data, **design, draws=100, thresholds=30)

    data = datasets.simulate_staggered(units=60, periods=5, cohorts=(3, 4, 5))
    data = data[(data.id == data.groupby("cohort").id.transform("min")) | (data.cohort == 0)]
    remembering = fit()
    monkeypatch.setattr(Memo, "in_use", lambda _: nullcontext())
    forgetting = fit()
    assert remembering.coef().equals(forgetting.coef())
    assert remembering.tidy(by="cell").equals(forgetting.tidy(by="cell"))


def test_a_memo_drops_what_was_longest_unused_and_travels_empty(monkeypatch):
    made, memo = [], Memo()

    @shared
    def array(name):
        made.append(name)
        return np.zeros(10_000)

    monkeypatch.setattr(caching, "MEMO_BYTES", 200_000)  # Room for two.
    with memo.in_use():
        for name in "abacab":
            array(name)
    with pickle.loads(pickle.dumps(memo)).in_use():
        array("b")
    array("b")
    assert "".join(made) == "abcbbb"


def test_a_parcel_shows_joblib_only_its_large_arrays_and_one_block():
    large, small = np.random.default_rng(0).random((400, 400)), np.arange(5)
    middling = np.arange(3001, dtype=np.int32), np.asfortranarray(large[:50, :40])
    parcel = Parcel([small, large, large.T, small, *middling])
    places, block = parcel.__reduce__()[1][1]
    assert [each.nbytes for each in places[:2]] == [large.nbytes] * 2
    assert 0 <= block.nbytes - sum(each.nbytes for each in middling) < 128
    opened = pickle.loads(pickle.dumps(parcel)).content
    assert all(map(np.array_equal, opened, parcel.content)) and opened[0] is opened[3]


def test_equal_small_arrays_travel_once():
    noise = np.random.default_rng(0).random(500)
    arrays = [*(noise.copy() for _ in range(50)), noise.reshape(2, -1), noise.view(np.int64)]
    packed = pickle.dumps(Parcel(arrays))
    assert len(packed) < 2 * noise.nbytes
    for opened, array in zip(pickle.loads(packed).content, arrays, strict=True):
        np.testing.assert_array_equal(opened, array, strict=True)


@pytest.mark.parametrize("was_enabled", [True, False])
def test_the_collector_is_left_as_it_was_found(was_enabled):
    (gc.enable if was_enabled else gc.disable)()
    try:
        with pytest.raises(KeyError), no_collection():
            with no_collection():
                pass
            assert not gc.isenabled()
            raise KeyError
        assert gc.isenabled() == was_enabled
    finally:
        gc.enable()


def test_draws_are_freed_without_waiting_for_the_collector():
    def n_contrasts():
        return sum(type(each) is Contrast for each in gc.get_objects())

    with no_collection():
        fit, before = drdid("y ~ 1", states(), **STATES, draws=20), n_contrasts()
        assert fit.test("pretrend").p_value.notna().all()
        assert n_contrasts() == before + 1  # That of the average effect is kept.
        fit.summary()
        loaded = pickle.loads(pickle.dumps(fit))
        held = [weakref.ref(each._record) for each in (fit, loaded)]
        del fit, loaded
        assert [each() for each in held] == [None, None]
