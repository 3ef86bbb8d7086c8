"""Sources that are several beams wide: sure as a whole, though faint in any one beam."""

import numpy as np
import pytest

import aztecfilt
from tests.library.tools import gaussian, nearest

SHAPE = (200, 200)
FWHM = 3.0
X = np.array([48.3, 151.0, 55.6, 144.2])
Y = np.array([52.1, 46.7, 150.4, 147.9])


@pytest.mark.parametrize("beams", [3.5, 6])
def test_each_wide_gaussian_is_listed_once_with_its_total_flux(beams):
    profiles = [gaussian(SHAPE, x, y, beams * FWHM) for x, y in zip(X, Y, strict=True)]
    # Each has a S/N of 14 under its own shape, and of 14 × 2 beams / (1 + beams²) as a point.
    peak = 14 / np.sqrt(np.sum(profiles[0] ** 2))
    image = peak * sum(profiles) + np.random.default_rng(0).normal(size=SHAPE)
    catalog = aztecfilt.find_sources(image, fwhm=FWHM, pixel_size=1).catalog
    secure = catalog[catalog["false_prob"] < 0.01]
    distance, found = nearest(secure, X, Y)
    assert len(secure) == len(X)
    assert distance.max() < 0.25 * beams * FWHM
    # With its width free, a Gaussian's total has √2 times the error: 10% here.
    total = peak * beams**2
    np.testing.assert_allclose(found["flux_total"], total, rtol=0.3)
    assert np.mean(found["flux_total"]) == pytest.approx(total, rel=0.15)


@pytest.mark.parametrize("pattern", ["scuba2/rleo*", "abell_1689/hspireplw*247*"])
def test_a_negated_real_map_has_no_secure_wide_entry(pattern, real_data):
    (path,) = real_data.glob(pattern)
    catalog = aztecfilt.run(path, negative=True).catalog
    is_wide = np.ma.filled(catalog["size_major"], np.nan) > 0
    assert not (is_wide & (catalog["false_prob"] < 0.05)).any()
