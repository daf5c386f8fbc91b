"""Split a formula into outcomes and bases, and find the columns that it uses.

Columns are renamed to plain aliases before formulaic sees them, so that no name (with a dot,
a space or an accent, or one that is also a function) needs special treatment afterwards.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import formulaic
from formulaic.errors import FormulaicError

from drdid.errors import DrdidError
from drdid.reading.headers import no_such_column

_TOKEN = re.compile(
    r"""`[^`]*`|Q\(\s*(?:"[^"]*"|'[^']*')\s*\)|"[^"]*"|'[^']*'"""
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[^\W\d][\w.\u0300-\u036f]*|[=!<>]=|%in%|\S"
)
ALIAS = re.compile(r"_column(\d+)_(?:wide)?")
_CONDITIONS = {"<", ">", "<=", ">=", "==", "!=", "&", "|", "~"}
# A column of text inside one of these is being used as numbers; "{" and "(" are bare brackets.
_ARITHMETIC = {"{", "(", "I", "log", "exp", "sqrt", "center", "scale", "poly", "bs", "cr", "cc"}


@dataclass(frozen=True)
class Equation:
    """One outcome, and its level, time, group and (if given) effect bases."""

    outcome: str
    parts: tuple[str, ...]


@dataclass
class Formula:
    """A parsed formula. All expressions in it are written in aliases.

    Attributes
    ----------
    columns : list of str
        The columns used; column i has the alias ``_column{i}_``.
    bare : set of str
        Columns that are used somewhere as they stand, or in arithmetic.
    factors : set of str
        Columns that stand directly inside ``C()``.
    others : set of str
        Names that are not columns, so must come from the caller's scope.
    remaining : dict
        For a part that removes terms, as ``. - x`` does, the factors that are left.
    """

    known: list[object]
    text: str = ""
    equations: list[Equation] = field(default_factory=list)
    dependence: tuple[str, ...] | None = None
    columns: list[str] = field(default_factory=list)
    bare: set[str] = field(default_factory=set)
    factors: set[str] = field(default_factory=set)
    others: set[str] = field(default_factory=set)
    remaining: dict[str, str] = field(default_factory=dict)

    def alias(self, name: str) -> str:
        """The alias of a column."""
        if name not in self.known:
            raise no_such_column(name, self.known)
        if name not in self.columns:
            self.columns.append(name)
        return f"_column{self.columns.index(name)}_"

    def restore(self, expression: str) -> str:
        """An expression in the user's own names."""
        return ALIAS.sub(lambda match: self.columns[int(match[1])], expression)

    def uses(self, expression: str) -> list[str]:
        """The columns in an expression."""
        expression = self.remaining.get(expression, expression)
        return list(dict.fromkeys(self.columns[int(i)] for i in ALIAS.findall(expression)))

    @property
    def needed(self) -> list[str]:
        """The columns that the outcomes and the remaining terms need."""
        expressions = [*(equation.outcome for equation in self.equations), *self.parts]
        return list(
            dict.fromkeys(name for expression in expressions for name in self.uses(expression))
        )

    @property
    def parts(self) -> list[str]:
        """Every distinct basis."""
        parts = [part for equation in self.equations for part in equation.parts]
        return list(dict.fromkeys([*parts, *(self.dependence or ())]))


def parse(
    formula: str | Sequence[str], dependence: str | None, known: list[object], spare: list[str]
) -> Formula:
    """Parse one formula or a list. `spare` holds the columns that ``.`` may stand for."""
    texts: list[Any] = list(formula) if isinstance(formula, list | tuple) else [formula]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise DrdidError(
            "The first argument must be a formula such as 'y ~ x', or a list of formulas, "
            f"not a {type(formula).__name__}. The data come second."
        )
    parsed = Formula(known, "; ".join(" ".join(text.split()) for text in texts))
    sides = [_split(text, "~") for text in texts]
    for text, halves in zip(texts, sides, strict=True):
        if len(halves) != 2 or not all(halves):
            raise DrdidError(
                f"The formula {text!r} must read 'outcome ~ covariates'. "
                "Without covariates, write 'outcome ~ 1'."
            )
    outcomes = [[_translate(y, parsed, None) for y in _outcomes(left)] for left, _ in sides]
    spare = [name for name in spare if name not in parsed.columns]
    for names, (_, right) in zip(outcomes, sides, strict=True):
        parts = _parts(right, parsed, spare)
        parsed.equations += [Equation(outcome, parts) for outcome in names]
    if len({equation.outcome for equation in parsed.equations}) < len(parsed.equations):
        raise DrdidError(f"An outcome appears twice in {parsed.text!r}. List each one once.")
    parsed.dependence = _dependence(dependence, parsed, spare)
    return parsed


def _dependence(text: str | None, parsed: Formula, spare: list[str]) -> tuple[str, ...] | None:
    if len(parsed.equations) == 1:
        if text is not None:
            raise DrdidError("dependence= needs two or more outcomes, as in 'y + z ~ x'.")
        return None
    if text is None:
        by_block = zip(*(equation.parts[:3] for equation in parsed.equations), strict=True)
        distinct = [list(dict.fromkeys(parts)) for parts in by_block]
        return tuple(p[0] if len(p) == 1 else f"({') + ('.join(p)})" for p in distinct)
    parts = _parts(str(text).strip().removeprefix("~"), parsed, spare)
    if len(parts) != 3:
        raise DrdidError(f"dependence={text!r} must have one part, or three: level | time | group.")
    return parts


def _outcomes(left: str) -> list[str]:
    bound = re.fullmatch(r"cbind\s*\((.*)\)", left, re.DOTALL)
    outcomes = _split(bound[1], ",") if bound else _split(left, "+")
    if not all(outcomes):
        raise DrdidError(f"An outcome is missing from {left!r}.")
    return [y[1:-1] if y.startswith("{") and y.endswith("}") else y for y in outcomes]


def _parts(right: str, parsed: Formula, spare: list[str]) -> tuple[str, ...]:
    parts = _split(right, "|")
    if len(parts) not in (1, 3, 4) or not all(parts):
        raise DrdidError(
            f"{right!r} has {len(parts)} parts{'' if all(parts) else ', one of them empty'}. "
            "Write one part, or three for the level, time and group bases ('a | b | c', with 1 "
            "for a constant). '|' does not add fixed effects here: for dummies, write C(name)."
        )
    translated = tuple(_translate(part, parsed, spare) for part in parts)
    for part in (part for part in translated if "-" in part):
        with suppress(FormulaicError, SyntaxError):  # Evaluating the part reports these.
            factors = (factor.expr for term in formulaic.Formula(part) for factor in term.factors)
            parsed.remaining[part] = " ".join(factors)
    return translated * 3 if len(parts) == 1 else translated


def _split(text: str, separator: str) -> list[str]:
    """Split at a separator that stands outside all brackets and quotes."""
    pieces, start, depth = [], 0, 0
    for token in _TOKEN.finditer(text):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if depth < 0:
            break
        if token[0] == separator and depth == 0:
            pieces.append(text[start : token.start()].strip())
            start = token.end()
    if depth:
        raise DrdidError(f"The brackets in {text!r} do not match.")
    return [*pieces, text[start:].strip()]


def _translate(text: str, parsed: Formula, spare: list[str] | None) -> str:
    """Rewrite in aliases. An outcome (`spare` is None) is Python throughout, as it is in R."""
    tokens = list(_TOKEN.finditer(text))
    words = ["", *(token[0] for token in tokens), ""]
    # The function that opened each bracket; None for one that only groups formula terms.
    brackets: list[str | None] = [None if spare is not None else "("]
    out, end, conditions, was_condition = [], 0, [False], False
    for token, before, word, after in zip(tokens, words, words[1:], words[2:], strict=False):
        within = brackets[-1]
        name, attribute = _column_in(word, before, after, parsed.known)
        if name is not None:
            word = parsed.alias(name) + attribute
            compared = attribute or {before, after} & {"==", "!=", "."}
            if within is None or (within in _ARITHMETIC and not compared):
                parsed.bare.add(name)
            elif within in ("C", "factor", "as.factor"):
                parsed.factors.add(name)
        elif word in "([{":
            is_call = word == "(" and (before[-1:].isalnum() or before[-1:] == "_")
            conditions.append(False)
            brackets.append(before if is_call else within if word == "(" else "{")
        elif word in ")]}":
            brackets.pop()
            was_condition = conditions.pop()
        elif word in _CONDITIONS:
            conditions[-1] = True
        elif word == "^" and within is not None:
            # R's power, unless it joins two conditions, as Python's exclusive or does.
            word = "^" if before == ")" and was_condition and not after[:1].isdigit() else "**"
        elif word == "." and within is None and spare is not None:
            word = f"({' + '.join(map(parsed.alias, spare)) or '1'})"
            parsed.bare.update(spare)
        elif word == "as.factor":
            word = "factor"
        elif word[0].isidentifier() and before != "." and after != "=":
            if after != "(" and (within is None or len(tokens) == 1):
                raise no_such_column(word, parsed.known)
            parsed.others.add(word.partition(".")[0])
        out += [" " if token.start() > end else "", word]
        end = token.end()
    return "".join(out)


def _column_in(word: str, before: str, after: str, known: list[object]) -> tuple[str | None, str]:
    """The column that a token names, if any, and the attributes that follow it."""
    if len(word) > 1 and word[0] == "`":
        return word[1:-1], ""
    if word.startswith("Q("):
        return word[2:-1].strip()[1:-1], ""
    if not word[0].isidentifier() or before == "." or after == "=":
        return None, ""
    name = word.rpartition(".")[0] if after == "(" else word
    while name and name not in known:
        name = name.rpartition(".")[0]
    return (name, word[len(name) :]) if name else (None, "")
