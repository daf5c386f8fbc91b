"""The arguments that say how to estimate, checked before any data are read."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import cast

import numpy as np

from drdid.core.notes import Notes, check_choice
from drdid.errors import DrdidError
from drdid.numerics.arrays import is_whole

INFERENCES = ("auto", "bayesian", "empirical", "multiplier", "placebo")
# The methods that fit no distribution regression, with their names in print.
PLUG_INS = {"cic": "changes-in-changes", "qdid": "quantile DiD", "shift": "mean shift"}
DOSES = (
    "If it is a dose that changes over time, pass it as treatment=, with switchers='up' or 'both'. "
    "For one that is set once, mark every positive dose as treated, and pass a few ranges of it as "
    "subgroup=; the ranges then share the controls."
)
NOT_OFFERED = {
    "cluster": (
        "Two-way clustering is not offered. Cluster at the level at which the policy is set, which "
        "allows for any dependence over time within it; shocks common to a period are in the model."
    ),
    "weights": "Pass the main weight as weights=, and any replicate weights as replicates=.",
}
_SCALES = (
    "For R replicates it is 4/80 in the ACS, 4/160 in the CPS supplement, 1/R for BRR, "
    "1/(R (1 - ρ)²) for Fay's method, (R - 1)/R for the JK1 jackknife, 1 for JK2, and for JKn one "
    "(n - 1)/n for each replicate, where its stratum has n units."
)


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to estimate. The fields are the arguments of `drdid` with the same names.

    But a fit is `means_only` if it has synthetic weights on single rows.
    """

    link: str = "logit"
    method: str = "imputation"
    penalty: float | str = "auto"
    tails: str = "local"
    rearrange: bool = True
    inference: str = "auto"
    draws: int = 500
    base: str = "previous"
    anticipation: int = 0
    means_only: bool = False

    def __post_init__(self) -> None:
        check_choice("link", self.link, ["logit", "probit", "cloglog", "identity"])
        check_choice("method", self.method, ["imputation", "pooled", "paper", *PLUG_INS])
        check_choice("tails", self.tails, ["local", "linear"])
        check_choice("inference", self.inference, INFERENCES)
        check_choice("base", self.base, ["previous", "fixed", "all"])
        if not is_whole(self.anticipation) or self.anticipation < 0:
            raise DrdidError(
                f"anticipation={self.anticipation!r} must be a whole number of periods, 0 or more."
            )
        number = isinstance(self.penalty, Real) and 0 <= float(self.penalty) < math.inf
        if not (number or (isinstance(self.penalty, str) and self.penalty == "auto")):
            raise DrdidError(
                f"penalty={self.penalty!r} must be 'auto' or a finite number, 0 or more."
            )
        if not is_whole(self.draws) or not (self.draws == 0 or self.draws >= 2):
            raise DrdidError(
                f"draws={self.draws!r} must be a whole number: 0 for point estimates alone, "
                "or some hundreds for intervals."
            )
        if self.rearrange not in (True, False):
            raise DrdidError(f"rearrange={self.rearrange!r} must be True or False.")

    def resolved(self) -> "Options":
        """With the choices that method="paper" stands for."""
        if self.method != "paper":
            return self
        allowed = {
            "penalty": ("auto", 0),
            "inference": ("auto", "bayesian", "empirical"),
            "rearrange": (True,),
        }
        for name, values in allowed.items():
            if (value := getattr(self, name)) not in values:
                raise DrdidError(
                    f"method='paper' fits without a penalty, rearranges and refits each draw, so "
                    f"{name}={value!r} does not apply. Leave it out, or use method='pooled'."
                )
        inference = "bayesian" if self.inference == "auto" else self.inference
        return replace(self, penalty=0, tails="linear", inference=inference)

    def warn_of_unused(self, notes: Notes) -> None:
        """Say which arguments the method has no use for."""
        usual, unused, whose = Options(), [], f"link={self.link!r} holds at every threshold"
        if self.method in PLUG_INS:
            unused, whose = ["link", "penalty", "tails"], f"method={self.method!r} has no link"
        elif self.link == "identity" and self.method != "paper":
            unused = ["tails"]
        for name in unused:
            if getattr(self, name) != getattr(usual, name):
                notes.warn(f"{name}= was not used: {whose}.")

    @property
    def is_pooled(self) -> bool:
        """Whether the treated cell is fitted too."""
        return self.method in ("pooled", "paper")


