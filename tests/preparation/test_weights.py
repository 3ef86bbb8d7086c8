"""Areas whose weights are nonsense count as unobserved."""

import logging

import numpy as np
import pytest
from scipy import ndimage

import aztecfilt
from tests.library.tools import gaussian, nearest

SIZE = 140
X, Y = np.array([[100.2, 120.6, 105.0], [30.7, 70.1, 110.4]])
RANDOM = np.random.default_rng(0)
SKY = sum(30 * gaussian((SIZE, SIZE), x, y, 4) for x, y in zip(X, Y, strict=True))
SIGNAL, ROUND_OFF = SKY + RANDOM.normal(size=SKY.shape), 1e-9 * RANDOM.normal(size=(2, SIZE, SIZE))


def resampled(order):
    seen = np.hypot(*(np.indices(SKY.shape) - np.array([70, 110])[:, None, None])) < 62
    signal, sigma = (ndimage.shift(v * seen, (0.3, 0.4), order=order) for v in (SIGNAL - SKY, 1.0))
    with np.errstate(divide="ignore", invalid="ignore"):
        return signal + SKY * seen, np.sign(sigma) / sigma**2


def empty_strip(width, signal, weight):
    empty = np.arange(SIZE) < width
    return np.where(empty, signal, SIGNAL), np.where(empty, weight, np.ones(SKY.shape))


CASES = {
    "variance of either sign": lambda: empty_strip(20, 0, 1 / ROUND_OFF[0]),
    "over half of the map": lambda: empty_strip(80, ROUND_OFF[1], 1 / ROUND_OFF[0]),
    "positive errors": lambda: empty_strip(80, ROUND_OFF[1], ROUND_OFF[0] ** -2),
    "under real noise": lambda: empty_strip(30, SIGNAL, 1e12),
    "tiny weights": lambda: empty_strip(80, 0, ROUND_OFF[0]),
    "cubic ringing": lambda: resampled(3),
    "quintic ringing": lambda: resampled(5),
    "a linear ramp": lambda: resampled(1),
}


@pytest.mark.parametrize("case", CASES)
def test_the_sources_are_found_as_if_the_area_were_blank(case, caplog):
    signal, weight = CASES[case]()
    with caplog.at_level(logging.DEBUG):
        result = aztecfilt.find_sources(signal, coverage=weight, fwhm=4, pixel_size=1, threshold=5)
    found = nearest(result.catalog, X, Y)[1]
    assert len(result.catalog) == 3 and np.isnan(result.snr[:, :18]).all()
    np.testing.assert_allclose(found["flux"], 30, atol=1.2)
    np.testing.assert_allclose(found["flux_err"], 0.33, rtol=0.15)
    assert found["coverage"].min() > 0.9
    assert "count as unobserved" in caplog.text


def test_a_core_that_is_truly_deep_is_kept():
    weight = np.where(gaussian(SKY.shape, X[1], Y[1], 50) > 0.5, 400.0, 1)
    result = aztecfilt.find_sources(
        SKY + (SIGNAL - SKY) / np.sqrt(weight), coverage=weight, fwhm=4, pixel_size=1
    )
    assert result.catalog["flux_err"][0] == pytest.approx(0.33 / 20, rel=0.15)
