"""What a table says of its fits: their sizes and checks, its header, and each note once."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from drdid.core.notes import first_sentence
from drdid.results.assumption import DEPENDS, against_another_assumption
from drdid.results.description import PLAIN, describe, plain_name
from drdid.results.frames import QUANTILES
from drdid.results.grouping import key_names
from drdid.results.remarks import MASS_POINT, TOO_WIDE
from drdid.results.table_options import TableOptions
from drdid.results.table_rows import AnyEffects, margins

# The lines of a header that the facts repeat, or that concern no number in a table.
_NOT_FOR_READERS = ("Rows", *PLAIN, "Pre-trend test", "Quantile band")
# Beyond so many words, how the fits differ in one respect is a table by itself.
_MOST_WORDS = 45
_CLAUSE_END = r"[;,] (?=[A-Za-z]|\d[\d,]* [a-z])(?![^(]*\))"
_QUOTED = r"(?<!\w)'[^']*'"


class Annotated(NamedTuple):
    """A fit's `name` in the table, its header's `lines`, its `notes`, and those `for_readers`."""

    name: str
    lines: dict[str, str]
    notes: list[str]
    for_readers: list[str]
    facts: pd.DataFrame


def annotate(
    fit: AnyEffects,
    names: Sequence[str],
    shown: pd.DataFrame,
    doubts: Sequence[str],
    options: TableOptions,
) -> Annotated:
    """What there is to say of a fit, whose outcomes have these `names`, and of its rows `shown`."""
    record, lines, p_value = fit._record, describe(fit._record), np.nan
    if fit.inference and record.pretrend_comparisons:
        p_value = fit._test("pretrend", None, "combined")[1]
        how = ", with the policy backdated" * bool(record.weights)
        lines |= {} if np.isnan(p_value) else {"Pre-trend test": f"p = {p_value:.3f}{how}"}
    remarks = [*_of_what_is_shown(fit, shown, options), *doubts]
    # The key of a paper's table says what a mass point does.
    reading = (r for r in remarks if not r.startswith((TOO_WIDE, MASS_POINT)))
    of_sample = record.notes if record.for_readers is None else record.for_readers
    plain = [
        (np.nan, np.nan) if each._labels else each._record.groups(None)[0][1].plain_difference()
        for each in margins(fit)
    ]
    facts = pd.DataFrame(plain, columns=["plain", "plain_error"]).assign(
        row=list(names),
        fit=names[0],
        nobs=fit.nobs,
        clusters=np.nan if record.design.cluster is None else record.design.n_clusters,
        plain_name=plain_name(record),
        pretrend=p_value,
    )
    for_readers = [*of_sample, *map(first_sentence, reading)]
    return Annotated(" and ".join(names), lines, [*record.notes, *remarks], for_readers, facts)


def _of_what_is_shown(fit: AnyEffects, shown: pd.DataFrame, options: TableOptions) -> Iterator[str]:
    """The remarks on a fit's effects, without those on numbers that the table lacks."""
    record, has_subgroups = fit._record, "subgroup" in key_names(options.by)
    levels, is_zero = options.shown_quantiles, shown["estimate"].eq(0)
    is_usual = levels == list(QUANTILES) and has_subgroups == bool(record.design.subgroups)
    # A base period and a mass point have no interval, but their effect is zero.
    applies = {
        TOO_WIDE: (shown["conf_low"].isna() & ~is_zero & shown["estimate"].notna()).any(),
        MASS_POINT: (shown["std_error"].isna() & is_zero).any() and bool(levels),
        DEPENDS: is_usual,
    }
    for note in fit.notes:
        if note not in record.notes and all(v for text, v in applies.items() if text in note):
            yield note
    for each in () if is_usual or record.rules.method.means_only else margins(fit):
        if each._labels is None:
            yield from against_another_assumption(each._record, levels, subgroups=has_subgroups)


def gathered(fits: Sequence[Annotated]) -> tuple[dict[str, str], tuple[str, ...], tuple[str, ...]]:
    """The header, the notes below it, and what a paper has in place of both."""
    names, header = [fit.name for fit in fits], {}
    particular: dict[str, list[str]] = {}
    for heading in dict.fromkeys(key for fit in fits for key in fit.lines):
        texts = [fit.lines.get(heading, "") for fit in fits]
        if len(set(texts)) == 1:
            header[heading] = texts[0]
        elif heading not in _NOT_FOR_READERS:
            header[heading], others = _differing(heading, names, texts)
            for whose, text in others.items():
                particular.setdefault(whose, []).append(f"{heading}: {text}.")
    header = {heading: text for heading, text in header.items() if text}
    differing = [f"{whose} – {' '.join(lines)}" for whose, lines in particular.items()]
    notes = [fit.notes for fit in fits]
    if len(fits) > 1:
        notes = [[first_sentence(n) for n in own if not n.startswith(MASS_POINT)] for own in notes]
    shared = (f"{key}: {text}." for key, text in header.items() if key not in _NOT_FOR_READERS)
    for_readers = (*shared, *differing, *said_once(names, [fit.for_readers for fit in fits]))
    return header, (*differing, *said_once(names, notes)), for_readers


def _differing(
    heading: str, names: Sequence[str], texts: Sequence[str]
) -> tuple[str, dict[str, str]]:
    """The clauses that all the `texts` share, and the others by the fits that have them."""
    clauses = [[text] if heading == "Formula" else re.split(_CLAUSE_END, text) for text in texts]
    shared = [clause for clause in clauses[0] if all(clause in other for other in clauses)]
    fits: dict[str, list[str]] = {}
    for name, own in zip(names, clauses, strict=True):
        fits.setdefault(", ".join(c for c in own if c not in shared), []).append(name)
    others = {_some(own, names): text for text, own in fits.items() if text}
    if (
        sum(len(f"{whose} - {heading} {text}".split()) for whose, text in others.items())
        > _MOST_WORDS
    ):
        return "; ".join(
            [*shared, "the rest differs" if shared else "differs between the fits"]
        ), {}
    return "; ".join(shared), others


def _some(own: Sequence[str], names: Sequence[str]) -> str:
    """Some of the fits by name, or else the few that are not among them."""
    others = [name for name in names if name not in own]
    return f"All but {', '.join(others)}" if len(others) + 2 < len(own) else ", ".join(own)


def said_once(names: Sequence[str], notes: Sequence[Sequence[str]]) -> Iterator[str]:
    """Each fit's `notes`. Among several, those that differ only in figures or names are one."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for name, own in zip(names, notes, strict=True):
        for note in dict.fromkeys(own):
            kind = re.sub(rf"{_QUOTED}|-?\d[\d,.e+-]*", "#", _claim(note))
            kinds.setdefault(kind if len(names) > 1 else note, []).append((name, note))
    for said in kinds.values():
        (first, text), whose = said[0], list(dict.fromkeys(name for name, _ in said))
        if any(note != text for _, note in said):
            is_general = not re.search(r"\d", re.sub(_QUOTED, "", _claim(text)))
            text = f"{_claim(text)}." if is_general else f"{text[:-1]} (figures for {first})."
            subjects = (each for _, note in said for each in re.findall(_QUOTED, _claim(note)))
            if others := [each for each in dict.fromkeys(subjects) if each not in text]:
                text += f" Likewise for {', '.join(others)}."
        yield text if len(whose) == len(names) else f"{_some(whose, names)} – {text}"


def _claim(note: str) -> str:
    """A note without where it arose, and without its evidence and its remedy."""
    return first_sentence(re.sub(r"^In [^:]*: ", "", note)).partition(": ")[0].rstrip(".")
