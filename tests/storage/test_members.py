"""Arrays come back from a file's members as they went in."""

import io
import json
import zipfile
import zlib

import numpy as np
import pandas as pd
import pytest

from drdid.storage import archive
from drdid.storage.members import DIFFERENCED, FOLDED, Members


def round_trip(values):
    kept = Members({"folded": FOLDED, "differenced": DIFFERENCED})
    document = {key: archive.flattened(kept, [value], key)[0] for key, value in values.items()}
    file = io.BytesIO(archive.pack(document, kept.all))
    assert zipfile.ZipFile(file).testzip() is None
    with archive.opened(file, archive.MOST_BYTES) as (read, rebuilt):
        return {key: rebuilt([node])[0] for key, node in read.items()}


@pytest.mark.parametrize("key", ["folded", "differenced", "plain"])
@pytest.mark.parametrize("kind", [np.int8, np.int16, np.int32, np.int64, np.uint8])
def test_integers_survive_at_their_extremes(key, kind):
    least, most = np.iinfo(kind).min, np.iinfo(kind).max
    noise = np.random.default_rng(0).integers(least, most, (90, 100), kind, endpoint=True)
    arrays = [np.array([least, most, 0, least, least, most], kind), noise.T, noise[:0], noise // 50]
    for restored, array in zip(round_trip({key: arrays})[key], arrays, strict=True):
        np.testing.assert_array_equal(restored, array, strict=True)


def test_arrays_with_one_checksum_stay_apart():
    noise = np.random.default_rng(0).random((300_000, 2))
    checksums = pd.Series([zlib.crc32(row) for row in noise])
    twins = list(noise[checksums.duplicated(keep=False)])
    assert twins
    arrays = [*twins, twins[0].copy(), np.zeros(3), -np.zeros(3)]
    restored = round_trip({"plain": arrays})["plain"]
    assert [each.tobytes() for each in restored] == [each.tobytes() for each in arrays]


def test_values_of_mixed_kinds_keep_their_order():
    values = (1, (2.5, None, (-np.inf, "a")), (), 0.5, np.inf, ((True,), 3), "b")
    assert round_trip({"plain": values})["plain"] == values


@pytest.mark.parametrize(
    "text", ["[" * 50, '\\"' + "{" * 50, "\\", '""[' * 50, '{"array":[0,"<f8"']
)
def test_brackets_in_a_users_text_are_not_nesting(text):
    assert round_trip({"notes": [text, "[" * 50, text]})["notes"] == (text, "[" * 50, text)
    with pytest.raises(archive.TooLarge):
        round_trip({"notes": [text, json.loads("[" * 40 + "]" * 40)]})
