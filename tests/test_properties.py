"""What must not change an estimate, and what an estimate must always satisfy."""

from functools import partialmethod

import numpy as np
import pandas as pd
import pytest
from helpers import CK, LINKS, PANEL, assert_same, counterfactual, point, smooth_panel

from drdid import datasets, drdid
from drdid.errors import DrdidWarning
from drdid.numerics.newton import Newton

FORMULA = "fte ~ franchise + owned + wage"
VARIANTS = [
    {},
    {"link": "probit", "method": "pooled"},
    {"link": "cloglog", "tails": "linear"},
    {"link": "identity"},
]


@pytest.fixture
def weighted(stores):
    return stores.assign(w=np.random.default_rng(0).uniform(0.5, 2, len(stores)))


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.sample(frac=1, random_state=1),
        lambda data: data.assign(wage=1e6 * data.wage + 1e9, owned=-1e-8 * data.owned),
        lambda data: data.assign(
            franchise=data.franchise.cat.reorder_categories(data.franchise.cat.categories[::-1])
        ),
        lambda data: data.assign(w=1e12 * data.w),
    ],
    ids=["row order", "units", "reference level", "scale of weights"],
)
def test_invariance(weighted, change, options):
    fits = [
        point(FORMULA, data, CK, weights="w", **options) for data in (weighted, change(weighted))
    ]
    assert_same(*fits, tolerance=1e-7)


def test_row_order_leaves_the_draws_alone(stores):
    shuffled = stores.sample(frac=1, random_state=2)
    assert_same(*(drdid("fte ~ owned", data, **CK, draws=30) for data in (stores, shuffled)), 1e-5)


@pytest.mark.parametrize("method", ["imputation", "pooled"])
def test_an_increasing_transformation_carries_the_quantiles_along(method):
    data = smooth_panel()
    plain, raised = (point(f"{y} ~ x + d", data, method=method) for y in ("y", "exp(3 * y)"))
    core = plain.cdf().y.between(*plain.core)
    np.testing.assert_allclose(plain.cdf().estimate[core], raised.cdf().estimate[core], atol=1e-12)
    sides = ["treated", "counterfactual"]
    np.testing.assert_allclose(np.exp(3 * plain.qte()[sides]), raised.qte()[sides])


@pytest.mark.parametrize("tails", ["local", "linear"])
def test_treated_outcomes_do_not_move_the_imputed_counterfactual(tails):
    data = smooth_panel()
    changed = data.assign(y=np.where(data.group * data.post, 9 * data.y * data.d, data.y))
    grid = np.linspace(-3.5, 3.5, 41)
    first, second = (
        counterfactual(point("y ~ x + d", d, thresholds=grid, tails=tails)) for d in (data, changed)
    )
    pd.testing.assert_frame_equal(first, second, atol=1e-10)


def test_whole_weights_act_as_repeated_rows():
    data = smooth_panel().assign(w=lambda d: np.ceil(d.w).astype(int))
    options = {"penalty": 0, "thresholds": [-0.5, 0.3, 1], "id": None}
    repeated = point("y ~ x", data.loc[data.index.repeat(data.w)], **options)
    assert_same(point("y ~ x", data, weights="w", **options), repeated)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("outcome", ["continuous", "count", "zeros", "heavy"])
def test_known_effects_are_recovered(outcome, link):
    data = datasets.simulate("confounded", controls=20_000, treated=20_000, outcome=outcome)
    fit, truth = (
        point("y ~ franchise + owned", data, link=link),
        datasets.truth("confounded", outcome=outcome),
    )
    cdf = counterfactual(fit)
    assert cdf.estimate.is_monotonic_increasing and cdf.estimate.between(0, 1).all()
    # Only the logit is the true link; the others are merely close.
    error = np.abs(cdf.estimate - truth.cdf(cdf.y)[1]).max()
    assert error < (0.02 if link == "logit" else 0.05)
    assert fit.qte().counterfactual.isin(data.y).all()


def test_a_binary_outcome_is_the_nonlinear_did(stores):
    data = stores.dropna(subset="fte").assign(large=lambda d: d.fte > 20)
    odds = data.groupby(["nj", "post"]).large.mean().pipe(lambda share: share / (1 - share))
    expected = odds[1, 0] * odds[0, 1] / odds[0, 0]
    effect = drdid("large ~ 1", data, **CK, draws=50).effect("mean").iloc[0]
    assert effect.counterfactual == pytest.approx(expected / (1 + expected))
    assert effect.conf_low < effect.estimate < effect.conf_high


