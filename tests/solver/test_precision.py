"""Single precision is within 0.02 standard errors of the exact fit, and 2% of its errors."""

import numpy as np
import pytest
from helpers import STATES, assert_same, lasting_differences, states
from scipy import special

from drdid import drdid
from drdid.draws import division
from drdid.solver import marginal, precision
from drdid.solver.bivariate_normal import normal_cdf
from drdid.solver.clustered_rows import ClusteredRows
from drdid.solver.expansions import Expansions, Turned
from drdid.solver.large_cells import LargeCell

OPTIONS = STATES | {"weights": "w", "inference": "multiplier", "thresholds": 30, "draws": 120}


def survey(rows=20_000, **design):
    data, rng = states(rows, **design), np.random.default_rng(1)
    data["heavy"] = rng.lognormal(0, 1.5, len(data))
    data["rare"] = (rng.random(len(data)) < 0.005).astype(int)
    data["far"] = 1e6 + data.x
    return data.assign(
        strong=data.y + 4 * data.x,
        skewed=data.y + 0.3 * data.heavy,
        lifted=data.y + 3 * data.rare,
        unlike=data.x + np.sin(data.state) + (data.cohort > 0),
        drifting=lambda d: d.y + 0.15 * d.year * d.unlike,
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ d + x", {}),
        ("strong ~ x + d", {}),
        ("skewed ~ heavy + x", {}),
        ("lifted ~ rare + x", {}),
        ("y ~ far", {"cluster": None}),
        ("y ~ C(d) | x | 1", {"base": "all"}),
        ("y ~ x", {"control": "not_yet", "method": "pooled", "events": (0, 0)}),
        ("strong ~ x", {"link": "probit"}),
        ("skewed ~ heavy", {"link": "cloglog"}),
        ("y + z ~ d", {"thresholds": 8}),
    ],
)
def test_single_precision_moves_no_number_that_matters(formula, options, monkeypatch):
    def effects(most_exact_work):
        monkeypatch.setattr(precision, "_MOST_EXACT_WORK", most_exact_work)
        return drdid(formula, survey(), **(OPTIONS | options)).tidy(by="event")

    exact, fast = effects(np.inf), effects(0)
    assert not fast.estimate.equals(exact.estimate)
    assert (abs(fast.estimate - exact.estimate) / exact.std_error).max() < 0.02
    np.testing.assert_allclose(fast.std_error, exact.std_error, rtol=0.02)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ d + x", {}),
        ("y ~ C(d) | x | 1", {"base": "all"}),
        ("y ~ d", {"control": "not_yet", "method": "pooled"}),
    ],
)
def test_the_shared_first_step_changes_no_estimate(formula, options, monkeypatch):
    started, first_step = [], Turned.first_step

    def watched(self, coefficients, *arguments):
        before = coefficients.copy()
        first_step(self, coefficients, *arguments)
        started.append((coefficients != before).any())

    monkeypatch.setattr(precision, "_MOST_EXACT_WORK", 0)
    monkeypatch.setattr(Turned, "first_step", watched)
    shared = drdid(formula, survey(), **OPTIONS, **options).cdf(by="cell")
    monkeypatch.setattr(Turned, "first_step", lambda *_: None)
    alone = drdid(formula, survey(), **OPTIONS, **options).cdf(by="cell")
    assert any(started)
    assert (abs(shared.estimate - alone.estimate) / alone.std_error).max() < 0.02


@pytest.mark.parametrize("formula", ["y ~ C(d) + x + unlike", "lifted ~ rare + C(d) + I(x > 0)"])
def test_single_precision_keeps_every_coefficient_too(formula, monkeypatch):
    def coefficients(most_exact_work):
        monkeypatch.setattr(precision, "_MOST_EXACT_WORK", most_exact_work)
        return drdid(formula, survey(), **OPTIONS).coef()

    exact, fast = coefficients(np.inf), coefficients(0)
    assert (abs(fast.estimate - exact.estimate) / exact.std_error).max() < 0.02
    np.testing.assert_allclose(fast.std_error, exact.std_error, rtol=0.02)


