"""From the caller's table to clean columns: the one way in for every kind of fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from drdid.core.notes import Label, Notes, count, listing
from drdid.core.options import PLUG_INS, Options, Roles
from drdid.core.survey import Replicates, Strata
from drdid.errors import DrdidError
from drdid.numerics.arrays import Bools, Floats, Ints
from drdid.numerics.caching import cached_property
from drdid.reading import attrition, labels
from drdid.reading.arms import are_arms
from drdid.reading.calendar import Calendar
from drdid.reading.codes import check_no_answers
from drdid.reading.columns import as_numbers, is_ordered, split_units
from drdid.reading.eligibility import check_places, read_eligible
from drdid.reading.formula import Formula, parse
from drdid.reading.frame import Column, Source
from drdid.reading.labels import without_blanks
from drdid.reading.moments import as_moment
from drdid.reading.policy import first_treated
from drdid.reading.rows import complete_rows, observations, take
from drdid.reading.survey import numbered_apart, read_replicates, read_strata
from drdid.reading.switchers import Switches, first_switched
from drdid.reading.terms import Basis, Evaluator, Outcome
from drdid.reading.timing import Timing, read_timing
from drdid.reading.units import (
    label_clusters,
    number_clusters,
    number_composition,
    number_subgroups,
    number_units,
)


@dataclass(frozen=True, eq=False)
class Sample:
    """The usable rows. `bases` holds each distinct part of the formula once.

    `unit` numbers the ids of a panel, and `emptied` explains any cell that lost all of its rows.
    `weights`, `frequency`, `cluster` and `copies` are those of a `Cell`. `subgroup` is each row's
    position among the `subgroups`, if there are any. They are arms if they share their
    controls. Clusters have labels if they are donors. `columns` holds the rows as they were given,
    and `composition` numbers the levels whose shares are held. Under a `survey`'s replicates each
    row is a cluster. `switches` follows a treatment that need not stay on.
    """

    formula: Formula
    roles: Roles
    columns: dict[str, Column]
    outcomes: tuple[Outcome, ...]
    bases: dict[str, Basis]
    timing: Timing
    weights: Floats
    frequency: Ints | None
    cluster: Ints
    copies: Floats | None
    unit: Ints | None
    emptied: str
    subgroup: Ints | None
    subgroups: tuple[Label, ...]
    cluster_labels: tuple[Label, ...] = ()
    eligible: Bools | None = None
    has_arms: bool = False
    composition: Ints | None = None
    survey: Strata | Replicates | None = None
    switches: Switches | None = None

    @cached_property
    def n_clusters(self) -> int:
        """Their number."""
        return int(self.cluster.max()) + 1

    @property
    def is_never_treated(self) -> Bools:
        """For each row."""
        return np.asarray(self.timing.start == len(self.timing.periods))

    @cached_property
    def is_split(self) -> bool:
        """Whether there are subgroups, or several cohorts."""
        starts = self.timing.start[~self.is_never_treated]
        return bool(self.subgroups or starts.min() < starts.max())

    @property
    def cell_shape(self) -> tuple[int, ...]:
        """The numbers of subgroups, first treatments, directions, starts, periods and kinds."""
        n_periods = len(self.timing.periods)
        paths = (1, 1) if self.switches is None else (len(self.switches.first_treatments), 2)
        kinds = 1 if self.eligible is None else 2
        return max(len(self.subgroups), 1), *paths, n_periods + 1, n_periods, kinds

    @cached_property
    def cell(self) -> Ints:
        """Each row's place in `cell_shape`. Falls come after rises, and the eligible first."""
        switches, timing = self.switches, self.timing
        path = (0, 0) if switches is None else (switches.first_treatment, switches.direction < 0)
        subgroup = 0 if self.subgroup is None else self.subgroup
        kind = 0 if self.eligible is None else ~self.eligible
        places = subgroup, *path, timing.start, timing.period, kind
        return np.asarray(np.ravel_multi_index(places, self.cell_shape))

    def count_units(self, rows: Bools) -> int:
        """The units of some `rows`, at the level at which the treatment switches."""
        assert self.switches is not None
        unit, are_counted = self.switches.unit, self.switches.by == self.roles.id
        sizes = np.zeros(unit.max() + 1, dtype=np.int64)
        sizes[unit[rows]] = (
            self.frequency[rows] if are_counted and self.frequency is not None else 1
        )
        return int(sizes.sum())

    def cluster_set(self, subgroup: int, first_treatment: int) -> int:
        """A number that differs between comparisons if they can share no cluster."""
        first = first_treatment * self._first_treatments_apart
        return subgroup * self.has_separate_clusters * self.cell_shape[1] + first

    @cached_property
    def _first_treatments_apart(self) -> bool:
        switches = self.switches
        return switches is not None and not split_units(self.cluster, switches.first_treatment).size

    @cached_property
    def has_separate_clusters(self) -> bool:
        """Whether there are subgroups, and no cluster spans two. Arms' controls span them all."""
        return self.treated_apart and not self.has_arms

    @cached_property
    def treated_apart(self) -> bool:
        """Whether there are subgroups, and no cluster spans two but as the arms' shared control."""
        if self.subgroup is None:
            return False
        rows = ~self.is_never_treated if self.has_arms else slice(None)
        return not split_units(self.cluster[rows], self.subgroup[rows]).size

    @property
    def terms(self) -> tuple[str, ...]:
        """The distinct terms of all bases."""
        return tuple(dict.fromkeys(term for basis in self.bases.values() for term in basis.terms))


