"""The public functions. They import from here even if `drdid/__init__.py` is empty."""

import inspect
import sys
import threading
import warnings
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import wraps
from types import FrameType
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np

from drdid.checks.listing import check_data, check_design, check_estimates
from drdid.core.method import Method, SmoothMethod
from drdid.core.notes import Notes, check_choice
from drdid.core.options import PLUG_INS, Options, Roles, check_events, check_replicates
from drdid.core.scheme import NoDraws, Scheme
from drdid.core.study import Study
from drdid.core.survey import Replicates
from drdid.core.traits import Rules
from drdid.design.building import build_study
from drdid.design.comparisons import list_comparisons, within_events
from drdid.design.composition import hold_shares
from drdid.design.sizes import check_sample, check_study
from drdid.design.synthetic.single_rows import for_means, has_single_rows
from drdid.design.thresholds import Thresholds, make_grids, widened
from drdid.errors import DrdidError, DrdidWarning
from drdid.methods.changes_in_changes import ChangesInChanges
from drdid.methods.dependence.method import JointRegression
from drdid.methods.mean_shift import MeanShift
from drdid.methods.quantile_did import QuantileDiD
from drdid.methods.regression.method import DistributionRegression
from drdid.methods.regression.model import Specification
from drdid.numerics.caching import Memo, shared_by
from drdid.numerics.links import LINKS
from drdid.parallel.blas import one_blas_thread
from drdid.parallel.workers import Workers
from drdid.pipeline import run
from drdid.reading.sample import Sample, check_method, read_sample
from drdid.report.table import Table
from drdid.results.assemble import assemble, with_notes
from drdid.results.loading import load, result_of
from drdid.results.record import GroupedRecord
from drdid.results.result import JointResult, Result
from drdid.results.robustness import Robustness
from drdid.results.tables import table
from drdid.results.windows import window
from drdid.schemes import choice
from drdid.schemes.multiplier import MultiplierBootstrap
from drdid.schemes.placebo.scheme import DonorPlacebo, Placebo, WithPlacebos
from drdid.schemes.refit import Bootstrap
from drdid.schemes.seeds import draw_multipliers, entropy_of
from drdid.schemes.survey import Replicated, Stratified

__all__ = ["JointResult", "Result", "Robustness", "Table", "drdid", "load", "robustness", "table"]

# pandas swaps the warnings filters, which all threads share, as it converts columns.
_READING = threading.RLock()
_REFITS = "bayesian", "empirical"
_PLUG_INS: dict[str, Callable[..., Method[Any]]] = {
    "cic": ChangesInChanges,
    "qdid": QuantileDiD,
    "shift": MeanShift,
}
_USUAL_METHODS = "logit", "probit", "identity", "cic", "qdid", "shift"
P = ParamSpec("P")
T = TypeVar("T")


class _Default(str):
    """A default that can be told from the same word given by the caller."""


_NEVER_UNLESS_SWITCHERS: Any = _Default("never")


class _NotOffered(DrdidError, TypeError):
    """Both the package's error and the one that an unknown keyword is expected to raise."""


def _explains_survey_arguments(function: Callable[P, T]) -> Callable[P, T]:
    """Answer the keywords of survey packages, without adding them to the signature."""

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            is_ours = name in ("strata", "replicates", "replicate_scale")
            if name.startswith(("strat", "rep", "fpc")) and not is_ours:
                raise _NotOffered(
                    f"drdid() has no argument {name}=. A survey's design is strata= and cluster=, "
                    "or replicates= and replicate_scale=. There is no finite-population correction."
                )
        return function(*args, **kwargs)

    return checked


