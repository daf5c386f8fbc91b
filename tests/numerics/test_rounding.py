"""Rounding stays rounding: it neither warns nor decides a result."""

import numpy as np
import pytest
from scipy import special

from drdid.core.within_bins import WithinBins
from drdid.numerics.links import Logit


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_the_logit_is_scipys_far_into_the_tails(precision):
    index = np.r_[-np.inf, -1e6, np.linspace(-80, 80, 321), 1e6, np.inf].astype(precision)
    given, exact, tolerance = index.copy(), index.astype(float), 8 * np.finfo(precision).eps
    with np.errstate(all="raise"):
        cdf, density = Logit().cdf(index), Logit().density(index)
    np.testing.assert_allclose(cdf, special.expit(exact), rtol=tolerance)
    np.testing.assert_allclose(
        density, special.expit(exact) * special.expit(-exact), rtol=tolerance
    )
    assert cdf.dtype == precision and np.array_equal(index, given)


@pytest.mark.parametrize("noise", [(0, 0), (1e-15, 0), (0, -1e-12)])
def test_rounding_does_not_shape_an_empty_bin(noise):
    thresholds = np.array([1.0, 2.0, 3.0])
    shapes = [WithinBins.of(thresholds, np.array([1, own, 3]), np.ones(3)) for own in (1.2, 1.8)]
    mixed = WithinBins.mixture(shapes, np.array([[0.25, 0.25 + own, 0.5] for own in noise]))
    assert mixed.mean(np.array([[0.0, 1.0, 1.0]])) == pytest.approx(1.5)
