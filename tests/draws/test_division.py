"""Batches hold every comparison once, in order, however many workers there are."""

from types import SimpleNamespace

import pytest

from drdid.draws import division


@pytest.mark.parametrize("n_workers", [1, 2, 7, 64])
@pytest.mark.parametrize(("n_comparisons", "work"), [(3, 0), (168, 0), (168, 1e12), (2975, 0)])
def test_batches_cover_the_comparisons(n_comparisons, work, n_workers, monkeypatch):
    monkeypatch.setattr(division, "_work", lambda _: work)
    comparisons = list(range(n_comparisons))
    slices = division.batches_of(SimpleNamespace(comparisons=comparisons), n_workers)
    batches = [comparisons[at] for at in slices]
    assert [comparison for batch in batches for comparison in batch] == comparisons
    assert all(batches) and len(batches) >= min(n_workers, n_comparisons)
