"""Small data sets and shortcuts for the tests."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drdid import api, drdid
from drdid.core.method import Fit, Method
from drdid.core.multipliers import Directions, Multipliers
from drdid.core.notes import Notes
from drdid.core.options import Options, Roles
from drdid.core.study import Study
from drdid.core.weights import sampling_weights, weigh
from drdid.design.building import build_study
from drdid.design.comparisons import list_comparisons
from drdid.design.thresholds import make_grids
from drdid.reading.sample import read_sample

CK = {"group": "nj", "time": "post", "id": "store"}
PANEL = {"group": "group", "time": "post", "id": "id"}
STATES = {"cohort": "cohort", "time": "year", "cluster": "state"}
LINKS = ["logit", "probit", "cloglog", "identity"]


def smooth_panel(units=400, seed=0):
    """Two outcomes whose covariates are too weak to separate any central threshold."""
    rng = np.random.default_rng(seed)
    n = 2 * units
    data = pd.DataFrame(
        {
            "id": np.repeat(np.arange(units), 2),
            "group": np.repeat(np.arange(units) % 2, 2),
            "post": np.tile([0, 1], units),
            "x": rng.normal(3, 2, n),
            "d": rng.integers(2, size=n),
            "w": rng.uniform(0.3, 3, n),
        }
    )
    noise = rng.normal(size=(2, n))
    trend = 0.15 * (data.x - 3) + 0.3 * data.d + 0.2 * data.post - 0.2 * data.group
    data["y"] = trend + 0.4 * data.group * data.post + noise[0]
    data["z"] = 0.1 * data.x - 0.5 * noise[0] + noise[1]
    return data


def design_matrix(data, pooled, effect=1):
    basis = np.column_stack([np.ones(len(data)), data.x, data.d])
    post, group = data[["post"]].to_numpy(), data[["group"]].to_numpy()
    return np.hstack([basis, basis * post, basis * group] + [effect * post * group] * pooled)


def states(rows=12_000, n_states=24, years=5, cohorts=(3, 4, 5), seed=0):
    """People within states, of which a third are never treated."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"state": rng.integers(n_states, size=rows), "year": rng.integers(years, size=rows) + 1}
    )
    data["cohort"] = np.where(data.state % 3, np.array(cohorts)[data.state // 3 % len(cohorts)], 0)
    data["d"], data["x"], data["w"] = (
        rng.integers(3, size=rows),
        rng.normal(size=rows),
        rng.uniform(1, 3, rows),
    )
    shocks = rng.normal(0, 0.15, (n_states, years + 1))[data.state, data.year]
    noise = rng.logistic(size=(2, rows))
    data["y"] = 0.4 * data.d + 0.3 * data.x + 0.1 * data.year + shocks + noise[0]
    return data.assign(z=noise[1] - 0.5 * noise[0])


def lasting_differences(people, noise, effect=0.0, years=4, n_states=24):
    """A panel in which states and people differ for good, and hardly change. Half are treated."""
    rng = np.random.default_rng(0)
    state, x = rng.integers(n_states, size=people), rng.normal(size=people)
    level = rng.normal(size=n_states)[state] + 0.5 * x + rng.normal(size=people)
    person, year = np.divmod(np.arange(people * years), years)
    cohort = np.where(state % 2, 3 + state // 2 % 2, 0)[person]
    y = level[person] + noise * rng.normal(size=len(person))
    y += effect * ((cohort > 0) & (year + 1 >= cohort))
    columns = {"state": state[person], "year": year + 1, "cohort": cohort, "x": x[person], "y": y}
    return pd.DataFrame(columns)


def random_options(rng, *, has_covariates, refits):
    """Some arguments that go together, for data with the columns `w` and `half`."""
    choices = {
        "link": LINKS,
        "method": ["pooled"],
        "tails": ["linear"],
        "penalty": [2.0],
        "rearrange": [False],
        "weights": ["w"],
        "base": ["fixed", "all"],
        "control": ["not_yet"],
        "inference": ["multiplier", *["bayesian", "empirical"] * refits],
        rng.choice(["subgroup", "eligible"]).item(): ["half"],
    }
    options = {
        name: values[rng.integers(len(values))]
        for name, values in choices.items()
        if rng.random() < 0.3
    }
    if rng.random() < 0.4:
        options["method"] = ["cic", "shift", "qdid"][rng.integers(3 - has_covariates)]
    return options


def point(formula, data, design=PANEL, **options):
    return drdid(formula, data, **(design | {"draws": 0} | options))


def counterfactual(fit):
    return fit.cdf().query("distribution == 'counterfactual'")


@dataclass
class Estimator:
    """One comparison's fit, for tests that choose the draws."""

    study: Study
    method: Method
    fit: Fit

    def prior(self, draws, n_draws):
        return np.zeros((self.study.n_coefficients, n_draws)) if draws is None else draws

    def refit(self, weights, prior=None):
        """The errors under (clusters, B) weights."""
        comparison = self.fit.comparison
        drawn = weigh(comparison.cells, comparison.table.untreated, weights)
        return self.method.refit(self.fit, drawn, self.prior(prior, weights.shape[1]))

    def directions(self, normal, prior=None):
        """Those of (clusters, B) multipliers."""
        size, n_draws = normal.shape
        normals = np.vstack([normal, self.prior(prior, n_draws)])
        multipliers = Multipliers(np.arange(size), np.ones(size), normals, size)
        return Directions(multipliers, multipliers, None)

    def linearise(self, normal, prior=None):
        """The errors under those multipliers."""
        return self.method.linearise(self.fit, self.directions(normal, prior))


def estimator(formula, data, thresholds=None, weights=None, design=PANEL, key=None, **options):
    """That of the first comparison, or of the one whose cohort and period are the `key`."""
    notes, options = Notes(), Options(**options)
    sample = read_sample(formula, None, data, Roles(weights=weights, **design), options, {}, notes)
    method = api._method(options, is_joint=sample.formula.dependence is not None)
    specs = list_comparisons(sample, options, method.traits, notes)
    specs = [spec for spec in specs if key in (None, (spec.cohort, spec.period))]
    study = build_study(sample, specs, make_grids(sample, thresholds), method, notes, [])
    first = study.comparisons[0]
    return Estimator(study, method, method.fit(first, study.grids, sampling_weights(first)))


def assert_same(first, second, tolerance=1e-8):
    """The two fits have the same CDFs and effects, and the same uncertainty."""
    for method in ("cdf", "qte", "att"):
        one, other = getattr(first, method)(), getattr(second, method)()
        pd.testing.assert_frame_equal(one, other, atol=tolerance, rtol=tolerance)


STATE_DESIGN = {"cohort": "g", "time": "t", "cluster": "state"}


def state_survey(n_states, treated, periods, start, rows=1, seed=0, level=1.0, noise=1.0):
    """States of level `a`, of which the first are treated (`d`) to no effect; and the generator."""
    rng = np.random.default_rng(seed)
    home = np.repeat(np.arange(n_states), rows)
    period, person = np.divmod(np.arange(periods * len(home)), len(home))
    data = pd.DataFrame({"id": person, "state": home[person], "t": period + 1})
    data["g"] = start * (data.state < treated)
    data["d"] = ((data.g > 0) & (data.t >= start)).astype(int)
    data["a"] = level * rng.normal(size=n_states)[data.state]
    return data.assign(y=data.a + data.t / 10 + noise * rng.normal(size=len(data))), rng
