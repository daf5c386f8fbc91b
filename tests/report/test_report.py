"""Tables and figures."""

import re
import shutil
import subprocess
from html.parser import HTMLParser

import maketables
import matplotlib
import numpy as np
import pandas as pd
import pytest
from helpers import CK, PANEL
from matplotlib import pyplot
from wcwidth import wcswidth

from drdid import datasets, drdid, table
from drdid.errors import DrdidError

NAMES = ["fte_%", "a|b", "$x$", "<b>", "_a & {b} #1 ~^\\", "[x] *y*", "$\\frac{$"]
KINDS = ["cdf", "dte", "qte", "quantiles", "coef", "monotonicity"]


@pytest.fixture(scope="module")
def odd_fits():
    data = datasets.card_krueger()
    return [
        drdid(f"`{name}` ~ 1", data.rename(columns={"fte": name}), **CK, draws=20) for name in NAMES
    ]


@pytest.fixture(scope="module")
def long_study():
    data = datasets.simulate_staggered(units=500, periods=16, cohorts=(3, 9, 16))
    data["x"] = data.owned * (data.cohort != 9)
    return drdid(
        "y ~ x",
        data,
        cohort="cohort",
        time="period",
        id="id",
        draws=20,
        thresholds=15,
        inference="multiplier",
    )


def test_a_long_study_fits_a_screen(long_study):
    text = str(long_study.summary())
    assert len(text.splitlines()) <= 60 and "summary(by='event')" in text
    assert text.count("\nevent ") == len(long_study.att(by="event")) == 28
    assert len({len(number) for number in re.findall(r"\.(\d+)[,)]", text)}) == 1
    assert long_study._repr_html_() == long_study.summary().to_html()


def test_notes_are_summed_over_comparisons_and_a_paper_gets_no_diagnostics(long_study):
    constant = long_study.diagnostics.query("message.str.contains('does not vary')")
    assert len(constant) == 15 and sum(map(len, long_study.notes)) < 800
    assert (
        sum("15 comparisons" in note and "does not vary" in note for note in long_study.notes) == 1
    )
    assert "does not vary" not in long_study.summary().to_latex()


def test_wide_characters_line_up_and_a_name_is_no_list(fit, stores):
    other = drdid("fte ~ 1", stores, **CK, draws=20)
    stacked = table({"1. Base": fit, "雇用への効果": other}, std_errors=True)
    rows = [
        line for line in str(stacked).splitlines() if re.match(r"(1\. Base|雇用への効果)  ", line)
    ]
    assert len({wcswidth(row[: row.rindex(".")]) for row in rows}) == 1 < len(rows)
    assert "\n1\\. Base" in stacked.to_markdown()


@pytest.mark.parametrize("kind", ["cdf", "qte", "dte", "event", "bins", "sensitivity"])
@pytest.mark.parametrize("own_axes", [False, True])
def test_legends_stand_below_the_data_or_inside_the_users_axes(staggered, kind, own_axes):
    ax = staggered.plot(kind, pyplot.subplots()[1] if own_axes else None)
    ax.figure.canvas.draw()
    legend = ax.get_legend().get_window_extent()
    assert legend.overlaps(ax.bbox) == own_axes
    assert all((ax if own_axes else ax.figure).bbox.contains(*p) for p in legend.corners())


def test_what_bands_and_events_rest_on_is_shown(fit, long_study):
    apart = drdid("I(y + 4 * group + 2 * post) ~ 1", datasets.simulate(), **PANEL, draws=100)
    assert any("Extrapolated" in text.get_text() for text in apart.plot().get_legend().texts)
    counts = [text.get_text() for text in long_study.plot("event").texts]
    assert counts[0] == "125" and "375" in counts
    ax = fit.plot("quantiles")
    assert fit.quantiles([0.9]).band_high.max() > ax.get_ylim()[1] > fit.qte([0.9]).treated.item()
    assert any(line.get_marker() == "^" for line in ax.lines)


