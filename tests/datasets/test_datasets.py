"""The bundled data and the simulators."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from drdid import datasets
from drdid.errors import DrdidError


def test_the_extract_is_what_its_script_builds(stores):
    script = runpy.run_path(
        str(Path(__file__).parents[2] / "benchmarks" / "rebuild_card_krueger.py")
    )
    pd.testing.assert_frame_equal(stores, script["extract"]())
    assert list(stores) == ["store", "nj", "post", "fte", "wage", "franchise", "owned"]


def test_cards_own_file_has_the_same_stores(stores, reference):
    full = datasets.card_krueger(reference / "public.dat")
    keys = list(stores)[1:]
    pd.testing.assert_frame_equal(
        *(data[keys].sort_values(keys, ignore_index=True) for data in (stores, full))
    )
    means = (full.fte + full.managers).groupby([full.nj, full.post]).mean().to_numpy()
    assert means @ [1, -1, -1, 1] == pytest.approx(2.7536, abs=1e-4)
    assert full.store.nunique() == 410 and (full.status == "closed").sum() == 12


@pytest.mark.parametrize("content", ["", "a,b\n1,2\n", "1 2 3\n"])
def test_another_file_is_refused(tmp_path, content):
    (tmp_path / "other").write_text(content)
    with pytest.raises(DrdidError, match=r"not Card and Krueger's public\.dat"):
        datasets.card_krueger(tmp_path / "other")


@pytest.mark.parametrize("outcome", ["continuous", "count", "zeros", "heavy"])
def test_the_truth_is_the_simulators(outcome):
    data = datasets.simulate(
        "confounded", controls=2, treated=200_000, outcome=outcome, clusters=20_000, panel=False
    )
    own = data.query("group * post == 1")[["y", "y_untreated"]].to_numpy()
    truth = datasets.truth("confounded", outcome=outcome)
    points = truth.quantiles([0.1, 0.5, 0.9])[1]
    np.testing.assert_allclose(
        (own[:, :, None] <= points).mean(axis=0), truth.cdf(points), atol=0.005
    )
    np.testing.assert_allclose(own.mean(axis=0), truth.mean(), rtol=0.015)
