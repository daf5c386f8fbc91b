"""The quicker searches agree with numpy's, ties and ends included."""

import numpy as np
import pytest

from drdid.solver.searching import counts_below, search


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("size", "n_points"), [(1, 3), (2, 1), (99, 5), (99, 140), (64, 2)])
def test_counts_in_sorted_rows(seed, size, n_points):
    rng = np.random.default_rng(seed)
    rows, points = np.sort(rng.integers(10, size=(7, size))) / 9, rng.integers(-1, 12, n_points) / 9
    expected = [row.searchsorted(points) for row in rows]
    np.testing.assert_array_equal(counts_below(rows, points), expected)


@pytest.mark.parametrize("seed", range(6))
def test_the_indexed_search(seed):
    rng = np.random.default_rng(seed)
    table = rng.lognormal(0, 3, rng.integers(1, 900)).cumsum()
    table *= rng.integers(1, 200) / table[-1]
    near = [np.nextafter(table, 0), table, np.nextafter(table[:-1], np.inf)]
    points = rng.choice(np.concatenate([*near, rng.uniform(0, table[-1], 500)]), (50, 100))
    np.testing.assert_array_equal(search(table, points), table.searchsorted(points))