def test_an_event_without_an_interval_is_hollow_and_no_bar_reaches_the_counts():
    data = datasets.simulate_staggered(units=60, periods=4, cohorts=(2, 4))
    first = data.loc[data.cohort == 2, "id"].min()
    controls = data.loc[data.cohort == 0, "id"].unique()[:8]  # Too few for placebo inference.
    data = data[(data.id == first) | (data.cohort == 4) | data.id.isin(controls)]
    fit = drdid("y ~ 1", data, cohort="cohort", time="period", id="id", draws=100)
    effects, ax = fit.att(by="event"), fit.plot("event")
    (hollow,) = (line for line in ax.lines if line.get_markerfacecolor() == "white")
    assert hollow.get_xdata().tolist() == effects.event[effects.conf_low.isna()].tolist() != []
    ax.figure.canvas.draw()
    lowest = ax.transData.transform((0, effects.conf_low.min()))[1]
    assert all(text.get_window_extent().y1 < lowest for text in ax.texts)


def test_the_summary_shows_the_frames_numbers(fit):
    text = str(fit.summary(digits=3))
    for level in (0.95, 0.9):
        for row in fit.tidy(level=level).itertuples():
            assert (
                f"({row.conf_low:.3f}, {row.conf_high:.3f})" in text
                and f"{row.estimate:.3f}" in text
            )
    for part in ("control 78 before, 77 after", "multiplier bootstrap", "2.914", "Dropped 19"):
        assert part in text
    assert "*" not in text
    frame = fit.summary(levels=0.9).to_frame()
    np.testing.assert_array_equal(frame.conf_low, fit.tidy(level=0.9).conf_low)


def test_options(fit):
    summary = fit.summary(
        quantiles=np.array([0.2]),
        std_errors=True,
        stars=True,
        labels={"fte": "Jobs"},
        caption="Effects of it",
    )
    mean = fit.att().iloc[0]
    stars = "*" * int((mean.p_value < np.array([0.1, 0.05, 0.01])).sum())
    for text in (str(summary), summary.to_html()):
        assert f"{mean.estimate:.2f}{stars}" in text and f"({mean.std_error:.2f})" in text
        assert "Jobs" in text and "Effects of it" in text and "% CI" not in text
    assert summary.to_frame().column.tolist() == ["Mean", "0.2"]


def test_stacked_specifications_are_told_apart(fit, stores, joint):
    others = [drdid("fte ~ franchise + owned", stores, **CK, link="probit", draws=0), fit]
    rows = table([fit, *others]).to_frame().row.unique().tolist()
    assert rows == ["fte (logit)", "fte (probit)", "fte (logit) (2)"]
    assert table([fit, joint], labels=["A", "B"]).to_frame().row.unique().tolist()[:3] == [
        "A",
        "y (B)",
        "z (B)",
    ]
    with pytest.raises(DrdidError, match="list or dict"):
        table([stores])


def test_text_fits_100_columns(stores, staggered, joint):
    name = "a long name " * 12
    data = stores.assign(**{name: 1e9 * stores.fte})
    wide = drdid(f"`{name}` ~ 1", data, **CK, draws=20).summary(quantiles=np.arange(1, 20) / 20)
    for summary in (wide, staggered.summary(by="cell"), joint.summary(digits=6)):
        assert max(map(len, str(summary).splitlines())) <= 100
    assert "Pre-trend test" in str(staggered.summary()) and "event -3" in str(staggered.summary())
    assert "Spearman's ρ" in str(joint.summary())


