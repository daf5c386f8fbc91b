"""Not-yet-treated controls whose cohorts are unlike each other."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from causaldata import castle
from helpers import counterfactual, estimator, point
from scipy import stats

from drdid import drdid
from drdid.core.cell_table import Block, CellTable, RankMap, Side
from drdid.core.notes import Notes
from drdid.core.options import Options, Roles
from drdid.core.weights import sampling_weights
from drdid.design.building import build_study
from drdid.design.comparisons import list_comparisons
from drdid.design.thresholds import make_grids
from drdid.methods.regression.method import DistributionRegression
from drdid.methods.regression.model import Specification
from drdid.numerics.links import Logit
from drdid.reading.sample import read_sample

NOT_YET = {"cohort": "cohort", "time": "time", "control": "not_yet"}
NOISE = {"logit": stats.logistic, "probit": stats.norm(0, 1.7), "cloglog": stats.gumbel_l(0, 1.4)}
LINKS = {
    "logit": sm.families.links.Logit(),
    "probit": sm.families.links.Probit(),
    "cloglog": sm.families.links.CLogLog(),
}


def exact_cohorts(link, levels, tripled=None):
    """Each cell is its distribution's quantiles, so that there is no sampling error."""
    cells = [
        (c, t, 6000 if (c, t) == tripled else 2000)
        for c in levels
        for t in range(1, max(levels) + 1)
    ]
    return pd.concat(
        pd.DataFrame(
            {"y": levels[c] + t + NOISE[link].ppf((np.arange(n) + 0.5) / n), "cohort": c, "time": t}
        )
        for c, t, n in cells
    )


def random_cohorts(units=(150, 120, 130, 160), levels=(0, -1.5, 1, 0.5), seed=0):
    """A panel of cohorts 3, 4, 5 and never, each with its own level and slope."""
    rng, member = np.random.default_rng(seed), np.repeat(np.arange(4), units)
    unit, time = np.divmod(np.arange(5 * len(member)), 5)
    data = pd.DataFrame(
        {"id": unit, "time": time + 1, "cohort": np.array([3, 4, 5, 0])[member[unit]]}
    )
    data["x"], data["w"] = rng.normal(size=len(data)), rng.uniform(0.5, 2, len(data))
    noise = rng.logistic(size=(2, len(data)))
    data["y"] = np.array(levels)[member[unit]] + 0.4 * time + 0.1 * member[unit] * data.x + noise[0]
    return data.assign(z=noise[1] + 0.5 * data.y)


@pytest.mark.parametrize("base", ["previous", "all"])
@pytest.mark.parametrize("link", NOISE)
def test_a_common_trend_is_no_effect_however_far_apart_the_cohorts(link, base):
    data = exact_cohorts(link, {3: 0, 4: -1.5, 5: 2, 0: 1.5})
    effects = point("y ~ 1", data, NOT_YET, link=link, base=base).window(0, 0)
    effects = effects.tidy(by="cohort").query("cohort == 3")
    assert effects.estimate.abs().max() < 0.02  # Pooling the cohorts gives some 0.3.


def test_a_change_in_the_cohorts_sizes_is_no_trend():
    data = exact_cohorts("logit", {2: 0, 3: -1.5, 0: 1.5}, tripled=(0, 2))
    effects = point("y ~ 1", data, NOT_YET).tidy([0.01, 0.5, 0.99], by="cell")
    assert effects.query("cohort == 2 and period == 2").estimate.abs().max() < 0.06


@pytest.mark.parametrize("base", ["previous", "all"])
@pytest.mark.parametrize("right", ["1", "x"])
@pytest.mark.parametrize("link", LINKS)
def test_the_fit_is_a_glm_with_cohort_and_period_effects(link, right, base):
    data = random_cohorts().assign(below=lambda d: 1.0 * (d.y <= 0.6))
    options = {"link": link, "base": base, "penalty": 0, "thresholds": [0.6], "weights": "w"}
    ours = point(f"y ~ {right}", data, NOT_YET, **options).window(0, 0).cdf(by="cohort")
    rows = data[data.time.between(1 if base == "all" else 2, 3)]
    target = (rows.cohort == 3) & (rows.time == 3)
    formula = "below ~ (C(cohort) + C(time))" + " * x" * (right == "x")
    family, fitted = sm.families.Binomial(LINKS[link]), rows[~target]
    glm = smf.glm(formula, fitted, family=family, var_weights=fitted.w).fit(tol=1e-12)
    expected = np.average(glm.predict(rows[target]), weights=rows.w[target])
    found = ours.query("cohort == 3 and distribution == 'counterfactual'").estimate.item()
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("far", [0, 4])
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x"])
def test_a_cohort_wholly_on_one_side_of_a_threshold_drops_out_there(formula, far):
    """The never treated are the largest cohort, and so the one without a group shift."""
    data = random_cohorts().query("time in (2, 3) or cohort == 3")
    moved = data.assign(y=data.y + 100 * (data.cohort == far))
    options = {"thresholds": [-0.5, 0.5, 1.5], "penalty": 0}
    fits = [point(formula, d, NOT_YET, **options) for d in (moved, data.query("cohort != @far"))]
    np.testing.assert_allclose(*(counterfactual(fit).estimate for fit in fits), atol=1e-7)
    assert not any("Separation" in note or "converge" in note for note in fits[0].notes)
    blocks = set(fits[0].coef().query("cohort == 3").block)
    assert blocks == ({"beta"} if far == 0 else {"alpha", "beta", "gamma"})


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 1", {}),
        ("y ~ 1", {"link": "probit", "base": "all"}),
        ("y ~ x", {"link": "cloglog"}),
        ("y ~ x", {"base": "all", "method": "pooled"}),
        ("y ~ 1", {"tails": "linear"}),
        ("y ~ x", {"tails": "linear"}),
        ("y + z ~ 1", {}),
    ],
)
def test_linear_draws_are_the_derivative_of_a_refit(formula, options):
    data = random_cohorts(levels=(0, -4, 1, 4))
    fitted = estimator(formula, data, 40, "w", NOT_YET | {"id": "id"}, (2, 2), **options)
    # The untreated rows keep their total weight, since the penalty is relative to it.
    comparison = fitted.fit.comparison
    untreated = [comparison.cells[cell] for cell in comparison.table.untreated]
    direction = np.random.default_rng(1).normal(size=(fitted.study.n_clusters, 1))
    direction -= sum(c.weights @ direction[c.cluster] for c in untreated) / sum(
        c.total for c in untreated
    )
    both = fitted.linearise(1e-5 * direction), fitted.refit(1 + 1e-4 * direction * [1, -1])
    for linear, refit in zip(*both, strict=True):
        numerical = refit.counterfactual @ [1, -1] / 2e-4
        assert np.abs(numerical).max() > 1e-2
        np.testing.assert_allclose(linear.counterfactual[:, 0] / 1e-5, numerical, atol=1e-4)


