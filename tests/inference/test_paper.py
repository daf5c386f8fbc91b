"""method="paper" against a slow loop written from Algorithms 1 and 3, and from Section 6."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import CK, PANEL, design_matrix, estimator, smooth_panel
from scipy import optimize, special

from drdid import drdid, load
from drdid.errors import DrdidError
from drdid.schemes.refit import Bootstrap
from drdid.schemes.seeds import entropy_of

GRID = np.linspace(-1.2, 1.4, 6)


def logit(below, design, weights):
    model = sm.GLM(1.0 * below, design, sm.families.Binomial(), var_weights=weights)
    return np.asarray(model.fit(tol=1e-12).params)


def algorithm_1(data, weights):
    """The treated and the counterfactual CDF on the grid, before any rearrangement."""
    design, treated = design_matrix(data, pooled=True), (data.group * data.post == 1).to_numpy()
    cdfs = np.empty((2, len(GRID)))
    for at, threshold in enumerate(GRID):
        coefficients = logit(data.y.to_numpy() <= threshold, design, weights)
        index = design[treated] @ coefficients
        for side, shifted in enumerate((index, index - coefficients[-1])):
            cdfs[side, at] = np.average(special.expit(shifted), weights=weights[treated])
    return cdfs


def algorithm_3(data, n_draws):
    """The estimate and the draws, under the weights that seed 0 gives."""
    source = Bootstrap(estimator("y ~ 1", data).study, n_draws, entropy_of(0), multinomial=False)
    draws = [algorithm_1(data, source.weights(draw)[data.id]) for draw in range(n_draws)]
    return algorithm_1(data, np.ones(len(data))), np.array(draws)


def band(estimate, draws):
    scale = np.subtract(*np.percentile(draws, [75, 25], axis=0)) / 1.34896
    largest = (np.abs(draws - estimate) / scale).reshape(len(draws), -1).max(axis=1)
    return scale, largest


def test_the_estimates_and_the_band_are_those_of_the_algorithms(tmp_path):
    data = smooth_panel()
    drdid("y ~ x + d", data, **PANEL, method="paper", thresholds=GRID, draws=39).save(
        tmp_path / "f"
    )
    ours = load(tmp_path / "f").cdf(level=0.9)
    estimate, draws = algorithm_3(data, 39)
    scale, largest = band(np.sort(estimate), np.sort(draws))
    half_width = np.sort(largest)[35] * scale  # The 36th of 39 is their 0.9-quantile.
    np.testing.assert_allclose(ours.estimate, np.sort(estimate).ravel(), atol=1e-7)
    np.testing.assert_allclose(ours.band_high - ours.estimate, half_width.ravel(), rtol=2e-3)
    np.testing.assert_allclose(ours.estimate - ours.band_low, half_width.ravel(), rtol=2e-3)


def test_the_monotonicity_test_asks_whether_the_band_holds_the_sorted_estimate():
    data = smooth_panel(600)
    data.loc[(data.group + data.post == 0) & (data.index % 3 == 0), "y"] = 0.1
    fit = drdid("y ~ x + d", data, **PANEL, method="paper", thresholds=GRID, draws=19)
    estimate, draws = algorithm_3(data, 19)
    scale, largest = band(estimate[1], draws[:, 1])
    statistic = (np.abs(np.sort(estimate[1]) - estimate[1]) / scale).max()
    test = fit.test("monotonicity").iloc[0]
    assert test.statistic == pytest.approx(statistic, abs=1e-3) and statistic > 0
    assert test.p_value == pytest.approx((1 + (largest >= statistic).sum()) / 20, abs=0.05)
    drawn = fit.plot("monotonicity").lines
    np.testing.assert_allclose(drawn[0].get_ydata()[:-1], estimate[1], atol=1e-7)


def test_the_tail_is_linear_through_a_point_with_thirty_rows_beyond():
    data = smooth_panel()
    fit = drdid("y ~ d", data, **PANEL, method="paper", draws=0)
    y, edge = data.y.to_numpy(), fit.core[0]
    treated = (data.group * data.post == 1).to_numpy()
    anchor, lowest = np.sort(y[~treated])[29], np.sort(y)[3]
    design = np.delete(design_matrix(data, pooled=True), [1, 4, 7], axis=1)
    at_edge, intercepts = logit(y <= edge, design, np.ones(len(y))), design[:, [0, 2, 4, 6]]

    def score(slopes):
        index = design @ at_edge + (anchor - edge) * intercepts @ slopes
        return intercepts.T @ ((y <= anchor) - special.expit(index))

    slope = optimize.fsolve(score, np.zeros(4), xtol=1e-12)[:3].sum()
    expected = special.expit(design[treated] @ at_edge - at_edge[-1] + (lowest - edge) * slope)
    ours = fit.cdf().query("distribution == 'counterfactual' and y == @lowest").estimate.item()
    assert ours == pytest.approx(expected.mean(), rel=1e-5)


def test_where_the_draws_do_not_vary_the_band_has_no_width():
    fit = drdid("y ~ 1", smooth_panel(200), **PANEL, method="paper", draws=40)
    cdf = fit.cdf()
    still = cdf[cdf.std_error == 0]
    assert len(cdf) == 2 * 400 and len(still) >= 2 and np.isfinite(cdf.band_high).all()
    assert (still.band_low == still.band_high).all()


def test_two_outcomes_have_one_symmetric_band():
    options = {"method": "paper", "thresholds": [-0.5, 0.5], "draws": 20}
    fit = drdid("y + z ~ d", smooth_panel(), **PANEL, **options)
    cdf = fit.joint_cdf().query("distribution != 'difference' and std_error > 0")
    critical = (cdf.band_high - cdf.estimate) / cdf.std_error
    np.testing.assert_allclose((cdf.estimate - cdf.band_low) / cdf.std_error, critical.iloc[0])
    assert critical.iloc[0] > 1.96 and "the paper's method" in str(fit.summary())


@pytest.mark.parametrize(
    "option", [{"penalty": 2}, {"inference": "multiplier"}, {"rearrange": False}]
)
def test_what_departs_from_the_paper_is_refused(option):
    with pytest.raises(DrdidError, match=f"{next(iter(option))}=.*method='pooled'"):
        drdid("y ~ 1", smooth_panel(), **PANEL, method="paper", **option)


@pytest.mark.parametrize("draws", [5, 60])
def test_the_band_takes_its_maximum_over_the_common_support(stores, draws):
    fit = drdid("fte ~ franchise + owned", stores, **CK, method="paper", draws=draws, seed=2)
    row = fit.cdf().query("y == 16").iloc[1]
    assert np.isfinite(fit.quantiles().band_high).all()
    assert draws < 10 or 2.5 < (row.band_high - row.estimate) / row.std_error < 5
