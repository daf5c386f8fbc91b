"""The lines that head a table: the design, the model, and how inference was done."""

import numpy as np

from drdid.core.notes import count, listing, show
from drdid.core.options import PLUG_INS
from drdid.core.pools import FEW_CLUSTERS
from drdid.core.study import MOST_VALUES
from drdid.inference.quantiles import BAND_QUANTILES, QuantileEffect
from drdid.results.record import GroupedRecord
from drdid.results.synthetic import describe_weights

PLAIN = ("Plain mean DiD", "Plain triple difference")
_CONTROLS = {
    "never": "never treated controls",
    "not_yet": "not yet treated controls",
    "synthetic": "synthetic controls",
}
_INFERENCE = {
    "bayesian": "Bayesian bootstrap, refitted",
    "empirical": "empirical bootstrap, refitted",
    "multiplier": "multiplier bootstrap",
    "placebo": "placebo, treating each control cluster in turn",
}


def describe(record: GroupedRecord) -> dict[str, str]:
    """The lines by their headings."""
    lines = {
        "Formula": record.design.formula,
        "Design": _design(record),
        **_switchers(record),
        "Rows": _rows(record),
        **_eight_cells(record),
        "Model": _model(record),
        "Inference": _inference(record),
    }
    lines |= describe_weights(record) if record.weights else {}
    outcomes, has_bands = (
        record.margins,
        record.options.draws and not record.rules.method.means_only,
    )
    bands = [(single, _quantile_band(single)) for single in outcomes if has_bands]
    if inverted := [(single, text) for single, text in bands if text]:
        lines["Quantile band"] = _each(inverted, record)
    plain = [(s, s.groups(None)[0][1].plain_difference()) for s in outcomes if s.labels[0] is None]
    if plain:
        means, errors = ([(s, _number(both[at])) for s, both in plain] for at in (0, 1))
        lines[plain_name(record)] = f"{_each(means, record)} (no covariates, for reference)"
        if not np.isnan(plain[0][1][1]):
            lines[plain_name(record)] += f"; s.e. {', '.join(text for _, text in errors)}"
    return lines | {"Software": f"drdid {record.release}"}


def plain_name(record: GroupedRecord) -> str:
    """That of the difference of the cells' means."""
    return PLAIN[record.design.eligible is not None]


def differences(record: GroupedRecord) -> dict[str, str]:
    """Short names for the choices that may tell one specification from another."""
    options, design = record.options, record.design
    covariates = design.formula.partition("~")[2].strip()
    is_papers = options.method == "paper"
    return {
        "formula": "no covariates" if covariates == "1" else covariates,
        "estimator": PLUG_INS.get(options.method, options.link),
        "method": options.method * options.is_pooled,
        "penalty": "" if options.penalty == "auto" or is_papers else _penalty(record),
        "tails": "linear tails" if options.tails == "linear" and not is_papers else "",
        "control": _CONTROLS[design.control],
        "switchers": _directions(record),
        "base": "" if options.base == "previous" else f"base {options.base}",
        "anticipation": f"anticipation {options.anticipation}" * (options.anticipation > 0),
        "inference": "placebo inference" * (options.inference == "placebo"),
        "eligible": "" if design.eligible is None else "triple difference",
        "composition": "" if design.composition is None else "shares held",
        "weights": "" if design.weights is None else "weighted",
    }


def _directions(record: GroupedRecord) -> str:
    ways = {comparison.direction for comparison in record.comparisons if record.design.switchers}
    return " and ".join("rises" if way > 0 else "falls" for way in sorted(ways, reverse=True))


def _penalty(record: GroupedRecord) -> str:
    penalty = record.options.penalty
    return f"penalty {penalty}" if isinstance(penalty, str) else f"penalty {penalty:g}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _each(texts: list[tuple[GroupedRecord, str]], record: GroupedRecord) -> str:
    if len(record.grids) == 1:
        return texts[0][1]
    if len(texts) > 1 and len({text for _, text in texts}) == 1:
        return f"{texts[0][1]} for each outcome"
    return "; ".join(f"{single.grids[0].name}: {text}" for single, text in texts)


def _design(record: GroupedRecord) -> str:
    design = record.design
    cohorts = [
        design.periods[c] for c in sorted({comparison.cohort for comparison in record.comparisons})
    ]
    if design.cohort is None:
        who = f"group {design.group}, treated from {design.time} = {show(cohorts[0])}"
    else:
        who = f"cohort{'s' * (len(cohorts) > 1)} {listing(cohorts, 8)} (column {design.cohort})"
    if design.switchers:
        controls = "never switch" if design.control == "never" else "have not yet switched"
        who = (
            f"first switches of {design.cohort} in {listing(cohorts, 8)}, against those with the "
            f"same first treatment that {controls}"
        )
    elif design.control == "synthetic":
        who += ", against synthetic controls"
    elif design.cohort is not None:
        who += f", against the {design.control.replace('_', ' ')} treated"
    kind = "repeated cross-sections" if design.id is None else f"panel by {design.id}"
    parts = [who, f"{len(design.periods)} periods", kind]
    roles = {
        "weights": design.weights,
        "frequency": design.frequency,
        "arms that share their controls, by"
        if design.has_arms
        else "subgroups of": design.subgroup,
        "triple difference by": design.eligible,
        "shares held by": design.composition,
    }
    parts += [f"{role} {name}" for role, name in roles.items() if name is not None]
    options = record.options
    if options.base != "previous" and not record.weights:
        base = "the last" if options.base == "fixed" else "every"
        parts.append(f"base: {base} untreated period")
    if options.anticipation:
        parts.append(f"anticipation {options.anticipation}")
    return "; ".join(parts)