def test_names_stay_text_in_html_and_markdown(odd_fits):
    class Reader(HTMLParser):
        tags, text = frozenset(), ""

        def handle_starttag(self, tag, attributes):
            self.tags |= {tag}

        def handle_data(self, data):
            self.text += data

    stacked, reader = table(odd_fits, caption="<script>"), Reader()
    reader.feed(stacked._repr_html_())
    assert all(name in reader.text and name in str(stacked) for name in NAMES)
    assert not reader.tags & {"b", "script"}
    rows = [line for line in stacked.to_markdown().splitlines() if line.startswith("|")]
    assert {row.replace("\\\\", "").replace("\\|", "").count("|") for row in rows} == {8}
    assert "<b>" not in stacked.to_markdown() and "\\$x\\$" in stacked.to_markdown()


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="needs TeX Live and poppler",
)
def test_the_latex_compiles_and_fits_the_page(odd_fits, joint, staggered, long_study, tmp_path):
    tables = [
        table(odd_fits, caption="50% & more", stars=True),
        joint.summary(),
        staggered.summary(std_errors=True),
        long_study.summary(by="event", caption="Σ ≠ „so“ e\u0301 «x» ≈ 5‰ €"),
        long_study.summary(),
    ]
    preamble = r"\documentclass{article}\usepackage[margin=1in]{geometry}\usepackage{booktabs}"
    body = "".join(own.to_latex(label=f"tab:{at}") for at, own in enumerate(tables))
    (tmp_path / "t.tex").write_text(
        rf"{preamble}\begin{{document}}{body}\end{{document}}", encoding="utf-8"
    )
    log = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        errors="replace",
        stdin=subprocess.DEVNULL,
    )
    assert log.returncode == 0 and "Overfull" not in log.stdout and "too large" not in log.stdout, (
        log.stdout
    )
    text = subprocess.check_output(
        ["pdftotext", "t.pdf", "-"], cwd=tmp_path, text=True, errors="replace"
    )
    assert all(part in text for part in ("50% & more", "a|b", "<b>", "[x] *y*", "continued"))
    assert all(len(re.findall(rf"event {event}\b", text)) >= 2 for event in range(14))


def test_maketables_takes_our_results(fit, joint, staggered, tmp_path):
    coefficients = fit.__maketables_coef_table__
    np.testing.assert_array_equal(
        coefficients[["b", "se", "p"]], fit.tidy()[["estimate", "std_error", "p_value"]]
    )
    combined = maketables.ETable([fit, staggered, joint], model_stats=["N", "se_type"])
    latex = combined.make(type="tex")
    for part in (f"{fit.att().estimate.item():.3f}", "Quantile 0.5", "801", "by: store", "Kendall"):
        assert part in latex
    combined.save(type="docx", file_name=str(tmp_path / "table.docx"))
    assert (tmp_path / "table.docx").stat().st_size > 1000


def drawn(ax):
    return [line for line in ax.lines if line.get_gid() == "drdid-estimate"]


def test_the_values_drawn_are_the_frames(fit, staggered, joint):
    ax, cdf = fit.plot(level=0.9), fit.cdf(level=0.9)
    for line, band, (_, own) in zip(
        drawn(ax), ax.collections, cdf.groupby("distribution", sort=False), strict=True
    ):
        np.testing.assert_array_equal(line.get_xydata(), own[["y", "estimate"]])
        assert line.get_drawstyle() == "steps-post"
        assert set(band.get_paths()[0].vertices[:, 1]) == {*own.band_low, *own.band_high}
    assert ax.get_xlabel() == "fte"
    np.testing.assert_array_equal(drawn(fit.plot("dte"))[0].get_ydata(), fit.dte().estimate)
    np.testing.assert_array_equal(
        drawn(fit.plot("qte", q=[0.2, 0.7]))[0].get_ydata(), fit.qte([0.2, 0.7]).estimate
    )
    events = staggered.att(by="event")
    np.testing.assert_array_equal(
        drawn(staggered.plot("event"))[0].get_xydata(), events[["event", "estimate"]]
    )
    heat = staggered.plot("heatmap").collections[0].get_array()
    assert np.isin(heat, staggered.dte(by="event").estimate).all()
    meshes = [ax.collections[0] for ax in joint.plot("joint")]
    assert meshes[0].get_clim() == meshes[1].get_clim()
    values = np.concatenate([mesh.get_array().T.ravel() for mesh in meshes])
    np.testing.assert_array_equal(values, joint.joint_cdf().estimate)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_renders_odd_names_and_leaves_settings_alone(odd_fits, stores, kind):
    before = dict(matplotlib.rcParams)
    for fit in (odd_fits[-1], drdid("fte ~ owned", stores, **CK, draws=0)):
        ax = np.ravel(fit.plot(kind, label="_$a$"))[-1]
        ax.figure.canvas.draw()
        assert ax.get_xlabel() and "_\\$a\\$" in drawn(ax)[0].get_label()
    assert dict(matplotlib.rcParams) == before


