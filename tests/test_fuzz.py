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
    max_examples=250,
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
