"""Numbers that rest on the tail rule are marked, and tests leave them out."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from drdid import drdid, load
from drdid.errors import DrdidWarning

CELLS = {"group": "group", "time": "post"}


def unlike(seed, rows, gap=0.0, trend=0.0, scales=(0.0, 0.0)):
    """The logit model holds, with no effect."""
    group, post = np.divmod(np.repeat(np.arange(4), rows), 2)
    y = gap * group + trend * post + np.random.default_rng(seed).logistic(size=4 * rows)
    y /= 1 + scales[0] * group + scales[1] * post
    return pd.DataFrame({"y": y, "group": group, "post": post})


@pytest.fixture(scope="module")
def far():
    with pytest.warns(DrdidWarning, match="marked extrapolated.*find closer controls"):
        return drdid("y ~ 1", unlike(0, 1000, gap=2.5, trend=1.5), **CELLS)


def test_the_tail_beyond_the_controls_is_marked_and_the_other_is_not(far, tmp_path):
    far.save(tmp_path / "fit")
    marks = load(tmp_path / "fit").tidy().set_index("term").extrapolated
    assert marks[["mean", "q0.75", "q0.9"]].all() and not marks[["q0.1", "q0.25"]].any()
    assert far.effect("share_below", line=[2, 9]).extrapolated.tolist() == [False, True]
    assert sum("extrapolated" in note for note in far.notes) == 1


def test_the_mirrored_outcome_has_the_other_tail_marked():
    fit = drdid("I(-y) ~ 1", unlike(0, 1000, gap=2.5, trend=1.5), **CELLS, draws=0)
    assert fit.qte([0.1, 0.9]).extrapolated.tolist() == [True, False]


def test_tables_and_figures_show_the_marks(far):
    table, marked = far.summary(), int(far.tidy().extrapolated.sum())
    for text in (table.to_text(), table.to_markdown(), table.to_html()):
        assert text.count("‡") == marked + 1
    assert table.to_latex().count(r"\rlap{$^{\ddagger}$}") == marked
    crosses = next(line for line in far.plot("qte").lines if line.get_label() == "Extrapolated")
    effects = far.qte(np.arange(10, 91) / 100)
    np.testing.assert_allclose(crosses.get_xdata(), effects["quantile"][effects.extrapolated])


def test_a_table_that_was_pickled_without_marks_prints(far):
    table = far.summary()
    earlier = replace(table, _frame=table.to_frame().drop(columns="extrapolated"))
    assert "‡" not in str(pickle.loads(pickle.dumps(earlier)))


def test_follow_ups_say_what_is_extrapolated(far):
    with pytest.warns(DrdidWarning, match="end at 9 are extrapolated"):
        far.bins([-np.inf, 2, 9, np.inf])


@pytest.mark.parametrize("options", [{"link": "identity"}, {"method": "cic"}])
def test_methods_without_a_tail_rule_have_no_marks(options):
    fit = drdid("y ~ 1", unlike(0, 300, gap=2.5, trend=1.5), **CELLS, draws=0, **options)
    assert not fit.tidy().extrapolated.any()


def test_marks_are_rare_where_the_groups_overlap():
    fits = (drdid("y ~ 1", unlike(seed, 1000, 0.5, 0.5), **CELLS, draws=0) for seed in range(30))
    assert np.mean([fit.tidy().extrapolated for fit in fits]) < 0.05


def test_a_small_sample_states_its_assumption_once():
    fit = drdid("y ~ 1", unlike(0, 20, gap=1, trend=1), **CELLS, draws=0)
    assert not fit.tidy().extrapolated.any()
    assert sum("changes-in-changes" in note for note in fit.notes) == 1


def test_groups_that_differ_in_spread_pass_the_test_of_no_effect():
    fits = (
        drdid("y ~ 1", unlike(seed, 5000, scales=(-0.4, -0.25)), **CELLS, draws=200)
        for seed in range(20)
    )
    # With the unsupported thresholds, about nine would be rejected.
    assert sum(fit.test("no_effect", kind="max").p_value.item() < 0.05 for fit in fits) <= 3