def _switchers(record: GroupedRecord) -> dict[str, str]:
    """Who switches, and how far apart the two treatments are at each event time."""
    if (switchers := record.design.switchers) is None:
        return {}
    changes = [
        f"{keys['event']}: {average.treatment_change:.3g}"
        for keys, average in record.groups("event")
        if keys["event"] >= 0
    ]
    overall = record.groups(None)[0][1].treatment_change
    return {
        "Switchers": (
            f"{switchers.up:,} of {switchers.by} first switch up, {switchers.down:,} down, and "
            f"{switchers.stay:,} never; effects are those of the higher treatment"
            + ", so a fall's has its sign reversed"
            * record.has_falls
        ),
        "Change in treatment": (
            f"{overall:.3g} on average, with later switches; by event time "
            f"{listing(changes, 12, quote=False)}"
        ),
    }


def _rows(record: GroupedRecord) -> str:
    rows = record.design.cells[:, 2]
    if len(record.design.periods) == 2 and (record.design.eligible or record.design.switchers):
        return f"{rows.sum():,}"
    if len(record.design.periods) == 2:
        treated_before, treated_after, control_before, control_after = rows
        return (
            f"{rows.sum():,}: control {control_before:,} before, {control_after:,} after; "
            f"treated {treated_before:,} before, {treated_after:,} after"
        )
    return (
        f"{rows.sum():,} in {len(rows)} cells of at least {rows.min():,}; "
        f"{count(len(record.comparisons), 'comparison')}"
    )


def _eight_cells(record: GroupedRecord) -> dict[str, str]:
    """A triple difference's means and rows. With many comparisons, those of an average one."""
    if record.design.eligible is None:
        return {}
    aggregate = record.groups(None)[0][1]
    parts = [comparison.outcomes[0] for comparison in aggregate.comparisons]
    rows = aggregate.average([part.counts[:, -1] for part in parts], draws=False)
    means = aggregate.average([part.means for part in parts], draws=False)
    cells = [f"{size:,.0f} rows" for size in rows]
    if len(record.grids) == 1 and record.labels[0] is None:
        cells = [f"{_number(mean)} ({size})" for mean, size in zip(means, cells, strict=True)]
    form = "control {} before, {} after; treated {} before, {} after"
    form += ", in an average comparison" * (len(parts) > 1)
    return {"Eligible cells": form.format(*cells[:4]), "Other cells": form.format(*cells[4:])}


def _model(record: GroupedRecord) -> str:
    options = record.options
    if options.means_only:
        return "synthetic difference in differences of means"
    parts = [PLUG_INS.get(options.method, f"{options.link} link")]
    if options.method == "paper":
        parts.append("the paper's method and band")
    elif options.is_pooled:
        parts.append("fitted on the treated rows too")
    if record.rules.method.needs_support:
        has_slopes = record.design.terms != () or len(record.grids) > 1
        is_chosen = isinstance(options.penalty, str)
        parts += ["penalty chosen from the data" if is_chosen else _penalty(record)] * has_slopes
        parts += ["linear tails"] * (options.tails == "linear")
    if not options.rearrange:
        parts.append("counterfactual not sorted")
    elif (
        record.design.switchers and record.rules.method.is_linear and options.method not in PLUG_INS
    ):
        parts.append("means before sorting")
    parts.append(f"{' and '.join(f'{grid.shown:,}' for grid in record.grids)} thresholds")
    return ", ".join(parts) + _values(record)


def _values(record: GroupedRecord) -> str:
    """Where the point estimates were taken, which depends on the study's size."""
    counts = (outcome.counts[:, -1] for c in record.comparisons for outcome in c.outcomes)
    is_thinned = max(int(sizes.sum()) for sizes in counts) > MOST_VALUES
    if (method := record.options.method) in PLUG_INS:
        return f"; quantiles at up to {MOST_VALUES:,} ranks" * (method == "qdid" and is_thinned)
    if not any(grid.refined for grid in record.grids):
        return "; estimates at the thresholds"
    where = f"up to about {MOST_VALUES:,} values" if is_thinned else "every value"
    names = [grid.name for grid in record.grids if grid.refined]
    return f"; estimates at {where}" + f" of {' and '.join(names)}" * (
        len(names) < len(record.grids)
    )


def _inference(record: GroupedRecord) -> str:
    options, design = record.options, record.design
    if not options.draws:
        return "none (draws=0)"
    unit = "row" if design.cluster is None else f"{design.cluster} ({design.n_clusters:,} clusters)"
    if (df := record.rules.scheme.design_df) is not None:
        source = (
            f"{design.n_replicates} replicate weights"
            if design.strata is None
            else f"sampling by {unit} within strata of {design.strata}"
        )
        return f"survey design, {source}; {options.draws:,} draws; t with {df:,} degrees of freedom"
    method = (
        "placebo, treating each donor in turn" if record.weights else _INFERENCE[options.inference]
    )
    text = f"{method}, {options.draws:,} draws by {unit}"
    aggregate = record.groups(None)[0][1]
    if aggregate.correction and np.min(aggregate.clusters) < FEW_CLUSTERS:
        text += (
            f"; small-sample correction, t with {aggregate.correction.df:.0f} degrees of freedom"
        )
    return text


def _quantile_band(record: GroupedRecord) -> str:
    near_mass_point = QuantileEffect(record.contrasts(None)[0], BAND_QUANTILES).near_mass_point
    if near_mass_point.all():
        return "wide, since many rows share each value"
    return "wide at the values that many rows share" if near_mass_point.any() else ""
