"""Which checks run, and when. Those of labels and codes are part of reading a column."""

from drdid.checks import overlap, rows
from drdid.checks.base_outcome import check_base_outcome
from drdid.checks.moved_covariates import check_moved_covariates
from drdid.checks.moving_shares import check_shares
from drdid.core.notes import Notes
from drdid.core.study import Study
from drdid.core.traits import MethodTraits
from drdid.reading.sample import Sample
from drdid.results.record import GroupedRecord


def check_data(sample: Sample, anticipation: int, notes: Notes) -> None:
    """Those of the rows, whatever the method."""
    rows.check_scale_of_periods(sample, notes)
    rows.check_largest_weights(sample, notes)
    rows.check_repeated_rows(sample, notes)
    check_base_outcome(sample, anticipation, notes)


def check_design(sample: Sample, study: Study, traits: MethodTraits, notes: Notes) -> None:
    """Those of the comparisons, before they are fitted."""
    if traits.needs_support:
        overlap.check_common_support(study, notes)
    if sample.terms:
        check_moved_covariates(sample, study, notes)


def check_estimates(sample: Sample, study: Study, record: GroupedRecord, notes: Notes) -> None:
    """Those that weigh a doubt against an effect's noise."""
    overlap.check_extrapolation(record, notes)
    overlap.check_rearrangement(record, notes)
    check_shares(sample, study, record, notes)
