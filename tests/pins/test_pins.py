"""No design's results move unless that is meant."""

import numpy as np
import pandas as pd
import pytest
from designs import COLUMNS, DESIGNS, RESULTS, results

PINNED = pd.read_csv(RESULTS)


@pytest.mark.parametrize("name", DESIGNS)
def test_results_are_those_recorded(name):
    pinned, now = PINNED[PINNED.design == name].reset_index(drop=True), results(name)
    assert now.term.tolist() == pinned.term.tolist()
    assert now[COLUMNS].isna().equals(pinned[COLUMNS].isna())
    std_error = pinned.std_error.fillna(pinned.std_error.median())
    moves = (now[COLUMNS] - pinned[COLUMNS]).abs().div(std_error, axis=0).max()
    assert moves.estimate < 0.001
    assert moves.std_error < 0.02
    assert np.maximum(moves.conf_low, moves.conf_high) < 0.06
