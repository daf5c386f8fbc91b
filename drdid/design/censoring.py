"""Find floors and caps that differ between the cells of a comparison.

A limit that moves in the treated cell alone, as a minimum wage does, may be the effect itself.
One that differs among the untreated cells leaves the counterfactual unknown beyond it.
"""

from collections.abc import Sequence

import numpy as np

from drdid.arrays import Floats
from drdid.notes import Notes, show
from drdid.reading.terms import Outcome
from drdid.study import CONTROLS, TREATED_AFTER, TREATED_BEFORE, UNTREATED

_FEWEST_BEYOND = 3
# A tail ends abruptly if, falling as it does, it would have had this many rows at the next value.
_EXPECTED = 25


def known_range(
    outcome: Outcome, tallies: Sequence[tuple[Floats, Floats]], names: Sequence[str], notes: Notes
) -> tuple[float, float]:
    """The floor and cap within which the counterfactual is identified.

    `tallies` holds each cell's distinct values, in order, and their numbers of rows.
    """
    if not any(_piles_up(rows[:4][::-1]) or _piles_up(rows) for _, rows in tallies):
        return -np.inf, np.inf
    mirrored = [(-values[::-1], rows[::-1]) for values, rows in tallies]
    return (
        -_cap(outcome, mirrored, names, -1, notes),
        _cap(outcome, tallies, names, 1, notes),
    )


def _cap(
    outcome: Outcome,
    tallies: Sequence[tuple[Floats, Floats]],
    names: Sequence[str],
    sign: int,
    notes: Notes,
) -> float:
    caps = [values[-1] if _piles_up(rows) else np.inf for values, rows in tallies]

    def passing(cell: int, others: Sequence[int]) -> list[int]:
        """The other cells that have rows beyond this one's cap."""
        beyond = (rows[values.searchsorted(caps[cell], "right") :] for values, rows in tallies)
        return [
            at for at, rows in enumerate(beyond) if at in others and rows.sum() >= _FEWEST_BEYOND
        ]

    def shown(value: float) -> str:
        return show(sign * value if outcome.labels is None else outcome.labels[int(sign * value)])

    word, beyond = ("cap", "above") if sign > 0 else ("floor", "below")
    blind = {cell: passing(cell, UNTREATED) for cell in CONTROLS}
    if passing(TREATED_BEFORE, [TREATED_AFTER]):
        blind[TREATED_BEFORE] = passing(TREATED_BEFORE, CONTROLS)
    if cells := [cell for cell, others in blind.items() if others]:
        cell = min(cells, key=caps.__getitem__)
        other, cap = blind[cell][0], shown(caps[cell])
        notes.warn(
            f"The {word} of {outcome.name!r} differs between cells: it piles up at {cap} in "
            f"{names[cell]}, but reaches {shown(tallies[other][0][-1])} in {names[other]}. The "
            f"counterfactual is unknown {beyond} {cap}, so effects that rest on that part have no "
            f"interval ('·'), and tests leave it out. Clip the outcome at one {word} throughout.",
            f"{word} {outcome.name}",
            for_readers=True,
        )
        return float(caps[cell])
    for cell, other in ((TREATED_AFTER, TREATED_BEFORE), (TREATED_BEFORE, TREATED_AFTER)):
        if passing(cell, [other]):
            notes.add(
                f"{outcome.name!r} has a {word} at {shown(caps[cell])} in {names[cell]} but not in "
                f"{names[other]}, which counts as an effect. If it is only a limit of reporting, "
                "clip the outcome there in every cell.",
                f"treated {word} {outcome.name}",
            )
    return np.inf


def _piles_up(rows: Floats) -> bool:
    """Whether the last value holds far more rows than a tail that fades out would give it."""
    if len(rows) < 3:
        return False
    last, before = rows[-1], max(rows[-2], rows[-3] / 2)
    spike = last >= 5 and last - 2 * before > 2 * np.sqrt(last)
    return bool(spike or (len(rows) > 3 and last * min(last / before, 1) ** 2 >= _EXPECTED))
