"""Joint outcomes."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from helpers import CK, PANEL, assert_same, design_matrix, estimator, point, smooth_panel
from scipy import optimize, special, stats

from drdid import datasets, drdid
from drdid.errors import DrdidError
from drdid.inference.joint import rank_correlations
from drdid.numerics.bivariate_normal import bivariate_cdf


def surface(fit, name, column="estimate"):
    return (
        fit.joint_cdf().query("distribution == @name").pivot(index="y", columns="z", values=column)
    )


def effects(fit):
    return fit.dependence().query("distribution == 'difference'")


def test_the_bivariate_normal_against_high_precision():
    def reference(h, k, rho):
        root = mpmath.sqrt(1 - mpmath.mpf(rho) ** 2)
        ends = sorted(
            {-40, h, *(x for x in (k / rho - 0.3, k / rho, k / rho + 0.3, -4, 0) if -40 < x < h)}
        )
        return float(
            mpmath.quad(lambda x: mpmath.npdf(x) * mpmath.ncdf((k - rho * x) / root), ends)
        )

    rng = np.random.default_rng(0)
    rhos = np.tanh([0.01, 0.25, 0.6, 0.95, 1.55, 2.75, np.arctanh(0.999)])
    cases = [
        (*rng.normal(0, 2, 2), sign * rho) for rho in rhos for sign in (1, -1) for _ in range(3)
    ]
    cases += [(0.3, sign * (0.3 + gap), sign * 0.999) for gap in (0, 0.01, 0.1) for sign in (1, -1)]
    with mpmath.workdps(20):
        expected = [reference(*case) for case in cases]
    np.testing.assert_allclose(bivariate_cdf(*np.transpose(cases)), expected, atol=1e-10, rtol=0)


def test_without_covariates_each_untreated_cell_is_reproduced():
    data = smooth_panel(300)
    own = estimator("y + z ~ 1", data, "all", penalty=0)
    model, coefficients = own.fit.pair_models[0], own.fit.pair_solutions[0].coefficients[:, :, 0]
    empty = 0
    for cell in range(3):
        y, z = (
            axis.bins[cell][:, None] <= at
            for axis, at in zip(model.axes, model.common_support, strict=True)
        )
        rho = np.tanh(model.index.loading(cell) @ coefficients)[0]
        fitted = bivariate_cdf(special.ndtri(y.mean(0)), special.ndtri(z.mean(0)), rho)
        np.testing.assert_allclose(fitted, (y & z).mean(axis=0), atol=1e-5)
        empty += np.sum(~(y & z).any(axis=0))
    assert empty and np.isfinite(coefficients).all()


def test_with_covariates_it_is_a_naive_maximum_likelihood_fit():
    data = smooth_panel(300)
    options = {"penalty": 0, "thresholds": {"y": [0.2], "z": [0.4]}, "weights": "w"}
    fit = point("y + z ~ x + d", data, **options)
    matrix, treated = design_matrix(data, False), (data.group * data.post == 1).to_numpy()
    h, k = (special.ndtri(special.expit(matrix @ fit[y].coef().estimate.to_numpy())) for y in "yz")
    first, second = np.where(data.y <= 0.2, 1, -1), np.where(data.z <= 0.4, 1, -1)

    def owen(h, k, rho):
        root = np.sqrt(1 - rho**2)
        tails = special.owens_t(h, (k / h - rho) / root) + special.owens_t(k, (h / k - rho) / root)
        return (special.ndtr(h) + special.ndtr(k)) / 2 - tails - (h * k < 0) / 2

    def loss(point):
        quadrant = owen(first * h, second * k, first * second * np.tanh(matrix @ point))
        return -np.average(np.log(quadrant)[~treated], weights=data.w[~treated])

    # In twentieths, so that the first step does not reach a correlation of one.
    best = (
        optimize.minimize(lambda point: loss(point / 20), np.zeros(9), jac="3-point", tol=1e-11).x
        / 20
    )
    expected = np.average(owen(h, k, np.tanh(matrix @ best))[treated], weights=data.w[treated])
    assert surface(fit, "counterfactual").loc[0.2, 0.4] == pytest.approx(expected, abs=1e-6)


def test_the_treated_correlations_are_scipys(reference):
    data = datasets.card_krueger(reference / "public.dat")
    fit = point("full_time + part_time ~ franchise + owned", data, CK)
    values = fit.dependence().set_index(["distribution", "measure"]).estimate
    own = data.query("nj == 1 and post == 1")[["full_time", "part_time"]].dropna().to_numpy().T
    expected = [stats.kendalltau(*own).statistic, stats.spearmanr(*own).statistic]
    np.testing.assert_allclose(values["treated"], expected, atol=1e-12)
    assert values["treated"].round(4).tolist() == [-0.1559, -0.2199]
    np.testing.assert_allclose(values["treated"] - values["counterfactual"], values["difference"])
    assert fit.nobs == fit["full_time"].nobs == 801 and "missing 'part_time'" in fit.notes[0]


def test_the_effect_on_dependence_hardly_depends_on_the_grid(reference):
    data, estimates = datasets.card_krueger(reference / "public.dat"), []
    for count in (16, 19, 20, 40, None):
        fit = point("full_time + part_time ~ franchise + owned", data, CK, thresholds=count)
        estimates.append(effects(fit).estimate.iloc[1])
    assert np.ptp(estimates) < 0.05  # The standard error is about 0.13.


def test_weighted_correlations_are_those_of_repeated_rows():
    data = smooth_panel().assign(
        w=lambda d: np.ceil(d.w).astype(int), y=lambda d: d.y.round(), z=lambda d: d.z.round()
    )
    fit = point("y + z ~ 1", data, weights="w")
    own = data.loc[data.index.repeat(data.w)].query("group * post == 1")
    expected = [stats.kendalltau(own.y, own.z).statistic, stats.spearmanr(own.y, own.z).statistic]
    np.testing.assert_allclose(
        fit.dependence().query("distribution == 'treated'").estimate, expected
    )
    np.testing.assert_allclose(
        rank_correlations(surface(fit, "treated").to_numpy()[None])[0], expected
    )


@pytest.mark.parametrize("inference", ["bayesian", "empirical", "multiplier"])
def test_swapping_the_outcomes_changes_nothing(inference):
    data = datasets.simulate_joint(controls=100, treated=200, outcome="zeros")
    draws = 320 if inference == "multiplier" else 30  # Fewer would be matched to the outcomes.
    first, second = (
        drdid(f"{y} ~ owned", data, **PANEL, inference=inference, draws=draws)
        for y in ("y + z", "z + y")
    )
    pd.testing.assert_frame_equal(
        *(fit.dependence().drop(columns="pair") for fit in (first, second)), atol=1e-4
    )
    np.testing.assert_allclose(
        surface(first, "counterfactual"), surface(second, "counterfactual").T, atol=1e-8
    )
    assert (effects(first).conf_low < effects(first).conf_high).all()
    assert_same(
        first["z"], drdid("z ~ owned", data, **PANEL, inference=inference, draws=draws), 1e-5
    )


def test_joint_cdfs_increase_and_match_their_marginals(stores):
    fit = drdid("fte + wage ~ franchise", stores, **CK, draws=30)
    for name in ("treated", "counterfactual"):
        for column in ("estimate", "band_low", "band_high"):
            values = surface(fit, name, column).to_numpy()
            assert min(np.diff(values, axis=0).min(), np.diff(values, axis=1).min()) > -1e-12
        joint = surface(fit, name)
        for outcome, edge in (("fte", joint.iloc[:, -1]), ("wage", joint.iloc[-1])):
            marginal = fit[outcome].cdf().query("distribution == @name").set_index("y").estimate
            np.testing.assert_allclose(edge, marginal[edge.index], atol=1e-12)
    frame = fit.joint_cdf()
    assert (frame.band_low <= frame.estimate + 1e-12).all() and (
        frame.estimate <= frame.band_high + 1e-12
    ).all()


def test_a_shift_of_the_marginals_is_no_effect_on_dependence():
    fit = drdid(
        "y + z ~ franchise + owned",
        datasets.simulate_joint(controls=8000, treated=8000, effect=0.5),
        **PANEL,
    )
    assert effects(fit).estimate.abs().max() < 0.03
    assert fit.test().p_value.item() < 0.01


def test_a_change_in_dependence_alone_is_recovered():
    data = datasets.simulate_joint(controls=8000, treated=8000, correlation=(-0.3, -0.5, -0.4, 0.0))
    fit = drdid("y + z ~ franchise + owned", data, **PANEL)
    own = data.query("group * post == 1")
    true = (
        stats.spearmanr(own.y, own.z).statistic
        - stats.spearmanr(own.y_untreated, own.z_untreated).statistic
    )
    assert effects(fit).estimate.iloc[1] == pytest.approx(true, abs=0.04)
    assert fit.test().p_value.item() < 0.01 < fit["y"].test("no_effect").p_value.item()


def test_local_correlations_of_a_normal_pair_are_its_correlation():
    fit = point(
        "y + z ~ 1",
        smooth_panel(30_000).assign(
            z=lambda d: d.y + np.random.default_rng(1).normal(0, d.y.std(), len(d))
        ),
    )
    local = fit.local_correlation().query(
        "distribution != 'difference' and -1 < y < 1 and -1 < z < 1"
    )
    np.testing.assert_allclose(local.estimate, 0.5**0.5, atol=0.07)


def test_three_outcomes_give_every_pair():
    data = smooth_panel(120)
    fit = drdid(
        ["y + z ~ d", "w ~ x"], data, **PANEL, dependence="1", draws=140, inference="multiplier"
    )
    assert (
        fit.dependence().pair.unique().tolist()
        == fit.joint_cdf().pair.unique().tolist()
        == ["y, z", "y, w", "z, w"]
    )
    alone = drdid(
        ["z ~ d", "w ~ x"], data, **PANEL, dependence="1", draws=140, inference="multiplier"
    )

    np.testing.assert_allclose(
        fit.dependence().query("pair == 'z, w'").conf_low, alone.dependence().conf_low, atol=1e-4
    )
    assert fit["w"].coef().term.unique().tolist() == ["Intercept", "x"]
    assert set(fit.joint_cdf(("w", "y")).y) <= set(data.w)
    with pytest.raises(DrdidError, match="no outcome 'x'"):
        fit["x"]


def test_the_integral_test_sees_a_change_in_dependence_alone():
    for last, found in ((-0.5, False), (0.2, True)):
        data = datasets.simulate_joint(correlation=(-0.5, -0.5, -0.5, last))
        fit = drdid("y + z ~ 1", data, **PANEL, draws=199)
        assert (fit.test(kind="integral").p_value.item() < 0.01) == found


def test_moving_the_treated_into_a_few_wide_bins_changes_no_rank_correlation():
    rng, (group, post) = np.random.default_rng(0), np.indices((2, 2, 3000))[:2].reshape(2, -1)
    y, z = np.tile(np.log(rng.exponential(size=(2, 3000)) + 2 * rng.exponential(size=3000)), 4)
    data = pd.DataFrame({"group": group, "post": post})
    data = data.assign(y=y + 1.5 * group * post, z=z + 1.5 * group * post)
    rows = point("y + z ~ 1", data, id=None).dependence()
    np.testing.assert_allclose(rows.estimate[rows.distribution == "difference"], 0, atol=0.008)


def test_the_treateds_own_correlations_are_never_marked():
    data = smooth_panel().eval("y = y + 3 * group + post")
    fit = drdid("y + z ~ 1", data, **PANEL, draws=30, thresholds=20)
    assert fit.dependence().extrapolated.tolist() == [False, True, True] * 2