@dataclass(frozen=True, kw_only=True)
class Roles:
    """Which columns hold the design. The fields are the arguments of `drdid`."""

    time: str
    group: str | None = None
    cohort: str | None = None
    id: str | None = None
    cluster: str | None = None
    weights: str | None = None
    treated: object = None
    post: object = None
    control: str = "never"
    attrition: str = "keep"
    frequency: str | None = None
    treatment: str | None = None
    subgroup: str | None = None
    eligible: str | None = None
    composition: str | None = None
    strata: str | None = None
    replicates: tuple[str, ...] = ()
    replicate_scale: float | tuple[float, ...] | None = None
    switchers: str | None = None

    def __post_init__(self) -> None:
        self._check_switchers()
        check_choice("control", self.control, ["never", "not_yet", "synthetic"])
        check_choice("attrition", self.attrition, ["keep", "drop"])
        if self.attrition == "drop" and self.id is None:
            raise DrdidError("attrition='drop' needs id=, to tell which units are seen twice.")
        for role in (
            "time",
            "group",
            "cohort",
            "id",
            "cluster",
            "weights",
            "frequency",
            "treatment",
            "subgroup",
            "eligible",
            "composition",
            "strata",
        ):
            name = getattr(self, role)
            if role in NOT_OFFERED and isinstance(name, list | tuple) and len(name) > 1:
                raise DrdidError(f"{role}= takes the name of one column. {NOT_OFFERED[role]}")
            if not isinstance(name, str) and (name is not None or role == "time"):
                raise DrdidError(
                    f"{role}= takes the name of one column, not a {type(name).__name__}. "
                    + (
                        "Give the columns names that are text, as with data.rename(columns=str)."
                        if isinstance(name, Integral | tuple)
                        else "Add the values to the data and pass that column's name."
                    )
                )
        if [self.group, self.cohort, self.treatment].count(None) != 2:
            raise DrdidError(
                "Give group= (the column that marks the treated group), cohort= (each row's first "
                "treated period) or treatment= (a 0/1 policy column), and not both or all."
            )
        if self.group is None and not (self.treated is None and self.post is None):
            raise DrdidError(
                "treated= and post= go with group=. With cohort= or treatment= the column itself "
                "says who is treated and when, so leave them out."
            )
        if self.treatment is not None and self.id is None and self.cluster is None:
            raise DrdidError(
                f"treatment={self.treatment!r} needs id= or cluster=, to tell whose policy it is."
            )
        if self.control == "synthetic" and self.id is None and self.cluster is None:
            raise DrdidError(
                "control='synthetic' needs cluster= or id=, to tell who the donors are. Name the "
                "level at which the policy is set, such as the state."
            )
        if self.subgroup in (self.assignment, self.time):
            raise DrdidError(
                f"subgroup={self.subgroup!r} is part of the design, so no subgroup would have its "
                "own controls in both periods. Use by='cohort' or by='period' on the result."
            )
        if self.eligible is not None and self.eligible in (
            self.assignment,
            self.time,
            self.subgroup,
        ):
            raise DrdidError(
                f"eligible={self.eligible!r} has another role in this call. It must be a column of "
                "its own, which tells apart two kinds of rows within each place."
            )
        if self.composition is not None and self.composition in (self.time, self.eligible):
            raise DrdidError(
                f"composition={self.composition!r} tells the cells apart, so its levels cannot "
                "have the same shares in all of them. Name the clusters, such as states."
            )
        if self.assignment == self.time:
            raise DrdidError(f"Column {self.time!r} cannot mark both the groups and the periods.")

    def _check_switchers(self) -> None:
        check_choice("switchers", self.switchers, [None, "up", "down", "both"])
        if self.switchers is None:
            return
        if self.treatment is None:
            raise DrdidError(
                "switchers= needs treatment=, the column with each row's current status or dose, "
                "in place of group= or cohort=."
            )
        if self.control == "synthetic" or self.eligible is not None:
            other = "control='synthetic'" if self.eligible is None else "eligible="
            raise DrdidError(
                f"switchers= is not built for {other}. Leave one of them out. Switchers are "
                "compared with those who have the same first treatment, and have not yet switched."
            )

    @property
    def is_survey(self) -> bool:
        """Whether a survey's design gives the variance."""
        return self.strata is not None or bool(self.replicates)

    def check_survey(self, inference: str) -> None:
        """Refuse what contradicts a survey's design."""
        if not self.is_survey:
            return
        given = "replicates=" if self.replicates else "strata="
        if self.replicates and (self.strata is not None or self.cluster is not None):
            raise DrdidError(
                "Replicate weights hold the strata and the sampling units already, so strata= and "
                "cluster= do not go with them. To cluster at the policy's level, such as the "
                "state, leave replicates= out."
            )
        if self.replicates and self.weights is None:
            raise DrdidError("replicates= needs weights=, the survey's main weight.")
        if self.control == "synthetic" or inference not in ("auto", "multiplier"):
            other = "control='synthetic'" if inference == "auto" else f"inference={inference!r}"
            raise DrdidError(
                f"{given} takes the variance from the survey's design, which {other} would "
                "ignore. Leave one of them out."
            )
        if self.strata is not None and self.frequency is not None and self.cluster is None:
            raise DrdidError(
                "strata= with frequency= needs cluster=, the sampling unit. If people were sampled "
                "one by one, pass their own rows."
            )

    def check_against(self, options: Options) -> None:
        """Refuse the options that make no sense in this design."""
        if self.eligible is not None and self.control == "synthetic":
            raise DrdidError(
                "control='synthetic' has no triple difference. Leave it out, or fit the eligible "
                "rows alone, without eligible=."
            )
        if self.control != "synthetic":
            return
        if options.base == "fixed":
            raise DrdidError(
                "control='synthetic' weights the earlier periods itself, so base='fixed' does not "
                "apply. Leave base= out."
            )
        if options.inference not in ("auto", "placebo"):
            choice = (
                "method='paper'"
                if options.method == "paper"
                else f"inference={options.inference!r}"
            )
            raise DrdidError(
                f"{choice} would hold the synthetic weights fixed, and give intervals that are too "
                "narrow. Leave it out: control='synthetic' treats each donor in turn."
            )

    def check_single_cluster(self, headers: Sequence[object]) -> None:
        """Refuse two-way clustering that is written as a formula, as in "state + year"."""
        parts = re.split(r"\s*[+,]\s*", str(self.cluster).strip("~ "))
        if self.cluster not in headers and len(parts) > 1 and all(p in headers for p in parts):
            raise DrdidError(f"cluster= takes the name of one column. {NOT_OFFERED['cluster']}")

    @property
    def assignment(self) -> str:
        """The column that says who is treated."""
        return next(name for name in (self.group, self.cohort, self.treatment) if name is not None)

    @property
    def columns(self) -> list[str]:
        """Every column named, once."""
        names = (
            self.assignment,
            self.time,
            self.id,
            self.cluster,
            self.weights,
            self.frequency,
            self.subgroup,
            self.eligible,
            self.composition,
            self.strata,
        )
        return list(dict.fromkeys(name for name in names if name is not None))


