"""With a row for each cluster and period, synthetic weights are those of the published estimator.

A cluster then has no distribution to match, so the fit is a weighted difference of means.
"""

from dataclasses import replace

import numpy as np

from drdid.core.notes import Notes, listing
from drdid.core.options import Options
from drdid.core.study import MOST_ROWS_OF_A_POINT
from drdid.errors import DrdidError
from drdid.numerics.algebra import scaled_inverse
from drdid.numerics.arrays import Floats, Ints
from drdid.reading.sample import Sample


def has_single_rows(sample: Sample) -> bool:
    """Whether a typical donor has a row or two in a period, and so no CDF of its own."""
    n_periods = len(sample.timing.periods)
    never = np.flatnonzero(sample.timing.start == n_periods)
    cell = sample.cluster[never] * n_periods + sample.timing.period[never]
    if sample.subgroup is not None:
        cell *= len(sample.subgroups)
        cell += sample.subgroup[never]
    rows = np.bincount(cell, None if sample.frequency is None else sample.frequency[never])
    return bool(never.size and np.median(rows[rows > 0]) <= MOST_ROWS_OF_A_POINT)


def for_means(sample: Sample, options: Options, notes: Notes) -> tuple[Sample, Options]:
    """The sample with its covariates projected out of the outcomes, and the options for means."""
    if ordered := [outcome.name for outcome in sample.outcomes if outcome.labels is not None]:
        raise DrdidError(
            "With a row for each cluster and period, control='synthetic' estimates means, and "
            f"{listing(ordered)} is ordered and has none. Convert it to numbers."
        )
    notes.add(
        "With a row for each cluster and period this is the synthetic difference in differences of "
        "Arkhangelsky et al. (2021), which gives means only. No link applies.",
        for_readers=True,
    )
    outcomes = []
    for outcome, equation in zip(sample.outcomes, sample.formula.equations, strict=True):
        bases = [sample.bases[part].at(slice(None)) for part in dict.fromkeys(equation.parts)]
        outcomes.append(
            replace(outcome, values=_net_of(np.vstack(bases).T, outcome.values, sample))
        )
    if sample.terms:
        notes.add(
            "The covariates' slopes were fitted on the donors, with cluster and period effects, "
            "and taken out of the outcome. A covariate that is constant over time has no effect.",
            for_readers=True,
        )
    equations = [replace(equation, parts=("1",) * 3) for equation in sample.formula.equations]
    formula = replace(sample.formula, equations=equations, dependence=None)
    options = replace(
        options, link="identity", method="imputation", rearrange=False, means_only=True
    )
    return replace(sample, formula=formula, outcomes=tuple(outcomes)), options


def _net_of(covariates: Floats, values: Floats, sample: Sample) -> Floats:
    """The outcome less (x - x̄)'b, for the never treated's two-way fixed-effects slopes b.

    This is Kranz's (2022) adjustment, within each subgroup.
    """
    if not covariates.size:
        return values
    net, is_donor = values.copy(), sample.timing.start == len(sample.timing.periods)
    subgroup = np.zeros(len(values), dtype=int)
    if sample.subgroup is not None and not sample.has_arms:
        subgroup = sample.subgroup
    for level in np.unique(subgroup):
        rows = subgroup == level
        donors, weights = rows & is_donor, sample.weights[rows & is_donor]
        periods = sample.timing.period[donors, None] == np.arange(1, len(sample.timing.periods))
        columns = np.column_stack([covariates[donors], periods, values[donors]])
        within = _demeaned(columns, sample.cluster[donors], weights)
        within[
            :,
            np.abs(within).max(axis=0, initial=0) <= 1e-10 * np.abs(columns).max(axis=0, initial=0),
        ] = 0.0
        products = (within.T * weights) @ within
        slopes = (scaled_inverse(products[:-1, :-1]) @ products[:-1, -1])[: covariates.shape[1]]
        net[rows] = values[rows] - (covariates[rows] - covariates[rows].mean(axis=0)) @ slopes
    return net


def _demeaned(columns: Floats, cluster: Ints, weights: Floats) -> Floats:
    totals = np.maximum(np.bincount(cluster, weights), 1e-300)
    means = np.column_stack(
        [np.bincount(cluster, weights * column) / totals for column in columns.T]
    )
    return np.asarray(columns - means[cluster])
