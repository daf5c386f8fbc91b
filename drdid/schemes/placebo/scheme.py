"""Placebo draws (Conley and Taber 2011).

The treated distribution is taken as it is. The whole error, the treated clusters' shocks and the
noise of their samples included, is put in the counterfactual.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple, cast

import numpy as np

from drdid.core.cell_table import TREATED_SIDES, Side
from drdid.core.draws import Draws, ShiftedBins
from drdid.core.method import Fit, Method
from drdid.core.multipliers import Multipliers
from drdid.core.pools import Pool
from drdid.core.scheme import DrawnFit, Scheme
from drdid.core.study import (
    FEWEST_CONTROLS,
    MOST_ROWS_OF_A_POINT,
    SMALL_SAMPLE_ROWS,
    Comparison,
    Study,
)
from drdid.core.traits import SchemeTraits
from drdid.numerics.arrays import Floats, Ints
from drdid.numerics.caching import shared
from drdid.parallel.workers import Workers
from drdid.schemes.placebo import curves, pairs, points
from drdid.schemes.placebo.clusters import Clusters, Errors, control_clusters
from drdid.schemes.placebo.copies import Copies
from drdid.schemes.placebo.donors import Donors
from drdid.schemes.placebo.outcome import Outcome
from drdid.schemes.seeds import draw_multipliers


def placebo_obstacle(comparison: Comparison) -> str | None:
    """Why a comparison can have no placebo inference, with the remedy."""
    if comparison.synthetic:  # Its donors have been checked.
        return None
    if comparison.target.copies is not None:
        return "rows with a frequency stand for many units; name the policy's level with cluster="
    if (number := len(control_clusters(comparison))) < FEWEST_CONTROLS:
        both = " with both eligible and other rows" * bool(comparison.table.base_map.further_trends)
        return (
            f"it needs at least {FEWEST_CONTROLS} control clusters that are seen in both periods"
            f"{both}, and there are {number}; add controls, or name the policy's level with "
            "cluster="
        )
    if comparison.shared_clusters > 0:
        return "some cluster has both treated and control rows; cluster at the policy's own level"
    return None


class _Drawn(NamedTuple):
    """The counterfactual's draws for an outcome or a pair; and an outcome's rescaling and mean."""

    counterfactual: Draws
    scaling: Errors | None = None
    mean_errors: Draws | None = None


class Placebo(Scheme):
    """Errors like those of the control clusters, for some of a study's `comparisons`."""

    def __init__(
        self,
        study: Study,
        comparisons: Sequence[Comparison],
        n_draws: int,
        entropy: int,
        is_panel: bool,
    ) -> None:
        self.traits, self._is_panel = SchemeTraits(n_draws=n_draws), is_panel
        multipliers, spare = draw_multipliers(study, n_draws, entropy, len(study.treated_units))
        in_use = np.unique(np.concatenate(list(map(self._units, comparisons))))
        self._copies = Copies(multipliers, spare, study.treated_units, in_use, entropy)

    @property
    def multipliers(self) -> Multipliers:
        """The study's, on which the controls' error is drawn."""
        return self._copies.multipliers

    def draw(self, method: Method[Any], fit: Fit) -> DrawnFit:
        """See `Scheme`."""
        outcomes = [Outcome(method, fit, at) for at in range(len(fit.outcomes))]
        clusters = self._clusters(fit.comparison)
        drawn, fixed = self._drawn(clusters, outcomes), DrawnFit.fixed(fit, self.traits.n_draws)
        parts = (
            replace(part, counterfactual=each.counterfactual, mean_errors=each.mean_errors)
            for part, each in zip(fixed.parts, drawn, strict=True)
        )
        scalings = [each.scaling for each in drawn if each.scaling is not None]
        df, kurtosis = min(s.df for s in scalings), max(s.kurtosis for s in scalings)
        treated = len(fit.comparison.sides[Side.TREATED_AFTER].clusters)
        plain = [
            clusters.plain_errors(outcome.at) for outcome in outcomes if fit.comparison.is_effect
        ]
        drawn_fit = DrawnFit(tuple(parts), fixed.size, (df, kurtosis, treated))
        return drawn_fit.with_plain(plain, clusters.normals)

    def _clusters(self, comparison: Comparison) -> Clusters:
        return Clusters(comparison, self._copies)

    @staticmethod
    def _units(comparison: Comparison) -> Ints:
        return np.concatenate([comparison.sides[side].clusters for side in TREATED_SIDES])

    def _drawn(self, clusters: Clusters, outcomes: Sequence[Outcome]) -> list[_Drawn]:
        if _has_point_clusters(clusters.comparison.sides[Side.CONTROL_AFTER]):
            return _as_points(clusters, outcomes)
        gaps = [curves.control_gaps(clusters, outcome) for outcome in outcomes]
        changes = [pairs.dependence_errors(clusters, two) for two in combinations(outcomes, 2)]
        drawn = _as_curves(clusters, outcomes, gaps, changes)
        later = (clusters.comparison.sides[Side.CONTROL_AFTER], clusters.treated)
        if self._is_panel or min(p.median_rows for p in later) < SMALL_SAMPLE_ROWS:
            for at, outcome in enumerate(outcomes):
                errors = curves.mean_errors(clusters, outcome.estimate, gaps[at])
                mean = Draws.of_number(np.zeros(1), errors, clusters.normals)
                drawn[at] = drawn[at]._replace(mean_errors=mean)
        return drawn


