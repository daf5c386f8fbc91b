"""What a mass point is: one value that holds more of a distribution than noise could hide."""

import numpy as np
from numpy.typing import ArrayLike

from drdid.numerics.arrays import Bools, Floats

# A tail that would have had this many rows at its next value has ended by a rule, not by chance.
_ABRUPT_ROWS = 25


def is_mass_point(mass: ArrayLike, std_error: ArrayLike) -> Bools:
    """Whether a value's `mass` is over two standard errors, in the same units."""
    return np.asarray(np.greater(mass, np.multiply(2, std_error)))


def may_hold_a_quantile(rows: int, size: int, fewest: int) -> bool:
    """Whether `rows` tied ones of a cell of `size` may be a mass point for some usual quantile.

    The error of a rank is least in the tails, so it is taken at the 1st percentile, in a
    comparison whose smallest side has the `fewest` rows. Two equal rows may be chance.
    """
    return rows > 2 and bool(is_mass_point(rows / size, np.sqrt(0.01 * 0.99 / fewest)))


def is_large_pile(rows: int, size: int) -> bool:
    """Whether an extreme value with so many `rows` of a sample of `size` is more than a tail's end.

    It is if it holds 5% of them; but two may be chance, and 15 never are.
    """
    return bool(rows >= np.clip(0.05 * size, 3, 15))


def ends_in_a_cap(rows: Floats) -> bool:
    """Whether the last of some distinct values holds far more `rows` than a fading tail would."""
    if len(rows) < 3:
        return False
    last, before = rows[-1], max(rows[-2], rows[-3] / 2)
    is_spike = last >= 5 and is_mass_point(last - 2 * before, np.sqrt(last))
    next_rows = last * min(last / before, 1) ** 2
    return bool(is_spike or (len(rows) > 3 and next_rows >= _ABRUPT_ROWS))
