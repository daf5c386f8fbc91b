"""Floors and caps that differ between cells."""

import numpy as np
import pandas as pd
import pytest

from drdid import datasets, drdid, load
from drdid.errors import DrdidWarning

COLUMNS = {"group": "group", "time": "post"}


def cells(seed=0, rows=2000):
    data = pd.DataFrame(
        {"group": np.repeat([0, 0, 1, 1], rows), "post": np.repeat([0, 1, 0, 1], rows)}
    )
    rng = np.random.default_rng(seed)
    return data.assign(
        y=rng.normal(10.5, 2, len(data)) + 0.5 * data.group, z=rng.normal(size=len(data))
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("link", ["logit", "identity"])
@pytest.mark.parametrize("decimals", [0, 9])
@pytest.mark.parametrize(
    "caps", [(12, 13, 12, 13), (13, 12, 13, 12), (12, 12, 99, 99), (99, 99, 12, 99)]
)
def test_a_limit_that_differs_gives_no_false_effect(caps, decimals, link, sign, tmp_path):
    data = cells()
    data["y"] = sign * np.minimum(data.y.round(decimals), np.repeat(caps, 2000))
    with pytest.warns(
        DrdidWarning, match=f"{'cap' if sign > 0 else 'floor'} of 'y'.* at {12 * sign} in"
    ):
        drdid("y ~ 1", data, **COLUMNS, link=link, draws=99).save(tmp_path / "fit")
    fit = load(tmp_path / "fit")
    outer, inner = fit.qte([0.1, 0.9][::-sign]).itertuples()
    assert np.isnan([outer.std_error, outer.band_low, outer.p_value]).all()
    assert decimals == 0 or inner.band_low < 0 < inner.band_high
    assert np.isnan(fit.dte(12.5 * sign).conf_low.item()) and "·" in str(fit.summary())
    assert not (fit.test().p_value <= 0.01).any() and not (fit.tidy().p_value <= 0.01).any()


def test_the_joint_test_leaves_out_what_caps_decide():
    data = cells().assign(y=lambda d: np.minimum(d.y, 12 + d.post * 2))
    assert drdid("y + z ~ 1", data, **COLUMNS, draws=99).test().p_value.item() > 0.05


@pytest.mark.parametrize("floors", [(7, 7, 7, 9), (7, 7, 8, 9), (0, 0, 0, 9)])
def test_a_minimum_wage_is_an_effect(floors):
    data = cells().assign(y=lambda d: np.maximum(d.y, np.repeat(floors, 2000)))
    fit = drdid("y ~ 1", data, **COLUMNS, draws=99)
    assert (fit.qte([0.05, 0.1]).conf_low > 0).all() and fit.att().notna().all(axis=None)
    assert any("floor at 9 in (treated, post = 1)" in note for note in fit.notes)


@pytest.mark.parametrize("rows", [30, 300, 30_000])
def test_tails_that_fade_out_are_no_limits(rows):
    for seed in range(8):
        rng, data = np.random.default_rng(seed), cells(seed, rows)
        mean = 1 + seed + data.post + data.group
        for y in (rng.poisson(mean), data.y.round(), rng.binomial(4, 0.1 + mean / 12)):
            notes = drdid("y ~ 1", data.assign(y=y), **COLUMNS, link="identity", draws=0).notes
            assert not any("cap" in note or "floor" in note for note in notes)


def test_new_jerseys_minimum_wage_shows():
    fit = drdid("wage ~ 1", datasets.card_krueger(), group="nj", time="post", id="store", draws=99)
    assert fit.att().conf_low.item() > 0.3 and not fit.qte().std_error.isna().any()