class DonorPlacebo(Placebo):
    """The same where the controls are weighted donors, each of which is treated in turn."""

    @staticmethod
    def _units(comparison: Comparison) -> Ints:
        return np.array([comparison.cohort_number])

    def _clusters(self, comparison: Comparison) -> Clusters:
        return Donors(comparison, self._copies)

    def _drawn(self, clusters: Clusters, outcomes: Sequence[Outcome]) -> list[_Drawn]:
        donors = cast(Donors, clusters)
        if not outcomes[0].method.traits.means_only:
            changes = list(map(donors.dependence_errors, combinations(outcomes, 2)))
            return _as_curves(donors, outcomes, list(map(donors.gaps, outcomes)), changes)
        drawn = []
        for outcome in outcomes:
            effects = donors.mean_errors(outcome.at)
            scaling = donors.rescale(effects[:, None], effects**2)
            mean = Draws.of_number(np.zeros(1), donors.total(scaling), donors.normals)
            drawn.append(
                _Drawn(Draws(outcome.estimate.counterfactual, mean.n_draws), scaling, mean)
            )
        return drawn


class WithPlacebos(Scheme):
    """A `bootstrap`, and `placebo` draws as well for the `thin` comparisons."""

    def __init__(self, bootstrap: Scheme, placebo: Placebo, thin: Sequence[Comparison]) -> None:
        self._bootstrap, self._placebo = bootstrap, placebo
        self._thin = frozenset(comparison.name for comparison in thin)
        self.traits, self.draws_together = bootstrap.traits, bootstrap.draws_together

    def draw(self, method: Method[Any], fit: Fit) -> DrawnFit:
        """See `Scheme`."""
        return self._completed(method, fit, self._bootstrap.draw(method, fit))

    def draw_each(
        self, method: Method[Any], fits: Sequence[Fit], workers: Workers
    ) -> Iterator[DrawnFit]:
        """See `Scheme`."""
        both = zip(fits, self._bootstrap.draw_each(method, fits, workers), strict=True)
        return (self._completed(method, *each) for each in both)

    def _completed(self, method: Method[Any], fit: Fit, drawn: DrawnFit) -> DrawnFit:
        if fit.comparison.name not in self._thin:
            return drawn
        return replace(drawn, placebo_fallback=self._placebo.draw(method, fit))


def _as_curves(
    clusters: Clusters,
    outcomes: Sequence[Outcome],
    gaps: Sequence[curves.Gaps],
    changes: Sequence[Floats],
) -> list[_Drawn]:
    """From the controls' `gaps` in each outcome, and their `changes` in each pair's dependence."""
    drawn, margins = [], []
    # These are an effect's whole errors, with nothing left to cancel, so half precision serves.
    kept = partial(Draws.of, normals=clusters.normals, of_loadings=np.float16)
    for outcome, of_controls in zip(outcomes, gaps, strict=True):
        errors, scaling = curves.curve_errors(clusters, outcome.estimate, of_controls)
        drawn.append(_Drawn(kept(outcome.estimate.counterfactual, errors), scaling))
        margins.append(errors)
    twos = combinations(outcomes, 2), combinations(margins, 2)
    for pair, change, two, both in zip(outcomes[0].fit.pairs, changes, *twos, strict=True):
        errors = pairs.pair_errors(clusters, two, pair.counterfactual, both, change)
        drawn.append(_Drawn(kept(pair.counterfactual, errors)))
    return drawn


def _as_points(clusters: Clusters, outcomes: Sequence[Outcome]) -> list[_Drawn]:
    comparison, drawn, joint_bins = clusters.comparison, [], []
    weights = comparison.cells[comparison.table.base_map.treated].weights
    for outcome in outcomes:
        estimate = outcome.estimate
        centre = estimate.counterfactual if estimate.refined is None else estimate.refined
        bins, means, scaling = points.moved_points(clusters, outcome, centre)
        masses = weights[:, None] / weights.sum()
        rows = ShiftedBins(bins.astype(np.min_scalar_type(len(centre))), masses, centre)
        mean = Draws.of_number(np.zeros(1), means[None])
        drawn.append(_Drawn(Draws.of_rows(estimate.counterfactual, rows), scaling, mean))
        joint_bins.append((outcome.grid.joint_bins[bins], len(outcome.grid.joint)))
    for pair, two in zip(outcomes[0].fit.pairs, combinations(joint_bins, 2), strict=True):
        (one, first), (other, second) = two
        table = points.joint_cdf_of([one, other], (first, second), weights)[:-1, :-1]
        errors = table.reshape(len(pair.counterfactual), -1) - pair.counterfactual[:, None]
        drawn.append(_Drawn(Draws.of(pair.counterfactual, errors)))
    return drawn


@shared
def _has_point_clusters(controls: Pool) -> bool:
    """Whether a typical control cluster has a row or two in a period, and so no CDF of its own."""
    rows = (np.bincount(cell.clusters[1], cell.frequency).astype(float) for cell in controls.cells)
    return bool(np.median(controls.by_cluster(rows)) <= MOST_ROWS_OF_A_POINT)
