"""Every example in the README, the manual and the vignettes runs."""

import os
import re
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import jupytext
import pytest

from drdid.errors import DrdidWarning

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
VIGNETTES = sorted((ROOT / "vignettes").glob("*.py"))


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page, capsys):
    namespace = {}
    with warnings.catch_warnings():
        if page.name in ("README.md", "tutorial.md"):
            warnings.simplefilter("error", DrdidWarning)
        for block in blocks(page, "python"):
            exec(block, namespace)
    printed = capsys.readouterr().out
    assert all(shown in printed for shown in blocks(page, "text"))
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("vignette", VIGNETTES, ids=lambda vignette: vignette.stem)
def test_a_vignette_runs_and_opens_as_a_notebook(vignette, tmp_path, capsys):
    runpy.run_path(str(vignette), run_name="__main__")
    assert "Mean" in capsys.readouterr().out and list(tmp_path.glob("*.png"))
    assert {cell.cell_type for cell in jupytext.read(vignette).cells} == {"markdown", "code"}


def test_the_replication_in_full(reference, tmp_path, capsys):
    sys.argv.append(str(reference / "public.dat"))
    runpy.run_path(str(ROOT / "vignettes" / "card_krueger.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert all(f"Table {number}" in printed for number in (1, 2, 3, 4))
    assert len(list(tmp_path.glob("figure_*.png"))) == 3


def test_the_evidence_command_fills_every_table(reference, tmp_path):
    page = tmp_path / "evidence.md"
    text = (ROOT / "docs" / "evidence.md").read_text("utf-8")
    page.write_text(re.sub(r"(?m)^\|.*\n", "", text), "utf-8")
    command = [sys.executable, ROOT / "benchmarks" / "evidence.py", "--quick", "--page", page]
    subprocess.run(command, check=True, env=os.environ | {"DRDID_REFERENCE_DATA": str(reference)})
    heads = [re.findall(r"-->\n\n(\|.*)", each) for each in (page.read_text("utf-8"), text)]
    assert heads[0] == heads[1] and len(heads[0]) == text.count("<!--")
