"""Refuse a study that is too large, before its arrays are made."""

from collections.abc import Iterable, Sequence

import numpy as np

from drdid.core.cell_table import Block
from drdid.core.memory import OutcomeSize, check_comparisons, check_fit
from drdid.core.study import MOST_VALUES, Grid, Study
from drdid.design.tables import two_way_table
from drdid.reading.sample import Sample


def n_coefficients(sample: Sample, blocks: Iterable[Block]) -> list[int]:
    """For each outcome, the coefficients in some kinds of `blocks`."""
    parts = [kind.part for kind in blocks]
    return [
        sum(len(sample.bases[(*equation.parts, "1")[part]].terms) + 1 for part in parts)
        for equation in sample.formula.equations
    ]


def check_sample(
    sample: Sample, grids: Sequence[Grid], events: tuple[int, int] | None, n_draws: int
) -> None:
    """From its cohorts and periods alone, since even listing its comparisons could take long."""
    n_periods, start = len(sample.timing.periods), sample.timing.start
    cohorts = np.zeros(sample.cell_shape, dtype=bool)
    cohorts.ravel()[sample.cell] = True
    n_cohorts = int(np.count_nonzero(cohorts[..., :-1, :, :].any(axis=(-2, -1))))
    n_comparisons = n_cohorts * (int(start.max()) - 1)  # Later periods have no controls.
    check_comparisons(n_comparisons, n_cohorts, n_periods)
    if events is not None:
        n_comparisons = min(n_comparisons, n_cohorts * (events[1] - events[0] + 1))
    _check(sample, grids, two_way_table(1).blocks, n_comparisons, n_draws, [0] * len(grids), False)


def check_study(
    sample: Sample, study: Study, n_draws: int, *, refits: bool, keeps_values: bool
) -> None:
    """With its largest table of cells, any fit at every value, and draws that may be `refits`."""
    blocks = max((c.table.blocks for c in study.comparisons), key=len)
    values = [
        max(c.outcomes[at].n_values for c in study.comparisons) if grid.refined else 0
        for at, grid in enumerate(study.grids)
    ]
    kept = sum(min(c.outcomes[0].n_values, MOST_VALUES) for c in study.comparisons * keeps_values)
    _check(sample, study.grids, blocks, len(study.comparisons), n_draws, values, refits, kept)


def _check(
    sample: Sample,
    grids: Sequence[Grid],
    blocks: Sequence[Block],
    n_comparisons: int,
    n_draws: int,
    values: Sequence[int],
    refits: bool,
    n_kept_values: int = 0,
) -> None:
    thresholds = [len(grid.thresholds) for grid in grids]
    sizes = (n_coefficients(sample, kinds) for kinds in (dict.fromkeys(blocks), blocks))
    outcomes = list(map(OutcomeSize, thresholds, values, *sizes))
    n_basis_values = sum(basis.values.size for basis in sample.bases.values())
    rows = len(sample.timing.start), sample.n_clusters, n_basis_values
    check_fit(outcomes, n_comparisons, n_draws, *rows, refits=refits, n_kept_values=n_kept_values)
