"""The quicker searches agree with numpy's, ties and ends included."""

import numpy as np
import pytest

from drdid.core.within_bins import WithinBins
from drdid.numerics.searching import SortedTable, bisect


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("size", "n_points"), [(1, 3), (2, 1), (99, 5), (99, 140), (64, 2)])
def test_counts_in_sorted_rows(seed, size, n_points):
    rng = np.random.default_rng(seed)
    rows, points = np.sort(rng.integers(10, size=(7, size))) / 9, rng.integers(-1, 12, n_points) / 9
    expected = [row.searchsorted(points) for row in rows]
    starts = np.repeat(size * np.arange(7)[:, None], n_points, axis=1)
    np.testing.assert_array_equal(bisect(rows.ravel(), starts, size, points), expected)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("n_draws", "n_levels"), [(1, 3), (40, 3), (600, 61)])
def test_quantiles_on_a_grid_are_numpys_of_the_rows(seed, n_draws, n_levels):
    """Equal weights put levels exactly on the steps, and empty bins make the CDFs flat."""
    rng = np.random.default_rng(seed)
    values = np.sort(rng.normal(size=60))
    thresholds = np.append(np.sort(rng.uniform(-4, values[-1], 29)), values[-1])
    bins = thresholds.searchsorted(values)
    weights = rng.integers(3, size=(n_draws, 30))[:, bins]
    weights[0] = weights[:, bins == bins[0]] = 1
    cdfs = weights @ (values[:, None] <= thresholds) / weights.sum(axis=1, keepdims=True)
    levels = rng.permutation(np.arange(1, n_levels + 1) / (n_levels - n_levels % 2)).clip(0, 1)
    expected = [
        np.quantile(values.repeat(counts), levels - 1e-12, method="inverted_cdf")
        for counts in weights
    ]
    found = WithinBins.of(thresholds, values, np.ones(60)).quantiles(cdfs, levels)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("size", [0, 1, 2, 900])
def test_the_indexed_search(seed, side, size):
    rng = np.random.default_rng(seed)
    steps = rng.lognormal(0, 3, size) * (rng.random(size) < 0.9)
    table = (steps.cumsum() - rng.lognormal(3, 3)) * 10.0 ** rng.integers(-150, 150)
    near = [np.nextafter(table, -np.inf), table, np.nextafter(table, np.inf)]
    others = [(table[1:] + table[:-1]) / 2, [-np.inf, 0.0, np.inf, np.nan] * 9]
    points = rng.choice(np.concatenate(near + others), (100, 50)).T
    found = SortedTable(table).search(points, side)
    np.testing.assert_array_equal(found, table.searchsorted(points, side))
