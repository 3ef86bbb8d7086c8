"""The local width of a S/N map, on noise whose variance is known."""

import numpy as np
import pytest

from aztecfilt.model.geometry import FWHM_PER_SIGMA, BeamShape
from aztecfilt.noise.local_variance import (
    CoverageBins,
    FilteredSquares,
    gaussian_window,
    local_variance,
)


@pytest.mark.parametrize("has_sources", [False, True])
def test_a_loud_half_is_measured_and_spikes_count_only_in_pure_noise(has_sources):
    values = np.random.default_rng(0).normal(size=(200, 400))
    values[:, 200:] *= 2
    values[100, 80] = 100
    beam = BeamShape(np.eye(2) * (3 / FWHM_PER_SIGMA) ** 2)
    local = FilteredSquares(values**2, np.ones(values.shape, bool), beam, 1.0, has_sources)
    variance = local.at_samples(local.around(8).variance)
    assert variance[:, 240:].mean() == pytest.approx(4, rel=0.04)
    assert variance[:50, :160].mean() == pytest.approx(1, rel=0.04)
    assert (variance[100, 88] < 1.2) == has_sources


def test_a_local_variance_is_unbiased_and_scatters_by_its_stated_chance():
    squares = 3 * np.random.default_rng(0).normal(size=(2, 200, 200)) ** 2
    estimate = local_variance(squares, np.ones_like(squares), gaussian_window(3))
    inner = np.s_[10:-10, 10:-10]
    variance = estimate.variance[inner]
    assert variance.mean() == pytest.approx(3, rel=0.02)
    assert variance.std() / 3 == pytest.approx(estimate.chance[inner].mean(), rel=0.1)


def test_a_local_variance_is_one_where_nothing_is_known():
    squares = np.full((1, 40, 80), 5.0)
    worth = np.ones_like(squares)
    worth[:, :, 40:] = 0
    variance = local_variance(squares, worth, gaussian_window(4)).variance
    assert variance[20, 20] == pytest.approx(5, rel=0.01)
    assert variance[20, 70] == pytest.approx(1)


def test_coverage_bins_follow_a_noisy_rim_and_ignore_sources_and_unusable_pixels():
    fraction = np.tile(np.linspace(0.1, 1, 200), (200, 1))
    truth = 4 - 3 * fraction
    squares = truth * np.random.default_rng(0).normal(size=truth.shape) ** 2
    squares[::25, ::25] = 1e4
    usable = np.ones(truth.shape, bool)
    usable[:30] = False
    squares[~usable] *= 9
    bins = CoverageBins(fraction, usable)
    assert bins.sizes.sum() == usable.sum()
    variance = bins.at_pixels(bins.variances(squares))
    # Beyond the middle of the first and the last bin, there is nothing to interpolate to.
    inside = (fraction > 0.15) & (fraction < 0.92)
    np.testing.assert_allclose(variance[inside], truth[inside], rtol=0.08)