def test_panels(joint, staggered):
    for kind in ("cdf", "qte", "dependence"):
        axes = joint.plot(kind)
        axes[0].figure.canvas.draw()
        assert len(axes) == (3 if kind == "dependence" else 2)
    assert staggered.plot("coef", cell=(4, 5), terms="owned").shape == (1, 3)
    assert len(drawn(staggered.plot("event", q=[0.1, 0.9]))) == 2


def test_overlays_differ_and_keywords_pass_through(fit):
    _, ax = pyplot.subplots()
    assert fit.plot("qte", ax) is ax
    fit.plot("qte", ax, label="again")
    fit.plot("qte", ax, c="red", lw=5, bands=False)
    first, second, third = drawn(ax)
    assert (
        first.get_color() != second.get_color() and first.get_linestyle() != second.get_linestyle()
    )
    assert (third.get_color(), third.get_linewidth(), len(ax.collections)) == ("red", 5, 4)
    assert [text.get_text() for text in ax.get_legend().texts] == [
        "again",
        "95% uniform band",
        "95% pointwise interval",
    ]


def test_an_outlier_does_not_set_the_limits(stores):
    fit = drdid("fte ~ 1", stores.assign(fte=stores.fte.mask(stores.fte > 55, 1e9)), **CK, draws=50)
    assert all(fit.plot(kind).get_xlim()[1] < 100 for kind in ("cdf", "dte", "monotonicity"))
    assert all(np.abs(fit.plot(kind).get_ylim()).max() < 150 for kind in ("qte", "quantiles"))


def test_results_are_immutable(fit):
    with pytest.raises(AttributeError):
        fit.nobs = 1
    before = fit.cdf()
    changed = fit.cdf()
    changed.loc[:, "estimate"] = 0.0
    pd.testing.assert_frame_equal(fit.cdf(), before)


def test_a_row_for_each_line(fit):
    both = fit.effect("mean", "share_below", line=[10, 20])
    assert both.statistic.tolist() == ["mean", "share_below", "share_below"]
    for row in both.iloc[1:].itertuples():
        alone = fit.effect("share_below", line=row.line)
        assert (row.estimate, row.conf_low) == pytest.approx((alone.estimate[0], alone.conf_low[0]))


def test_matplotlibs_keywords(staggered, joint):
    norm = matplotlib.colors.TwoSlopeNorm(0.0)
    assert staggered.plot("heatmap", norm=norm).collections[0].norm is norm
    assert joint.plot("joint", norm=matplotlib.colors.Normalize(0, 1))[0].collections
    for kind in ("heatmap", "qte"):
        with pytest.raises(DrdidError, match=r"matplotlib.*colour"):
            staggered.plot(kind, colour="red")


@pytest.mark.parametrize("scale", [1e-7, 1e-9])
def test_a_table_of_a_tiny_outcome_keeps_its_width_and_its_digits(scale):
    data = datasets.simulate_staggered(units=200, periods=4, cohorts=(3, 4))
    design = {"cohort": "cohort", "time": "period", "id": "id", "draws": 100}
    fit = drdid("y ~ 1", data.assign(y=scale * data.y), **design)
    lines = str(fit.summary()).splitlines()
    assert max(map(len, lines)) <= 100
    shown = next(re.search(r"-?\d\.\d+e-\d+", line) for line in lines if line.startswith("y  "))
    assert float(shown[0]) == pytest.approx(fit.att().estimate.item(), rel=0.02)
    assert r"\times10^{-" in fit.summary().to_latex()


@pytest.mark.parametrize("kind", ["cdf", "qte", "dte", "event", "bins", "sensitivity", "coef"])
def test_under_usetex_no_label_has_a_bare_special_character(long_study, kind):
    with pyplot.rc_context({"text.usetex": True}):
        figure = np.ravel(long_study.plot(kind, label="my_50%"))[0].figure
    legends = [ax.get_legend() for ax in figure.axes if ax.get_legend()]
    texts = [text.get_text() for legend in legends for text in legend.texts]
    texts += [t for ax in figure.axes for t in (ax.get_xlabel(), ax.get_ylabel(), ax.get_title())]
    assert any(texts) and not [text for text in texts if re.search(r"(?<!\\)[%_&#]|−", text)]
