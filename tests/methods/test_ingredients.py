"""Each ingredient of an estimate or of its error, against the same quantity worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from helpers import PANEL, counterfactual, design_matrix, estimator, point, smooth_panel
from scipy import special, stats

from drdid import drdid
from drdid.methods.regression.coefficients import reported
from drdid.methods.regression.influence import Linearised
from drdid.methods.regression.second_order import second_order_term


def changes_panel(controls, treated, seed=0):
    """A two-period panel, and each group's changes."""
    rng, units = np.random.default_rng(seed), controls + treated
    outcomes, group = rng.uniform(size=(units, 2)), np.arange(units) < treated
    unit, post = np.divmod(np.arange(2 * units), 2)
    data = pd.DataFrame({"id": unit, "post": post, "group": group[unit], "y": outcomes.ravel()})
    changes = outcomes @ [-1, 1]
    return data, changes[~group], changes[group]


def test_earlier_periods_count_by_their_treated_weight():
    """The controls stand still, so the counterfactual is all the earlier treated rows."""
    earlier = {1: [2.0, 3.0], 2: [4.0, 5.0, 6.0, 7.0, 8.0, 9.0]}
    cells = [(0, t, np.linspace(0, 10, 41)) for t in (1, 2, 3)]
    cells += [(3, t, values) for t, values in (earlier | {3: [5.0]}).items()]
    data = pd.concat(pd.DataFrame({"cohort": c, "time": t, "y": y}) for c, t, y in cells)
    fit = point("y ~ 1", data, {"cohort": "cohort", "time": "time"}, base="all")
    cdf = counterfactual(fit)
    expected = stats.ecdf(earlier[1] + earlier[2]).cdf.evaluate(cdf.y)
    np.testing.assert_allclose(cdf.estimate, expected, atol=1e-9)


def test_a_probit_is_corrected_by_its_misfit_in_the_earlier_treated_cell():
    data = smooth_panel().assign(y=lambda d: d.y + (d.x - 3) ** 3 / 10)
    fit = point("y ~ x + d", data, link="probit", thresholds=[0.0], rearrange=False)
    probability = special.ndtr(design_matrix(data, False) @ fit.coef().estimate.to_numpy())
    earlier, later = ((data.group == 1) & (data.post == post) for post in (0, 1))
    misfit = special.logit((data.y[earlier] <= 0).mean()) - special.logit(
        probability[earlier].mean()
    )
    assert abs(misfit) > 1e-3
    expected = special.expit(special.logit(probability[later].mean()) + misfit)
    assert counterfactual(fit).estimate.item() == pytest.approx(expected, abs=1e-8)


def test_a_refit_multiplies_the_sampling_weights_by_the_drawn_ones():
    data = smooth_panel()
    drawn = np.random.default_rng(0).exponential(size=400)
    fitted = estimator("y ~ 1", data, [0.0], "w")
    (estimate,), (errors,) = fitted.fit.outcomes, fitted.refit(drawn[:, None])
    data = data.assign(w=data.w * drawn[data.id], below=lambda d: d.w * (d.y <= 0))
    sums = data.groupby(["group", "post"])[["below", "w"]].sum()
    shares = (sums.below / sums.w).to_numpy()
    assert estimate.treated[0] + errors.treated[0, 0] == pytest.approx(shares[3])
    expected = special.expit(special.logit(shares) @ [-1, 1, 1, 0])
    assert estimate.counterfactual[0] + errors.counterfactual[0, 0] == pytest.approx(expected)


def test_linear_draws_follow_the_prior_mean_as_a_refit_does():
    fitted = estimator("y ~ x + d", smooth_panel(), [-0.5, 0.5])
    prior = 0.01 * np.random.default_rng(0).normal(size=(9, 1))
    (linear,) = fitted.linearise(np.zeros((400, 1)), prior)
    (refit,) = fitted.refit(np.ones((400, 1)), prior)
    assert np.abs(refit.coefficients).max() > 1e-4
    np.testing.assert_allclose(linear.coefficients, refit.coefficients, atol=2e-6)


