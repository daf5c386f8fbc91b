"""The package against the plain estimator in `reference.py`, on random small studies."""

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import LINKS
from scipy import stats

from drdid import drdid

DESIGN = {"group": "group", "time": "post", "cluster": "cluster", "weights": "w"}
TERMS = [(), ("x",), ("d",), ("x", "d")]


def study(rng, triple=False):
    """A few hundred weighted rows in each cell, in unequal numbers of unequal clusters."""
    n, (treated, controls) = rng.integers(600, 900) * (1 + triple), rng.integers([4, 9], [8, 14])
    group, post = rng.integers(2, size=(2, n))
    cluster = np.where(group, rng.integers(treated, size=n), 10 + rng.integers(controls, size=n))
    data = pd.DataFrame({"group": group, "post": post, "cluster": cluster})
    data["x"], data["d"] = rng.normal(0.3 * group, 1), rng.random(n) < 0.3 + 0.2 * post
    data["w"], shock = rng.lognormal(0, 0.4, n), rng.normal(0, 0.2, (30, 2))[cluster, post]
    noise = rng.logistic(size=(2, n))
    data["y"] = 0.4 * data.x + 0.3 * data.d + 0.3 * (group + post + group * post) + shock + noise[0]
    data["z"] = 0.3 * data.x - 0.4 * noise[0] + noise[1]
    return data.assign(eligible=rng.integers(2, size=n)) if triple else data


def formula(outcome, bases):
    return f"{outcome} ~ " + " | ".join(" + ".join(terms) or "1" for terms in bases)


def both_cdfs(fit, thresholds):
    cdf = fit.cdf().pivot(index="distribution", columns="y", values="estimate")
    return cdf.loc[["treated", "counterfactual"], thresholds].to_numpy()


@pytest.mark.parametrize("seed", range(16))
def test_cdfs_and_their_intervals(seed):
    rng = np.random.default_rng(seed)
    link, triple, pooled = LINKS[seed % 4], seed // 4 == 3, rng.random() < 0.3
    data, penalty = study(rng, triple), rng.choice([0, 0.5, 20])
    bases = (TERMS[3], *(TERMS[at] for at in rng.integers(4, size=2))) if seed // 4 else ((),) * 3
    thresholds = data.y.quantile([0.3, 0.7]).to_numpy()
    plain = reference.Regression(data, "y", bases, link, penalty, pooled)
    fit = drdid(
        formula("y", bases),
        data,
        **DESIGN,
        eligible="eligible" if triple else None,
        link=link,
        penalty=penalty,
        method="pooled" if pooled else "imputation",
        thresholds=thresholds,
        inference="multiplier",
        draws=200,
    )
    np.testing.assert_allclose(both_cdfs(fit, thresholds), plain.cdfs(thresholds), atol=1e-7)

    def effect_on_the_bin(weights):
        return np.diff(np.subtract(*plain.cdfs(thresholds, weights)))

    sandwich = np.linalg.norm(reference.influence(effect_on_the_bin, data, plain.weights))
    factor, df = reference.small_sample(data, 1 + len(bases[1]), 1 + len(bases[2]), draws=200)
    (row,) = fit.bins(thresholds).itertuples()
    assert row.std_error == pytest.approx(factor * sandwich, rel=1e-4)
    assert (row.conf_high - row.estimate) / row.std_error == pytest.approx(stats.t.ppf(0.975, df))


@pytest.mark.parametrize("seed", range(3))
def test_quantiles_come_from_the_fit_at_every_value(seed):
    data = study(np.random.default_rng(seed)).assign(y=lambda d: (2 * d.y).round() / 2)
    fit = drdid("y ~ x", data, **DESIGN, penalty=1, thresholds=6, draws=0)
    values = np.unique(data.y[data.y.between(-2.5, 4)])
    cdfs = reference.Regression(data, "y", (("x",),) * 3, penalty=1).cdfs(values)
    for row in fit.qte([0.3, 0.5, 0.7]).itertuples():
        expected = [reference.quantile(values, cdf, row.quantile) for cdf in cdfs]
        assert [row.treated, row.counterfactual] == expected


@pytest.mark.parametrize("seed", range(3))
def test_a_staggered_average_weights_its_two_by_twos_by_their_treated(seed):
    rng = np.random.default_rng(seed)
    data = pd.concat([study(rng) for _ in range(3)], ignore_index=True)
    data["year"] = rng.integers(1, 4, len(data))
    data["cohort"], thresholds = data.group * (2 + data.cluster % 2), [-0.5, 1.5]
    parts, sizes = [], []
    for cohort, year in [(2, 2), (2, 3), (3, 3)]:
        rows = data[data.cohort.isin([0, cohort]) & data.year.isin([cohort - 1, year])]
        rows = rows.assign(post=1 * (rows.year == year))
        parts.append(reference.Regression(rows, "y", (("x",),) * 3, penalty=3).cdfs(thresholds))
        sizes.append(rows.w[(rows.group == 1) & (rows.post == 1)].sum())
    design = {"cohort": "cohort", "time": "year", "weights": "w", "thresholds": thresholds}
    fit = drdid("y ~ x", data, **design, penalty=3, draws=0)
    np.testing.assert_allclose(both_cdfs(fit, thresholds), np.average(parts, 0, sizes), atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_changes_in_changes(seed):
    data, thresholds = study(np.random.default_rng(seed)), [-1.0, 0.0, 1.0, 2.0]
    fit = drdid("y ~ 1", data, **DESIGN, method="cic", thresholds=thresholds, draws=0)
    expected = reference.changes_in_changes(data, thresholds)
    np.testing.assert_allclose(both_cdfs(fit, thresholds)[1], expected, atol=1e-10)


@pytest.mark.parametrize(("seed", "link"), [(0, "logit"), (1, "probit"), (2, "cloglog")])
def test_the_joint_counterfactual(seed, link):
    data, bases, point = study(np.random.default_rng(seed)), (("x",),) * 3, (0.5, 0.0)
    thresholds = {"y": point[:1], "z": point[1:]}
    fit = drdid("y + z ~ x", data, **DESIGN, link=link, penalty=0, thresholds=thresholds, draws=0)
    first, second = (reference.Regression(data, name, bases, link) for name in "yz")
    expected = reference.joint_counterfactual(first, second, point, first.weights)
    estimate = fit.joint_cdf().query("distribution == 'counterfactual'").estimate.iloc[0]
    assert estimate == pytest.approx(expected, abs=1e-6)