def read_sample(
    formula: str | Sequence[str],
    dependence: str | None,
    data: object,
    roles: Roles,
    options: Options,
    scope: Mapping[str, Any],
    notes: Notes,
    *,
    automatic_grid: bool = True,
) -> Sample:
    """Read, check and evaluate. Rows are dropped first, so that no transform sees them."""
    source = Source(data)
    roles.check_single_cluster(source.headers)
    taken = {*roles.columns, *roles.replicates}
    spare = [name for name in source.regular_names if name not in taken]
    parsed = parse(formula, dependence, source.headers, spare)
    _check_formula(parsed, roles, options)
    roles.check_against(options)
    given = source.read([*parsed.needed, *roles.columns, *roles.replicates])
    columns = {name: given[name] for name in (*parsed.needed, *roles.columns)}
    columns = numbered_apart(columns, roles, parsed.needed)
    _refuse_outside_columns(parsed, scope, len(columns[roles.time]))
    whole, switches = None, None
    if roles.switchers is not None:
        columns[roles.assignment], whole, switches = first_switched(columns, roles, notes)
    elif roles.treatment is not None:
        columns[roles.treatment], whole = first_treated(columns, roles, notes)
    filled = _with_levels_for_controls(columns, roles, whole)
    selection = complete_rows(filled or columns, roles, notes)
    columns = selection.columns
    _check_labels(columns, parsed, roles, notes)
    doubts = " ".join(["", *notes.warnings()])  # A misspelt level may be the cause of an error.
    try:
        eligible = read_eligible(columns, roles)
        timing = read_timing(columns, roles, whole, notes)
        unit = number_units(columns, roles, timing)
    except DrdidError as error:
        raise DrdidError(f"{error}{selection.emptied}{doubts}") from None
    keep = _with_an_untreated_period(columns, timing, roles, notes)
    if options.anticipation and roles.cohort is not None:
        keep &= ~_anticipating(columns, timing, options.anticipation, roles, notes)
    if unit is not None and roles.attrition == "drop":
        keep &= attrition.seen_twice(unit, timing, keep, roles, options, notes)
    if not keep.all():
        columns, timing = take(columns, keep), timing.take(keep)
        unit = None if unit is None else unit[keep]
        eligible = None if eligible is None else eligible[keep]

    weights: Floats = np.ones(len(timing.period))
    if roles.weights is not None:
        weights = as_numbers(columns[roles.weights], roles.weights, "weight column")
        weights = weights / weights.max()
    frequency = None
    if roles.frequency is not None:
        frequency = as_numbers(columns[roles.frequency], roles.frequency, "count").astype(np.int64)
        weights = weights * frequency
    cluster, copies = number_clusters(columns, roles, frequency)
    used, strata = np.flatnonzero(selection.kept)[keep], None
    if roles.strata is not None:
        strata, cluster = read_strata(given, used, timing.start, roles, notes)
    is_treated = timing.start < len(timing.periods)
    if switches is not None and whole is not None:
        switches = switches.of_rows(used, is_treated, whole, timing.calendar)
    if eligible is not None:
        check_places(eligible, is_treated, cluster, roles, selection.emptied, notes)
    _check_codes(columns, parsed, frequency, notes)
    evaluator = Evaluator(parsed, columns, scope, frequency, notes)
    outcomes = tuple(evaluator.outcome(equation.outcome) for equation in parsed.equations)
    if unit is not None and roles.attrition == "keep":
        attrition.report(unit, timing, outcomes, roles, notes)
    has_arms = roles.subgroup is not None and (
        bool(filled) or are_arms(columns[roles.subgroup], timing, roles)
    )
    shared = timing.start == len(timing.periods) if has_arms else None
    subgroup, subgroups = number_subgroups(columns, roles, shared, notes)
    # The fewest thresholds that the fit will have, for refusing a basis before it is made.
    n_thresholds = min(len(np.unique(outcomes[0].values[:1000])), 100) if automatic_grid else 2
    bases = {
        part: evaluator.basis(part, n_thresholds) for part in dict.fromkeys(["1", *parsed.parts])
    }
    sample = Sample(
        survey=strata,
        switches=switches,
        formula=parsed,
        roles=roles,
        columns=columns,
        composition=number_composition(columns, roles, cluster),
        outcomes=outcomes,
        bases=bases,
        timing=timing,
        weights=weights,
        frequency=frequency,
        cluster=cluster,
        copies=copies,
        unit=unit,
        emptied=selection.emptied,
        subgroup=subgroup,
        subgroups=subgroups,
        eligible=eligible,
        has_arms=has_arms,
        cluster_labels=label_clusters(columns, roles, cluster)
        if roles.control == "synthetic"
        else (),
    )
    if not roles.replicates:
        return sample
    replicates = read_replicates(given, used, sample.cell, weights, roles)
    return replace(sample, survey=replicates, cluster=np.arange(len(used)), copies=None)