def test_the_second_order_term_is_the_curvature_of_the_counterfactual():
    """Tilt the time slope about the point at which the first-order change is zero."""
    data = smooth_panel()
    fitted = estimator("y ~ d", data, [-1.0])
    estimate, tilt = fitted.fit.solutions[0], np.array([0, 0, 0, 0.004, 0, 0])
    model = fitted.fit.models[0]
    to_units = reported(model, np.eye(6)[:, None].repeat(len(model.grid.thresholds), 1))[0]
    d = data.query("group == 1 and post == 1").d.to_numpy()
    intercept, slope = (to_units @ estimate.coefficients[:, 0, 0]).reshape(3, 2).sum(axis=0)
    index = intercept + slope * d
    centred = d - np.average(d, weights=stats.logistic.pdf(index))
    moved = index + (to_units @ tilt)[3] * centred
    expected = special.expit(moved).mean() - special.expit(index).mean()
    assert expected > 1e-7
    changes = tilt[None, :, None]
    linear = Linearised(changes, None, estimate.counterfactual, None)
    directions = fitted.directions(np.zeros((400, 1)))
    term = second_order_term(fitted.fit.models[0], estimate.coefficients, linear, directions)
    assert term[0, 0] == pytest.approx(expected, rel=1e-2)


def test_where_no_unit_crosses_a_threshold_the_error_is_one_treated_row():
    data = smooth_panel(200).assign(y=lambda d: d.groupby("id").y.transform("first"))
    effect = drdid("y ~ 1", data, **PANEL, draws=50).dte([0.0, 0.5])
    np.testing.assert_allclose(effect.std_error, 1 / 100, rtol=0.02)


@pytest.mark.parametrize("inference", ["bayesian", "empirical", "multiplier"])
def test_with_few_clusters_the_standard_error_is_welchs(inference):
    data, controls, treated = changes_panel(6, 6)
    options = {"link": "identity", "rearrange": False, "inference": inference, "draws": 6000}
    expected = np.hypot(stats.sem(controls), stats.sem(treated))
    error = drdid("y ~ 1", data, **PANEL, **options).att().std_error.item()
    assert error == pytest.approx(expected, rel=0.09 if inference == "empirical" else 0.03)


@pytest.mark.parametrize("rows", [1, 40])
def test_placebo_errors_include_that_of_the_controls_average(rows):
    """Each cluster is one row, or a distribution that its shock shifts."""
    data, controls, _ = changes_panel(20, 10)
    spread = stats.logistic.ppf((np.arange(rows) + 0.5) / rows)
    data = data.merge(pd.Series(spread, name="spread"), how="cross").eval("y = y + spread")
    design = {"group": "group", "time": "post", "cluster": "id", "inference": "placebo"}
    fit = drdid("y ~ 1", data, **design, link="identity", rearrange=False, draws=6000)
    expected = controls.std(ddof=1) * np.sqrt(1 / 10 + 1 / 20)
    assert fit.att().std_error.item() == pytest.approx(expected, rel=0.06)


def test_a_controls_error_allows_for_its_own_part_in_their_average():
    """Among ten equal controls that is the usual n - 1, which is worth 5%."""
    data, controls, _ = changes_panel(10, 1)
    fit = drdid("y ~ 1", data, **PANEL, link="identity", rearrange=False, inference="placebo")
    expected = controls.std(ddof=1) * np.sqrt(1 + 1 / 10)
    assert fit.att().std_error.item() == pytest.approx(expected, rel=0.002)


def test_slopes_that_are_only_noise_are_mostly_shrunk_away():
    """With v = 0 the ridge is √(k/2) times the information, which leaves a third of 8 slopes."""
    rng, names, kept = np.random.default_rng(0), list("abcefghi"), []
    for seed in range(20):
        data = smooth_panel(seed=seed).assign(**{name: rng.normal(size=800) for name in names})
        formula, options = f"y ~ {' + '.join(names)}", {"thresholds": [-0.6, 0.2, 1.0]}
        shrunk, free = (
            point(formula, data, penalty=penalty, **options)
            .coef()
            .query("block == 'beta' and term != 'Intercept'")
            .estimate
            for penalty in ("auto", 0)
        )
        kept.append(shrunk @ free / (free @ free))
    assert np.median(kept) < 0.6


def test_a_quantiles_standard_error_is_the_spread_of_its_estimates():
    """In a persistent panel nearly all of that error is rough."""
    rng, rows = np.random.default_rng(0), []
    data = smooth_panel(300)
    for seed in range(40):
        data["y"] = rng.normal(size=300)[data.id] + 0.1 * rng.normal(size=600)
        rows.append(drdid("y ~ 1", data, **PANEL, draws=100, seed=seed).qte(np.arange(2, 9) / 10))
    effects = pd.concat(rows)
    ratio = np.sqrt(np.mean(effects.std_error**2) / np.mean(effects.estimate**2))
    assert 0.85 < ratio < 1.2
