"""Find floors and caps that differ between the cells of a comparison.

A limit that moves in the treated cell alone, as a minimum wage does, may be the effect itself.
One that differs among the untreated cells leaves the counterfactual unknown beyond it.
"""

from collections.abc import Sequence

import numpy as np

from drdid.core.cell_table import CONTROL_SIDES, TREATED_SIDES, Side, untreated_sides
from drdid.core.cells import CellOutcome, Distinct
from drdid.core.mass_points import ends_in_a_cap
from drdid.core.notes import Notes, show
from drdid.core.pools import merged
from drdid.numerics.arrays import Floats
from drdid.numerics.caching import shared
from drdid.reading.terms import Outcome

# One or two rows past another cell's cap may be slips in the data.
_FEWEST_BEYOND = 3


def identified_range(
    outcome: Outcome, sides: Sequence[Sequence[CellOutcome]], names: Sequence[str], notes: Notes
) -> tuple[float, float]:
    """The floor and cap within which the counterfactual is identified, from each side's cells."""
    if not any(_has_floor_or_cap(tuple(side)) for side in sides):
        return -np.inf, np.inf
    tallies = [merged([cell.distinct for cell in side])[:2] for side in sides]
    mirrored = [(-values[::-1], rows[::-1]) for values, rows in tallies]
    return (
        -_cap(outcome, mirrored, names, -1, notes),
        _cap(outcome, tallies, names, 1, notes),
    )


@shared
def _has_floor_or_cap(side: tuple[CellOutcome, ...]) -> bool:
    rows = merged([_ends(cell.distinct) for cell in side]).rows
    return ends_in_a_cap(rows[::-1]) or ends_in_a_cap(rows)


def _ends(sample: Distinct) -> Distinct:
    """Its four lowest and four highest values, which are all that a floor or a cap shows in."""
    kept = slice(None) if len(sample.values) <= 8 else [0, 1, 2, 3, -4, -3, -2, -1]
    return Distinct(*(array[kept] for array in sample))


def _cap(
    outcome: Outcome,
    tallies: Sequence[tuple[Floats, Floats]],
    names: Sequence[str],
    sign: int,
    notes: Notes,
) -> float:
    caps = [values[-1] if ends_in_a_cap(rows) else np.inf for values, rows in tallies]

    def passing(side: int, others: Sequence[int]) -> list[int]:
        """The other sides that have rows beyond this one's cap."""
        beyond = (rows[values.searchsorted(caps[side], "right") :] for values, rows in tallies)
        return [
            at for at, rows in enumerate(beyond) if at in others and rows.sum() >= _FEWEST_BEYOND
        ]

    def shown(value: float) -> str:
        return show(sign * value if outcome.labels is None else outcome.labels[int(sign * value)])

    word, beyond = ("cap", "above") if sign > 0 else ("floor", "below")
    untreated = untreated_sides(len(tallies))
    blind: dict[int, list[int]] = {
        side: passing(side, untreated) for side in untreated if side != Side.TREATED_BEFORE
    }
    if passing(Side.TREATED_BEFORE, [Side.TREATED_AFTER]):
        blind[Side.TREATED_BEFORE] = passing(Side.TREATED_BEFORE, CONTROL_SIDES)
    if sides := [side for side, others in blind.items() if others]:
        side = min(sides, key=caps.__getitem__)
        other, cap = blind[side][0], shown(caps[side])
        notes.warn(
            f"The {word} of {outcome.name!r} differs between cells: it piles up at {cap} in "
            f"{names[side]}, but reaches {shown(tallies[other][0][-1])} in {names[other]}. The "
            f"counterfactual is unknown {beyond} {cap}, so effects that rest on that part have no "
            f"interval ('·'), and tests leave it out. Clip the outcome at one {word} throughout.",
            f"{word} {outcome.name}",
            for_readers=True,
        )
        return float(caps[side])
    for side, other in (TREATED_SIDES[::-1], TREATED_SIDES):
        if passing(side, [other]):
            notes.add(
                f"{outcome.name!r} has a {word} at {shown(caps[side])} in {names[side]} but not in "
                f"{names[other]}, which counts as an effect. If it is only a limit of reporting, "
                "clip the outcome there in every cell.",
                f"treated {word} {outcome.name}",
            )
    return np.inf
