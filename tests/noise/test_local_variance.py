"""The local width of a S/N map, on noise whose variance is known."""

import numpy as np
import pytest

from aztecfilt.model.geometry import FWHM_PER_SIGMA, BeamShape
from aztecfilt.noise.local_variance import FilteredSquares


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
