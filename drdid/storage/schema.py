"""The objects of the saved format, and where each of their keys goes in today's classes.

The keys are the format, and the attributes are not: to rename one, give its key an `attribute`.
A key with a `default` may be absent, and an unknown key is ignored, so adding one needs no new
version. Any other change does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter, itemgetter
from typing import Any

from drdid.core import draws, traits
from drdid.core import estimates as estimates
from drdid.core.options import Options
from drdid.core.record import CohortWeights, Design, Record, Switchers, Usage
from drdid.core.study import Grid
from drdid.core.within_bins import BinSample
from drdid.storage.columns import Column, as_dicts, by_kind, json_list, json_objects, within_lists
from drdid.storage.members import DIFFERENCED

_REQUIRED: Any = object()


@dataclass(frozen=True)
class Key:
    """A key has a plain value, or `holds` an object of that name, a list of them or null."""

    name: str
    holds: str | None = None
    attribute: str | None = None
    default: Any = _REQUIRED


def _plain(names: str) -> list[Key]:
    return [Key(name) for name in names.split()]


OBJECTS: dict[str, tuple[type, list[Key]]] = {
    "record": (
        Record,
        [
            Key("design", "design"),
            Key("options", "options"),
            Key("rules", "rules"),
            Key("grids", "grid"),
            Key("comparisons", "comparison"),
            *_plain("labels correlations notes"),
            Key("for_readers", default=None),
            Key("details", default=()),
            Key("release", default="0.1.0"),
            Key("outside", "comparison", default=()),
            Key("weights", "cohort_weights", default=()),
            Key("backdated", "comparison", default=()),
        ],
    ),
    "cohort_weights": (
        CohortWeights,
        [
            *_plain("subgroup cohort donors donor_weights periods period_weights misfit_rank"),
            Key("placebos", default=()),
            Key("gaps", default=None),
        ],
    ),
    "design": (
        Design,
        [
            *_plain(
                "formula group cohort control time id cluster weights periods cells n_clusters"
            ),
            Key("frequency", default=None),
            Key("subgroup", default=None),
            Key("subgroups", default=()),
            Key("terms", default=None),
            Key("eligible", default=None),
            Key("composition", default=None),
            Key("strata", default=None),
            Key("n_replicates", default=0),
            Key("has_arms", default=False),
            Key("elapsed", default=None),
            Key("usage", "usage", default=None),
            Key("switchers", "switchers", default=None),
        ],
    ),
    "switchers": (Switchers, _plain("by first_treatments up down stay")),
    "usage": (Usage, _plain("cell rows comparisons")),
    "options": (
        Options,
        [
            *_plain("link method penalty tails rearrange inference draws"),
            Key("base", default="previous"),
            Key("anticipation", default=0),
            Key("means_only", default=False),
        ],
    ),
    "rules": (
        traits.Rules,
        [
            Key("method", "method"),
            Key("scheme", "scheme"),
            *_plain("smooth_quantiles drawn_roughness"),
            Key("unbinned_correlations", default=False),
            Key("placebos_at_own_ranks", default=False),
            Key("bands_span_gaps", default=False),
        ],
    ),
    "method": (
        traits.MethodTraits,
        [
            *_plain("needs_support is_linear is_rearranged has_bounds has_papers_band means_only"),
            Key("is_additive", default=False),
        ],
    ),
    "scheme": (
        traits.SchemeTraits,
        [*_plain("n_draws band_scale has_exponential_weights"), Key("design_df", default=None)],
    ),
    "grid": (
        Grid,
        [
            *_plain("name thresholds shown joint extent closed"),
            Key("step", default=0.0),
            Key("refined", default=False),
        ],
    ),
    "comparison": (
        estimates.ComparisonEstimate,
        [
            *_plain("cohort base period clusters"),
            Key("size", "draws"),
            Key("outcomes", "outcome"),
            Key("pairs", "pair"),
            Key("subgroup", default=0),
            Key("stratum", attribute="cluster_set", default=0),
            Key("arm", default=0),
            Key("first_treatment", default=0),
            Key("direction", default=1),
            Key("treatment_change", default=1.0),
            Key("shared_clusters", default=0.0),
            Key("treated_clusters", default=None),
            Key("covariates", default=None),
            Key("placebo", default=None),
            Key("alone", "comparison", "placebo_fallback", default=None),
            *_plain("cohorts_used periods_used"),
        ],
    ),
    "outcome": (
        estimates.OutcomeEstimate,
        [
            Key("treated", "distribution"),
            Key("counterfactual", "distribution"),
            Key("other_bound", "distribution"),
            Key("coefficients", "coefficients"),
            Key("second_order_term", "draws"),
            *_plain("counts means ties parameters"),
            Key("core", attribute="common_support"),
            Key("mean_errors", "draws", default=None),
            Key("refined", default=None),
            Key("row_means", "row_means", default=None),
            Key("displacement", "draws", default=None),
            Key("covariate_drift", default=0.0),
            Key("weighted_cdfs", default=None),
            Key("plain_errors", "draws", default=None),
            Key("known", attribute="identified_range", default=(-math.inf, math.inf)),
        ],
    ),
    "distribution": (
        estimates.DrawnDistribution,
        [Key("cdf", "draws"), Key("shape", "shape", "sample")],
    ),
    "shape": (
        BinSample,
        [
            *_plain("thresholds values weights added_values added_weights"),
            Key("inside", default=(-math.inf, math.inf)),
        ],
    ),
    "row_means": (
        estimates.RowMeans,
        [Key("treated", "draws"), Key("counterfactual", "draws"), Key("limits")],
    ),
    "draws": (
        draws.Draws,
        [
            *_plain("estimate n_draws"),
            *(Key(part, part, default=None) for part in ("linear", "remainder", "shifted_bins")),
        ],
    ),
    "linear": (draws.Linear, _plain("normals used scales loadings")),
    "remainder": (draws.Remainder, _plain("positions scales errors")),
    "shifted_bins": (draws.ShiftedBins, _plain("bins masses centre")),
    "coefficients": (
        estimates.Coefficients,
        _plain("blocks terms positions estimate spread largest"),
    ),
    "pair": (
        estimates.PairEstimate,
        [Key("treated", "draws"), Key("counterfactual", "draws"), Key("counts")],
    ),
}
RECORD = Key("record", "record")

# Counts run along the thresholds.
MARKS = {"counts": DIFFERENCED}


def to_json(column: Column, key: Key, plain: Callable[[Column, str], Column]) -> Column:
    """The JSON of each of a `key`'s values, given a function for `plain` ones.

    A key that is at its default in all the objects is left out.
    """

    def convert(kind: type, values: Column) -> Column:
        if issubclass(kind, tuple):
            return within_lists(values, lambda items: to_json(items, key, plain), json_list)
        if kind is type(None):
            return plain(values, key.name)
        columns = {}
        for inner in OBJECTS[str(key.holds)][1]:
            items = list(map(attrgetter(inner.attribute or inner.name), values))
            if not all(type(x) is type(inner.default) and x == inner.default for x in items):
                columns[inner.name] = to_json(items, inner, plain)
        return json_objects(columns)

    return plain(column, key.name) if key.holds is None else by_kind(column, type, convert)


def from_trees(nodes: Column, name: str | None, plain: Callable[[Column], Column]) -> Column:
    """Objects of that name, or `plain` values. Keys that this release does not know are skipped."""
    if name is None:
        return plain(nodes)

    def of_type(kind: type, values: Column) -> Column:
        if kind in (list, tuple):
            return within_lists(values, lambda items: from_trees(items, name, plain))
        return by_kind(values, tuple, with_keys) if kind is dict else plain(values)

    def with_keys(names: tuple[str, ...], values: Column) -> Column:
        kind, keys = OBJECTS[name]
        given = {
            key.attribute or key.name: [key.default] * len(values)
            if key.default is not _REQUIRED and key.name not in names
            else from_trees(list(map(itemgetter(key.name), values)), key.holds, plain)
            for key in keys
        }
        return [kind(**attributes) for attributes in as_dicts(given, len(values))]

    return by_kind(nodes, type, of_type)
