"""Draws that are linear in Gaussian multipliers on a method's influence functions."""

from typing import Any

from drdid.core.method import Fit, Method, SmoothMethod
from drdid.core.multipliers import Multipliers
from drdid.core.plain_means import plain_errors
from drdid.core.scheme import DrawnFit, Scheme
from drdid.core.traits import SchemeTraits


class MultiplierBootstrap(Scheme):
    """The estimate plus its first-order change under each draw of the `multipliers`."""

    def __init__(self, multipliers: Multipliers) -> None:
        self._multipliers = multipliers
        self.traits = SchemeTraits(n_draws=multipliers.normals.shape[1], band_scale="delta")

    def draw(self, method: Method[Any], fit: Fit) -> DrawnFit:
        """See `Scheme`."""
        assert isinstance(method, SmoothMethod)
        directions = self._multipliers.directions(fit.comparison.cells)
        sizes = self._multipliers.drawn_total(fit.comparison.target)
        drawn = DrawnFit.of(fit, method.linearise(fit, directions), sizes, directions.normals)
        plain = plain_errors(fit.comparison, directions.along.change_in_sum)
        return drawn.with_plain(plain, directions.normals)
