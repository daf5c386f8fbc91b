"""Choose the kind of inference and the size of its blocks, from the shape of the data alone."""

from collections.abc import Sequence
from dataclasses import dataclass

from drdid.core.notes import Notes
from drdid.core.options import Options, Roles
from drdid.core.study import Comparison, Study, solving_work
from drdid.errors import DrdidError
from drdid.schemes.placebo.clusters import control_clusters
from drdid.schemes.placebo.draws import TOO_FEW_TO_RESAMPLE, placebo_obstacle

# A unit of work is 10 to 30 ns. A block of draws of so much hides Python's overhead.
_BLOCK_WORK = 1_500_000
# Work that takes a few seconds repays starting a process for each core.
_LONG_WORK = 300_000_000
# Resampling so few treated clusters misses much of their shocks (benchmarks/few_treated.py).
MOST_TREATED = 10
# Draws of one side's CDFs that take over 8 MB are worth packing.
_MOST_UNPACKED = 1_000_000
# The shocks to clusters cancel between their subgroups, which leaves the rounding more to spoil.
_SUBGROUP_STEP = 0.25
_ASSUMES = "assumes that treated clusters have shocks as large as those of controls of their size."


@dataclass(frozen=True)
class Plan:
    """`inference` is "none", "bayesian", "empirical", "multiplier" or "placebo".

    `block` counts the draws that are refitted together, and `long` says that refitting them all
    takes some seconds. Draws are `packed` if they would otherwise be large, in at most a
    `step_share` of the usual steps. `placebo_fallback` holds the names of the comparisons that get
    placebo draws as well.
    """

    inference: str
    block: int
    long: bool
    packed: bool
    step_share: float
    placebo_fallback: frozenset[tuple[int, ...]]

    @property
    def refits(self) -> bool:
        """Whether each draw is a refit."""
        return self.inference in ("bayesian", "empirical")


def make_plan(study: Study, options: Options, roles: Roles, notes: Notes) -> Plan:
    """Resolve "auto", and size the blocks of draws."""
    work = [
        solving_work(study, comparison) + sum(len(cell.weights) for cell in comparison.cells)
        for comparison in study.comparisons
    ]
    inference = options.inference if options.draws else "none"
    if inference == "auto" and (roles.control == "synthetic" or _has_few_treated(study)):
        inference = "placebo"
    if inference == "placebo":
        _check_placebo(study, roles, notes)
    if inference == "auto":  # Changes-in-changes has no influence function here.
        inference = "bayesian" if options.method == "cic" else "multiplier"
    block = min(_BLOCK_WORK // max(*work, study.n_clusters), 128)
    if any(
        cell.pattern is None and cell.n_patterns > 500
        for c in study.comparisons
        for cell in c.cells
    ):
        block = 1  # A single draw's weights fold into the columns, which is faster on many rows.
    numbers = len(work) * options.draws * sum(len(grid.thresholds) for grid in study.grids)
    fallback = frozenset() if inference in ("none", "placebo") else _placebo_fallback(study, notes)
    packed = numbers > _MOST_UNPACKED and len(work) > 1
    has_shared_clusters = any(c.subgroup != c.cluster_set for c in study.comparisons)
    step_share = _SUBGROUP_STEP if has_shared_clusters else 1.0
    long = sum(work) * options.draws > _LONG_WORK
    return Plan(inference, max(block, 1), long, packed, step_share, fallback)


def _treated_clusters(comparisons: Sequence[Comparison]) -> int:
    """Their number, counted no further than one past `MOST_TREATED`."""
    seen: set[int] = set()
    for comparison in comparisons:
        seen.update(comparison.target.clusters[0][: MOST_TREATED + 1].tolist())
        if len(seen) > MOST_TREATED:
            return MOST_TREATED + 1
    return len(seen)


def _has_few_treated(study: Study) -> bool:
    """Whether the treated clusters are few, among controls enough to stand for them."""
    if (treated := _treated_clusters(study.comparisons)) > MOST_TREATED:
        return False
    controls = min(len(control_clusters(c)) for c in study.comparisons)
    return controls >= 2 * treated and not any(map(placebo_obstacle, study.comparisons))


def _check_placebo(study: Study, roles: Roles, notes: Notes) -> None:
    if roles.id is None and roles.cluster is None:
        raise DrdidError("inference='placebo' needs cluster= or id=, the level of the policy.")
    for comparison in study.comparisons:
        if reason := placebo_obstacle(comparison):
            label = f" in {comparison.label}" if comparison.label else ""
            raise DrdidError(f"Placebo inference is not possible{label}: {reason}.")
    notes.add(f"Placebo inference {_ASSUMES}", for_readers=True)


def _placebo_fallback(study: Study, notes: Notes) -> frozenset[tuple[int, ...]]:
    fallback = [
        c
        for c in study.comparisons
        if _treated_clusters([c]) <= TOO_FEW_TO_RESAMPLE and not placebo_obstacle(c)
    ]
    if fallback:
        notes.add(
            "Rows that rest on one or two treated clusters have placebo inference, which "
            f"{_ASSUMES}",
            for_readers=True,
        )
    return frozenset(c.name for c in fallback)
