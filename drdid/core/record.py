"""Everything that a result holds. It is also what a saved file holds."""

from dataclasses import dataclass

from drdid.core.estimates import ComparisonEstimate
from drdid.core.notes import Label
from drdid.core.options import Options
from drdid.core.study import Grid
from drdid.core.traits import Rules
from drdid.numerics.arrays import Floats, Ints
from drdid.release import __version__


@dataclass(frozen=True)
class Usage:
    """Sets of rows that lie in one cell and enter the same comparisons.

    Attributes
    ----------
    cell, rows : (sets,)
        The position of each among the design's cells, and its number of rows.
    comparisons : (sets, bytes)
        A bit for each comparison of the record, the first being the highest.
    """

    cell: Ints
    rows: Ints
    comparisons: Ints


@dataclass(frozen=True)
class Switchers:
    """The `first_treatments`, and how many units of the column `by` go `up`, `down` or `stay`."""

    by: str
    first_treatments: tuple[Label, ...]
    up: int
    down: int
    stay: int


@dataclass(frozen=True)
class Design:
    """The names, periods and sizes of a study.

    Attributes
    ----------
    group, cohort, time, id, cluster, weights, frequency, subgroup, eligible, composition, strata
        Column names.
    n_replicates
        The number of columns of replicate weights.
    subgroups, terms
        The subgroups' labels, and the covariates' terms; the first release kept no terms.
    cells : (cells, 3)
        The positions of each cell's first treated period (past the last if never) and of its
        period, and its number of rows. With `eligible`, a fourth column has its value.
    has_arms
        Whether the subgroups share their controls.
    elapsed
        Each period's distance from the first, in typical steps; files before 0.2.0 lack it.
    usage
        Where comparisons take different rows of a cell, which ones each takes.
    """

    formula: str
    group: str | None
    cohort: str | None
    control: str
    time: str
    id: str | None
    cluster: str | None
    weights: str | None
    periods: tuple[Label, ...]
    cells: Ints
    n_clusters: int
    frequency: str | None
    subgroup: str | None
    subgroups: tuple[Label, ...]
    terms: tuple[str, ...] | None
    elapsed: Floats | None = None
    usage: Usage | None = None
    eligible: str | None = None
    has_arms: bool = False
    composition: str | None = None
    strata: str | None = None
    n_replicates: int = 0
    switchers: Switchers | None = None


@dataclass(frozen=True)
class CohortWeights:
    """The synthetic weights of one cohort in one subgroup.

    `donors` and `placebos` hold labels, and `periods` positions. `misfit_rank` is the share of the
    placebos that fit better before treatment, and `gaps` are a `SyntheticControl`'s `mean_gaps`.
    """

    subgroup: int
    cohort: int
    donors: tuple[Label, ...]
    donor_weights: Floats
    periods: tuple[int, ...]
    period_weights: Floats
    misfit_rank: float
    placebos: tuple[Label, ...] = ()
    gaps: Floats | None = None


@dataclass(frozen=True)
class Record:
    """The estimates and draws of one call.

    Attributes
    ----------
    options, rules
        The arguments, which describe the fit; and what inference needs to know of them.
    labels
        For each outcome, the levels of an ordered categorical, or None.
    correlations
        For each of a result's groupings, the treated rows' own (groups, pairs, 2) rank
        correlations.
    outside
        In a window, all the pre-treatment comparisons of its cohorts.
    for_readers, details
        The notes for a paper's table; and every note's place, whether it warns, and its text.
    release
        The version of the package that made the fit.
    weights, backdated
        Any synthetic weights, and the comparisons that test them on held-out earlier periods.
    n_jobs
        The caller's, which also limits the threads that make tables. It is not saved.
    """

    design: Design
    options: Options
    rules: Rules
    grids: tuple[Grid, ...]
    labels: tuple[tuple[Label, ...] | None, ...]
    comparisons: tuple[ComparisonEstimate, ...]
    correlations: tuple[Floats, ...]
    notes: tuple[str, ...]
    outside: tuple[ComparisonEstimate, ...] = ()
    for_readers: tuple[str, ...] | None = None
    details: tuple[tuple[str | None, bool, str], ...] = ()
    release: str = __version__
    weights: tuple[CohortWeights, ...] = ()
    backdated: tuple[ComparisonEstimate, ...] = ()
    n_jobs: int | None = None
