"""The wheel, and life beside PyPI's other package named drdid."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import drdid

ROOT = Path(__file__).parents[1]
FIT = (
    "from drdid.api import drdid, load, table; from drdid import datasets;"
    "fit = drdid('fte ~ 1', datasets.card_krueger(), group='nj', time='post', draws=9);"
    "assert '2.914' in str(table([fit]));"
)


def pip(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "pip", "-q", *map(str, arguments)], capture_output=True, text=True
    )


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheels")
    for requirement in (ROOT, "drdid"):
        if (
            result := pip("wheel", "--no-deps", "--retries", 0, "-w", folder, requirement)
        ).returncode:
            (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(
                f"needs pip and PyPI: {result.stderr}"
            )
    return {wheel.name.split("-")[0]: wheel for wheel in folder.glob("*.whl")}


@pytest.mark.parametrize("order", [("distreg_did", "drdid"), ("drdid", "distreg_did")])
def test_both_packages_work_in_either_install_order(wheels, order, tmp_path):
    for name in order:
        result = pip(
            "install", "--no-deps", "--ignore-installed", "--prefix", tmp_path, wheels[name]
        )
        assert result.returncode == 0, result.stderr
    package = next(tmp_path.rglob("py.typed")).parent
    code = FIT + f"from drdid import reg_did; assert datasets.__file__.startswith({str(package)!r})"
    code += "; from drdid import drdid; assert callable(drdid)" * (order[1] == "distreg_did")
    environment = os.environ | {"PYTHONPATH": str(package.parent)}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)


def test_importing_does_not_import_matplotlib():
    subprocess.run(
        [sys.executable, "-c", FIT + "import sys; assert 'matplotlib' not in sys.modules"],
        check=True,
    )


def test_every_public_name_has_an_example():
    public = [
        getattr(module, name)
        for module in (drdid, drdid.datasets, drdid.errors)
        for name in module.__all__
    ]
    classes = [own for own in public if isinstance(own, type) and not issubclass(own, Exception)]
    methods = [getattr(own, name) for own in classes for name in dir(own) if name[0] != "_"]
    assert [own for own in public + methods if callable(own) and ">>>" not in own.__doc__] == []
