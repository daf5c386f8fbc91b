"""The mean shift, quantile DiD and changes-in-changes, against their formulas in numpy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import PANEL, STATES, counterfactual, point, smooth_panel, states

from drdid import drdid
from drdid.errors import DrdidError

LEVELS = np.array([0.03, 0.21, 0.52, 0.77, 0.98]) + 1e-4
CELLS = {"group": "group", "time": "post"}


def quantiles(values, levels=LEVELS, weights=None):
    return np.quantile(values, levels, method="inverted_cdf", weights=weights)


def assert_counterfactual(fit, values, weights=None):
    np.testing.assert_allclose(fit.qte(LEVELS).counterfactual, quantiles(values, LEVELS, weights))
    mean = np.average(values, weights=weights)
    assert fit.effect("mean").counterfactual.item() == pytest.approx(mean)
    cdf = counterfactual(fit)
    expected = np.average(values <= cdf.y.to_numpy()[:, None] + 1e-9, axis=1, weights=weights)
    np.testing.assert_allclose(cdf.estimate, expected, atol=1e-9)


def cells_of(data, *more):
    return dict(list(data.groupby([*more, "group", "post"])))


def far_apart(seed=0):
    """The counterfactual lies above every outcome."""
    return smooth_panel(300, seed).eval("y = y + 4 * (group + post - 1.5 * group * post)")


@pytest.mark.parametrize("data", [smooth_panel(), far_apart(), smooth_panel().round()])
def test_the_shift_moves_each_row_by_least_squares(data):
    data = data.assign(w=data.w + 1)
    cells = cells_of(data)
    before, after = (
        sm.WLS(cell.y, sm.add_constant(cell[["x", "d"]]), cell.w).fit().params
        for cell in (cells[0, 0], cells[0, 1])
    )
    earlier = cells[1, 0]
    moved = earlier.y + sm.add_constant(earlier[["x", "d"]]) @ (after - before)
    fit = point("y ~ x + d", data, method="shift", weights="w")
    assert_counterfactual(fit, moved.to_numpy(), earlier.w.to_numpy())


@pytest.mark.parametrize("data", [smooth_panel(), far_apart(), smooth_panel().round()])
@pytest.mark.parametrize("thresholds", [None, [0.0, 1.0]])
def test_quantile_did_adds_quantile_functions(data, thresholds):
    y = {key: np.sort(cell.y) for key, cell in cells_of(data).items()}
    fit = point("y ~ 1", data, method="qdid", thresholds=thresholds)
    assert_counterfactual(fit, y[1, 0] + y[0, 1] - y[0, 0])


def test_in_a_triple_difference_changes_add_and_maps_compose():
    data = pd.concat(smooth_panel(200, e).assign(e=e).eval("y = y * (1 + post)") for e in (0, 1))
    y = {key: np.sort(cell.y) for key, cell in cells_of(data, "e").items()}
    fits = {
        m: point("y ~ 1", data, CELLS, eligible="e", method=m) for m in ("qdid", "shift", "cic")
    }
    change = y[1, 0, 1] - y[1, 0, 0] - y[0, 0, 1] + y[0, 0, 0] + y[0, 1, 1] - y[0, 1, 0]
    assert_counterfactual(fits["qdid"], y[1, 1, 0] + change)
    assert_counterfactual(fits["shift"], y[1, 1, 0] + change.mean())
    moved = y[1, 1, 0]
    for start, end in [((1, 0, 0), (1, 0, 1)), ((0, 0, 1), (0, 0, 0)), ((0, 1, 0), (0, 1, 1))]:
        moved = y[end][np.maximum(y[start].searchsorted(moved, "right") - 1, 0)]
    assert_counterfactual(fits["cic"], moved)


@pytest.mark.parametrize("method", ["shift", "qdid"])
@pytest.mark.parametrize(
    "options", [{}, {"control": "not_yet", "weights": "w"}, {"inference": "bayesian", "draws": 20}]
)
def test_their_mean_is_the_plain_one_with_its_standard_error(method, options):
    data, options = states(3000, 33, 4, (3, 4)), STATES | {"draws": 100, "thresholds": 9} | options
    ours, plain = (
        drdid("y ~ 1", data, **options, **choice).att(by="event")[["estimate", "std_error"]]
        for choice in ({"method": method}, {"link": "identity", "rearrange": False})
    )
    np.testing.assert_allclose(ours, plain, rtol=1e-3)


def test_the_lalonde_means(reference):
    data = pd.read_csv(reference / "lalonde_psid_panel.csv").query("year > 1974")
    design = {"group": "treat", "time": "year", "id": "id"}
    means = [point("re ~ 1", data, design, method=m).att() for m in ("shift", "qdid", "cic")]
    np.testing.assert_allclose(pd.concat(means).estimate, [2326.51, 2326.51, 5090.52], atol=0.005)


def test_a_shifted_mass_point_has_the_error_of_the_shift():
    data = smooth_panel(1000).assign(y=lambda d: (d.y - 0.5).clip(0) + 0.3 * (d.y > 1) * d.post)
    changes = data[data.group == 0].groupby("id").y.diff().dropna()
    row = drdid("y ~ 1", data, **PANEL, method="shift").qte([0.1]).iloc[0]
    assert row.estimate == pytest.approx(-changes.mean())
    assert row.std_error == pytest.approx(changes.sem(), rel=0.03)


@pytest.mark.parametrize(
    ("formula", "method"),
    [("y ~ x", "shift"), ("y ~ 1", "qdid"), ("y ~ 1", "cic"), ("y ~ d", "cic")],
)
def test_multipliers_give_the_errors_that_refits_do(formula, method):
    first, second = (
        drdid(formula, smooth_panel(1000), **PANEL, method=method, inference=kind, thresholds=30)
        for kind in ("multiplier", "bayesian")
    )
    np.testing.assert_allclose(first.tidy().std_error, second.tidy().std_error, rtol=0.12)


def test_with_one_dummy_changes_in_changes_is_that_within_its_levels():
    data = smooth_panel(6000).eval("y = y * (1 + d * post) + d * post")
    data = data[(data.d == 1) | (data.group * data.post == 0) | (data.id % 3 == 0)]
    options, shares = {"method": "cic", "thresholds": np.arange(-1.0, 4)}, []
    later = data[data.group * data.post == 1]
    for level, rows in data.groupby("d"):
        cdf = counterfactual(point("y ~ 1", rows, CELLS, **options)).estimate.to_numpy()
        shares.append((later.d == level).mean() * cdf)
    fit = point("y ~ d", data, CELLS, **options)
    np.testing.assert_allclose(counterfactual(fit).estimate, sum(shares), atol=0.012)
    assert (
        np.abs(counterfactual(point("y ~ 1", data, CELLS, **options)).estimate - sum(shares)).max()
        > 0.05
    )


def test_a_transformation_carries_conditional_changes_along():
    plain, raised = (point(f"{y} ~ x", smooth_panel(), method="cic") for y in ("y", "exp(y)"))
    np.testing.assert_allclose(np.exp(plain.qte().counterfactual), raised.qte().counterfactual)


@pytest.mark.parametrize("method", ["shift", "qdid"])
def test_passing_a_floor_is_noted(method):
    data = smooth_panel().assign(y=lambda d: (d.y + 1 - d.group - d.post).clip(0))
    assert any("below 0" in note for note in point("y ~ 1", data, method=method).notes)
    assert not any(
        "lies below" in note for note in point("y ~ 1", smooth_panel(), method=method).notes
    )


def test_the_shift_says_when_the_treateds_covariates_drift():
    def notes(ageing):
        data = (
            smooth_panel(2000)
            .eval(f"x = x + {ageing} * post")
            .eval(f"y = y + {ageing} * 0.15 * post")
        )
        return " ".join(drdid("y ~ x", data, **PANEL, method="shift", draws=100).notes)

    assert "covariates changed" in notes(2) and "covariates changed" not in notes(0)


@pytest.mark.parametrize(
    ("formula", "method", "message"),
    [
        ("y ~ x", "qdid", "no covariates.*'x'"),
        ("y + z ~ 1", "shift", "one outcome"),
        ("grade ~ 1", "shift", "'grade' is an ordered"),
    ],
)
def test_refusals(formula, method, message):
    with pytest.raises(DrdidError, match=message):
        point(formula, smooth_panel().assign(grade=lambda d: pd.qcut(d.y, 3)), method=method)


@pytest.mark.parametrize("n_clusters", [100, 400])
def test_the_mean_shift_has_the_clustered_error_with_many_patterns_and_clusters(n_clusters):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers([2, 2, 3, n_clusters], size=(8000, 4)), columns=list("gtxc"))
    data["y"] = rng.normal(size=(n_clusters, 2))[data.c, data.t] * data.x + rng.normal(size=8000)
    design = {"group": "g", "time": "t", "cluster": "c"}
    ours, refits = (
        drdid("y ~ x", data, **design, method="shift", inference=kind, thresholds=10).att()
        for kind in ("multiplier", "bayesian")
    )
    assert ours.std_error.item() == pytest.approx(refits.std_error.item(), rel=0.1)