@pytest.mark.parametrize(
    ("formula", "link"),
    [("strong ~ x + d", "logit"), ("skewed ~ heavy", "logit"), ("lifted ~ rare + x", "probit")],
)
def test_starting_from_knots_changes_no_estimate(formula, link, monkeypatch):
    data = survey(4_000).assign(group=lambda d: d.cohort > 0, post=lambda d: d.year > d.year.min())

    def coefficients(suits):
        monkeypatch.setattr(marginal, "suits_knots", lambda _: suits)
        return drdid(formula, data, group="group", time="post", link=link, draws=0).coef().estimate

    from_knots, from_shares = coefficients(True), coefficients(False)
    assert not from_knots.equals(from_shares)
    np.testing.assert_allclose(from_knots, from_shares, atol=1e-7)


def large_controls():
    """Six comparisons, whose control cells have some 7,000 distinct rows each."""
    data = survey(84_000, years=4, cohorts=(3, 4))
    return data[(data.cohort == 0) | (data.index % 5 == 0)]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ d + x", {"inference": "placebo", "cluster": "county"}),
        ("y ~ d + x", {"cluster": None}),
        ("skewed ~ np.log(heavy) + np.sqrt(heavy)", {}),
        ("lifted ~ rare + x", {}),
        ("drifting ~ unlike + d", {}),
    ],
)
def test_a_sample_of_a_large_cell_moves_no_number_that_matters(formula, options, monkeypatch):
    data, asked, read = large_controls().assign(county=lambda d: d.state * 2 + d.index % 2), [], []
    sums, all_rows = LargeCell.sums, ClusteredRows.sums

    def effects(most_exact_work):
        monkeypatch.setattr(precision, "_MOST_EXACT_WORK", most_exact_work)
        return drdid(formula, data, **(OPTIONS | {"thresholds": 15} | options)).dte(by="cell")

    def counted(log, function):
        def counting(self, slopes, at):
            log.append(0 if isinstance(at, slice) else slopes.shape[1])
            return function(self, slopes, at)

        return counting

    monkeypatch.setattr(LargeCell, "sums", counted(asked, sums))
    monkeypatch.setattr(ClusteredRows, "sums", counted(read, all_rows))
    exact, fast = effects(np.inf), effects(0)
    assert sum(read) < sum(asked)
    assert (abs(fast.estimate - exact.estimate) / exact.std_error).max() < 0.02
    np.testing.assert_allclose(fast.std_error, exact.std_error, rtol=0.02)


def coefficient_errors(formula, data, monkeypatch, **options):
    """The coefficients' standard errors in single precision, and in double."""

    def errors(most_exact_work):
        monkeypatch.setattr(precision, "_MOST_EXACT_WORK", most_exact_work)
        return drdid(formula, data, **(OPTIONS | options)).coef().std_error

    return errors(0), errors(np.inf)


def test_a_rare_covariates_score_stays_with_the_clusters_that_have_it(monkeypatch):
    data = large_controls()
    rare = np.random.default_rng(0).random(len(data)) < 0.01
    data = data.assign(rare=1 * rare, lifted=data.y + 5 * rare)
    fast, exact = coefficient_errors("lifted ~ rare + x", data, monkeypatch)
    np.testing.assert_allclose(fast, exact, rtol=0.01)


def test_lasting_differences_between_clusters_still_cancel(monkeypatch):
    def errors(most_exact_work):
        monkeypatch.setattr(precision, "_MOST_EXACT_WORK", most_exact_work)
        return drdid("y ~ x", data, **STATES | {"draws": 120}).dte(by="cell").std_error

    data = lasting_differences(9_000, noise=0.03)
    np.testing.assert_allclose(errors(0), errors(np.inf), rtol=0.02)


def unlike_spreads():
    """A panel whose states differ for good in their spread, and not in their level."""
    data = lasting_differences(9_000, noise=0.03)
    centred = data.y - data.groupby("state").y.transform("mean")
    spread = np.random.default_rng(0).lognormal(0, 0.7, 24)[data.state]
    return data.assign(y=(centred - 0.5 * data.x) * spread + 0.5 * data.x)


def noisy_first_year():
    """A panel in which differences cancel in all the comparisons but the first."""
    data = lasting_differences(9_000, noise=0.03)
    return data.assign(
        y=data.y + (data.year == 1) * np.random.default_rng(0).normal(0, 3, len(data))
    )


@pytest.mark.parametrize("design", [unlike_spreads, noisy_first_year])
def test_differences_cancel_wherever_they_last(design, monkeypatch):
    def errors(most_exact_work):
        monkeypatch.setattr(precision, "_MOST_EXACT_WORK", most_exact_work)
        fit = drdid("y ~ x", design(), **STATES | {"draws": 120, "inference": "multiplier"})
        return np.append(fit.dte(by="cell").std_error, fit.coef().std_error)

    np.testing.assert_allclose(errors(0), errors(np.inf), rtol=0.02)