def _with_levels_for_controls(
    columns: dict[str, Column], roles: Roles, whole: Calendar | None
) -> dict[str, Column] | None:
    """If the subgroups are arms and controls have none, the columns with any level for those."""
    if (name := roles.subgroup) is None or not (
        levels := without_blanks(columns[name], name)
    ).hasnans:
        return None
    try:
        others = complete_rows(columns | {name: pd.Series(np.ones(len(levels)))}, roles, Notes())
        timing = read_timing(others.columns, roles, whole, Notes())
    except DrdidError:  # It is raised again, with all that is known of its cause.
        return None
    if not are_arms(levels[others.kept], timing, roles):
        return None
    is_control = np.zeros(len(levels), dtype=bool)
    is_control[others.kept] = timing.start == len(timing.periods)
    return columns | {name: levels.mask(is_control, levels.dropna().iloc[0])}


def _check_labels(columns: dict[str, Column], formula: Formula, roles: Roles, notes: Notes) -> None:
    outcomes = {formula.restore(equation.outcome) for equation in formula.equations}
    for name, column in columns.items():
        if name not in (roles.time, roles.cohort) or is_ordered(column):
            labels.check_levels(column, name, notes)
        if name in (roles.id, roles.cluster, roles.group, roles.composition, *formula.factors):
            labels.check_codes(column, name, notes)
        if name in outcomes:
            what = "its effects count steps between levels, not its own units"
            labels.check_labelled_numbers(column, name, what, notes)
        elif name in formula.bare:
            labels.check_labelled_numbers(column, name, "each level gets a dummy", notes)


def _check_codes(
    columns: dict[str, Column], formula: Formula, frequency: Ints | None, notes: Notes
) -> None:
    """A code in a factor gets a dummy of its own, and does no harm."""
    outcomes = {name for equation in formula.equations for name in formula.uses(equation.outcome)}
    for name in formula.needed:
        if name in outcomes or name in formula.bare or name not in formula.factors:
            check_no_answers(columns[name], name, frequency, notes, is_outcome=name in outcomes)


