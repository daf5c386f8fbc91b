"""Sums by value and group equal those over the rows."""

import numpy as np
import pytest
from helpers import STATES, assert_same, states
from scipy import special

from drdid import drdid
from drdid.cells import Cell, CellOutcome
from drdid.draws import division
from drdid.solver import precision
from drdid.solver.assembly import unpacked
from drdid.solver.crossed_cells import CrossedCell, Crossing

FORMULA = "y ~ age + I(age**2) + C(d) + C(race) + sex"
OPTIONS = STATES | {"weights": "w", "inference": "multiplier", "thresholds": 20, "draws": 120}


def cell_of(terms, rng, n_clusters=5):
    source, pattern = np.unique(np.c_[np.ones(len(terms)), terms], axis=0, return_inverse=True)
    weights, cluster = rng.lognormal(size=len(terms)), rng.integers(n_clusters, size=len(terms))
    examples = rng.permutation(len(source))
    place = np.argsort(examples)[pattern.ravel()]
    cell = Cell(weights, None, cluster, None, place, source, examples)
    centred = terms - terms.mean(axis=0)
    whitener = np.linalg.inv(np.linalg.cholesky(centred.T @ centred / len(terms)))
    mapping = np.vstack([np.eye(1, len(source.T)), np.c_[-whitener @ terms.mean(axis=0), whitener]])
    return CellOutcome.of(cell, rng.random(len(terms)), np.array([0.5, 1.0])), mapping


def survey_terms(rng, n_rows=3_000):
    """The young have little schooling, so some combinations do not occur."""
    age = rng.integers(18, 65, n_rows)
    schooling = np.minimum(rng.integers(5, size=n_rows), (age - 14) // 4)
    dummies = np.c_[np.eye(5)[schooling, 1:], rng.integers(2, size=(n_rows, 2))]
    return np.c_[dummies[:, :2], age, dummies[:, 2:], age**2]


@pytest.mark.parametrize("size", [0.3, 3.0, 30.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_sums_are_those_over_the_rows(seed, size):
    rng = np.random.default_rng(seed)
    outcome, mapping = cell_of(terms := survey_terms(rng), rng)
    cell, slopes = outcome.cell, rng.normal(0, size, (len(mapping), 7))
    crossing = Crossing.of(cell, len(mapping))
    assert sorted(crossing.within) == [3, 8]
    crossed = CrossedCell.of(outcome, mapping, crossing)

    columns = np.c_[np.ones(len(terms)), terms] @ mapping.T
    probability = special.expit(columns @ slopes)
    weighted = columns * cell.weights[:, None] / cell.total
    by_cluster = np.einsum("ng,ni,nk->gik", np.eye(5)[cell.cluster], weighted, probability)
    products = np.einsum("ni,nj,nk->kij", weighted, columns, probability * (1 - probability))

    fitted, curvature = crossed.sums(slopes, np.arange(7))
    np.testing.assert_allclose(fitted / cell.total, by_cluster.sum(axis=0), atol=2e-6)
    np.testing.assert_allclose(unpacked(curvature) / cell.total, products, atol=2e-6)
    ours = crossed.by_cluster(slopes, np.arange(7))
    np.testing.assert_allclose(ours / cell.total, by_cluster, atol=2e-6)


def test_terms_that_do_not_cross_are_summed_as_they_are():
    rng = np.random.default_rng(0)
    job = rng.integers(300, size=3_000)
    outcome, mapping = cell_of(np.c_[rng.normal(size=300)[job], np.eye(10)[job % 10, 1:]], rng)
    assert Crossing.of(outcome.cell, len(mapping)) is None


@pytest.mark.parametrize("n_clusters", [1, 5, 2_000])
def test_a_cells_table_of_clusters_holds_their_weights(n_clusters):
    rng = np.random.default_rng(0)
    cell = cell_of(survey_terms(rng), rng, n_clusters)[0].cell
    expected = np.zeros((len(np.unique(cell.cluster)), cell.n_patterns))
    np.add.at(expected, (np.unique(cell.cluster, False, True)[1], cell.pattern), cell.weights)
    np.testing.assert_allclose(cell.by_cluster.toarray(), expected)
    assert cell.by_cluster.nnz == np.count_nonzero(expected)


def survey():
    data, rng = states(24_000, years=4, cohorts=(3, 4)), np.random.default_rng(1)
    age, race = rng.integers(18, 50, len(data)), rng.choice(3, len(data), p=[0.7, 0.28, 0.02])
    y = data.y + 0.3 * age - 0.003 * age**2 + 1.5 * (race == 2)
    return data.assign(age=age, race=race, sex=rng.integers(2, size=len(data)), y=y)


@pytest.mark.parametrize(
    ("formula", "options"),
    [(FORMULA, {}), (f"{FORMULA} | C(d) | sex", {"cluster": None, "control": "not_yet"})],
)
def test_a_fit_by_groups_is_near_the_exact_one(formula, options, monkeypatch):
    calls, sums = [], CrossedCell.sums
    monkeypatch.setattr(CrossedCell, "sums", lambda *given: calls.append(1) or sums(*given))
    exact = drdid(formula, survey(), **OPTIONS | options)
    assert not calls
    monkeypatch.setattr(precision, "_MOST_EXACT_WORK", 0)
    fast = drdid(formula, survey(), **OPTIONS | options)
    assert calls
    for ours, theirs in (fast.dte(by="cell"), exact.dte(by="cell")), (fast.coef(), exact.coef()):
        assert (abs(ours.estimate - theirs.estimate) / theirs.std_error).max() < 0.02
        np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=0.02)


def test_values_that_differ_only_by_rounding_all_count(monkeypatch):
    monkeypatch.setattr(precision, "_MOST_EXACT_WORK", 0)
    data = survey().assign(age=lambda d: d.age - 17.7)
    noisy = data.assign(age=data.age.mask((data.age < 1) & (data.x > 0), np.nextafter(data.age, 1)))
    formula = "y ~ age + C(d) + C(race) + sex"
    ours, theirs = (drdid(formula, each, **OPTIONS).dte(by="cell") for each in (noisy, data))
    assert (abs(ours.estimate - theirs.estimate) / theirs.std_error).max() < 0.01
    np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=0.01)


def test_other_processes_give_the_same_digits(monkeypatch):
    monkeypatch.setattr(precision, "_MOST_EXACT_WORK", 0)
    here = drdid(FORMULA, survey(), **OPTIONS, n_jobs=1)
    monkeypatch.setattr(division, "_MANY_COMPARISONS", 6)
    assert_same(drdid(FORMULA, survey(), **OPTIONS, n_jobs=2), here, 0)
