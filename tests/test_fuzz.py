"""Small odd frames give a valid result or a DrdidError, and nothing else."""

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from drdid import drdid
from drdid.errors import DrdidError

COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "count": lambda rng, n: rng.poisson(2, n),
    "binary": lambda rng, n: rng.random(n) < 0.4,
    "zeros": lambda rng, n: np.maximum(rng.normal(size=n), 0),
    "wild": lambda rng, n: rng.standard_cauchy(n) ** 3,
    "tiny": lambda rng, n: 1e-30 * rng.random(n),
    "holes": lambda rng, n: np.where(rng.random(n) < 0.3, np.nan, rng.random(n)),
    "ordered": lambda rng, n: pd.Categorical(rng.choice(list("cab"), n), list("cab"), ordered=True),
    "text": lambda rng, n: rng.choice(["a", "b", "$c$", None], n),
    "constant": lambda rng, n: np.ones(n),
}
FORMULAS = [
    "y ~ 1",
    "y ~ x",
    "y ~ x + z | 1 | x",
    "y + z ~ 1",
    "y + z ~ x",
    "y ~ x:z",
    "y ~ scale(x)",
]
OPTIONS = st.fixed_dictionaries(
    {"draws": st.sampled_from([0, 9])},
    optional={
        "link": st.sampled_from(["probit", "cloglog", "identity"]),
        "method": st.sampled_from(["pooled", "cic"]),
        "penalty": st.sampled_from([0, 100]),
        "tails": st.just("linear"),
        "rearrange": st.just(False),
        "thresholds": st.sampled_from([2, 5, [0.0, 0.5]]),
        "inference": st.sampled_from(["empirical", "multiplier", "placebo"]),
        "base": st.sampled_from(["fixed", "all"]),
        "frequency": st.just("w"),
        "subgroup": st.just("kind"),
        "attrition": st.just("drop"),
        "id": st.just("id"),
        "cluster": st.just("cluster"),
        "weights": st.just("w"),
    },
)


@settings(
    max_examples=150,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    st.integers(0, 999),
    st.sampled_from([1, 4, 7, 12, 30, 90]),
    st.sampled_from([2, 2, 3]),
    st.tuples(*[st.sampled_from(list(COLUMNS))] * 3),
    st.sampled_from(FORMULAS),
    OPTIONS,
)
def test_a_result_or_a_clear_error(seed, units, periods, kinds, formula, options):
    rng, n = np.random.default_rng(seed), units * periods
    unit = np.arange(n) // periods
    data = pd.DataFrame(
        {name: COLUMNS[kind](rng, n) for name, kind in zip("yxz", kinds, strict=True)}
    )
    data = data.assign(
        id=unit,
        g=unit % 2,
        t=np.arange(n) % periods,
        cluster=unit % 5,
        kind=unit // 2 % 2,
        w=rng.poisson(3, n) ** 3,
    )
    try:
        fit = drdid(formula, data, group="g", time="t", post=periods - 1, **options)
    except DrdidError:
        return
    several = hasattr(fit, "outcomes")
    frames = [fit.dependence(), fit.joint_cdf(), fit.local_correlation()] if several else []
    for margin in [fit[name] for name in fit.outcomes] if several else [fit]:
        frames += [margin.cdf(), margin.dte(), margin.tidy(by="event"), margin.quantiles()]
        frames += [margin.coef()] if options.get("method") != "cic" else [margin.bounds()]
        frames += [margin.bins([-np.inf, margin.dte().y[0], np.inf])]
        frames += [margin.test()] if options["draws"] else []
        if options.get("rearrange", True):
            for _, cdf in margin.cdf().groupby("distribution"):
                assert cdf.estimate.is_monotonic_increasing and cdf.estimate.between(0, 1).all()
    explained = (
        options.get("base") == "fixed"
        or options.get("inference") == "placebo"
        or any(word in note for note in fit.notes for word in ("NaN", "undefined", "no intervals"))
    )
    for frame in frames:
        numbers = (
            frame.select_dtypes(float)
            if options["draws"]
            else frame.filter(["estimate"]).select_dtypes(float)
        )
        numbers = numbers.drop(columns=["low", "high"], errors="ignore")
        assert explained or np.isfinite(numbers).all(axis=None), frame
    assert max(map(len, str(fit.summary()).splitlines())) <= 100


@settings(
    max_examples=30,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    st.integers(0, 999),
    st.sampled_from([1, 2, 6]),
    st.tuples(*[st.sampled_from(list(COLUMNS))] * 3),
    st.sampled_from(FORMULAS),
    st.sampled_from(
        [
            {"control": "synthetic"},
            {"eligible": "reached"},
            {"eligible": "reached", "control": "not_yet"},
        ]
    ),
    st.fixed_dictionaries(
        {"draws": st.sampled_from([0, 9]), "thresholds": st.just(6)},
        optional={
            "link": st.sampled_from(["probit", "identity"]),
            "method": st.just("pooled"),
            "tails": st.just("linear"),
            "base": st.just("all"),
            "subgroup": st.just("arm"),
            "weights": st.just("w"),
            "id": st.just("id"),
            "anticipation": st.just(1),
        },
    ),
)
def test_the_same_of_synthetic_weights_and_triple_differences(
    seed, size, kinds, formula, design, options
):
    rng, size = np.random.default_rng(seed), size * (1 + ("eligible" in design))
    state, person, year = np.indices((16, size, 4)).reshape(3, -1)
    data = pd.DataFrame(
        {name: COLUMNS[kind](rng, len(year)) for name, kind in zip("yxz", kinds, strict=True)}
    )
    data = data.assign(state=state, t=year + 1, id=state * size + person, reached=person % 2)
    data = data.assign(
        first=np.where(state < 4, 3 + state % 2, 0), w=1 + rng.poisson(3, len(year)) ** 2
    )
    data["arm"] = (1 + state // 2) * (state < 4)
    try:
        fit = drdid(formula, data, cohort="first", time="t", cluster="state", **design, **options)
    except DrdidError:
        return
    assert np.isfinite(fit.tidy(by="event").query("term == 'mean'").estimate).all()
    assert max(map(len, str(fit.summary()).splitlines())) <= 100