def _with_an_untreated_period(
    columns: dict[str, Column], timing: Timing, roles: Roles, notes: Notes
) -> Bools:
    if (keep := timing.start > 0).all():
        return keep
    sizes = observations(columns, roles)
    values = "1" if roles.treatment else listing(columns[roles.assignment][~keep].unique())
    rows = count(int(sizes[~keep].sum()), "row")
    message = (
        f"{rows} of units that switched before their first usable period"
        if roles.switchers
        else f"{rows} with {roles.assignment} = {values}: treated from the first period seen, with "
        "no untreated period to compare"
    )
    if not (timing.start[keep] < len(timing.periods)).any():
        remedy = (
            "treatment= takes a column that turns from 0 to 1 when the policy begins. One that "
            "marks the treated group in every period is group=, with post=."
            if roles.treatment
            else "cohort= takes each row's first treated period; for a 0/1 column use treatment=, "
            "or group= and post=."
        )
        raise DrdidError(f"No cohort can be estimated: there are only {message}. {remedy}")
    notes.add(f"Dropped {message}.", for_readers=True)
    return keep


def _anticipating(
    columns: dict[str, Column], timing: Timing, periods: int, roles: Roles, notes: Notes
) -> Bools:
    """The rows that are treated so soon after the sample that they cannot be controls."""
    column, sizes = columns[roles.assignment], observations(columns, roles)
    late = column[timing.start == len(timing.periods)].dropna().unique()
    soon = [
        start
        for start in late
        if as_moment(start) != 0 and 0 < timing.calendar.steps_beyond(start) < periods + 0.5
    ]
    if (rows := column.isin(soon).to_numpy()).any():
        notes.add(
            f"Dropped {count(int(sizes[rows].sum()), 'row')} with {roles.cohort} = "
            f"{listing(soon)}: treated just after the sample, so they may anticipate it within it.",
            for_readers=True,
        )
    return rows


def _check_formula(formula: Formula, roles: Roles, options: Options) -> None:
    covariates = [name for part in formula.parts for name in formula.uses(part)]
    if design := [
        name for name in (roles.assignment, roles.time, roles.eligible) if name in covariates
    ]:
        raise DrdidError(
            f"The covariates include {listing(design)}, which the design uses. The model adds "
            "group and time, and their interactions with the covariates, itself; leave them out."
        )
    outcomes = {formula.restore(equation.outcome) for equation in formula.equations}
    if both := sorted(outcomes.intersection(covariates)):
        raise DrdidError(f"{listing(both)} is both an outcome and a covariate. Remove it from one.")
    if not options.is_pooled and any(len(eq.parts) == 4 for eq in formula.equations):
        raise DrdidError(
            "A fourth part of the formula is the basis of the effect, which only method='pooled' "
            "estimates. Pass that, or remove the part."
        )


def check_method(sample: Sample, options: Options) -> None:
    """Refuse a method that cannot serve these outcomes or covariates."""
    method, (outcome, *others) = options.method, sample.outcomes
    if method in PLUG_INS and others:
        raise DrdidError(f"method={method!r} takes one outcome. Fit each outcome by itself.")
    if method == "qdid" and sample.terms:
        raise DrdidError(
            f"method='qdid' takes no covariates, and the formula has {listing(sample.terms)}. "
            "Write 'y ~ 1', or use method='shift' or 'cic'."
        )
    if method in ("qdid", "shift") and outcome.labels is not None:
        raise DrdidError(
            f"method={method!r} adds changes to outcomes, and {outcome.name!r} is an ordered "
            "categorical. Convert it to numbers, or use method='cic' or the default."
        )


def _refuse_outside_columns(formula: Formula, scope: Mapping[str, Any], n_rows: int) -> None:
    """A column from the caller's scope would not lose the rows that are dropped here."""
    for name in sorted(formula.others & scope.keys()):
        value = scope[name]
        if isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and value.shape[:1] == (
            n_rows,
        ):
            raise DrdidError(
                f"The formula uses {name!r}, which has a value per row but is not a column of the "
                "data. Add it to the data, so that its rows stay matched."
            )
