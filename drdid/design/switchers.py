"""Say which switchers no comparison covers, and why."""

from collections.abc import Sequence

import numpy as np

from drdid.core.notes import Notes, count, listing
from drdid.design.spec import ComparisonSpec, Path
from drdid.errors import DrdidError
from drdid.reading.sample import Sample
from drdid.reading.switchers import DIRECTIONS, Switches


def check_switchers(sample: Sample, switches: Switches, notes: Notes) -> None:
    """Refuse a study without the switchers that were asked for, and count those that leave."""
    name, wanted = sample.roles.assignment, str(sample.roles.switchers)
    is_wanted = np.isin(switches.direction, DIRECTIONS[wanted])
    if not switches.direction.any():
        raise DrdidError(
            f"The treatment {name!r} never changes within a unit of {switches.by!r}, so there are "
            "no switchers. A column that marks a group in every period is group=, with post=."
        )
    other = "down" if wanted == "up" else "up"
    if not is_wanted.any():
        raise DrdidError(
            f"No unit of {switches.by!r} first switches {wanted} in {name!r}. Pass "
            f"switchers={other!r}."
        )
    if others := sample.count_units(~is_wanted & (switches.direction != 0)):
        notes.add(
            f"{count(others, 'unit')} of {switches.by!r} first switched {other}: they are controls "
            "until then, and left out afterwards. switchers='both' uses them.",
            for_readers=True,
        )
    if crossing := sample.count_units(is_wanted & (switches.leaves < len(sample.timing.periods))):
        notes.add(
            f"{count(crossing, 'unit')} of {switches.by!r} went both above and below their first "
            f"{name!r}, and are left out from then on, since their effect has no sign.",
            for_readers=True,
        )


def report_without_stayers(
    sample: Sample,
    switches: Switches,
    uncontrolled: Sequence[tuple[Path, int, int]],
    specs: Sequence[ComparisonSpec],
    notes: Notes,
) -> None:
    """Name the first treatments of some `uncontrolled` paths, cohorts and periods."""
    firsts = sorted({path.first_treatment for path, _, _ in uncontrolled})
    cause = (
        f"No unit of {switches.by!r} stays at the first treatment {sample.roles.assignment} = "
        f"{listing(switches.first_treatments[at] for at in firsts)}"
    )
    remedy = "Bin the doses more coarsely, so that some units stay at each"
    remedy += ", or use control='not_yet'." if sample.roles.control == "never" else "."
    if not any(spec.is_effect for spec in specs):
        raise DrdidError(f"{cause}, so no switcher has controls. {remedy}")
    covered = np.zeros(len(switches.unit), dtype=bool)
    for spec in specs:
        covered[spec.rows[spec.table.target]] |= spec.is_effect
    is_lost = np.isin(switches.direction, DIRECTIONS[str(sample.roles.switchers)])
    is_lost &= np.isin(switches.first_treatment, firsts)
    is_lost &= ~np.isin(switches.unit, switches.unit[covered])
    notes.warn(
        f"{cause}, so {count(len(uncontrolled), 'comparison')} had no controls, and "
        f"{count(sample.count_units(is_lost), 'switcher')} enter no effect. {remedy}",
        for_readers=True,
    )