@_explains_survey_arguments
def drdid(
    formula: str | Sequence[str],
    data: object,
    *,
    group: str | None = None,
    time: str,
    treated: object = None,
    post: object = None,
    cohort: str | None = None,
    treatment: str | None = None,
    control: Literal["never", "not_yet", "synthetic"] = _NEVER_UNLESS_SWITCHERS,
    switchers: Literal["up", "down", "both"] | None = None,
    base: Literal["previous", "fixed", "all"] = "previous",
    anticipation: int = 0,
    events: tuple[int, int] | None = None,
    id: str | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    frequency: str | None = None,
    subgroup: str | None = None,
    eligible: str | None = None,
    composition: str | None = None,
    strata: str | None = None,
    replicates: Sequence[str] | None = None,
    replicate_scale: float | Sequence[float] | None = None,
    attrition: Literal["keep", "drop"] = "keep",
    link: Literal["logit", "probit", "cloglog", "identity"] = "logit",
    method: Literal["imputation", "pooled", "paper", "cic", "qdid", "shift"] = "imputation",
    thresholds: Thresholds = None,
    penalty: float | Literal["auto"] = "auto",
    tails: Literal["local", "linear"] = "local",
    rearrange: bool = True,
    dependence: str | None = None,
    inference: Literal["auto", "bayesian", "empirical", "multiplier", "placebo"] = "auto",
    draws: int = 500,
    seed: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Result | JointResult:
    """Estimate what a treatment did to the distribution of one or several outcomes.

    This is the distribution-regression difference-in-differences of Fernández-Val, van Vuuren,
    Vella and Meier (arXiv 2409.02311). Without treatment, at every threshold y,

        P(Y ≤ y | group g, period t, x) = Λ(p_α(x)'α(y) + p_β(x)'β(y) t + p_γ(x)'γ(y) g),

    and the counterfactual is the mean of that over the treated rows of the treated period.

    Parameters
    ----------
    formula : str or list of str
        ``"y ~ x"`` uses x in all three bases, ``"y ~ a | b | c"`` gives the level, time and group
        bases, and ``"y ~ 1"`` has no covariates. A fourth part is the effect's basis for
        ``method="pooled"``. ``"y + z ~ x"``, or a list of formulas, gives joint outcomes.
        A formula is run as code, and may call your own functions.
    data : pandas, polars or pyarrow table, or dict of columns
        Long form, a row per unit and period. It is not changed.
    group, time : str
        The columns that mark the treated group (in every period) and the period.
    treated : optional
        The treated value, or list of values, of `group`. Needed unless it is 0/1 or boolean.
    post : optional
        The first treated period. Needed if `time` is text or has more than two values.
    cohort : str, optional
        In place of `group`: the column with each row's first treated period. Zero, missing,
        infinity or a date past the sample means never treated.
    treatment : str, optional
        In place of those: a 0/1 column of current status, which without `switchers` must stay on.
        It is dated by `cluster` if it is the same throughout that in each period, and else by `id`.
    control : {"never", "not_yet", "synthetic"}
        Whether the controls are the never treated, or all not yet treated; under a curved link
        each control cohort then has its own group shift. "synthetic" weights the never-treated
        clusters (or ids) and the earlier periods to track the treated before the policy.
    switchers : {None, "up", "down", "both"}
        Let `treatment` switch off, or be a dose, and use the units whose first switch goes this
        way. A cohort is the period of first switch. Its controls have the same first treatment and,
        unless ``control="never"`` is given, have not yet switched. Effects are those of the higher
        treatment, later switches included, and ``by="direction"`` parts rises from falls.
    base : {"previous", "fixed", "all"}
        By default an effect is measured from the last untreated period, and a pre-treatment effect
        from the period before it. "fixed" measures those from the last untreated period too. "all"
        measures effects from every untreated period.
    anticipation : int
        Periods before adoption that may already respond. They are shown, but enter neither the
        average nor the pre-trend test.
    events : (int, int), optional
        Fit only the event times from the first to the last, where 0 is the first treated period.
        The estimates are those of ``window(first, last)`` on the whole fit, in less time.
    id : str, optional
        The panel unit. Without it the rows are repeated cross-sections.
    cluster : str, optional
        The level at which rows are resampled; by default `id`, or else the row.
    weights : str, optional
        Sampling weights. Their scale does not matter.
    frequency : str, optional
        A column of counts: a row stands for that many equal observations. With `id`, it stands
        for that many units with the same history.
    subgroup : str, optional
        A column whose levels are each fitted by itself, on one grid and under the same draws. If
        only the treated have levels, such as ranges of a dose, all of them share the controls.
    eligible : str, optional
        A 0/1 column: within treated places the policy reaches only these rows. The others there
        reveal the place's own trend, which gives a triple difference.
    composition : str, optional
        A column, usually the cluster. Rows are reweighted so that its levels have the same shares
        in all of a group's cells: for the treated, those of the treated period. A change in the mix
        then cannot pass for an effect. A level that a cell lacks is left out of that comparison.
    strata : str, optional
        A survey's strata. `cluster` is then its primary sampling unit, numbered within them.
    replicates : sequence of str, optional
        A survey's columns of replicate weights, in place of `strata` and `cluster`.
    replicate_scale : float or sequence of float, optional
        The factor on the replicates' squared deviations from the estimate, or one for each. It has
        no default: it is 4/80 for the ACS, 4/160 for the CPS supplement, and 1/R for BRR.
    attrition : {"keep", "drop"}
        With `id`, whether a comparison uses every row, or only units seen in both of its periods.
    link : {"logit", "probit", "cloglog", "identity"}
        The function Λ, on whose scale trends are assumed parallel.
    method : {"imputation", "pooled", "paper", "cic", "qdid", "shift"}
        Fit on the untreated rows, or on all rows. "paper" is the paper's Algorithms 1 to 3: the
        pooled fit without a penalty, linear tails, every threshold, exponential weights and its
        own band. The others are other assumptions, for one outcome and without a link. Under "cic",
        changes-in-changes, an outcome changes as the controls' did at the same value. Under "qdid",
        quantile DiD, it changes as theirs did at the same rank; that takes no covariates. Under
        "shift" it changes as their mean did, at its covariates. `robustness` compares them all.
    thresholds : int, array, "all" or dict, optional
        By default every distinct value up to 200, and otherwise 100 values chosen by rank.
        A dict gives a choice for each outcome.
    penalty : "auto" or float
        The ridge on the standardised slopes, by default chosen from the data. 0 is plain maximum
        likelihood.
    tails : {"local", "linear"}
        Where a comparison group has almost no rows, move each treated row as the controls at its
        rank moved, or extend the intercepts linearly, as the paper does.
    rearrange : bool
        Whether to sort the counterfactual and clip it to [0, 1].
    dependence : str, optional
        The right-hand side for the local correlation of joint outcomes; by default the formula's.
    inference : {"auto", "bayesian", "empirical", "multiplier", "placebo"}
        Refit under exponential or multinomial weights; use the influence functions; or let the
        control clusters' own changes stand for the treated ones' error. "auto" is "placebo" for at
        most 10 treated clusters among many controls, and else "multiplier".
    draws : int
        The number of draws. 0 gives point estimates alone.
    seed : int, numpy.random.Generator or None
        The same seed gives the same draws, whatever `n_jobs`.
    n_jobs : int, optional
        The number of workers; by default that of ``joblib.parallel_config``, or else all cores.
    progress : bool, optional
        Whether a bar appears after two seconds; by default only in terminals and notebooks.

    Returns
    -------
    Result or JointResult
        The second if there are several outcomes.

    Raises
    ------
    DrdidError
        If the data, the formula or an argument cannot be used.

    Examples
    --------
    >>> from drdid import datasets, drdid
    >>> stores = datasets.card_krueger()
    >>> fit = drdid("fte ~ franchise + owned", stores, group="nj", time="post", id="store")
    >>> fit.nobs
    801
    >>> fit.qte([0.5])[["quantile", "treated"]]
       quantile  treated
    0       0.5     17.0
    """
    arguments = dict(locals())
    call = _Call.of(arguments)
    with one_blas_thread(), Memo().in_use():
        notes = Notes()
        call.options.warn_of_unused(notes)
        record = _estimate(call, call.read(sys._getframe(2), notes), call.options, notes)
    for message in notes.warnings():
        warnings.warn(message, DrdidWarning, stacklevel=3)
    return result_of(record)


@_explains_survey_arguments
def robustness(
    formula: str | Sequence[str],
    data: object,
    *,
    methods: Sequence[str] | None = None,
    **arguments: Any,
) -> Robustness:
    """Estimate one study under several assumptions, from one reading of the data.

    Each method takes trends to be parallel on another scale. They agree if the groups are alike, or
    if nothing trends. Otherwise at most one is right, and earlier periods show which erred least.

    Parameters
    ----------
    formula : str or list of str
        As in `drdid`.
    data : pandas, polars or pyarrow table, or dict of columns
        As in `drdid`.
    methods : list of str, optional
        By default "logit", "probit", "identity", "cic", "qdid" and "shift"; "cloglog" may be named
        too. One that cannot serve, as "qdid" with covariates, is left out with its reason.
    **arguments
        The others of `drdid`, but for `method` and `link`.

    Returns
    -------
    Robustness
        With `fits`, `tidy()`, `summary()` and `plot()`.

    Raises
    ------
    DrdidError
        If the data, the formula or an argument cannot be used, or no method can serve.

    Examples
    --------
    >>> from drdid import datasets, robustness
    >>> panel = datasets.simulate_staggered(units=600)
    >>> methods = robustness("y ~ 1", panel, cohort="cohort", time="period", id="id", draws=50)
    >>> methods.tidy()["method"].unique().tolist()
    ['logit', 'probit', 'identity', 'cic', 'qdid', 'shift', 'average']
    """
    names = _method_names(methods, arguments)
    bound = inspect.signature(drdid).bind(formula, data, **arguments)
    bound.apply_defaults()
    call, of_reading, fits, left_out = _Call.of(bound.arguments), Notes(), {}, {}
    doubts: dict[str, None] = {}
    with one_blas_thread(), Memo().in_use():
        sample = call.read(sys._getframe(2), of_reading)
        for name in names:
            notes = Notes(dict(of_reading.entries))
            options = (
                replace(call.options, method=name)
                if name in PLUG_INS
                else replace(call.options, link=name)
            )
            try:
                record = _estimate(call, sample, options, notes)
            except DrdidError as error:
                left_out[name] = str(error)
                continue
            doubts |= dict.fromkeys(notes.warnings())
            if record.options.means_only:  # No method differs from another there.
                fits["identity"] = result_of(record)
                reason = (
                    "with a row for each cluster and period, synthetic weights give means only."
                )
                left_out = {other: reason for other in names if other != "identity"}
                break
            fits[name] = result_of(record)
    if not fits:
        raise DrdidError(left_out[names[0]])
    for message in doubts:
        warnings.warn(message, DrdidWarning, stacklevel=3)
    return Robustness(fits, left_out)


def _method_names(methods: Sequence[str] | None, arguments: Mapping[str, Any]) -> list[str]:
    if given := [name for name in ("method", "link") if name in arguments]:
        raise DrdidError(
            f"robustness() fits several methods, so it takes no {given[0]}=. Name them with "
            "methods=, as in methods=['logit', 'shift']."
        )
    names = (
        [methods]
        if isinstance(methods, str)
        else list(_USUAL_METHODS if methods is None else methods)
    )
    for name in names or [""]:
        check_choice("methods", name, [*LINKS, *PLUG_INS])
    return list(dict.fromkeys(names))


@dataclass(frozen=True)
class _Call:
    """The `arguments` of `drdid`, with those that are checked before any data are read."""

    arguments: Mapping[str, Any]
    roles: Roles
    options: Options
    events: tuple[int, int] | None
    workers: Workers
    entropy: int

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "_Call":
        of_roles, of_options = (
            {each.name: arguments[each.name] for each in fields(kind) if each.name in arguments}
            for kind in (Roles, Options)
        )
        names, scale = check_replicates(arguments["replicates"], arguments["replicate_scale"])
        of_roles.update(replicates=names, replicate_scale=scale)
        if arguments["control"] is _NEVER_UNLESS_SWITCHERS:
            of_roles["control"] = "never" if arguments["switchers"] is None else "not_yet"
        roles, options = Roles(**of_roles), Options(**of_options)
        roles.check_survey(options.inference)
        return cls(
            arguments,
            roles,
            options.resolved(),
            check_events(arguments["events"]),
            Workers(arguments["n_jobs"], arguments["progress"]),
            entropy_of(arguments["seed"]),
        )

    @property
    def thresholds(self) -> Thresholds:
        given: Thresholds = self.arguments["thresholds"]
        return "all" if given is None and self.options.method == "paper" else given

    def read(self, caller: FrameType, notes: Notes) -> Sample:
        """The data, with the formula evaluated among the `caller`'s variables."""
        formula, dependence, data = (self.arguments[n] for n in ("formula", "dependence", "data"))
        scope = ChainMap(dict(caller.f_locals), caller.f_globals)
        with _READING:
            sample = read_sample(
                formula,
                dependence,
                data,
                self.roles,
                self.options,
                scope,
                notes,
                automatic_grid=self.thresholds is None,
            )
        check_data(sample, self.options.anticipation, notes)
        return sample


def _estimate(call: _Call, sample: Sample, options: Options, notes: Notes) -> GroupedRecord:
    """One method's record."""
    roles, events, thresholds = call.roles, call.events, call.thresholds
    check_method(sample, options)
    if roles.control == "synthetic" and has_single_rows(sample):
        sample, options = for_means(sample, options, notes)
        thresholds = 2  # The means come from the rows.
    is_joint = sample.formula.dependence is not None
    method = _method(options, is_joint=is_joint, of_switchers=roles.switchers is not None)
    grids = shared_by((sample, id(thresholds)), make_grids, sample, thresholds)
    grids = [widened(grid, sample) for grid in grids] if method.traits.is_additive else grids
    check_sample(sample, grids, events, options.draws)
    specs = hold_shares(sample, list_comparisons(sample, options, method.traits, notes), notes)
    wanted, others = within_events(specs, events)
    study = build_study(sample, wanted, grids, method, notes, others)
    options = replace(options, inference=_inference(options, roles, method, study))
    check_study(
        sample,
        study,
        options.draws,
        refits=options.inference in _REFITS,
        keeps_values=options.method == "qdid",
    )
    scheme = _scheme(options, sample, study, call.entropy, notes)
    check_design(sample, study, method.traits, notes)

    estimates = run(study, method, scheme, call.workers, notes)

    rules = Rules(method.traits, scheme.traits)
    record = assemble(sample, wanted, study, estimates, options, rules, notes)
    record = replace(record, n_jobs=call.arguments["n_jobs"])
    check_estimates(sample, study, record, notes)
    record = with_notes(record, notes)
    return record if events is None else window(record, *events, balanced=False)


def _method(options: Options, *, is_joint: bool, of_switchers: bool = False) -> Method[Any]:
    """The identifying assumption that the arguments name."""
    if plug_in := _PLUG_INS.get(options.method):
        return plug_in(is_rearranged=options.rearrange)
    specification = Specification(
        link=LINKS[options.link],
        penalty=None if isinstance(options.penalty, str) else float(options.penalty),
        has_linear_tails=options.tails == "linear",
        is_rearranged=options.rearrange,
        keeps_mean=of_switchers,  # Their cohorts are thin, and clipping each would bias it.
    )
    return (JointRegression if is_joint else DistributionRegression)(
        specification,
        fits_treated=options.is_pooled,
        has_papers_band=options.method == "paper",
        means_only=options.means_only,
    )


def _inference(options: Options, roles: Roles, method: Method[Any], study: Study) -> str:
    """The argument, with "auto" resolved if there are draws."""
    if roles.is_survey and options.draws:
        return "multiplier"
    if options.inference != "auto" or not options.draws:
        return options.inference
    if roles.control == "synthetic" or choice.suits_placebos(study):
        return "placebo"
    return "multiplier" if isinstance(method, SmoothMethod) else "bayesian"


def _scheme(options: Options, sample: Sample, study: Study, entropy: int, notes: Notes) -> Scheme:
    """The source of uncertainty that the resolved arguments name."""
    roles, survey = sample.roles, sample.survey
    n_draws, column = options.draws, roles.id if roles.cluster is None else roles.cluster
    if not n_draws:
        return NoDraws()
    if survey is not None:
        notes.add(
            "A survey's design knows nothing of shocks to places: if the policy is set by a unit "
            "larger than the sampling unit, such as a state, cluster there instead.",
            for_readers=True,
        )
        if isinstance(survey, Replicates):
            return Replicated(study, survey, n_draws, entropy)
        choice.check_clusters(study, [], column, notes)
        return Stratified(study, survey, n_draws, entropy)
    is_panel = roles.id is not None
    if options.inference == "placebo":
        choice.check_placebos(study, column, notes)
        kind = DonorPlacebo if roles.control == "synthetic" else Placebo
        return kind(study, study.comparisons, n_draws, entropy, is_panel)
    thin = choice.too_thin_to_resample(study, notes)
    choice.check_clusters(study, thin, column, notes)
    placebo = Placebo(study, thin, n_draws, entropy, is_panel) if thin else None
    bootstrap: Scheme
    if options.inference in _REFITS:
        bootstrap = Bootstrap(study, n_draws, entropy, multinomial=options.inference == "empirical")
    else:
        multipliers = (
            placebo.multipliers if placebo else draw_multipliers(study, n_draws, entropy)[0]
        )
        bootstrap = MultiplierBootstrap(multipliers)
    return WithPlacebos(bootstrap, placebo, thin) if placebo else bootstrap