@pytest.mark.parametrize("inference", ["bayesian", "empirical", "multiplier"])
def test_a_rare_binary_outcome_warns_and_stays_finite(stores, inference):
    with pytest.warns(DrdidWarning, match="rest on very few rows"):
        fit = drdid("I(fte > 36) ~ owned", stores, **CK, draws=100, inference=inference)
    assert np.isfinite(fit.att().to_numpy(float)).all()
    assert not any("converge" in note or "Separation" in note for note in fit.notes)


def test_an_outlier_cannot_fill_a_bin():
    data = smooth_panel(2000)
    wild = data.assign(y=data.y.mask(data.y == data.y[data.group * data.post == 1].max(), 1e9))
    first, second = (drdid("y ~ x", d, **PANEL, draws=200) for d in (data, wild))
    np.testing.assert_allclose(first.qte().estimate, second.qte().estimate, atol=0.01)
    mean = second.att().iloc[0]
    assert mean.estimate == pytest.approx(1e6, rel=1e-4) and mean.std_error > 0.7e6


def test_doubling_the_grid_moves_little():
    data = datasets.simulate()
    coarse, fine = (
        drdid("y ~ franchise + owned", data, **PANEL, thresholds=k, draws=200).tidy()
        for k in (100, 200)
    )
    assert ((coarse.estimate - fine.estimate).abs() < 0.35 * coarse.std_error).all()


@pytest.mark.parametrize("number", [2, 7, 50, 100, 333])
def test_a_count_of_thresholds_is_honoured_and_keeps_mass_points(number):
    data = smooth_panel()
    assert counterfactual(point("y ~ 1", data, thresholds=number)).y.nunique() == number
    if number >= 50:
        heaped = data.assign(y=data.y.clip(0, 1.5).mask(data.index % 20 == 0, 0.7))
        assert {0, 0.7, 1.5} <= set(point("y ~ 1", heaped, thresholds=number).cdf().y)


def test_a_small_treated_group_has_thresholds_where_it_lies():
    data = datasets.simulate(controls=30_000, treated=300)
    data["y"] = data.y.mask(data.group == 1, 15 + (data.y - 15) / 50)
    treated = point("y ~ 1", data).cdf().query("distribution == 'treated'")
    assert treated.estimate.diff().max() < 0.1


def test_a_coarse_grid_is_noted():
    assert "more thresholds" in point("y ~ 1", smooth_panel(), thresholds=[0, 1]).notes[0]


def test_an_unbalanced_panel_uses_every_row(stores):
    thinned = stores.dropna(subset="fte").sample(frac=0.8, random_state=0)
    assert_same(point("fte ~ owned", thinned, CK), point("fte ~ owned", thinned, CK, id=None))


def test_separation_is_never_silent(stores):
    with pytest.warns(DrdidWarning, match="Separation.*penalty=0"):
        point("fte ~ franchise + owned", stores, CK, penalty=0)


def test_a_fit_that_does_not_converge_is_never_silent(stores, monkeypatch):
    """No data are known to make it fail, so it is stopped early."""
    monkeypatch.setattr(Newton, "maximise", partialmethod(Newton.maximise, iterations=0))
    with pytest.warns(DrdidWarning, match="did not converge") as caught:
        fit = drdid("fte ~ franchise", stores, **CK, draws=0)
    assert {str(warning.message) for warning in caught} <= set(fit.notes)


@pytest.mark.parametrize("link", LINKS[:3])
def test_strong_covariates_and_wild_weights_converge(link):
    data = smooth_panel().assign(
        y=lambda d: d.y + 6 * d.x, x=lambda d: np.exp(d.x / 4), w=lambda d: d.w**5
    )
    fit = drdid("y ~ x + d", data, **PANEL, link=link, weights="w", draws=10, inference="empirical")
    assert not any("converge" in note or "Separation" in note for note in fit.notes)


def test_a_counterfactual_that_leans_on_its_tails_warns():
    data = smooth_panel().assign(y=lambda d: d.y + 2.5 * d.post)
    with pytest.warns(DrdidWarning, match="has almost no rows"):
        point("y ~ 1", data)


def test_reference_levels_and_the_order_of_terms_do_not_change_the_draws(stores):
    columns = {"group": "nj", "time": "post", "id": "store", "draws": 20}
    formulas = "fte ~ franchise + owned", "fte ~ I(-owned) + C(franchise, contr.sum)"
    assert_same(*(drdid(formula, stores, **columns) for formula in formulas), 1e-5)
