"""Tables as journals print them, and the figures that readers expect."""

import re
import shutil
import subprocess

import maketables
import numpy as np
import pandas as pd
import pytest
from helpers import CK, STATES, states
from scipy import stats

from drdid import datasets, drdid, table

ODD = "50% <b>|$x$_{#}\\"


@pytest.fixture(scope="module")
def eight():
    data = datasets.simulate(controls=300, treated=200).assign(x=np.arange(1000) % 17)
    formulas = {f"Model {k}": f"y ~ poly(x, {k})" for k in range(1, 9)}
    design = {"group": "group", "time": "post", "id": "id", "draws": 30, "thresholds": 15}
    return {name: drdid(formula, data, **design) for name, formula in formulas.items()}


def cells(text, label):
    return next(line for line in text.splitlines() if line.startswith(label))[len(label) :].split()


def test_specifications_as_columns_with_their_facts(fit, staggered):
    options = {"quantiles": [0.5], "std_errors": True, "digits": 2, "counterfactual": True}
    both = table({"A": fit, "B": staggered}, layout="columns", statistics="sd", **options)
    text = both.to_text()
    assert cells(text, "SD") == [f"{f.effect('sd').estimate[0]:.2f}" for f in (fit, staggered)]
    assert cells(text, "Counterfactual")[0] == f"{fit.effect('mean').counterfactual[0]:.2f}"
    assert cells(text, "N ") == ["801", f"{staggered.nobs:,}"]
    assert cells(text, "Pre-trend p") == [f"{staggered.test('pretrend').p_value[0]:.3f}"]
    for latex in (
        both.to_latex(),
        staggered.summary().to_latex(),
        table([fit, staggered]).to_latex(),
    ):
        assert all(
            f"{row} &" in latex for row in ("N", "Clusters", "Plain mean DiD", "Pre-trend p")
        )


def test_a_wide_table_does_not_turn_by_itself(fit):
    lines = fit.summary(digits=8).to_text().splitlines()
    assert sum(line.startswith("fte") for line in lines) > 1


def test_the_notes_of_eight_fits_are_short(eight):
    stacked = table(eight, std_errors=True)
    assert len(stacked.to_latex().partition("scriptsize")[2].split()) < 150
    assert len(stacked.to_text().rpartition("---")[2].split()) < 150


def test_notes_concern_only_what_is_shown(stores):
    fit = drdid("y ~ 1", stores.assign(y=(stores.fte - 15).clip(0)), **CK, draws=100)
    assert "mass point" in str(fit.summary()) and "mass point" not in str(
        fit.summary(quantiles=[0.9])
    )


def test_few_degrees_of_freedom_are_flagged_also_in_maketables():
    fit = drdid("y ~ 1", states(rows=2000, n_states=9, years=3, cohorts=(3,)), **STATES, draws=50)
    assert fit.att().df.item() < 10 and ")§" in str(fit.summary(std_errors=True))
    assert "§)" in maketables.ETable([fit]).make(type="tex")


def test_extrapolated_numbers_keep_their_mark_in_maketables():
    data = states(rows=3000, years=2, cohorts=(2,))
    fit = drdid("y ~ 1", data.assign(y=data.y + 6 * (data.cohort > 0)), **STATES, draws=30)
    marked = (fit.tidy().extrapolated & fit.tidy().std_error.notna()).sum()
    assert marked and len(re.findall(r"\d‡", maketables.ETable([fit]).make(type="tex"))) == marked


def test_frames_become_tables(fit, staggered):
    shares = fit.bins([-np.inf, 10, np.inf], level=0.9)
    assert cells(str(table(shares, digits=3)), "fte") == [f"{x:.3f}" for x in shares.estimate]
    assert "90% CI" in str(table(shares))
    bounds = staggered.sensitivity([1], q=[])
    assert f"[{bounds.lower[0]:.2f}, {bounds.upper[0]:.2f}]" in str(table(bounds, digits=2))


@pytest.fixture(scope="module")
def odd_tables():
    stores = datasets.card_krueger()
    stores["size"] = pd.cut(stores.fte, [-1, 15, 25, 99], labels=[ODD, "b", "c"])
    split = drdid("fte ~ 1", stores, **CK, subgroup="owned", draws=30)
    labels = {0: ODD, 1: "Owned", "gini": ODD + "g"}
    return [
        split.summary(labels=labels, statistics="gini", layout=layout, notes=ODD, quantiles=[0.5])
        for layout in ("rows", "columns")
    ] + [
        table(split.compare(0, 1, statistic="gini"), labels=labels),
        drdid("size ~ 1", stores, **CK, draws=30).summary(counterfactual=True),
    ]


def test_users_text_stays_text(odd_tables):
    for each in odd_tables:
        assert ODD in each.to_text() and "<b>" not in each.to_html() + each.to_markdown()
        assert "$x$" not in each.to_latex(notes=ODD) + each.to_markdown()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX Live")
def test_such_tables_compile(odd_tables, eight, tmp_path):
    wide = table(eight, layout="columns", std_errors=True, stars=True)
    body = "".join(each.to_latex(notes=ODD) for each in (*odd_tables, wide))
    preamble = r"\documentclass{article}\usepackage[margin=1in]{geometry}\usepackage{booktabs}"
    (tmp_path / "t.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}", "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "t.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert log.returncode == 0 and "Overfull" not in log.stdout, log.stdout


def test_densities_are_near_the_true_ones_and_leave_a_mass_point_out():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(2, size=20_000), "t": rng.integers(2, size=20_000)})
    data["y"] = rng.normal(5 + data.g * data.t) * (rng.random(20_000) > 0.3)
    ax = drdid("y ~ 1", data, group="g", time="t", draws=20).plot("density")
    for line, mean in zip(ax.lines, (6, 5), strict=True):
        x, y = line.get_data()
        assert np.abs(y - 0.7 * stats.norm.pdf(x, mean)).max() < 0.04
        assert "% at 0" in line.get_label()


def test_lorenz_curves_are_those_of_the_frame(fit):
    treated = fit.plot("lorenz").lines[1]
    assert treated.get_ydata() == pytest.approx(fit.lorenz(treated.get_xdata()).treated.to_numpy())


@pytest.mark.parametrize("kind", ["cdf", "qte", "dte", "quantiles", "density", "event", "bins"])
def test_pointwise_intervals_alone(staggered, kind):
    names = " ".join(staggered.plot(kind, bands="pointwise").get_legend_handles_labels()[1])
    assert "pointwise" in names and "uniform" not in names


def test_paths_in_calendar_time_and_who_is_treated_when(synthetic):
    by_period, by_event = (synthetic.plot("paths", by=by).lines[1] for by in ("period", None))
    assert by_period.get_xdata().tolist() == list(range(1, 10))
    assert by_period.get_ydata() == pytest.approx(by_event.get_ydata())
    colours = [tile.get_facecolor() for tile in synthetic.plot("timing").containers[0]]
    assert len(colours) == 18 and colours.count(colours[0]) == 16
    assert sum(len(line.get_xdata()) == 9 for line in synthetic.plot("placebos").lines) == 17
