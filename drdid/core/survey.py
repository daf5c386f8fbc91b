"""A survey's design: sampling units within strata, or replicate weights."""

from dataclasses import dataclass

from drdid.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Strata:
    """The `stratum` of each sampling unit, and the `unit` that each of a study's clusters is.

    Units whose rows were all dropped are still part of the design.
    """

    stratum: Ints
    unit: Ints

    @property
    def df(self) -> int:
        """Units less strata."""
        return len(self.stratum) - int(self.stratum.max()) - 1


@dataclass(frozen=True, eq=False)
class Replicates:
    """(rows, R) relative `changes` of the weights, and the replicates' rank less one.

    The mean square of the changes that they make in an estimate is its variance.
    """

    changes: Floats
    df: int
