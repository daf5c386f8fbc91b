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
from drdid.numerics.caching import MEMO_BYTES, Memo, shared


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


def test_a_memo_drops_what_was_longest_unused_and_travels_empty():
    made, memo = [], Memo()

    @shared
    def array(name):
        made.append(name)
        return np.zeros(MEMO_BYTES // 20)  # There is room for two.

    with memo.in_use():
        for name in "abacab":
            array(name)
    with pickle.loads(pickle.dumps(memo)).in_use():
        array("b")
    array("b")
    assert "".join(made) == "abcbbb"


def test_draws_are_freed_without_waiting_for_the_collector():
    def n_contrasts():
        return sum(type(each) is Contrast for each in gc.get_objects())

    gc.disable()
    try:
        fit, before = drdid("y ~ 1", states(), **STATES, draws=20), n_contrasts()
        assert fit.test("pretrend").p_value.notna().all()
        assert n_contrasts() == before
        fit.summary()
        loaded = pickle.loads(pickle.dumps(fit))
        held = [weakref.ref(each._record) for each in (fit, loaded)]
        del fit, loaded
        assert [each() for each in held] == [None, None]
    finally:
        gc.enable()
