"""The tables of cells of the designs on offer."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from drdid.core.cell_table import Block, CellTable, RankMap, Side, Trend


@cache
def two_way_table(n_controls: int, earlier: tuple[tuple[int, ...], ...] = ()) -> CellTable:
    """The table of groups by periods: index = level + the period's shift + the group's shift.

    The first control group and the base period are the references, and have no shift. `earlier`
    holds, for each period before the base, the control groups that are seen in it. The cells are
    in the order of `two_way_cells`.
    """
    cells = two_way_cells(n_controls, earlier)
    group, period = np.array(cells).T
    is_treated = group == n_controls
    columns = [
        (Block.LEVEL, group >= 0),
        (Block.TIME, period == 1),
        (Block.GROUP, is_treated),
        (Block.EFFECT, is_treated & (period == 1)),
        *((Block.TIME, period == other) for other in range(2, 2 + len(earlier))),
        *((Block.GROUP, group == other) for other in range(1, n_controls)),
    ]
    position = {cell: at for at, cell in enumerate(cells)}
    rank_maps = (
        RankMap(
            treated=position[n_controls, start],
            before=tuple(position[control, start] for control in controls),
            after=tuple(position[control, 1] for control in controls),
        )
        for start, controls in [(0, tuple(range(n_controls))), *enumerate(earlier, 2)]
    )
    sides = {
        (False, 0): Side.CONTROL_BEFORE,
        (False, 1): Side.CONTROL_AFTER,
        (True, 0): Side.TREATED_BEFORE,
        (True, 1): Side.TREATED_AFTER,
    }
    return CellTable(
        enters=np.column_stack([enters for _, enters in columns]),
        blocks=tuple(kind for kind, _ in columns),
        sides=tuple(sides.get((g == n_controls, t)) for g, t in cells),
        target=position[n_controls, 1],
        rank_maps=tuple(rank_maps),
    )


def two_way_cells(n_controls: int, earlier: Sequence[Sequence[int]]) -> list[tuple[int, int]]:
    """Each cell's group, with the treated last, and period: the base, the target's, then others."""
    cells = [(group, period) for group in range(n_controls + 1) for period in (0, 1)]
    for period, controls in enumerate(earlier, 2):
        cells += [(group, period) for group in (*controls, n_controls)]
    return cells


@cache
def triple_table(n_controls: int, earlier: tuple[tuple[int, ...], ...] = ()) -> CellTable:
    """The `two_way_table` of the eligible rows, and below it that of the others.

    Each has its own shifts, and each group has in every period a place trend that both share. So
    I₁₁₁ = I₁₁₀ + (I₁₀₁ - I₁₀₀) + (I₀₁₁ - I₀₁₀) - (I₀₀₁ - I₀₀₀), for I(place, eligible, period).
    """
    half = two_way_table(n_controls, earlier)
    size, nowhere = len(half.sides), np.zeros(len(half.sides), dtype=bool)
    group, period = np.array(two_way_cells(n_controls, earlier)).T
    columns = [
        (kind, np.append(enters, enters if kind is Block.LEVEL else nowhere))
        for kind, enters in zip(half.blocks, half.enters.T, strict=True)
    ]
    columns += [
        (Block.GROUP if kind is Block.LEVEL else kind, np.append(nowhere, enters))
        for kind, enters in zip(half.blocks, half.enters.T, strict=True)
        if kind is not Block.EFFECT
    ]
    # In each period the first group that is seen has no place trend.
    columns += [
        (Block.PLACE_TREND, np.tile(np.arange(size) == cell, 2))
        for cell in range(size)
        if period[cell] and group[cell] > group[period == period[cell]].min()
    ]

    def ineligible(*cells: int) -> tuple[int, ...]:
        return tuple(size + cell for cell in cells)

    rank_maps = []
    for rank_map in half.rank_maps:
        of_controls = Trend(-1, ineligible(*rank_map.before), ineligible(*rank_map.after))
        of_treated = Trend(1, ineligible(rank_map.treated), ineligible(half.target))
        rank_maps.append(replace(rank_map, ineligible_changes=(of_controls, of_treated)))
    return CellTable(
        enters=np.column_stack([enters for _, enters in columns]),
        blocks=tuple(kind for kind, _ in columns),
        sides=(*half.sides, *(None if side is None else Side(4 + side) for side in half.sides)),
        target=half.target,
        rank_maps=tuple(rank_maps),
    )
