"""A scheme is a source of uncertainty: it turns a method's fit into draws."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drdid.core.draws import Draws, Normals
from drdid.core.estimates import Coefficients, RowMeans
from drdid.core.method import Cdfs, Errors, Fit, Method, OutcomeFit
from drdid.core.traits import SchemeTraits
from drdid.core.within_bins import ROUNDING
from drdid.numerics.arrays import Floats
from drdid.numerics.slabs import SLAB, slices
from drdid.parallel.workers import Workers


@dataclass(frozen=True)
class DrawnCdfs:
    """The draws of an outcome or a pair. The fields are those of an `OutcomeEstimate`."""

    treated: Draws
    counterfactual: Draws
    second_order_term: Draws | None = None
    row_means: RowMeans | None = None
    mean_errors: Draws | None = None
    coefficients: Coefficients | None = None
    displacement: Draws | None = None
    plain_errors: Draws | None = None

    @classmethod
    def fixed(cls, fit: Cdfs, n_draws: int) -> "DrawnCdfs":
        """Draws that all equal the estimate."""
        drawn = cls(Draws(fit.treated, n_draws), Draws(fit.counterfactual, n_draws))
        if not isinstance(fit, OutcomeFit):
            return drawn
        means = None
        if fit.row_means is not None:
            means = RowMeans(Draws(fit.row_means[:1]), Draws(fit.row_means[1:]), fit.mean_limits)
        return replace(drawn, row_means=means, coefficients=fit.coefficients)

    @classmethod
    def of(cls, fit: Cdfs, errors: Errors, normals: Normals | None) -> "DrawnCdfs":
        """From a method's `errors`, which may follow some `normals`."""
        treated = Draws.of(fit.treated, errors.treated, normals)
        counterfactual = Draws.of(
            fit.counterfactual, errors.counterfactual, normals, known=errors.linear_part
        )
        if not isinstance(fit, OutcomeFit):
            return cls(treated, counterfactual)
        term = means = coefficients = displacement = None
        if errors.displacement is not None:
            displacement = Draws.of(0 * fit.counterfactual, errors.displacement, normals)
        if errors.second_order_term is not None:
            term = Draws.of(0 * fit.counterfactual, errors.second_order_term)
        if fit.row_means is not None and errors.row_means is not None:
            both = zip(fit.row_means[:, None], errors.row_means[:, None], strict=True)
            first, second = (Draws.of_number(*each, normals) for each in both)
            means = RowMeans(first, second, fit.mean_limits)
        if fit.coefficients is not None and errors.coefficients is not None:
            spreads = _spreads(fit, errors.coefficients, normals, treated.n_draws)
            coefficients = replace(fit.coefficients, spread=spreads[0], largest=spreads[1])
        return cls(treated, counterfactual, term, means, None, coefficients, displacement)


@dataclass(frozen=True)
class DrawnFit:
    """The draws of a comparison: each outcome and then each pair, and its target's `size`.

    `placebo` and `placebo_fallback` are as in a `ComparisonEstimate`.
    """

    parts: tuple[DrawnCdfs, ...]
    size: Draws
    placebo: tuple[float, float, int] | None = None
    placebo_fallback: "DrawnFit | None" = None

    @classmethod
    def of(
        cls, fit: Fit, errors: Sequence[Errors], sizes: Floats, normals: Normals | None = None
    ) -> "DrawnFit":
        """From a method's `errors`, and the target's (B,) drawn `sizes`."""
        both = zip((*fit.outcomes, *fit.pairs), errors, strict=True)
        size = np.array([fit.comparison.target.total])
        return cls(
            tuple(DrawnCdfs.of(*each, normals) for each in both),
            Draws.of_number(size, sizes[None] - size, normals),
        )

    def with_plain(self, errors: Iterable[Floats], normals: Normals | None = None) -> "DrawnFit":
        """With the (B or D,) `errors` of each outcome's plain difference of means."""
        parts = list(self.parts)
        for at, own in enumerate(errors):
            plain = Draws.of_number(np.zeros(1), own[None], normals)
            parts[at] = replace(parts[at], plain_errors=plain)
        return replace(self, parts=tuple(parts))

    @classmethod
    def fixed(cls, fit: Fit, n_draws: int) -> "DrawnFit":
        """Draws that all equal the estimate."""
        parts = tuple(DrawnCdfs.fixed(part, n_draws) for part in (*fit.outcomes, *fit.pairs))
        return cls(parts, Draws(np.array([fit.comparison.target.total]), n_draws))


class Scheme(ABC):
    """What every scheme does. One that `draws_together` is given all of a study's fits at once."""

    traits: SchemeTraits
    draws_together = False

    @abstractmethod
    def draw(self, method: Method[Any], fit: Fit) -> DrawnFit:
        """The draws of one comparison. Draw b of every comparison has the same random numbers."""

    def draw_each(
        self, method: Method[Any], fits: Sequence[Fit], workers: Workers
    ) -> Iterable[DrawnFit]:
        """Those of several."""
        return (self.draw(method, fit) for fit in fits)


class NoDraws(Scheme):
    """Point estimates alone."""

    traits = SchemeTraits(n_draws=0)

    def draw(self, method: Method[Any], fit: Fit) -> DrawnFit:
        """See `Scheme`."""
        return DrawnFit.fixed(fit, 0)


def _spreads(
    fit: OutcomeFit, changes: Floats, normals: Normals | None, n_draws: int
) -> tuple[Floats, Floats]:
    """The `spread` and `largest` of `Coefficients`, from their (m, p, B or D) `changes`."""
    assert fit.coefficients is not None
    spread = np.where(np.isnan(fit.coefficients.estimate.T), np.nan, 0.0)
    largest = np.zeros((spread.shape[1], n_draws), np.float32)
    mixing = normals if normals and changes.shape[2] == len(normals.used) else None
    parts = slices(len(changes), 4 * SLAB // largest.size)
    for part in parts:
        weighted = np.tensordot(changes[part], mixing.products, 1) if mixing else changes[part]
        spread[part] += np.sqrt(np.einsum("kpb,kpb->kp", weighted, changes[part]).clip(0) / n_draws)
    # Where a coefficient moves only by rounding, its draws must not set the band's critical value.
    moves = spread > ROUNDING * np.fmax.reduce(spread)
    scales = 1 / np.where(moves, spread, np.inf)[:, :, None]
    for part in parts:  # What follows is stored in half precision.
        sizes: Floats = np.empty(changes[part].shape, np.float32)
        np.multiply(changes[part], scales[part], out=sizes, casting="same_kind")
        if mixing:
            sizes = np.tensordot(sizes, mixing.shared[mixing.used], 1)
        np.abs(sizes, out=sizes)
        np.maximum(largest, sizes.max(axis=0) if len(sizes) > 1 else sizes[0], out=largest)
    # Only the quantiles of the largest deviations are used, and sorted ones compress.
    return np.ascontiguousarray(spread.T), np.sort(largest).astype(np.float16)