def check_events(events: object) -> tuple[int, int] | None:
    """The first and the last event time to fit, if any are given."""
    if events is None:
        return None
    ends = list(events) if isinstance(events, list | tuple | np.ndarray) else []
    if len(ends) != 2 or not all(map(is_whole, ends)) or ends[0] > ends[1]:
        raise DrdidError(
            f"events={events!r} must be a first and a last event time, as in events=(-24, 24). "
            "Event 0 is the first treated period."
        )
    return int(ends[0]), int(ends[1])


def check_replicates(
    replicates: object, scale: object
) -> tuple[tuple[str, ...], float | tuple[float, ...] | None]:
    """The columns' names, and one factor or one for each."""
    if replicates is None:
        if scale is not None:
            raise DrdidError("replicate_scale= goes with replicates=, which is missing.")
        return (), None
    is_list = isinstance(replicates, Iterable) and not isinstance(replicates, str)
    names = tuple(cast("Iterable[str]", replicates)) if is_list else ()
    if not all(isinstance(name, str) for name in names) or not 1 < len(set(names)) == len(names):
        raise DrdidError(
            "replicates= takes the names of two or more different columns, as in "
            "[f'repwt{r}' for r in range(1, 81)]."
        )
    if scale is None:
        raise DrdidError(
            "replicates= needs replicate_scale=, the factor on their squared deviations from the "
            f"estimate. It has no default, since a wrong one would be silent. {_SCALES}"
        )
    factors = np.asarray(scale if np.iterable(scale) else [scale], dtype=object)
    are_numbers = all(isinstance(each, Real) and 0 <= float(each) < math.inf for each in factors)
    if not (
        are_numbers and factors.any() and (not np.iterable(scale) or len(factors) == len(names))
    ):
        raise DrdidError(
            f"replicate_scale must be a positive number, or one for each of the {len(names)} "
            f"replicates. {_SCALES}"
        )
    return names, tuple(map(float, factors)) if np.iterable(scale) else float(factors[0])
