"""A row with a frequency is that many rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import LINKS, STATES, assert_same, point, states

from drdid import datasets, drdid, load
from drdid.errors import DrdidError, DrdidWarning

ROWS = states(3000, years=4, cohorts=(3, 4)).assign(
    y=lambda d: d.y.round(1),
    z=lambda d: d.z.round(),
    x=lambda d: d.x.round(),
    w=lambda d: d.w.round(),
)
COUNTED = ROWS.assign(n=np.random.default_rng(0).geometric(0.4, len(ROWS)) - 1)
REPEATED = COUNTED.loc[COUNTED.index.repeat(COUNTED.n)]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        *(("y ~ C(d) + x", {"link": link}) for link in LINKS),
        ("y ~ 1", {"method": "cic", "inference": "bayesian"}),
        ("y ~ d", {"method": "pooled", "tails": "linear", "inference": "empirical"}),
        ("y ~ bs(x, df=4) | 1 | 1", {"penalty": 3, "control": "not_yet"}),
    ],
)
def test_with_clusters_even_the_draws_are_those_of_repeated_rows(formula, options):
    options = (
        STATES
        | {"weights": "w", "draws": 20, "thresholds": 25, "inference": "multiplier"}
        | options
    )
    counted = drdid(formula, COUNTED, frequency="n", **options)
    repeated = drdid(formula, REPEATED, **options)
    assert_same(counted, repeated, 1e-5)
    assert counted.nobs == len(REPEATED) and counted.cells.equals(repeated.cells)


def test_joint_outcomes_and_saving(tmp_path):
    options = STATES | {"draws": 8, "thresholds": 6, "inference": "multiplier"}
    drdid("y + z ~ d", COUNTED, frequency="n", **options).save(tmp_path / "fit")
    counted, repeated = load(tmp_path / "fit"), drdid("y + z ~ d", REPEATED, **options)
    pd.testing.assert_frame_equal(counted.tidy(), repeated.tidy(), atol=1e-5)
    assert "frequency n" in " ".join(str(counted.summary()).split())


@pytest.mark.parametrize("inference", ["multiplier", "bayesian", "empirical"])
@pytest.mark.parametrize("panel", [False, True])
def test_without_clusters_each_copy_is_independent(inference, panel):
    rng = np.random.default_rng(1)
    units = pd.DataFrame({"group": rng.integers(2, size=3000), "d": rng.integers(2, size=3000)})
    units[[0, 1]] = rng.poisson(1 + units[["d"]], (3000, 2)) + rng.integers(3, size=(3000, 1))
    counts = units.value_counts().rename("n").reset_index()
    long = {"id_vars": ["index", "group", "d", "n"], "var_name": "post", "value_name": "y"}
    rows, counts = (own.reset_index().melt(**long) for own in (units.assign(n=1), counts))
    options = {"group": "group", "time": "post", "id": "index" if panel else None}
    options |= {"inference": inference, "draws": 1000}
    first, second = (
        drdid("y ~ d", counts, frequency="n", **options),
        drdid("y ~ d", rows, **options),
    )
    np.testing.assert_allclose(first.cdf().estimate, second.cdf().estimate, atol=1e-8)
    np.testing.assert_allclose(first.att().std_error, second.att().std_error, rtol=0.1)
    assert first.notes == second.notes


def test_bad_frequencies():
    for data, design, message in (
        (COUNTED.assign(n=COUNTED.n / 2), STATES, r"'n' must count.*0\.5.*weights="),
        (COUNTED.assign(n=COUNTED.n - 1), STATES, "'n' is negative"),
        (
            COUNTED.query("n > 0").drop_duplicates(["state", "year"]),
            STATES | {"id": "state"},
            "within.*cluster=",
        ),
    ):
        with pytest.raises(DrdidError, match=message):
            point("y ~ 1", data, design, frequency="n")
    with pytest.warns(DrdidWarning, match=r"bs\(x.*counts each row once"):
        uneven = COUNTED.assign(n=5000 + 50_000 * (COUNTED.x > 0))
        point("y ~ bs(x, df=4)", uneven, STATES, frequency="n", thresholds=4)


def test_any_function_of_other_rows_acts_as_on_the_repeated_rows():
    def above_usual(x):
        return x > x.sum() / len(x)

    data = datasets.simulate().assign(x=lambda d: d.id % 7, n=lambda d: 1 + 4 * (d.id % 7 > 4))
    design = {"group": "group", "time": "post", "draws": 0, "thresholds": 10}
    counted = drdid("y ~ above_usual(x)", data, **design, frequency="n")
    repeated = drdid("y ~ above_usual(x)", data.loc[data.index.repeat(data.n)], **design)
    assert counted.att().estimate.item() == pytest.approx(repeated.att().estimate.item())
