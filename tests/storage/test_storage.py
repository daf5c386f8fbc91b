"""Saving, loading and pickling."""

import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CK, PANEL, smooth_panel

from drdid import datasets, drdid, load
from drdid.errors import DrdidError
from drdid.storage.schema import OBJECTS

SAVED = Path(__file__).parents[1] / "saved"


def rewritten(path, change):
    """A saved file's bytes, with `change` applied to each member's name and content."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(buffer, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return buffer.getvalue()


@pytest.mark.parametrize("name", ["fit", "joint", "staggered"])
def test_a_loaded_or_unpickled_result_is_the_same(request, name, tmp_path):
    original = request.getfixturevalue(name)
    original.save(tmp_path / "result")
    for copy in (load(tmp_path / "result"), pickle.loads(pickle.dumps(original))):
        assert type(copy) is type(original) and str(copy.summary()) == str(original.summary())
        pd.testing.assert_frame_equal(
            copy.tidy([0.37], level=0.8), original.tidy([0.37], level=0.8), check_exact=True
        )


@pytest.mark.parametrize(
    "periods",
    [
        pd.date_range("2020-01-01", periods=6, freq="MS", tz="Europe/Paris"),
        pd.period_range("2020Q1", periods=6, freq="Q"),
        pd.Categorical(list("fedcba"), list("fedcba"), ordered=True),
        np.arange(6) / 4 + 1,
    ],
)
def test_labels_survive(periods, tmp_path):
    data, labels = datasets.simulate_staggered(units=200), pd.Series(periods)
    data = data.assign(
        period=labels.reindex(data.period - 1).array,
        cohort=labels.reindex(data.cohort - 1).array,
        y=pd.qcut(data.y, 3),
    )
    fit = drdid("y ~ 1", data, cohort="cohort", time="period", method="cic", draws=np.int64(5))
    fit.save(tmp_path / "fit")
    for method in ("cdf", "bounds"):
        pd.testing.assert_frame_equal(
            *(getattr(own, method)(by="cell") for own in (load(tmp_path / "fit"), fit))
        )


def test_a_new_process_needs_no_data(fit, tmp_path):
    fit.save(tmp_path / "fit")
    code = "import drdid; f = drdid.load('fit'); f.plot().figure.savefig('f.png');"
    code += "print(f.summary(quantiles=[0.33]))"
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    output = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, encoding="utf-8", env=environment
    )
    assert output.strip() == str(fit.summary(quantiles=[0.33])) and (tmp_path / "f.png").exists()


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.drdid")), ids=lambda path: path.stem)
def test_files_of_every_version_open_whole(path):
    fit, expected = load(path), pd.read_csv(path.with_suffix(".csv"))
    columns = ["estimate", "std_error"]  # These use every draw, and no choice of interval.
    np.testing.assert_allclose(
        fit.tidy(by="event")[columns], expected[columns], rtol=1e-7, atol=1e-12
    )
    assert "Distributional" in str(fit.summary()) and fit.test().notna().all(axis=None)
    fit.plot()


def test_there_is_a_saved_file_of_the_current_version():
    from drdid.storage.files import VERSION

    assert list(SAVED.glob(f"v{VERSION}-*.drdid"))


def test_bad_files_get_a_clear_error(fit, tmp_path):
    path = tmp_path / "fit"
    fit.save(path)
    good, foreign, poisoned = path.read_bytes(), io.BytesIO(), io.BytesIO()
    np.savez(foreign, a=[1])
    np.save(poisoned, np.array([{}], dtype=object))
    flipped = bytearray(good)
    flipped[len(good) // 2] ^= 1
    with_pickle = rewritten(
        path, lambda name, content: poisoned.getvalue() if name == "0.npy" else content
    )
    newer = rewritten(
        path,
        lambda name, content: (
            json.dumps(json.loads(content) | {"version": 99}) if name == "record.json" else content
        ),
    )
    for content in (
        b"",
        good[:-30],
        good[:5000],
        bytes(flipped),
        foreign.getvalue(),
        pickle.dumps([1]),
        with_pickle,
    ):
        path.write_bytes(content)
        with pytest.raises(DrdidError, match="truncated or damaged"):
            load(path)
    path.write_bytes(newer)
    with pytest.raises(DrdidError, match=r"newer drdid, in format 99"):
        load(path)


def test_a_failed_save_leaves_the_old_file(fit, joint, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit")

    def full_disk(descriptor):
        raise OSError("no space")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        joint.save(tmp_path / "fit")
    assert load(tmp_path / "fit").nobs == 801 and os.listdir(tmp_path) == ["fit"]


def test_the_callers_scope_is_not_kept(stores):
    def size(ballast):
        def same(values):
            return values + 0 * len(ballast)

        return len(pickle.dumps(drdid("fte ~ same(owned)", stores, **CK, draws=10)))

    assert size(np.random.default_rng(0).random(10**6)) == size([])


def test_a_million_rows_take_a_few_megabytes(tmp_path):
    drdid("y ~ d", smooth_panel(500_000), **PANEL).save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_size < 4e6


def test_no_flipped_bit_gives_a_foreign_error_or_another_result(tmp_path):
    good, path = (SAVED / "v1-changes-in-changes.drdid").read_bytes(), tmp_path / "fit"
    path.write_bytes(good)
    expected, rng = (
        load(path)._record.comparisons[0].outcomes[0].treated.cdf.values,
        np.random.default_rng(0),
    )
    for at in [*range(60), *range(len(good) - 900, len(good))]:
        path.write_bytes(good[:at] + bytes([good[at] ^ 1 << rng.integers(8)]) + good[at + 1 :])
        with suppress(DrdidError):
            assert (
                load(path)._record.comparisons[0].outcomes[0].treated.cdf.values == expected
            ).all()


def test_files_past_the_limits_are_refused_before_they_are_unpacked(fit, tmp_path):
    path, header = tmp_path / "fit", io.BytesIO()
    fit.save(path)
    with pytest.raises(DrdidError, match=r"limit of 1,000\b.*max_bytes"):
        load(path, max_bytes=1000)
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    cases = {
        "damaged": rewritten(path, lambda name, old: header.getvalue() if name == "0.npy" else old),
        "nested deeper": rewritten(path, lambda name, old: b"[" * 40 + b"]" * 40),
        "limit of 32": rewritten(path, lambda name, old: b"[" * 10**5),
    }
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zeros.npy", bytes(210_000_000))
    for message, content in (cases | {"100 times its size": path.read_bytes()}).items():
        path.write_bytes(content)
        with pytest.raises(DrdidError, match=message):
            load(path)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_saving_respects_permissions_and_names_the_users_path(fit, tmp_path):
    path = tmp_path / "fit"
    path.touch()
    for mode in (0o600, 0o664):
        path.chmod(mode)
        fit.save(path)
        assert path.stat().st_mode & 0o777 == mode
    path.chmod(0o444)
    for target, kind in (
        (path, PermissionError),
        (tmp_path, IsADirectoryError),
        (tmp_path / "absent" / "fit", FileNotFoundError),
    ):
        with pytest.raises(kind) as caught:
            fit.save(target)
        assert str(target) in str(caught.value) and "partial" not in str(caught.value)
    assert os.listdir(tmp_path) == ["fit"]


def test_a_pickle_of_the_first_release_opens():
    content = (SAVED / "v1-one-outcome.pickle").read_bytes()
    assert b"drdid.results.loading" in content and b"from_bytes" in content
    fit, expected = pickle.loads(content), load(SAVED / "v1-one-outcome.drdid")
    pd.testing.assert_frame_equal(fit.tidy(), expected.tidy())


def test_a_pickled_table_opens():
    table = pickle.loads((SAVED / "v6-table.pickle").read_bytes())
    formats = table.to_text(), table.to_markdown(), table.to_html(), table.to_latex()
    assert "\n\n".join(formats) == (SAVED / "v6-table.txt").read_text("utf-8")


def test_an_unknown_key_is_ignored(fit, tmp_path):
    def with_more(name, content):
        return (
            content.replace(b'"ties"', b'"later": [1], "ties"')
            if name == "record.json"
            else content
        )

    fit.save(tmp_path / "fit")
    (tmp_path / "more").write_bytes(rewritten(tmp_path / "fit", with_more))
    assert load(tmp_path / "more").tidy().equals(fit.tidy())


def test_the_schema_has_every_field_and_the_manual_every_key():
    page = (SAVED.parents[1] / "docs" / "format.md").read_text("utf-8")
    for name, (kind, keys) in OBJECTS.items():
        stored = {each.name for each in fields(kind)} - {"n_jobs"}  # It is the machine's.
        assert {key.attribute or key.name for key in keys} == stored
        section = page.split(f"### {name}\n")[1].split("\n#")[0]
        assert [key.name for key in keys if f"`{key.name}`" not in section] == []


def edited(fit, folder, edit):
    def change(name, content):
        if name != "record.json":
            return content
        edit(document := json.loads(content))
        return json.dumps(document)

    fit.save(folder / "fit")
    (folder / "edited").write_bytes(rewritten(folder / "fit", change))
    return folder / "edited"


@pytest.mark.parametrize("key", ["timestamp", "array", "number", "later"])
@pytest.mark.parametrize("value", ["2027", {"array": "absent.npy"}])
def test_an_unknown_key_is_ignored_whatever_it_is_called_or_holds(fit, tmp_path, key, value):
    def edit(document):
        record = document["record"]
        for node in (document, record, record["design"], record["comparisons"][0]["outcomes"][0]):
            node[key] = value

    assert load(edited(fit, tmp_path, edit)).att().equals(fit.att())


@pytest.mark.parametrize(
    "edit",
    [
        lambda document: document.update(version=99, record={"array": "absent.npy"}),
        lambda document: document["record"]["options"].update(method="later"),
    ],
)
def test_a_newer_file_is_not_called_damaged(fit, tmp_path, edit):
    with pytest.raises(DrdidError, match=r"newer drdid.*Upgrade"):
        load(edited(fit, tmp_path, edit))


def test_the_index_is_valid_json_with_a_one_sided_cap(tmp_path):
    data = smooth_panel().assign(y=lambda d: d.y.clip(upper=0.5 + d.post))
    fit = drdid("y ~ 1", data, **PANEL, draws=20)
    fit.save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        json.loads(archive.read("record.json"), parse_constant=pytest.fail)
    assert load(tmp_path / "fit").tidy().equals(fit.tidy()) and fit.tidy().std_error.isna().any()
