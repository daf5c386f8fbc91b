"""The quick array steps give what numpy's own do."""

import numpy as np
import pytest

from drdid.numerics.arrays import accumulate, clip_and_sort, repeated
from drdid.numerics.tally import at_or_below


@pytest.mark.parametrize("shape", [(4, 5, 3), (4, 5, 300), (1, 2, 200)])
@pytest.mark.parametrize("axes", [(0,), (0, 1), (1, 2)])
def test_accumulating_is_a_cumulative_sum(shape, axes):
    expected = table = np.random.default_rng(0).normal(size=shape)
    for axis in axes:
        expected = expected.cumsum(axis=axis)
    np.testing.assert_array_equal(accumulate(table, axes), expected)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_rearranging_clips_and_sorts(kind):
    cdfs = np.random.default_rng(0).normal(0.5, 0.5, (20, 70)).astype(kind)
    cdfs[:, :3] = -0.0, 1e-42, -np.inf
    expected = np.sort(cdfs.clip(0, 1))
    np.testing.assert_array_equal(clip_and_sort(cdfs), expected, strict=True)


def test_a_repeated_column_cannot_be_written_to():
    column = np.arange(12.0).reshape(4, 3)[:, 1:2]
    np.testing.assert_array_equal(repeated(column, 5), np.broadcast_to(column, (4, 5)))
    with pytest.raises(ValueError, match="read-only"):
        repeated(column, 5)[0, 0] = 1.0


@pytest.mark.parametrize("n_rows", [0, 3, 500])
def test_rows_at_or_below_thresholds(n_rows):
    bins, thresholds = np.random.default_rng(0).integers(9, size=n_rows), np.array([0, 4, 4, 8])
    np.testing.assert_array_equal(at_or_below(bins, thresholds, 9), bins[:, None] <= thresholds)
