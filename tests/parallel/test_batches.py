"""How comparisons are cut into batches, and how a batch reaches another process."""

import pickle

import joblib
import numpy as np
import pytest

from drdid import pipeline
from drdid.parallel.parcels import Parcel


@pytest.mark.parametrize("seed", range(20))
def test_batches_hold_every_comparison_once_and_none_is_empty(seed):
    rng = np.random.default_rng(seed)
    work = 1 + rng.lognormal(0, 4, rng.integers(1, 30)).astype(int)
    for number in (1, 2, 7, 16, 40):
        batches = [range(len(work))[at] for at in pipeline._of_equal_work(work.cumsum(), number)]
        assert [at for batch in batches for at in batch] == list(range(len(work)))
        assert len(batches) == min(number, len(work)) and all(batches)


def test_batches_have_about_equal_work():
    work = np.arange(100, 0, -1)
    sums = [work[at].sum() for at in pipeline._of_equal_work(work.cumsum(), 4)]
    assert np.ptp(sums) <= 2 * work.max()


def arrays():
    cube = np.random.default_rng(0).normal(size=(60, 70, 80))
    layouts = [cube, cube.T, cube.swapaxes(0, 1), cube[::2], cube.astype(np.float16), cube > 0]
    return [*layouts, *(each[:3, :4] for each in layouts), np.empty((0, 3))]


def test_a_parcel_keeps_arrays_of_every_size_and_layout():
    sent = Parcel(arrays())
    (returned,) = joblib.Parallel(2)([joblib.delayed(pickle.loads)(pickle.dumps(sent))])
    (through_joblib,) = joblib.Parallel(2)([joblib.delayed(tuple)([sent])])[0]
    for each in (returned, through_joblib):
        for found, expected in zip(each.content, sent.content, strict=True):
            np.testing.assert_array_equal(found, expected, strict=True)


def test_a_parcel_leaves_a_large_array_for_joblib_to_share():
    large, small = np.zeros(200_000), np.zeros(100)
    _, (packed, outside) = Parcel([large, small]).__reduce__()
    assert len(outside) == 1 and outside[0] is large and len(packed) < 2000