@pytest.mark.parametrize(("rows", "correlation", "outliers"), [(500, 0.5, 0), (10, 0.95, 0.002)])
def test_improbable_quadrants_keep_their_digits(rows, correlation, outliers, monkeypatch):
    """Each row stands for many, so that the standard errors are those of a very large sample."""
    rng = np.random.default_rng(0)
    x, (group, post) = rng.integers(8, size=30_000) / 3, rng.integers(2, size=(2, 30_000))
    first, second = rng.normal(size=(2, len(x)))
    z = 0.3 * x + correlation * first + (1 - correlation**2) ** 0.5 * second
    data = {"y": x + first, "z": np.where(rng.random(len(x)) < outliers, -z, z), "x": x}
    data |= {"group": group, "post": post, "n": np.full(len(x), rows)}

    def joint_cdf(most_exact_work):
        monkeypatch.setattr(precision, "_MOST_EXACT_WORK", most_exact_work)
        options = {"frequency": "n", "thresholds": 10, "draws": 60}
        return drdid("y + z ~ x", data, group="group", time="post", **options).joint_cdf()

    exact, fast = joint_cdf(np.inf), joint_cdf(0)
    assert not fast.estimate.equals(exact.estimate)
    assert (abs(fast.estimate - exact.estimate) / exact.std_error).max() < 0.02
    np.testing.assert_allclose(fast.std_error, exact.std_error, rtol=0.02)


def test_a_ridge_beyond_single_precision_gives_the_fit_without_slopes(monkeypatch):
    monkeypatch.setattr(precision, "_MOST_EXACT_WORK", 0)
    data, options = survey(3_000), OPTIONS | {"events": (0, 0)}
    huge, none = drdid("y ~ x", data, **options, penalty=1e300), drdid("y ~ 1", data, **options)
    np.testing.assert_allclose(huge.dte().std_error, none.dte().std_error, rtol=0.02)


def test_the_upper_tail_keeps_its_digits(monkeypatch):
    data = survey(150_000, years=2, cohorts=(2,)).assign(steep=lambda d: d.y + d.heavy)
    thresholds = data.steep.quantile([0.5, 0.999, 0.9995])
    fast, exact = coefficient_errors("steep ~ heavy", data, monkeypatch, thresholds=thresholds)
    np.testing.assert_allclose(fast, exact, rtol=0.002)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_counts_of_many_millions_keep_their_digits(link, monkeypatch):
    def tables(most_exact_work):
        monkeypatch.setattr(precision, "_MOST_EXACT_WORK", most_exact_work)
        options = {"cohort": "cohort", "time": "year", "frequency": "n", "link": link}
        fit = drdid("strong ~ x", data, **options, thresholds=15, draws=50)
        return fit.dte(), fit.coef()

    data = survey(years=2, cohorts=(2,)).assign(n=10_000)
    for fast, exact in zip(tables(0), tables(np.inf), strict=True):
        assert (abs(fast.estimate - exact.estimate) / exact.std_error).max() < 0.02


def test_a_few_typical_thresholds_do_not_keep_the_others_from_their_knots(monkeypatch):
    turned, turned_to = [], Expansions.turned_to
    monkeypatch.setattr(precision, "_MOST_EXACT_WORK", 0)
    monkeypatch.setattr(Expansions, "turned_to", lambda *both: turned.append(turned_to(*both)))
    data = survey().assign(steep=lambda d: d.y + 0.45 * d.heavy)
    drdid("steep ~ heavy + x", data, **OPTIONS, n_jobs=1)
    assert turned and not any(turned)


def test_large_cells_give_the_same_digits_in_other_processes(monkeypatch):
    monkeypatch.setattr(precision, "_MOST_EXACT_WORK", 0)
    here = drdid("y ~ x", large_controls(), **OPTIONS, n_jobs=1)
    monkeypatch.setattr(division, "_MANY_COMPARISONS", 6)
    assert_same(drdid("y ~ x", large_controls(), **OPTIONS, n_jobs=2), here, 0)


def test_the_normal_cdf_in_single_precision():
    values = np.linspace(-40, 40, 8001)
    np.testing.assert_allclose(
        normal_cdf(values.astype(np.float32)), special.ndtr(values), atol=2e-4
    )
