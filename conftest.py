"""What the tests and the docstring examples share."""

import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from drdid import datasets, drdid

matplotlib.use("Agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # Each core has a worker of its own.
    threadpool_limits(1)
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"
REFERENCE = Path(__file__).resolve().parents[1] / "shared" / "data"


@pytest.fixture(scope="session")
def reference():
    """The folder with public.dat and mpdta.csv, which are not ours to distribute."""
    folder = Path(os.environ.get("DRDID_REFERENCE_DATA", REFERENCE))
    if not folder.is_dir():
        reason = f"no reference data in {folder}; set DRDID_REFERENCE_DATA"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return folder


@pytest.fixture
def stores():
    """The bundled Card and Krueger data."""
    return datasets.card_krueger()


@pytest.fixture(scope="session")
def fit():
    """The README's fit."""
    data = datasets.card_krueger()
    return drdid("fte ~ franchise + owned", data, group="nj", time="post", id="store")


@pytest.fixture(scope="session")
def joint():
    """A fit of two outcomes."""
    data = datasets.simulate_joint(controls=600, treated=600)
    return drdid("y + z ~ owned", data, group="group", time="post", id="id", draws=99)


@pytest.fixture(scope="session")
def staggered():
    """A fit of three cohorts in six periods."""
    data = datasets.simulate_staggered(units=2400)
    return drdid("y ~ franchise + owned", data, cohort="cohort", time="period", id="id", draws=199)


@pytest.fixture(scope="session")
def synthetic():
    """A fit with synthetic weights, for two treated states."""
    data = datasets.simulate_states(treated=2, controls=16, periods=9, cohorts=[8], people=120)
    columns = {"cohort": "cohort", "time": "year", "cluster": "state"}
    return drdid("y ~ 1", data, **columns, control="synthetic", thresholds=40, draws=199)


@pytest.fixture(autouse=True)
def _examples_and_figures(request):
    """Give docstring examples their usual names, and close every figure afterwards."""
    if isinstance(request.node, pytest.DoctestItem):
        names = ("fit", "joint", "staggered", "synthetic", "stores", "tmp_path")
        namespace = request.getfixturevalue("doctest_namespace")
        namespace["np"] = np
        namespace.update({name: request.getfixturevalue(name) for name in names})
    yield
    from matplotlib import pyplot

    pyplot.close("all")