@pytest.mark.parametrize("inference", ["bayesian", "empirical", "multiplier", "placebo"])
def test_every_inference_gives_the_same_estimate_and_a_like_error(inference):
    data = random_cohorts().assign(place=lambda d: d.id // 10)
    options = NOT_YET | {"cluster": "place", "draws": 200, "thresholds": 30}
    fits = [drdid("y ~ 1", data, **options, inference=kind) for kind in (inference, "multiplier")]
    first, second = (fit.att().iloc[0] for fit in fits)
    assert first.estimate == pytest.approx(second.estimate)
    assert first.std_error == pytest.approx(second.std_error, rel=0.3)


def test_cohorts_of_one_unit_share_a_shift_and_so_do_not_inflate_the_trend():
    """Thirty persistent controls, each its own cohort, give what one cohort of thirty does."""
    rng = np.random.default_rng(0)
    unit, time = np.divmod(np.arange(60 * 33), 33)
    y = rng.normal(size=60)[unit] + 0.3 * time + rng.normal(0, 0.2, len(unit))
    data = pd.DataFrame({"y": y, "time": time + 1, "cohort": np.where(unit < 30, unit + 3, 2)})
    data = data[(data.time <= 2) | (data.cohort == 2)]
    apart = point("y ~ 1", data, NOT_YET).att().estimate.item()
    together = data.assign(cohort=2 * (data.cohort == 2)).query("time <= 2")
    assert apart == pytest.approx(point("y ~ 1", together, NOT_YET).att().estimate.item(), abs=0.01)


def test_castle_has_control_cohorts_of_one_state():
    data = castle.load_pandas().data
    design = {"treatment": "post", "time": "year", "id": "sid", "draws": 99}
    fits = [drdid("l_homicide ~ 1", data, **design, control=c) for c in ("not_yet", "never")]
    not_yet, never = (fit.att().iloc[0] for fit in fits)
    assert abs(not_yet.estimate - never.estimate) < 0.5 * never.std_error
    assert not any("Separation" in note or "converge" in note for note in fits[0].notes)


def test_a_control_cohort_seen_in_one_period_is_not_used():
    data = random_cohorts().query("time in (2, 3) or cohort == 3")
    once = data.query("cohort != 4 or time == 2")
    fits = [
        point("y ~ 1", d, NOT_YET, thresholds=[0, 1]) for d in (once, data.query("cohort != 4"))
    ]
    np.testing.assert_allclose(*(counterfactual(fit).estimate for fit in fits), atol=1e-9)
    assert any("only one of the two periods" in note for note in fits[0].notes)


def test_the_closed_form_serves_any_table_with_as_many_blocks_as_cells():
    """A triple difference's eighth index is the other seven with alternating signs."""
    place, eligible, later = np.indices((2, 2, 2)).reshape(3, -1) == 1
    pairs = [place & eligible, place & later, eligible & later]
    table = CellTable(
        enters=np.column_stack([place | True, later, place, eligible, *pairs]),
        blocks=(Block.LEVEL, Block.TIME, *[Block.GROUP] * 3, *[Block.TIME] * 2),
        sides=(
            *[Side.CONTROL_BEFORE, Side.CONTROL_AFTER] * 3,
            Side.TREATED_BEFORE,
            Side.TREATED_AFTER,
        ),
        target=7,
        rank_maps=(RankMap(treated=6, before=(0, 2, 4), after=(1, 3, 5)),),
    )
    y = np.random.default_rng(0).normal(size=(8, 50))
    data = pd.DataFrame(
        {"y": y.ravel(), "cohort": np.repeat(2 * pairs[0], 50), "time": np.repeat(1 + later, 50)}
    )
    notes, options = Notes(), Options()
    method = DistributionRegression(Specification(Logit(), None, False, True))
    sample = read_sample("y ~ 1", None, data, Roles(**NOT_YET), options, {}, notes)
    (spec,) = list_comparisons(sample, options, method.traits, notes)
    spec = replace(spec, table=table, rows=tuple(np.arange(400).reshape(8, 50)))
    study = build_study(sample, [spec], make_grids(sample, [0.1]), method, notes, [])
    (comparison,) = study.comparisons
    (fit,) = method.fit(comparison, study.grids, sampling_weights(comparison)).outcomes
    index = stats.logistic.ppf((y <= 0.1).mean(axis=1))[:7] @ [1, -1, -1, 1, -1, 1, 1]
    assert fit.counterfactual[0] == pytest.approx(stats.logistic.cdf(index), abs=1e-12)
