"""Warn where an effect as a share of its counterfactual would mislead."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from drdid.core.notes import listing
from drdid.inference.contrast import Contrast
from drdid.inference.curves import Columns

_LOGARITHM = re.compile(
    r"(?<![a-z])(?:log(?:1p|2|10)?|a(?:rc)?sinh|ihs)(?![a-z])|^ln|^l_|_ln$"
    r"|^l(?:og)?(?:r|h|real)?"
    r"(?:wage|earn|inc|emp|pop|price|sales|gdp|pay|salary|rent|cons|exp|durat|fare)",
    re.IGNORECASE,
)
# An outcome of both signs has no natural zero. Within this many interquartile ranges of it, a share
# says more about where zero happens to lie than about the effect.
_NEAR_ZERO = 0.25
_LEVELS = np.array([0.01, 0.25, 0.75, 0.99])


def doubts(
    outcome: str, contrasts: Sequence[Contrast], blocks: Sequence[Columns], names: Sequence[str]
) -> Iterator[str]:
    """The warnings for each contrast's relative effects, whose rows have these `names`."""
    if _LOGARITHM.search(outcome):
        yield (
            f"{outcome!r} looks like a logarithm, and a share of a logarithm depends on the units. "
            "Its effects are about proportional already: use relative=False, or fit the outcome in "
            "levels."
        )
    unknown, near = np.zeros((2, len(names)), dtype=bool)
    is_location = np.array([bool(re.fullmatch(r"mean|q[\d.e-]+", name)) for name in names])
    for contrast, block in zip(contrasts, blocks, strict=True):
        unknown |= np.isnan(block["estimate"] + block.get("std_error", 0.0))
        side = contrast.counterfactual
        low, first, third, high = side.within_bins.quantiles(side.cdf[:1], _LEVELS)[0]
        if low < 0 < high:
            near |= is_location & (np.abs(block["counterfactual"]) < _NEAR_ZERO * (third - first))
    if unknown.any():
        yield (
            f"The counterfactual of {outcome!r} is zero, or may be, or sits on a mass point, for "
            f"{listing(np.array(names)[unknown])}. A share of zero is NaN, and one that may be of "
            "zero has no interval. Use relative=False there."
        )
    if (near & ~unknown).any():
        yield (
            f"The counterfactual of {outcome!r} is near zero for "
            f"{listing(np.array(names)[near & ~unknown])}, and the outcome takes both signs, so a "
            "share of it is large and means little. Use relative=False there."
        )
