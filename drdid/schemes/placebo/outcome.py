"""What placebo errors need to know of one outcome's fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from drdid.core.method import Fit, Method, OutcomeFit
from drdid.core.study import Grid, OutcomeData
from drdid.numerics.arrays import Floats
from drdid.numerics.links import odds_shifted


@dataclass(frozen=True)
class Outcome:
    """The outcome `at` one position in a method's `fit`."""

    method: Method[Any]
    fit: Fit
    at: int

    @property
    def data(self) -> OutcomeData:
        """Its cells."""
        return self.fit.comparison.outcomes[self.at]

    @property
    def grid(self) -> Grid:
        """Its thresholds."""
        return self.fit.grids[self.at]

    @property
    def estimate(self) -> OutcomeFit:
        """Its part of the fit."""
        return self.fit.outcomes[self.at]

    @property
    def is_linear(self) -> bool:
        """Whether a trend adds to a CDF."""
        return self.method.traits.is_linear

    def shifted(self, cdf: Floats, origin: Floats, target: Floats) -> Floats:
        """A `cdf` under the change that takes `origin` to `target`.

        Under a link that is a shift at each threshold. A method without one moves rows, and then
        each keeps its rank in the others' distribution.
        """
        if self.is_linear:
            return np.asarray(cdf + target - origin)
        if self.method.traits.needs_support:
            return odds_shifted(cdf, origin, target)
        rows = zip(*np.broadcast_arrays(*map(np.atleast_2d, (target, origin, cdf))), strict=True)
        return np.array(
            [np.interp(at, np.append(0, old), np.append(0, own)) for at, old, own in rows]
        )

    def fitted_by_cluster(self, cell: int) -> Floats:
        """See `Method`."""
        return self.method.fitted_by_cluster(self.fit, self.at, cell)
