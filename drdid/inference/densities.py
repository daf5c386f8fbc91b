"""Both distributions as densities, with their mass points apart."""

from typing import NamedTuple

import numpy as np

from drdid.core.within_bins import WithinBins
from drdid.inference import curves
from drdid.inference.contrast import Contrast
from drdid.numerics.arrays import Bools, Floats, increments

# So few values are easier to read as bars.
_MOST_BARS = 25
# Smoothing a value that holds this share would raise a hill where there are no outcomes.
_MASS_POINT = 0.1
_POINTS = 200


class Densities(NamedTuple):
    """Each side's `smooth` density at some `points`, and its `masses` at each of the `atoms`."""

    points: Floats
    smooth: list[curves.Columns]
    atoms: Floats
    masses: list[curves.Columns]


def densities(contrast: Contrast, level: float, *, is_ordered: bool) -> Densities:
    """With one Gaussian kernel and one band for both. That band is for the smoothed densities."""
    sides = contrast.sides
    each = [(side.within_bins.values, side.within_bins.masses(side.cdf[0])) for side in sides]
    values, position = np.unique(np.concatenate([v for v, _ in each]), return_inverse=True)
    masses = np.concatenate([own for _, own in each])
    is_discrete = is_ordered or (contrast.ties and len(values) <= _MOST_BARS)
    is_heavy = contrast.ties & (masses >= _MASS_POINT)
    atoms = values if is_discrete else values[np.unique(position[is_heavy])]
    rest = np.bincount(position, masses).clip(0) * ~np.isin(values, atoms)

    def columns(draws: list[Floats]) -> list[curves.Columns]:
        if not draws[0].size:
            return []
        both = curves.scalars(draws, [contrast.correction] * 2, level, band="curve")
        limits = "conf_low", "band_low"
        return [{n: v.clip(0) if n in limits else v for n, v in side.items()} for side in both]

    at_atoms = [
        _expectations(s.within_bins, s.cdf, s.within_bins.values[:, None] == atoms) for s in sides
    ]
    if not rest.any():
        return Densities(np.empty(0), [], atoms, columns(at_atoms))
    ranks = np.array([0.002, 0.25, 0.75, 0.98]) * rest.sum()
    low, first, third, high = values[rest.cumsum().searchsorted(ranks)]
    spread = (third - first) / 1.35 or np.ptp(values)
    # Silverman's rule, for the fewest rows behind either side; and no comb on a lattice.
    gaps = np.diff(values[(values >= first) & (values <= third)])
    width = max(
        0.9 * spread * contrast.rows.min() ** -0.2, 0.6 * np.median(gaps) if gaps.size else 0
    )
    has_floor, has_cap = np.all([side.closed for side in sides], axis=0)
    floor = values[0] if has_floor else 0.0 if values[0] >= 0 else -np.inf
    cap = values[-1] if has_cap else np.inf
    points = np.linspace(max(low - 2 * width, floor), min(high + 2 * width, cap), _POINTS)
    smooth = []
    for side in sides:
        shape = side.within_bins.thinned(64)
        # What would pass a floor or a cap is reflected in it.
        images = (shape.values, 2 * floor - shape.values, 2 * cap - shape.values)
        kernel = sum(np.exp(-0.5 * ((points - image[:, None]) / width) ** 2) for image in images)
        kernel = kernel / (width * np.sqrt(2 * np.pi))
        smooth.append(
            _expectations(shape, side.cdf, kernel * ~np.isin(shape.values, atoms)[:, None])
        )
    return Densities(points, columns(smooth), atoms, columns(at_atoms))


def _expectations(shape: WithinBins, cdf: Floats, functions: Floats | Bools) -> Floats:
    """(1 + B, m), from the (V, m) `functions` at the values."""
    by_bin = np.array([shape.bin_means(1.0 * each) for each in functions.T]).reshape(
        -1, cdf.shape[1]
    )
    return np.asarray(increments(cdf) @ by_bin.T)
